"""What makes two models the same, for kept programs and for checkpoints alike.

A posterior is fixed by the joint density of the model's sites, the partitions and the atoms. So one function evaluates
that density through the very methods that a sweep calls. Its traced program identifies a model within a process, and
its values at two points identify it in a file, which must outlast the version of JAX.
"""

import math
import zlib
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from furbi_numpyro.internals.devices import full_precision
from furbi_numpyro.internals.jaxprs import classes_in, has_users_code, program_digest
from furbi_numpyro.internals.numpyro_stack import unwrap
from furbi_numpyro.numerics.parameters import as_floats
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.prior.atoms.base import Clusters
from furbi_numpyro.prior.atoms.likelihood import Atoms, of_rows
from furbi_numpyro.sites.model.call import Execution, ModelCall, central_value
from furbi_numpyro.sites.site import Site

# Enough atoms to reach both tails of a base.
NUM_ATOMS = 4
Signature = dict[str, list[float]]


def fingerprint(call: ModelCall, data: list[Any]) -> str:
    """Returns a hash that two models share only if they compute the same from arrays of these shapes."""

    def everything(data: list[Any], side: Int[Array, ""], seed: Array) -> Any:
        execution, terms = _model_terms(call, data, side)
        parts = {}
        for name, site in execution.sites.items():
            first = site.first
            parameters = site.map(lambda entry: entry.likelihood_parameters)
            arrays: list[Any] = [site.prior, site.obs, site.observed, site.bounds, parameters]
            # What the package's own parts compute follows from their classes and parameters, and is slow to trace.
            if has_users_code(site.prior):
                arrays += [_prior_terms(first, side), _draws(RandomStream(seed), first)]
            parts[f"{name} {first.form} {type(site.likelihood)} {classes_in(site.prior)}"] = jax.tree.leaves(arrays)
        return terms, parts

    return program_digest(everything, data, np.int32(1), np.zeros(2, np.uint32))


@full_precision()
def signature(call: ModelCall, data: list[Any]) -> Signature:
    """Sums up each term of the density at each of two points, by its size and two sums of its entries."""

    @jax.jit
    def evaluate(data: list[Any], side: Int[Array, ""]) -> dict[str, Any]:
        execution, terms = _model_terms(call, data, side)
        of_prior = partial(_prior_terms, side=side)
        return terms | {f"{name} (prior)": site.map(of_prior) for name, site in execution.sites.items()}

    numbers = {}
    for side in (-1, 1):
        for path, term in jax.tree.leaves_with_path(evaluate(data, np.int32(side))):
            name = jax.tree_util.keystr(path, simple=True, separator="/")
            numbers[f"{name} at {side}"] = sums_of(term)
    return numbers


def agree(first: Signature, second: Signature) -> bool:
    """Tells whether two signatures are those of one model."""
    return first.keys() == second.keys() and all(sums_agree(first[name], second[name]) for name in first)


def sums_of(array: Any) -> list[float]:
    """Sums up an array by its size and two sums of its entries, of which one depends on their order."""
    # Entries that are not finite get values of their own, which do not swamp the others.
    entries = np.nan_to_num(np.ravel(array).astype(float), nan=3.0, posinf=5.0, neginf=-7.0)
    return list(map(float, [np.abs(entries).sum(), entries.sum(), entries @ _pattern(entries.shape)]))


def sums_agree(first: list[float], second: list[float]) -> bool:
    """Tells whether the sums of two arrays differ by no more than rounding in float32 explains."""
    return np.allclose(first, second, rtol=0.0, atol=2e-5 * first[0] + 1e-5)


def _model_terms(call: ModelCall, data: list[Any], side: Int[Array, ""]) -> tuple[Execution, dict[str, Array]]:
    """Evaluates the model's own sites and its rows to one `side` of the centre, where no factor is zero by accident."""

    def values(site: Site) -> Float[Array, "rows *atom"]:
        return of_rows(_atoms(site, side), _labels(site), jnp.asarray(site.group))

    def of_rows_given_values(site: Site) -> Float[Array, " rows"]:
        return site.rows().log_prob(values(site))

    execution = call.execute(data, lambda site: site.map(values), {}, otherwise=partial(_value_beside_centre, side))
    terms = execution.log_terms()
    terms |= {f"{name} (value)": value for name, value in (execution.values | execution.deterministic()).items()}
    for name, site in execution.sites.items():
        terms[f"{name} (group)"] = site.group
        if site.bounds is not None:
            terms[f"{name} (intervals)"] = site.bounds
        if site.obs is not None:
            terms[f"{name} (rows)"] = site.map(of_rows_given_values) if site.has_likelihood else site.obs
    return execution, terms


def _prior_terms(site: Site, side: Int[Array, ""]) -> list[Array]:
    law = site.prior.weights
    atoms = _atoms(site, side)
    counts = _counts(site)
    of_partition = jnp.concatenate([jnp.ravel(x) for x in law.log_prob(counts, law.initial_latent(counts)).values()])
    return [of_partition, site.base.project(atoms), site.base.log_prob(atoms)]


def _draws(stream: RandomStream, site: Site) -> list[Any]:
    law = site.prior.weights
    counts = _counts(site)
    weights = law.posterior_weights(stream, counts, law.initial_latent(counts), law.cheapest_representation)
    draws = [weights, atoms := site.base.draw(stream, (len(counts),))]
    if site.has_likelihood and (pair := site.base.conjugate(site.rows())) is not None:
        clusters = Clusters(pair.summarize(_labels(site), atoms), pair.uncollapsed_part(atoms))
        draws += [pair.log_terms(clusters), pair.log_evidence(clusters), pair.draw_atoms(stream, clusters)]
    return draws


def _value_beside_centre(side: Int[Array, ""], site: dict[str, Any]) -> Array:
    if not site["fn"].support.is_discrete:
        # Where a move of its own starts a site is no part of the model.
        site = site | {"infer": {}}
        return central_value(
            site, lambda shape: side * (0.5 + 0.25 * _pattern(shape, zlib.crc32(site["name"].encode()) % 997))
        )
    value = central_value(site)
    return jnp.where(unwrap(site["fn"])[0].support(value + side), value + side, value).astype(value.dtype)


def _atoms(site: Site, side: Int[Array, ""]) -> Atoms:
    return site.base.from_free(
        2.0 * side * _pattern((site.prior.weights.num_atoms or NUM_ATOMS, *site.base.free_shape))
    )


def _labels(site: Site) -> Int[Array, " rows"]:
    return jnp.arange(len(site.group)) % (site.prior.weights.num_atoms or NUM_ATOMS)


def _counts(site: Site) -> Float[Array, "atoms groups"]:
    """Makes a partition with hyper-ties, clusters of one group, and an empty atom unless the atoms are fixed."""
    law = site.prior.weights
    num_groups = site.prior.num_groups
    atom, group = np.ogrid[: law.num_atoms or NUM_ATOMS, :num_groups]
    occupied = (atom == 0) | ((atom < 3) & (atom % num_groups == group)) | (law.num_atoms is not None)
    return as_floats(occupied * (1 + 2 * atom + group))


def _pattern(shape: tuple[int, ...], phase: float = 1.0) -> Float[np.ndarray, "*shape"]:
    """Returns fixed numbers between -1 and 1 that follow no pattern of the data."""
    return np.sin(phase + 2.4 * np.arange(math.prod(shape))).reshape(shape)
