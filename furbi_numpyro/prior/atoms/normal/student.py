"""Student's predictive densities of normal clusters whose means and covariances are integrated out, row by row.

A cluster of `n` rows has a mean `m` and a scale matrix `S`. With `k = kappa + n` and `s = k / (k + 1)`, a row at a
residual `r` from `m` has a density proportional to `|S|^(-1/2) (1 + s r' inv(S) r)^(-(df + n + 1) / 2)`. If it joins,
`S` gains `s r r'`. So `inv(S)` and `log |S|` follow by rank-one updates, at a cost of the square of the columns. The
clusters are on the last axis, along which a CPU vectorises.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from furbi_numpyro.internals.xla import materialize
from furbi_numpyro.numerics import linalg
from furbi_numpyro.numerics.special import entry_at, log_gamma_ratio, short_sum
from furbi_numpyro.prior.atoms.base import Prediction, Tally
from furbi_numpyro.prior.atoms.likelihood import Atoms, Rows
from furbi_numpyro.prior.atoms.normal.location_scale import LocationScaleAtoms
from furbi_numpyro.prior.atoms.normal.statistics import Moments
from furbi_numpyro.prior.atoms.normal.wishart import ScaleTril

# A row that leaves shrinks the determinant of `S`, and the update's rounding error grows by the reciprocal factor.
# A cluster is lost if that factor is below this, or if rounding has decided more than this share of it.
LEAST_SHRINKAGE = 0.01


class _Clusters(NamedTuple):
    """`offset` is `m` less its value at the start of the scan, so that no digits drift away."""

    count: Float[Array, "*groups blocks atoms"]  # type: ignore[assignment]
    log_det: Float[Array, "*groups blocks atoms"]
    offset: Float[Array, "*groups blocks width atoms"]
    precision: Float[Array, "*groups blocks width width atoms"]


class _Row(NamedTuple):
    """A block that is not `seen` has no entry at all. `gaps` starts with the columns of a row that lacks only some."""

    group: Int[Array, ""]
    value: Float[Array, "blocks width #atoms"]
    seen: Bool[Array, "blocks 1"]
    missing: Bool[Array, "width 1"] | None = None
    gaps: Int[Array, " most_missing"] | None = None
    num_gaps: Int[Array, ""] | None = None


def student_tally(
    base: LocationScaleAtoms,
    moments: Moments,
    factor: ScaleTril,
    blocks: Float[Array, "rows blocks width"],
    observed: Rows,
) -> Tally:
    """Makes the tally, with the groups uncoupled. `factor` has the roots of each `S`, and last the prior's."""
    rows = _rows(blocks, observed)
    width = base.width
    most_missing = 0 if rows.gaps is None else rows.gaps.shape[1]
    kappa, df, loc = (jnp.asarray(x)[..., None] for x in (base.kappa, base.df, base.loc))
    mean = base.loc + (moments.count / (base.kappa + moments.count))[..., None] * (moments.mean - base.loc)
    centre = jnp.moveaxis(mean, 0, -1)

    log_det, precision = (jnp.moveaxis(x, 0, -1) for x in (2 * linalg.half_log_det(factor), linalg.inverse(factor)))
    start = _Clusters(
        jnp.moveaxis(moments.count, 0, -1), log_det[..., :-1], jnp.zeros_like(centre), precision[..., :-1]
    )
    prior = _Clusters(jnp.zeros_like(kappa), log_det[..., -1:], loc - centre, precision[..., -1:])
    # The density's constant factor, by the number of missing entries, the block and the cluster's size.
    size = jnp.arange(len(blocks) + 1.0)
    seen = (width - jnp.arange(most_missing + 1.0))[:, None, None]
    constants = log_gamma_ratio(0.5 * (df + size + 1 - width)[:, None], 0.5 * seen)
    constants -= 0.5 * seen * (jnp.log1p(1 / (kappa + size))[:, None] + math.log(math.pi))

    def of_group(tree: Any, row: _Row) -> Any:
        return jax.tree.map(lambda x: x[0] if len(x) == 1 else entry_at(x, row.group), tree)

    def move(carried: _Clusters, change: Float[Array, " atoms"], row: _Row) -> _Clusters:
        old = of_group(carried, row)
        change = change * row.seen
        residual = jnp.where(change[:, None] != 0, (row.value - of_group(centre, row)) - old.offset, 0.0)
        pull, form = _pull(old.precision, residual)
        before = of_group(kappa, row) + old.count
        step = change / (before + change)
        gain = 1 + step * before * form
        diagonal = old.precision.reshape(len(gain), width**2, -1)[:, :: width + 1]
        rounding = width * jnp.finfo(gain.dtype).eps * materialize(short_sum(diagonal * residual**2, 1))
        lost = (change < 0) & (gain < jnp.maximum(LEAST_SHRINKAGE, rounding / LEAST_SHRINKAGE))
        new = _Clusters(
            old.count + change,
            old.log_det + jnp.where(lost, jnp.nan, jnp.log(gain)),
            old.offset + step[:, None] * residual,
            old.precision - (step * before / gain)[:, None, None] * pull[:, :, None] * pull[:, None],
        )

        def put(whole: Array, part: Array, fresh: Array) -> Array:
            part = jnp.where(jnp.expand_dims(new.count == 0, range(1, part.ndim - 1)), fresh, part)
            return part[None] if len(whole) == 1 else lax.dynamic_update_index_in_dim(whole, part, row.group, 0)

        return jax.tree.map(put, carried, new, of_group(prior, row))

    def predict(carried: _Clusters, row: _Row, uniforms: Array, keep: Bool[Array, " #atoms"]) -> Prediction:
        count, log_det, offset, precision = of_group(carried, row)
        origin = of_group(centre, row)
        free = of_group(df, row) + count
        residual = (row.value - origin) - offset
        least = 1 + 1 / (of_group(kappa, row) + count)

        def log_density(num_gaps: Array | int, log_det: Array, form: Array) -> Float[Array, " atoms"]:
            table = entry_at(of_group(constants, row), jnp.asarray(num_gaps))
            constant = jnp.take_along_axis(table, count.astype(jnp.uint32), 1, mode="promise_in_bounds")
            student = constant - 0.5 * log_det - 0.5 * (free + 1 - num_gaps) * jnp.log(1 + form / least)
            return short_sum(jnp.where(row.seen, student, 0.0))

        if row.missing is None:
            return Prediction(log_density(0, log_det, _pull(precision, residual)[1]), row)
        residual = jnp.where(row.missing & ~keep, 0.0, residual)
        pull, form = _pull(precision, residual)
        law = _integrate_gaps(precision[0], pull[0], form[0], row)
        change, drawn_form = _draw_gaps(law, least[0], free[0], row, uniforms)
        value = jnp.where(row.missing & ~keep, origin + (offset + change), row.value)
        of_seen = log_density(jnp.asarray(row.num_gaps), log_det + law.log_det, law.form)
        of_whole = log_density(0, log_det, jnp.where(keep, form, drawn_form))
        return Prediction(of_seen, row._replace(value=value), of_whole - of_seen)

    def centres(carried: _Clusters) -> Atoms:
        # These are the rows' own means, of which `m` is a shrunken version.
        stretch = 1 + kappa / jnp.maximum(carried.count, 1.0)
        means = jnp.moveaxis(loc + (centre + carried.offset - loc) * stretch[:, :, None], -1, 0)
        return jnp.broadcast_to(means.reshape(-1, *base.shape[:-1], 1), (len(means), *base.shape))

    def completed(row: _Row) -> Array:
        return jnp.where(row.seen[..., None], row.value, jnp.nan)[..., 0, :, :]

    return Tally(start, rows, move, predict, centres, completed if most_missing else None, 2 * most_missing)


