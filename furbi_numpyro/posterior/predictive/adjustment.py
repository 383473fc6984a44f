"""The law that one column of a group would have, if the group had other rows' values of some covariates.

Under each draw this is the mean, over those rows, of the column's law given the row: the g-formula (Robins 1986). The
rows are taken as fixed, so they carry no evidence of which draws are right.
"""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32
from scipy import special

from furbi_numpyro import inputs
from furbi_numpyro.columns.line import Line
from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.boxes import lattice
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.posterior import chunks
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.groups import group_codes
from furbi_numpyro.posterior.mixtures import Mixtures, log_joint, thinned_to
from furbi_numpyro.posterior.observations.model import weighted
from furbi_numpyro.posterior.observations.normal import NormalCovariances
from furbi_numpyro.posterior.observations.shifted import ShiftedNormal
from furbi_numpyro.posterior.predictive.column_laws import NormalColumn, PointsColumn, column_law
from furbi_numpyro.posterior.predictive.imputation import Effort, fill_in
from furbi_numpyro.posterior.predictive.known import Covariates
from furbi_numpyro.posterior.predictive.new_rows import NewRows
from furbi_numpyro.posterior.predictive.normal_mixtures import NormalMixtures
from furbi_numpyro.posterior.predictive.row_law import RowLaw
from furbi_numpyro.posterior.rows import RowChunk, boxes_of_points, require_defined

# Under full covariances the different rows times the draws come to about this many.
ROW_DRAWS = 20_000
# However many the rows are, at least this many draws are used, which can show enough effective ones.
FEWEST_DRAWS = 400
# Rows that have intervals or holes share about this many simulated points for each atom and draw, if they are few.
POINTS_OF_ALL_ROWS = 256
# Each such row gets at least this many.
FEWEST_POINTS = 4
# It gets at least this many if it lacks a column whose levels have effects.
FEWEST_POINTS_OF_FREE_LEVELS = 16
# Rows that have holes are completed so often that there are about this many in all.
COMPLETED_ROWS = 256
# So many draws of the posterior complete them.
COMPLETING_DRAWS = 50
# An atom's normal laws for all the rows are merged where their means lie within one bin, of so many of its deviations.
BIN_WIDTH = 1 / 3
# There are so many bins on either side of the atom's own mean, and the outermost take all that lies beyond.
BINS_ON_A_SIDE = 10
NUM_BINS = 2 * BINS_ON_A_SIDE + 1


def usable_covariates(draws: Draws, place: int, covariates: Covariates) -> Covariates:
    """Refuses covariates that cannot adjust the column at this place, and leaves out the constant ones."""
    encoding = draws.encoding
    names = draws.column_labels
    if place in covariates.columns:
        raise ValueError(f"`given` has the column {names[place]!r}, which is the one asked about. Leave it out.")
    for other in covariates.columns:
        if not set(encoding.coordinates(other)).isdisjoint(encoding.margin_coordinates([place])):
            raise ValueError(f"`given` has the column {names[other]!r}, which fixes {names[place]!r}. Leave it out.")
    varying = [at for at, other in enumerate(covariates.columns) if encoding.coordinates(other)]
    if not varying:
        raise ValueError("`given` has nothing to adjust for: no entry of a fitted column that varies, the group aside.")
    covariates = covariates._replace(
        columns=[covariates.columns[at] for at in varying], values=covariates.values[:, varying]
    )
    is_possible = np.isfinite(encoding.encode(covariates.values, covariates.columns).log_jacobian)
    if not is_possible.all():
        inputs.warn(f"Row {is_possible.argmin()} of `given` is impossible, and is read as the nearest possible one.")
    return covariates


def is_part_of_a_factor(draws: Draws, place: int) -> bool:
    """Tells whether a column is one whose levels have effects, or is fixed by one, as a region is by its towns."""
    factors = draws.observation.plain_factors() if isinstance(draws.observation, ShiftedNormal) else []
    return any(np.isin(draws.encoding.coordinates(place), factor.coordinates).any() for factor in factors)


def without_holes(draws: Draws, covariates: Covariates) -> Covariates:
    """Imputes the holes once for all the groups. Each group's own law of them would bring the confounding back.

    A row is imputed as one of its own group if it names that, and otherwise of a fitted row's that is chosen at random.
    """
    if not np.isnan(covariates.values).any():
        return covariates
    repeats = math.ceil(COMPLETED_ROWS / len(covariates.values))
    values = np.full((repeats * len(covariates.values), len(draws.column_labels)), np.nan)
    values[:, covariates.columns] = np.tile(covariates.values, (repeats, 1))
    if covariates.groups is None:
        codes = np.random.default_rng(0).choice(draws.rows.group, len(values))
    else:
        codes = np.tile(group_codes(draws, covariates.groups), repeats)
    lacking = np.isnan(values[:, covariates.columns]).any(1)
    rows = NewRows(values[lacking], draws.encoding.encode(values[lacking]), codes[lacking])
    # Each row takes the imputation of another draw, so that their errors average out.
    imputed = fill_in(draws, rows, np.zeros(2), Effort(COMPLETING_DRAWS, 0, COMPLETING_DRAWS), are_fitted=False).draws
    place = np.arange(lacking.sum())
    values[lacking] = imputed[place % COMPLETING_DRAWS, place]
    return Covariates(covariates.columns, values[:, covariates.columns], None)


