"""The part of the reported measure that a sweep leaves out: the unoccupied atoms of the closed groups' own measures.

With a slot for each such atom, a draw would grow as the square of the groups. So they share a few more slots, in which
every group has a value of its own that is independent of the others'. Two groups' rows on such a slot are not tied.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from furbi_numpyro.gibbs.state import Measure
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.posterior.assembly import with_run_facts
from furbi_numpyro.posterior.draws import AnyDraws
from furbi_numpyro.prior.atoms.base import AtomLaw
from furbi_numpyro.prior.weights.law import Representation, WeightLaw, Weights
from furbi_numpyro.sites.model.info import ModelInfo

# There is one such slot for this many of the truncation's.
SLOTS_PER_OWN_ATOM = 4
# A shared atom of up to this many numbers is repeated for each group, to make room for the groups' own values.
MOST_REPEATED_NUMBERS = 6
# Larger ones stay shared, and each group takes the slots in an order of its own. That leaves each group's law exact,
# and the groups' means slightly correlated. This share of that correlation counts as an error of the truncation.
ERROR_PER_CORRELATION = 0.1


def num_own_atoms(num_slots: int) -> int:
    """Counts the own atoms among all the slots of a measure that has some."""
    return max(num_slots // (SLOTS_PER_OWN_ATOM + 1), 1)


def with_own_atoms(
    stream: RandomStream,
    law: WeightLaw,
    base: AtomLaw,
    weights: Weights,
    representation: Representation,
    measure: Measure,
) -> Measure:
    """Appends the closed groups' unoccupied jumps, drawn given `u` (Theorem 1), and their atoms from the base."""
    assert weights.closed is not None
    num_groups, num_atoms = weights.log_jumps.shape
    size = max(num_atoms // SLOTS_PER_OWN_ATOM, 1)
    own, is_lump = law.own_jumps(stream, weights.latent, size, representation)
    own = jnp.where(weights.closed[:, None], own, -jnp.inf)
    log_weights = jax.nn.log_softmax(jnp.concatenate([weights.log_jumps, own], 1))
    truncated_mass = jnp.where(jnp.concatenate([weights.lumped, is_lump]), jnp.exp(log_weights), 0.0).sum(1).max()
    if base.shape[0] > 1 or math.prod(measure.atoms.shape[2:]) <= MOST_REPEATED_NUMBERS:
        values = base.draw_apart(stream, size, num_groups)
        atoms = jnp.concatenate([jnp.broadcast_to(measure.atoms, (num_atoms, *values.shape[1:])), values])
        return Measure(log_weights, atoms, truncated_mass, measure.truncation_error)
    order = (jnp.arange(size) + stream.integers(size, (num_groups, 1))) % size
    log_weights = log_weights.at[:, num_atoms:].set(jnp.take_along_axis(log_weights[:, num_atoms:], order, 1))
    atoms = jnp.concatenate([measure.atoms, base.draw_apart(stream, size, 1)])
    error = ERROR_PER_CORRELATION * _typical_correlation(jnp.exp(log_weights), size)
    return Measure(log_weights, atoms, truncated_mass, jnp.maximum(measure.truncation_error, error))


def _typical_correlation(weights: Float[Array, "groups atoms"], size: int) -> Float[Array, ""]:
    """Returns the correlation of two groups' means that comes from their sharing the last `size` atoms."""
    return (weights[:, -size:].sum(1) / jnp.linalg.norm(weights, axis=1)).mean() ** 2 / size


def with_own_atoms_noted(draws: AnyDraws, info: ModelInfo) -> AnyDraws:
    """Notes how many slots of each measure that a Gibbs kernel has just drawn hold the groups' own atoms."""
    samples = draws.entries[0].joint_samples
    sites = (site for site in info.centre.sites.values() if site.prior.weights.closes_groups(site.prior.num_groups))
    own_atoms = {
        site.name: num_own_atoms(samples[key].shape[-1]) for site in sites if (key := f"{site.name}_weights") in samples
    }
    return with_run_facts(draws, own_atoms=own_atoms or None)