def _rows(blocks: Float[Array, "rows blocks width"], observed: Rows) -> _Row:
    seen = ~jnp.isnan(blocks).any(-1, keepdims=True)
    width = blocks.shape[-1]
    rows = _Row(observed.group.astype(jnp.uint32), jnp.where(seen, blocks, 0.0)[..., None], seen)
    if width == 1 or observed.most_missing == 0:
        return rows
    missing = jnp.isnan(observed.obs) & seen[:, 0]
    places = jnp.arange(min(observed.most_missing or width, width - 1))
    gaps = (missing.cumsum(1)[:, None] <= places[:, None]).sum(2, dtype=jnp.uint32)
    return rows._replace(missing=missing[..., None], gaps=gaps, num_gaps=missing.sum(1, dtype=jnp.uint32))


def _pull(
    precision: Float[Array, "blocks width width atoms"], residual: Float[Array, "blocks width atoms"]
) -> tuple[Float[Array, "blocks width atoms"], Float[Array, "blocks atoms"]]:
    """Returns `inv(S) r` and the quadratic form `r' inv(S) r`."""
    residual = materialize(residual)
    pull = materialize(short_sum(precision * residual[:, :, None], 1))
    return pull, materialize(jnp.maximum(short_sum(pull * residual, 1), 0.0))


