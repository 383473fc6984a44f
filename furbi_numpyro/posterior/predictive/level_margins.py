"""A margin on which some factors have effects, as a plain mixture of normals.

Given the factors' coordinates, the margin is normal under each atom. Those coordinates are simulated from quasi-random
points that are shifted anew for each draw, so the error is far below the posterior's own and has no bias.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, UInt32
from scipy.stats import qmc

from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.posterior import chunks
from furbi_numpyro.posterior.mixtures import Mixtures
from furbi_numpyro.posterior.observations.normal import NormalCovariances, NormalVariances
from furbi_numpyro.posterior.observations.shifted import ShiftedNormal
from furbi_numpyro.posterior.rows import RowChunk

# One coordinate takes a point for each fitted row under each atom, but at least so many.
FEWEST_POINTS = 512
# It takes at most so many.
MOST_POINTS = 8192
# Its normal laws are merged into so many for each atom, by bins of their means.
NUM_BINS = 13
# A bin is so many of the means' deviations wide, and the outermost take all that lies beyond.
BIN_WIDTH = 0.4
# Several coordinates keep a normal law for each of so many points.
JOINT_POINTS = 128
# The lightest atoms, which together have this share of the weight on average, go without the effects.
NEGLIGIBLE_WEIGHT = 0.001


def can_be_unfolded(margin: Mixtures) -> bool:
    """Tells whether some factors have effects on a margin that has none of their own coordinates."""
    model = margin.observation
    return isinstance(model, ShiftedNormal) and model.num_added == sum(x.coordinates.shape[1] for x in model.factors)


def coordinate_by_coordinate(margin: Mixtures, num_rows: int) -> list[Mixtures]:
    """Returns the law of each of the margin's coordinates alone, after a fit to so many rows."""
    num_points = int(np.clip(1 << (num_rows - 1).bit_length(), FEWEST_POINTS, MOST_POINTS))
    heavy, light = _by_weight(margin, num_points)
    shares, means, variances = np.moveaxis(_under_each_draw(_binned, heavy), 1, 0)
    laws = []
    for column in range(means.shape[-2]):
        with np.errstate(divide="ignore"):
            log_weights = heavy.log_weights[..., None] + np.log(shares[:, None, :, column])
        atoms = np.stack([means[:, :, column], variances[:, :, column]], -1).reshape(len(margin), -1, 1, 1, 2)
        of_light = light.on_margin(np.zeros((1, 1)), [column])[0]
        laws.append(_joined(log_weights, atoms, replace(of_light, observation=NormalVariances())))
    return laws


def unfolded(margin: Mixtures, num_rows: int) -> Mixtures:
    """Returns the joint law of the margin's coordinates."""
    assert isinstance(margin.observation, ShiftedNormal)
    if margin.atoms.shape[3] == margin.observation.num_added + 1:
        return coordinate_by_coordinate(margin, num_rows)[0]
    heavy, light = _by_weight(margin, JOINT_POINTS)
    atoms = _under_each_draw(_atoms_of_points, heavy)
    log_weights = np.repeat(heavy.log_weights, JOINT_POINTS, -1) - math.log(JOINT_POINTS)
    return _joined(log_weights, atoms.reshape(len(margin), -1, 1, *atoms.shape[-2:]), light)


def with_matched_moments(mixtures: Mixtures) -> Mixtures:
    """Gives each atom roughly the mean and the covariance that its rows have with their effects.

    That is no answer, but it suits the diagnostics, from which the noise of a simulation would hide slow mixing.
    """
    outputs = mixtures.draw_size * mixtures.observation.num_particles
    blocks = chunks.blocks(_matched, mixtures, RowChunk.of(None, np.zeros(1, int)), outputs=outputs)
    return Mixtures(mixtures.log_weights, np.concatenate([x[:, 0] for _, _, x in blocks]), NormalCovariances())


def _matched(mixture: Mixtures, _: RowChunk) -> Float[Array, "1 atoms 1 columns 1+columns"]:
    model = mixture.observation
    assert isinstance(model, ShiftedNormal)
    means = mixture.atoms[:, 0, :, 0]
    covariances = mixture.atoms[:, 0, :, 1:]
    for factor, effects, shifts in zip(model.factors, model.effects, model.shifts, strict=True):
        offsets = factor.offsets(effects, shifts, jnp.arange(len(effects)), jnp.zeros(1, int))
        chances, slope_along = jax.linearize(
            partial(factor.rough_chances, covariances=covariances, shifts=shifts[0]), means
        )
        axes = jax.nn.one_hot(factor.coordinates, means.shape[1])[:, None] + jnp.zeros_like(means)
        slopes = linalg.matmul(jax.vmap(slope_along)(axes).transpose(2, 0, 1), offsets)
        # By Stein's lemma, this is the covariance of the row with its offsets.
        cross = linalg.matmul(covariances[:, :, factor.coordinates], slopes)
        average = linalg.matmul(chances.T, offsets)
        deviations = jnp.sqrt(chances.T)[..., None] * (offsets - average[:, None])
        means = means + average
        covariances = covariances + cross + cross.mT + linalg.outer_square(deviations.mT)
    return jnp.concatenate([means[..., None], covariances], -1)[None, :, None]


