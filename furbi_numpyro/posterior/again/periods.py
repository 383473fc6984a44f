"""Which entries of a site's atoms and rows are angles, whose means must be taken around a circle."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from furbi_numpyro.internals.numpyro_stack import entry_support, unwrap
from furbi_numpyro.posterior.again.at_draws import ModelAtDraws
from furbi_numpyro.posterior.again.laws import heaviest_atom
from furbi_numpyro.posterior.angles import Periods, wrapped
from furbi_numpyro.prior.atoms.likelihood import without_events
from furbi_numpyro.prior.atoms.mixed_columns import Columns
from furbi_numpyro.sites.model.call import Execution, Values, any_atom

# An atom's entry is moved by these steps, to see whether it turns the rows' mean direction in proportion.
STEPS = (0.05, 0.1)


def periods_of(model: ModelAtDraws, centre: Execution, draw: Values) -> Periods | None:
    """Finds the periods from the supports, and from how a circular likelihood uses the atom; None if there is no angle.

    An atom that is uniform on 24 hours has no circular support, but turns its rows once around in that time.
    """
    site = model.own(centre)
    of_atom = 2 * np.pi * np.broadcast_to(site.base.is_circular, site.base.shape[1:])

    def laws(execution: Execution, atom: Array) -> list[dist.Distribution]:
        own = model.own(execution)
        if own.likelihood is not None:
            return (
                [] if own.likelihood.takes_intervals else [own.likelihood(jnp.broadcast_to(atom, any_atom(own).shape))]
            )
        return [each["fn"] for each in execution.observed_sites().values()] if own.is_latent else []

    circular = [_are_angles(law) for law in laws(centre, any_atom(site)[0])]
    if any(map(np.any, circular)):
        atom = heaviest_atom(draw, model.site)[() if model.index is None else model.index]

        def directions(atom: np.ndarray) -> Float[np.ndarray, " angles"]:
            execution = model.execute(draw, {model.site: lambda site: jnp.broadcast_to(atom, any_atom(site).shape)})
            pairs = zip(laws(execution, jnp.asarray(atom)), circular, strict=True)
            return np.concatenate([_directions(law) for law, marks in pairs if np.any(marks)])

        of_atom = np.where(of_atom > 0, of_atom, _periods_of_turns(directions, atom))
    of_row = (
        2 * np.pi * np.broadcast_to(circular[0] if circular else False, site.row_shape)
        if site.has_likelihood
        else of_atom
    )
    return Periods(site.base.named(of_atom), of_row) if of_atom.any() or of_row.any() else None


def _periods_of_turns(directions: Any, atom: Float[np.ndarray, "*atom"]) -> Float[np.ndarray, "*atom"]:
    """Returns for each entry the change that turns all the rows that it turns once around, or zero."""
    start = directions(atom)
    periods = np.zeros(atom.shape)
    for index in np.ndindex(atom.shape):
        # A step away from zero keeps a positive entry positive.
        step = np.zeros(atom.shape, atom.dtype)
        step[index] = -1 if atom[index] < 0 else 1
        try:
            rates = np.stack([wrapped(directions(atom + size * step) - start, 2 * np.pi) / size for size in STEPS])
        except ValueError:
            # The entry has left the likelihood's domain, which an angle never does.
            continue
        rates = np.abs(rates[np.abs(rates) > 1e-3])
        if rates.size and np.ptp(rates) < 1e-3 * rates.max():
            periods[index] = 2 * np.pi / rates.mean()
    return periods


def _are_angles(law: dist.Distribution) -> np.ndarray:
    """Marks the columns of a row that are angles."""
    law = without_events(law)
    if isinstance(law, Columns):
        return np.array([_are_angles(each) for each in law.laws])
    return np.array(entry_support(law) is constraints.circular)


def _directions(law: dist.Distribution) -> Float[np.ndarray, " angles"]:
    law = unwrap(law)[0]
    laws = [each for each in law.laws if _are_angles(each)] if isinstance(law, Columns) else [law]
    return np.concatenate([np.ravel(each.mean) for each in laws])
