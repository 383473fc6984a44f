"""What an update of a whole step is, and what such updates hand on.

A step is a tuple of updates. Each leaves invariant the joint law of the model's own sites and of every FuRBI site's
partition, latent variables and occupied atoms, whose terms `LogJoint` gives. So an update may change parameters and
measures together. The weights, the empty atoms and conjugate atoms are integrated out until the sweeps, which end a
step and draw them again.

A new move is a function with the signature `StepUpdate`, in a file of its own, and a line in `step.py`. It returns the
state that it was given if the model has nothing for it to do. It joins the one-step test as the updates of a sweep do.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool
from numpyro.distributions.transforms import biject_to

from furbi_numpyro.gibbs.log_joint import Data, Held, LogJoint
from furbi_numpyro.gibbs.state import Clock, Measure, MoveCounts
from furbi_numpyro.gibbs.sweep import Update
from furbi_numpyro.internals.numpyro_stack import unwrap
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.weights.law import Representation
from furbi_numpyro.sites.model.call import Execution, Values


class StepModel(NamedTuple):
    """What the updates of a step hold fixed.

    Attributes:
        sweep: The updates of each FuRBI site.
        representation: How the sampler represents the weights.
        continuous: The update of the continuous sites, by slice steps or by a kernel of NumPyro's.
    """

    joint: LogJoint
    data: Data
    clock: Clock
    sweep: tuple[Update, ...]
    representation: Representation
    continuous: "StepUpdate"

    def execute(self, state: "StepState") -> Execution:
        """Runs the user's model at a state."""
        return self.joint.execute(self.data, state.values, state.held)


class StepState(NamedTuple):
    """What the updates of a step hand on.

    Attributes:
        values: The model's own latent sites.
        free: The continuous ones in the unconstrained space, as their last update left them.
        held: The FuRBI sites.
        tuning: The state of the update of the continuous sites.
        directions: What the joint move of the coefficients has learned, or None if the model has no such move.
        moves: The counts of the moves of the model's own sites.
        diverging: Whether the update of the continuous sites diverged.
        is_sound: False once some update has met a state that is not finite, or that has no density.
        swept: The measure and the counts of the moves of each FuRBI site that has had its sweep.
    """

    values: Values
    free: Values
    held: Held
    tuning: Any
    directions: Any
    moves: MoveCounts
    diverging: Bool[Array, ""]
    is_sound: Bool[Array, ""]
    swept: dict[str, tuple[Measure, MoveCounts]]

    def unconstrained(self, execution: Execution, names: Iterable[str]) -> Values:
        """Returns some sites' `free` values, found anew where another update has moved a support from under a value.

        They are kept where they can be, since a value near an edge of its support does not give its own back.
        """
        free = {}
        for name in names:
            law = execution.trace[name]["fn"]
            transform = biject_to(law.support)
            # An entry of a simplex or of a matrix is only as exact as the largest is.
            rounding = 1e-6 * jnp.abs(self.values[name]).max(initial=0) if unwrap(law)[0].event_dim else 0.0
            is_unmoved = jnp.allclose(transform(self.free[name]), self.values[name], rtol=1e-6, atol=rounding)
            free[name] = jnp.where(is_unmoved, self.free[name], transform.inv(self.values[name]))
        return free


StepUpdate = Callable[[RandomStream, StepModel, StepState], StepState]
