"""Carrying a chain on with other arguments than those of its last step.

With `post_warmup_state` set, `MCMC.run` never calls a kernel's `init`. Part of a state follows from the data, though:
the counts, the atoms that are observed directly, and which latent variables have any density. That part is made to suit
the new arguments. This is a new start and no Markov move, so it happens only when the arguments have changed.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, UInt32

from furbi_numpyro.gibbs.initialization import initial_execution, initial_state
from furbi_numpyro.gibbs.log_joint import Data, HeldSite, LogJoint
from furbi_numpyro.gibbs.state import ChainState, SiteState, count_blocks
from furbi_numpyro.internals.jaxprs import is_traced, key_as_data
from furbi_numpyro.internals.numpyro_stack import with_handler_lock
from furbi_numpyro.numerics.parameters import as_floats
from furbi_numpyro.numerics.special import all_finite, select
from furbi_numpyro.numerics.streams import RandomStream, seed_of
from furbi_numpyro.sites.model.call import Execution, any_atom
from furbi_numpyro.sites.plates import AnySite
from furbi_numpyro.sites.site import Site

# This odd multiplier, the golden ratio's share of 2^32, spreads a change in any bit of a word over the higher ones.
MULTIPLIER = np.uint32(0x9E3779B9)
# These are the ways on from a state that cannot be made to suit the arguments.
REMEDY = "Call `warmup` with the new arguments, or set `post_warmup_state` to None."


def checksum(data: Data, digest: str) -> UInt32[Array, ""]:
    """Hashes the arrays, which may be traced, together with the hexadecimal digest of all else in the model."""
    total: Any = np.array([int(digest[-8:], 16) ^ int(digest[:8], 16)], np.uint32)
    for array in map(key_as_data, data):
        # XLA would take long to fold the sum of a large constant.
        xp = jnp if is_traced(array) else np
        dtype = jnp.result_type(array)
        words = xp.ravel(xp.asarray(array, dtype if dtype.itemsize >= 4 else np.float32)).view(np.uint32)
        words = words + xp.arange(len(words), dtype=np.uint32) * MULTIPLIER
        for _ in range(2):
            words = (words ^ (words >> 16)) * MULTIPLIER
        total = total * MULTIPLIER + (words ^ (words >> 16)).sum(dtype=np.uint32)
    return jnp.asarray(total[0])


@with_handler_lock
def state_for_new_data(joint: LogJoint, state: ChainState, data: Data, iteration: Int[Array, ""]) -> ChainState:
    """Returns a state that has a density under these data, or one that has failed if the program cannot take them."""
    stream = RandomStream(seed_of(jax.random.fold_in(state.rng_key, 1)), block=256)
    _require_same_shapes(joint.call.execute(data, any_atom, state.values), state)
    held = {name: HeldSite(site) for name, site in state.sites.items()}
    values = state.values
    if values:
        has_density = all_finite(joint.execute(data, values, held).log_terms())
        values = select(has_density, values, initial_execution(stream, joint, data, None).values)
        values = {name: values[name].astype(old.dtype) for name, old in state.values.items()}
    execution = joint.execute(data, values, held)
    sites = {name: site.map_random(_suited_site, stream, state.sites[name]) for name, site in execution.sites.items()}
    misfits = [
        misfit
        for name, site in execution.sites.items()
        for misfit in _misfits(site, joint.structure.sites[name].most_missing, sites[name].counts.shape[-2]).values()
    ]
    failed_at = jnp.where(jnp.stack(misfits).any() & (state.failed_at < 0), iteration, state.failed_at)
    return state._replace(values=values, sites=sites, failed_at=failed_at)


def require_room(site: AnySite, most_missing: int | None, num_atoms: int) -> None:
    """Raises if a site's concrete rows go beyond what the sampler was compiled for."""
    for problem, is_met in _misfits(site, most_missing, num_atoms).items():
        if is_met:
            raise ValueError(f"Site {site.name!r}: the run went on with new arguments, in which {problem}. {REMEDY}")


def _misfits(site: AnySite, most_missing: int | None, num_atoms: int) -> dict[str, Bool[Array, ""]]:
    """Maps each way in which rows can go beyond the compiled program to whether these do."""
    return jax.tree.map(jnp.any, site.map(lambda entry: _misfits_of_entry(entry, most_missing, num_atoms)))


def _misfits_of_entry(site: Site, most_missing: int | None, num_atoms: int) -> dict[str, Bool[Array, ""]]:
    group = jnp.asarray(site.group)
    misfits = {"some row's group is none of the prior's": ((group < 0) | (group >= site.prior.num_groups)).any()}
    if most_missing is not None:
        missing = jnp.isnan(site.rows().obs)
        too_many = (missing.sum(1) > most_missing) & ~missing.all(1)
        misfits[f"a row has more missing entries than the {most_missing} that the first ones allowed"] = too_many.any()
    if site.pins_atoms:
        rows = as_floats(site.obs).reshape(len(group), -1)
        keys = jnp.column_stack([as_floats(group * (site.base.shape[0] > 1)), rows])
        last = jnp.unique(keys, axis=0, return_inverse=True, size=len(keys))[1].max()
        misfits[f"the distinct rows need more than the truncation of {num_atoms} atoms"] = last >= num_atoms
    return misfits


def _suited_site(stream: RandomStream, site: Site, state: SiteState) -> SiteState:
    """Keeps the labels and the atoms if the new rows allow them. `Site.at` moves latent rows into new intervals."""
    law = site.prior.weights
    group = jnp.asarray(site.group)
    if site.pins_atoms:
        fresh = initial_state(stream, site, len(state.atoms), None)
        coordinate = group * (site.base.shape[0] > 1)
        is_on_atoms = (state.atoms[state.labels, coordinate] == as_floats(site.obs)).all()
        state = select(is_on_atoms, state, fresh)

    def with_labels(labels: Int[Array, " rows"]) -> SiteState:
        counts = count_blocks(labels, group, *state.counts.shape)
        latent = select((counts == state.counts).all(), state.latent, law.initial_latent(counts))
        return state._replace(labels=labels, counts=counts, latent=latent)

    kept = with_labels(state.labels)
    if site.pins_atoms:
        return kept
    is_possible = all_finite(law.log_prob(kept.counts, kept.latent))
    return select(is_possible, kept, with_labels(law.safe_labels(group).astype(state.labels.dtype)))


def _require_same_shapes(execution: Execution, state: ChainState) -> None:
    def require(name: str, what: str, new: Any, old: Any) -> None:
        if new != old:
            raise ValueError(
                f"Site {name!r}: these arguments make {what} {new}, but the state to go on from has {old}. {REMEDY}"
            )

    for name, site in execution.sites.items():
        labels, counts, atoms, _, rows = state.sites[name]
        require(name, "the number of rows in `group`", site.group.shape[-1], labels.shape[-1])
        require(name, "the shape of its plate of measures", site.plate_shape, labels.shape[:-1])
        require(name, "the number of groups", site.prior.num_groups, counts.shape[-1])
        require(name, "an atom's shape", site.first.sampled_base.shape, atoms.shape[labels.ndim :])
        require(name, "the use of Intervals", site.bounds is not None, rows is not None)
    for name, value in execution.values.items():
        message = execution.trace[name]
        shape = message["fn"].shape(message["kwargs"].get("sample_shape", ()))
        # Under `scan`, a law that is the same at every step may lack the steps' axis.
        shape = tuple(old if new == 1 else new for new, old in zip(shape, value.shape, strict=False))
        require(name, "its shape", shape, value.shape[: len(shape)])
