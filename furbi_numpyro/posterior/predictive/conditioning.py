"""The law of some columns of a row whose other entries are `given`.

Under each draw this is the mean, over the given rows, of the columns' law given the row: the g-formula (Robins 1986).
Those rows are taken as fixed, so they carry no evidence of which draws are right. There are three ways to it:

- Where the columns are independent given the atom, only the weights change.
- One ordered column under a full covariance has a regression under each atom.
- Anything else is a ratio of two densities.
"""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32
from scipy import special

from furbi_numpyro import inputs
from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.boxes import lattice
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.posterior import chunks
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures, log_joint, log_mixture_density, log_sum_exp
from furbi_numpyro.posterior.naming import group_codes
from furbi_numpyro.posterior.observations.model import weighted
from furbi_numpyro.posterior.observations.normal import NormalCovariances
from furbi_numpyro.posterior.observations.shifted import ShiftedNormal
from furbi_numpyro.posterior.predictive.column_laws import NormalMixtures
from furbi_numpyro.posterior.predictive.imputation import Effort, fill_in
from furbi_numpyro.posterior.predictive.new_rows import NewRows
from furbi_numpyro.posterior.predictive.questions import Covariates
from furbi_numpyro.posterior.rows import UNBOUNDED, RowChunk, boxes_of_points, require_defined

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


def usable(draws: Draws, covariates: Covariates) -> Covariates | None:
    """Leaves out the constant columns and fills the holes. It returns None if no column is left."""
    encoding = draws.encoding
    varying = [at for at, place in enumerate(covariates.columns) if encoding.coordinates(place)]
    if not varying:
        return None
    columns = [covariates.columns[at] for at in varying]
    values = covariates.values[:, varying]
    is_possible = np.isfinite(encoding.encode(values, columns).log_jacobian)
    if not is_possible.all():
        inputs.warn(f"Row {is_possible.argmin()} of `given` is impossible, and is read as the nearest possible one.")
    return without_holes(draws, Covariates(columns, values, covariates.groups))


def without_holes(draws: Draws, covariates: Covariates) -> Covariates:
    """Imputes the holes once for all the groups. Each group's own law of them would bring the confounding back.

    A row is imputed as one of its own group if it names that, and otherwise of a fitted row's that is chosen at random.
    """
    if not np.isnan(covariates.values).any():
        return covariates
    repeats = math.ceil(COMPLETED_ROWS / len(covariates.values))
    values = np.tile(covariates.as_rows(len(draws.column_labels)), (repeats, 1))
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


def reweighted(draws: Draws, mixtures: Mixtures, covariates: Covariates) -> Mixtures:
    """Averages the atoms' probabilities given each row."""
    encoded = draws.encoding.encode(covariates.as_rows(len(draws.column_labels)))
    rows = RowChunk.of_one_group(encoded.obs, encoded.bounds)
    total = np.zeros(mixtures.log_weights.shape)
    for some_draws, some_rows, shares in chunks.blocks(
        _shares_of_atoms, mixtures, rows, outputs=mixtures.num_components
    ):
        _require_possible(np.isnan(shares).any((0, 2)), rows.index[some_rows])
        total[some_draws, 0] += shares.sum(1, float)
    with np.errstate(divide="ignore"):
        return replace(mixtures, log_weights=np.log(total / len(rows)).astype(mixtures.log_weights.dtype))


def log_densities_given(
    draws: Draws,
    mixtures: Mixtures,
    covariates: Covariates,
    points: Float[np.ndarray, "points *chosen"],
    chosen: list[int],
) -> Float[np.ndarray, "draws points"]:
    """Divides the density of each point together with each given row by that of the row, in the model's units."""
    ratio = _Ratio(draws, mixtures, covariates, chosen)
    if not (len(chosen) == 1 and (coding := draws.encoding.coding(chosen[0])).has_levels):
        return ratio.averaged(ratio.with_points(points), ratio.of_rows_alone())
    # A sum over the levels has the same errors of simulation as its terms have.
    joint = ratio.with_points(coding.level_values)
    return ratio.averaged(joint, special.logsumexp(joint, 2))[:, np.searchsorted(coding.level_values, points)]


def probabilities_below_given(
    draws: Draws,
    mixtures: Mixtures,
    covariates: Covariates,
    ends: Float[np.ndarray, "points *coordinates"],
    chosen: list[int],
) -> Float[np.ndarray, "draws points"]:
    """Does as `log_densities_given` for the probability of the box below each point."""
    ratio = _Ratio(draws, mixtures, covariates, chosen)
    return np.exp(ratio.averaged(ratio.with_ends(ends.reshape(len(ends), -1)), ratio.of_rows_alone()))