class _GapLaw(NamedTuple):
    """What is left when a row's missing entries are eliminated, one by one, from a quadratic form.

    Attributes:
        columns: Those of the Cholesky factor of the precision, with the missing entries ordered first.
        shifts: The pull on each missing entry, standardised by that factor.
        form: The least that the form can be, which is that of the observed entries.
        log_det: That of the missing entries' block of the precision.
    """

    columns: Float[Array, "most_missing width atoms"]
    shifts: Float[Array, "most_missing atoms"]
    form: Float[Array, " atoms"]
    log_det: Float[Array, " atoms"]


def _integrate_gaps(precision: Float[Array, "width width atoms"], pull: Array, form: Array, row: _Row) -> _GapLaw:
    gaps = jnp.asarray(row.gaps)
    num_gaps = jnp.asarray(row.num_gaps)

    def eliminate(step: Array, law: _GapLaw) -> _GapLaw:
        gap = entry_at(gaps, step)

        def subtract(earlier: Array, rest: tuple[Array, Array]) -> tuple[Array, Array]:
            column, pull = rest
            eliminated = entry_at(law.columns, earlier)
            multiplier = entry_at(eliminated, gap)
            return column - eliminated * multiplier, pull - entry_at(law.shifts, earlier) * multiplier

        # Most rows have far fewer gaps than there is room for, so this visits only the columns that have been filled.
        whole = entry_at(precision, gap), entry_at(pull, gap)
        column, own_pull = lax.fori_loop(jnp.uint32(0), jnp.uint32(step), subtract, whole)
        pivot = entry_at(column, gap)
        unit = materialize(1 / jnp.sqrt(pivot))
        shift = own_pull * unit
        return _GapLaw(
            lax.dynamic_update_index_in_dim(law.columns, column * unit, step, 0),
            lax.dynamic_update_index_in_dim(law.shifts, shift, step, 0),
            jnp.maximum(law.form - shift**2, 0.0),
            law.log_det + jnp.log(pivot),
        )

    blank = jnp.zeros((len(gaps), *pull.shape))
    return lax.fori_loop(jnp.uint32(0), num_gaps, eliminate, _GapLaw(blank, blank[:, 0], form, blank[0, 0]))


def _draw_gaps(
    law: _GapLaw, least: Array, df: Array, row: _Row, uniforms: Float[Array, "uniforms #atoms"]
) -> tuple[Float[Array, "width atoms"], Float[Array, " atoms"]]:
    """Draws the missing entries' residuals, and returns them with the form of the whole row.

    Each is Student's given those before it, and is drawn by Bailey's (1994) polar method, which rejects nothing.
    """
    gaps = jnp.asarray(row.gaps)
    num_gaps = jnp.asarray(row.num_gaps)
    index = jnp.arange(law.columns.shape[1], dtype=jnp.uint32)

    def draw(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        change, form = carry
        step = num_gaps - 1 - done
        gap, column, shift = (entry_at(x, step) for x in (gaps, law.columns, law.shifts))
        radial, angular = (entry_at(uniforms, 2 * step + i) for i in (0, 1))
        radius = jnp.sqrt((least + form) * jnp.expm1(-2 * jnp.log(radial) / (df - step)))
        standard = materialize(radius * _arcsine_variate(angular))
        entry = (standard - shift - short_sum(column * change)) / entry_at(column, gap)
        return jnp.where(index[:, None] == gap, entry, change), form + standard**2

    return lax.fori_loop(jnp.uint32(0), num_gaps, draw, (jnp.zeros_like(law.columns[0]), law.form))


def _arcsine_variate(uniform: Array) -> Array:
    """Returns the sine of a uniform angle by its series, since XLA's own sine does not vectorise."""
    angle = math.pi * (uniform - 0.5)
    num_terms = 6 if angle.dtype == jnp.float32 else 11
    series = [(-1) ** power / math.factorial(2 * power + 1) for power in range(num_terms)]
    return angle * functools.reduce(lambda total, term: total * angle**2 + term, reversed(series))