def _by_weight(margin: Mixtures, num_points: int) -> tuple[Mixtures, Mixtures]:
    """Parts each draw's heaviest atoms, which are simulated, from the others, which lose the added coordinates."""
    model = margin.observation
    assert isinstance(model, ShiftedNormal)
    order = np.argsort(-margin.log_weights[:, 0], 1)
    log_weights = np.take_along_axis(margin.log_weights, order[:, None], 2)
    # An atom that the group cannot use may hold anything.
    order = np.where(log_weights[:, 0] > -np.inf, order, order[:, :1])
    atoms = margin.atoms[np.arange(len(margin))[:, None], order]
    # An even number makes it likelier that other groups and fits can use the same program.
    size = 2 * (1 + (np.exp(log_weights[:, 0]).mean(0).cumsum() < 1 - NEGLIGIBLE_WEIGHT).sum() // 2)
    heavy = Mixtures(log_weights[..., :size], atoms[:, :size], model.with_particles(num_points))
    own = range(model.num_added, atoms.shape[3])
    light = Mixtures(log_weights[..., size:], atoms[:, size:], NormalCovariances())
    return heavy, replace(light.on_margin(np.zeros((1, len(own))), own)[0], observation=NormalCovariances())


def _joined(log_weights: np.ndarray, atoms: np.ndarray, light: Mixtures) -> Mixtures:
    log_weights = np.concatenate([log_weights.reshape(len(atoms), 1, -1), light.log_weights], -1)
    return Mixtures(log_weights.astype(atoms.dtype), np.concatenate([atoms, light.atoms], 1), light.observation)


def _under_each_draw(function: Callable[..., Array], heavy: Mixtures) -> Float[np.ndarray, "draws ..."]:
    outputs = heavy.draw_size + heavy.num_components * heavy.observation.num_particles * heavy.atoms.shape[3]
    seeds = chunks.draw_keys(0, len(heavy))
    blocks = chunks.blocks(function, heavy, RowChunk.of(None, np.zeros(1, int)), seeds, outputs=outputs)
    return np.concatenate([values[:, 0] for _, _, values in blocks])


def _given_points(
    mixture: Mixtures, seed: UInt32[Array, " words"]
) -> tuple[Float[Array, "atoms points columns"], Float[Array, "atoms columns columns"]]:
    """Returns the margin's mean given each point of the factors' coordinates, and its covariance."""
    model = mixture.observation
    assert isinstance(model, ShiftedNormal)
    added = model.num_added
    points = qmc.Sobol(added, scramble=False).random(model.num_particles) + RandomStream(seed).uniform((added,))
    scores = ndtri(jnp.clip(points % 1, 1e-6, 1 - 1e-6))
    tril = linalg.cholesky(mixture.atoms[:, 0, :, 1:])
    rows = model.shifted(mixture.atoms[:, :, :, 0] + linalg.matmul(scores, tril[..., :added].mT), jnp.zeros(1, int))
    return rows[..., added:], linalg.outer_square(tril[:, added:, added:])


def _atoms_of_points(
    mixture: Mixtures, _: RowChunk, seed: UInt32[Array, " words"]
) -> Float[Array, "1 atoms points columns 1+columns"]:
    means, covariance = _given_points(mixture, seed)
    covariances = jnp.broadcast_to(covariance[:, None], (*means.shape, means.shape[-1]))
    return jnp.concatenate([means[..., None], covariances], -1)[None]


def _binned(mixture: Mixtures, _: RowChunk, seed: UInt32[Array, " words"]) -> Float[Array, "1 3 atoms columns bins"]:
    """Returns each bin's share of its atom, and the mean and the variance of the coordinate within it."""
    means, covariance = _given_points(mixture, seed)
    num_atoms, num_points, num_columns = means.shape
    centre = means.mean(1, keepdims=True)
    gaps = means - centre
    unit = BIN_WIDTH * jnp.sqrt((gaps**2).mean(1, keepdims=True)) + jnp.finfo(gaps.dtype).tiny
    bins = jnp.clip(jnp.rint(gaps / unit) + NUM_BINS // 2, 0, NUM_BINS - 1).astype(jnp.int32)
    cells = NUM_BINS * jnp.arange(num_atoms * num_columns).reshape(num_atoms, 1, num_columns) + bins
    terms = jnp.stack([jnp.ones_like(gaps), gaps, gaps**2], -1)
    sums = jnp.zeros((num_atoms * num_columns * NUM_BINS, 3)).at[cells].add(terms)
    count, first, second = sums.T.reshape(3, num_atoms, num_columns, NUM_BINS)
    gap = first / jnp.maximum(count, 1)
    spread = jnp.maximum(second / jnp.maximum(count, 1) - gap**2, 0.0)
    return jnp.stack([count / num_points, centre.mT + gap, linalg.diagonal(covariance)[..., None] + spread])[None]