def draws_for(draws: Draws, covariates: Covariates) -> Draws:
    """Thins the draws if the rows are many, and each needs a regression under every atom."""
    if not draws.observation.simulates_intervals:
        return draws
    return thinned_to(draws, max(ROW_DRAWS // len(np.unique(covariates.values, axis=0)), FEWEST_DRAWS))


def adjusted_column(law: RowLaw, place: int, covariates: Covariates) -> NormalColumn | PointsColumn:
    """Returns the law of the column at this place given each row of the covariates, averaged over those rows."""
    coding = law.draws.encoding.coding(place).unrounded()
    if is_part_of_a_factor(law.draws, place):
        return _levels_given(law, place, covariates)
    if law.draws.observation.simulates_intervals:
        return NormalColumn(regressions(law, place, covariates), coding)
    return column_law(law, place, coding, log_weights_given(law, covariates))


def _levels_given(law: RowLaw, place: int, covariates: Covariates) -> PointsColumn:
    """Finds the chances of a column's levels by Bayes's rule, since they have effects on the covariates."""
    coding = law.draws.encoding.coding(place)
    values, counts = np.unique(covariates.values, return_counts=True, axis=0)
    levels = coding.level_values
    columns = [place, *covariates.columns]
    log_densities = np.empty((len(levels), len(law.mixtures), len(values)), np.float32)
    for of_level, level in zip(log_densities, levels, strict=True):
        rows = np.insert(values, 0, level, 1)
        for where, some in law.log_densities(rows, columns):
            of_level[:, where] = some
        of_level[:, law.draws.encoding.disagreeing(rows, columns)] = -np.inf
    with np.errstate(invalid="ignore", divide="ignore"):
        # A draw that rules a row out has no chances for it.
        chances = np.nan_to_num(special.softmax(log_densities, 0)) @ counts
        log_weights = np.log(chances / chances.sum(0)).T
    return PointsColumn(log_weights, np.broadcast_to(levels, log_weights.shape), Line(coding.name))


def log_weights_given(law: RowLaw, covariates: Covariates) -> Float[np.ndarray, "draws 1 atoms"]:
    """Averages the atoms' probabilities given each row. Nothing else changes if the columns are independent."""
    draws = law.draws
    draws.observation.require_independent_columns(law.what)
    values = np.full((len(covariates.values), len(draws.column_labels)), np.nan)
    values[:, covariates.columns] = covariates.values
    encoded = draws.encoding.encode(values)
    rows = RowChunk.of_one_group(encoded.obs, encoded.bounds)
    total = np.zeros(law.mixtures.log_weights.shape)
    for some_draws, _, shares in chunks.blocks(
        _shares_of_atoms, law.mixtures, rows, outputs=law.mixtures.num_components
    ):
        # A draw that rules a row out has no shares for it.
        total[some_draws, 0] += np.nansum(shares, 1, float)
    with np.errstate(divide="ignore"):
        return np.log(total / len(values)).astype(law.mixtures.log_weights.dtype)


def _shares_of_atoms(mixture: Mixtures, rows: RowChunk) -> Float[Array, "rows atoms"]:
    return jax.nn.softmax(log_joint(mixture, rows), 0).T


def _boxes(
    draws: Draws, values: Float[np.ndarray, "rows known"], columns: list[int]
) -> Float[np.ndarray, "rows coordinates 2"]:
    obs, bounds, _ = draws.encoding.encode(values, columns)
    return boxes_of_points(obs) if bounds is None else bounds


def regressions(law: RowLaw, place: int, covariates: Covariates) -> NormalMixtures:
    """Gathers the column's normal law for each atom, row and simulated point into a few components for each atom."""
    values, first_rows, counts = np.unique(covariates.values, return_index=True, return_counts=True, axis=0)
    boxes = _boxes(law.draws, values, covariates.columns)
    coordinates = law.draws.encoding.margin_coordinates([*covariates.columns, place])
    mixtures, _ = law.mixtures.on_margin(np.zeros((1, len(coordinates))), coordinates)
    # The unit variance stands in for an atom that the group cannot use, which may hold anything.
    usable = mixtures.log_weights[:, 0] > -np.inf
    width = mixtures.atoms.shape[3]
    neutral = np.eye(width, width + 1, 1, dtype=mixtures.atoms.dtype)
    mixtures = replace(mixtures, atoms=np.where(usable[..., None, None, None], mixtures.atoms, neutral))

    are_exact = (boxes[..., 0] == boxes[..., 1]).all()
    rows = RowChunk.of_one_group(boxes[..., 0], None if are_exact else boxes)
    seeds = chunks.draw_keys(0, len(mixtures))
    sums = np.zeros((3, *usable.shape, NUM_BINS))
    model = mixtures.observation
    if isinstance(model, ShiftedNormal):
        # A level that is not given needs a point for each of its values.
        fewest = max(law.draws.observation.num_particles, FEWEST_POINTS_OF_FREE_LEVELS) if model.num_added else 1
        mixtures = replace(mixtures, observation=model.with_particles(fewest))
    assert isinstance(model, NormalCovariances)
    rows = model.as_evaluated(rows)
    outputs = 2 * mixtures.num_components * _num_points(mixtures, rows)
    for some_draws, some_rows, block in chunks.blocks(_given_row, mixtures, rows, seeds, outputs=outputs):
        require_defined(block, first_rows[some_rows], "`given`")
        shares, gaps = np.moveaxis(block, 2, 0)
        sums[:, some_draws] += _sums_by_bin(shares * counts[some_rows, None, None] / counts.sum(), gaps)

    mass, first, second = sums
    gap = first / np.maximum(mass, np.finfo(float).tiny)
    spread = np.maximum(second / np.maximum(mass, np.finfo(float).tiny) - gap**2, 0.0)
    mean = mixtures.atoms[:, :, 0, -1, :1]
    variance = mixtures.atoms[:, :, 0, -1, -1:] + np.reshape(model.variance_of_effects(), (-1, 1, 1))
    residual_variance = np.linalg.cholesky(mixtures.atoms[:, :, 0, :, 1:].astype(float))[..., -1, -1:] ** 2
    with np.errstate(divide="ignore"):
        parts = np.log(mass), mean + np.sqrt(variance) * gap, residual_variance + variance * spread
    return NormalMixtures(*(part.reshape(len(mixtures), -1).astype(mean.dtype) for part in parts))


def _num_points(mixtures: Mixtures, rows: RowChunk) -> int:
    if rows.bounds is None:
        return 1
    return max(POINTS_OF_ALL_ROWS // len(rows), FEWEST_POINTS, mixtures.observation.num_particles)


def _given_row(mixture: Mixtures, rows: RowChunk, seed: UInt32[Array, " words"]) -> Float[Array, "rows 2 atoms points"]:
    """Simulates each row's covariates within their intervals under each atom, whose last coordinate is the column.

    Returns:
        Each point's share of its row, and the column's mean given that point, less the atom's and in its deviations.
    """
    model = mixture.observation
    assert isinstance(model, NormalCovariances)
    means = mixture.atoms[:, 0, :-1, 0]
    covariances = mixture.atoms[:, 0, :, 1:]
    of_covariates = covariances[:, :-1, :-1]
    stream = RandomStream(seed ^ rows.index[0].astype(jnp.uint32))
    uniforms = lattice(_num_points(mixture, rows), stream.uniform((means.shape[1] + model.num_factors, 1, len(rows))))
    component = jnp.arange(len(means))[:, None]
    bounds = jnp.stack([jnp.asarray(rows.obs)] * 2, -1) if rows.bounds is None else jnp.asarray(rows.bounds)
    log_weights, values, offsets = model.simulate(
        means, of_covariates, component, bounds, uniforms, jnp.asarray(rows.group)
    )
    shares = jax.nn.softmax(weighted(jnp.asarray(mixture.log_weights).T, log_weights), (0, 1))

    factor = linalg.cholesky(of_covariates)
    slopes = linalg.solve_upper(factor, linalg.solve_lower(factor, covariances[:, :-1, -1:]))[..., 0]
    gaps = (slopes.T[:, None, :, None] * (values - means.T[:, None, :, None])).sum(0) + offsets[-1]
    gaps /= jnp.sqrt(covariances[:, -1, -1:] + model.variance_of_effects())
    return jnp.stack([shares, jnp.where(shares > 0, gaps, 0.0)]).transpose(3, 0, 2, 1)


def _sums_by_bin(
    shares: Float[np.ndarray, "draws rows atoms points"], gaps: Float[np.ndarray, "draws rows atoms points"]
) -> Float[np.ndarray, "3 draws atoms bins"]:
    """Sums the shares in each bin, and their products with the gaps and with the gaps' squares."""
    num_draws, _, num_atoms, _ = shares.shape
    bins = np.clip(np.rint(gaps / BIN_WIDTH), -BINS_ON_A_SIDE, BINS_ON_A_SIDE).astype(int) + BINS_ON_A_SIDE
    cells = (NUM_BINS * np.arange(num_draws * num_atoms).reshape(num_draws, 1, num_atoms, 1) + bins).ravel()
    terms = shares, shares * gaps, shares * gaps * gaps
    sums = [np.bincount(cells, each.ravel(), num_draws * num_atoms * NUM_BINS) for each in terms]
    return np.reshape(sums, (3, num_draws, num_atoms, NUM_BINS))