class _Ratio:
    """The log densities of the distinct given rows, alone and together with points on the chosen columns."""

    def __init__(self, draws: Draws, mixtures: Mixtures, covariates: Covariates, chosen: list[int]) -> None:
        self.draws = draws
        self.mixtures = mixtures
        self.given = covariates.columns
        self.columns = [*chosen, *covariates.columns]
        self.values, self.first_rows, self.counts = np.unique(
            covariates.values, return_index=True, return_counts=True, axis=0
        )

    def of_rows_alone(self) -> Float[np.ndarray, "draws rows"]:
        obs, bounds, _ = self.draws.encoding.encode(self.values, self.given)
        return self._evaluated(obs, bounds, self.given)

    def with_points(self, points: Float[np.ndarray, "points *chosen"]) -> Float[np.ndarray, "draws rows points"]:
        self._require_memory(len(points))
        by_column = np.tile(points.reshape(len(points), -1), (len(self.values), 1))
        pairs = np.column_stack([by_column, self.values.repeat(len(points), 0)])
        obs, bounds, _ = self.draws.encoding.encode(pairs, self.columns)
        joint = self._evaluated(obs, bounds, self.columns)
        joint[:, self.draws.encoding.disagreeing(pairs, self.columns)] = -np.inf
        return joint.reshape(len(joint), -1, len(points))

    def with_ends(self, ends: Float[np.ndarray, "points coordinates"]) -> Float[np.ndarray, "draws rows points"]:
        self._require_memory(len(ends))
        coordinates = self.draws.encoding.margin_coordinates(self.columns)
        of_given = [coordinates.index(each) for each in self.draws.encoding.margin_coordinates(self.given)]
        boxes = np.tile(UNBOUNDED, (len(self.values), len(ends), len(coordinates), 1))
        boxes[:, :, of_given] = _boxes(self.draws, self.values, self.given)[:, None]
        # A given town bounds the coordinate of its region too, and may leave nothing of it below a point.
        lower, upper = np.moveaxis(boxes[:, :, : ends.shape[1]], -1, 0)
        is_empty = ((ends <= lower) & np.isfinite(lower)).any(-1)
        upper[~is_empty] = np.minimum(upper, ends)[~is_empty]
        boxes = boxes.reshape(-1, len(coordinates), 2)
        joint = self._evaluated(np.zeros(boxes.shape[:2]), boxes, self.columns)
        return np.where(is_empty, -np.inf, joint.reshape(len(joint), *is_empty.shape))

    def averaged(
        self, joint: Float[np.ndarray, "draws rows points"], alone: Float[np.ndarray, "draws rows"]
    ) -> Float[np.ndarray, "draws points"]:
        _require_possible(np.isinf(alone).any(0), self.first_rows)
        log_shares = np.log(self.counts / self.counts.sum()).astype(joint.dtype)
        return log_sum_exp((joint + (log_shares - alone)[..., None]).swapaxes(0, 1))

    def _evaluated(
        self, obs: np.ndarray, bounds: np.ndarray | None, columns: list[int]
    ) -> Float[np.ndarray, "draws n"]:
        mixtures, points = self.mixtures.on_margin(obs, self.draws.encoding.margin_coordinates(columns))
        rows = RowChunk.of_one_group(mixtures.observation.cast(points, "given"), bounds)
        return np.hstack([x for _, x in chunks.under_all_draws(log_mixture_density, mixtures, rows, "`given`")])

    def _require_memory(self, num_points: int) -> None:
        shape = len(self.mixtures), len(self.values), num_points
        inputs.require_memory(shape, float, "The draws of the answer", "Give fewer rows, or fewer points.")


def has_regression(draws: Draws, place: int, covariates: Covariates) -> bool:
    """Tells whether a column has one coordinate, which is normal given the covariates and the levels."""
    if not (draws.observation.simulates_intervals and draws.encoding.coding(place).is_ordered):
        return False
    factors = draws.observation.plain_factors() if isinstance(draws.observation, ShiftedNormal) else []
    taken = np.concatenate([draws.encoding.margin_coordinates(covariates.columns), *(x.coordinates for x in factors)])
    return not np.isin(draws.encoding.margin_coordinates([place]), taken).any()


def _require_possible(is_ruled_out: Bool[np.ndarray, " rows"], places: Int[np.ndarray, " rows"]) -> None:
    if is_ruled_out.any():
        row = places[is_ruled_out.argmax()]
        raise ValueError(
            f"Row {row} of `given` has density zero under some draws, so nothing can be conditioned on it."
        )


def _shares_of_atoms(mixture: Mixtures, rows: RowChunk) -> Float[Array, "rows atoms"]:
    return jax.nn.softmax(log_joint(mixture, rows), 0).T


def _boxes(
    draws: Draws, values: Float[np.ndarray, "rows known"], columns: list[int]
) -> Float[np.ndarray, "rows coordinates 2"]:
    obs, bounds, _ = draws.encoding.encode(values, columns)
    return boxes_of_points(obs) if bounds is None else bounds


def regressions(draws: Draws, mixtures: Mixtures, covariates: Covariates, place: int) -> NormalMixtures:
    """Gathers the column's normal law for each atom, row and simulated point into a few components for each atom."""
    values, first_rows, counts = np.unique(covariates.values, return_index=True, return_counts=True, axis=0)
    boxes = _boxes(draws, values, covariates.columns)
    coordinates = draws.encoding.margin_coordinates([*covariates.columns, place])
    mixtures, _ = mixtures.on_margin(np.zeros((1, len(coordinates))), coordinates)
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
        fewest = max(draws.observation.num_particles, FEWEST_POINTS_OF_FREE_LEVELS) if model.num_added else 1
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
    # Few rows leave most bins empty. A power of two makes it likelier that other questions can use the same program.
    mass = mass.reshape(len(mixtures), -1)
    filled = np.argsort(-mass, 1)[:, : 1 << int((mass > 0).sum(1).max() - 1).bit_length()]
    return NormalMixtures(*(np.take_along_axis(x.reshape(mass.shape), filled, 1).astype(mean.dtype) for x in parts))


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
