import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax

from furbi_numpyro.internals.dependence import Span, unit_dependence

UNITS = 4
SCHOOL = np.array([2, 0, 3, 3, 1, 0, 2])
RIVAL = np.array([0, 0, 1, 2, 3, 1, 2])
OUT_OF_RANGE = np.array([1, 9, -1, 2])
KEPT = np.array([1, 1, 0, 1, 0, 1, 1], bool)
COUNT = np.array([0, 3, 1, 2, 5, 0, 1])
X = np.random.default_rng(0).normal(size=(len(SCHOOL), 3)).astype(np.float32)
ONE_HOT = np.eye(UNITS, dtype=np.float32)[SCHOOL]
COVARIANCE = np.eye(3, dtype=np.float32) + 0.5


def perturbed_spans(fn, shape):
    """The spans seen by redrawing one unit at a time, from many starting points."""
    base, redrawn = np.random.default_rng(1).normal(size=(2, 100, *shape)).astype(np.float32)
    # The last variant changes no unit.
    changes = np.eye(UNITS + 1, UNITS, dtype=bool).reshape(UNITS + 1, 1, UNITS, *[1] * (len(shape) - 1))

    def span(outputs):
        changed = ~np.isclose(outputs[:-1], outputs[-1], rtol=1e-5, atol=1e-6, equal_nan=True).all(1)
        unit = np.indices(changed.shape)[0]
        return Span(np.where(changed, unit, UNITS).min(0), np.where(changed, unit, -1).max(0))

    # Optimising this large program would take far longer than running it.
    run = jax.jit(jax.vmap(jax.vmap(fn)), compiler_options={"xla_backend_optimization_level": 0})
    return jax.tree.map(span, run(np.where(changes, redrawn, base)))


def assert_span(span, first, last):
    assert span.first.dtype == span.last.dtype == jnp.int32
    assert span.first.shape == span.last.shape == np.shape(last)
    np.testing.assert_array_equal(np.asarray(span.first) > np.asarray(span.last), np.asarray(last) < 0)
    np.testing.assert_array_equal(span.last, last)
    np.testing.assert_array_equal(np.minimum(span.first, UNITS), first)


def analysed_together(cases, shape):
    """One compilation for a whole table of functions."""

    def run(values):
        with numpyro.validation_enabled():
            return {name: fn(values) for name, fn in cases.items()}

    return unit_dependence(run, jnp.zeros(shape)), perturbed_spans(run, shape)


@jax.custom_vjp
def double(x):
    return 2 * x


double.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))


def normal(e):
    return dist.Normal(e[SCHOOL, 0] + X[:, 0], jnp.exp(e[SCHOOL, 1] / 4))


def covariances(e):
    return COVARIANCE + e[SCHOOL, :, None] * e[SCHOOL, None, :]


# Functions of three effects per unit. Each element of these depends on the unit of its own row alone.
PER_ROW = {
    "normal": lambda e: normal(e).log_prob(X[:, 1]),
    "poisson": lambda e: dist.Poisson(jnp.exp(e[SCHOOL, 0] + X @ jnp.ones(3))).log_prob(COUNT),
    "bernoulli": lambda e: dist.Bernoulli(logits=(e[SCHOOL] * X).sum(-1)).log_prob(COUNT % 2),
    "categorical": lambda e: dist.Categorical(logits=e[SCHOOL]).log_prob(COUNT % 3),
    "student": lambda e: dist.StudentT(jnp.exp(e[SCHOOL, 0]), e[SCHOOL, 1]).log_prob(X[:, 0]),
    "negative_binomial": lambda e: dist.NegativeBinomial2(*jnp.exp(e[SCHOOL, :2].T)).log_prob(COUNT),
    "multivariate": lambda e: dist.MultivariateNormal(e[SCHOOL], COVARIANCE).log_prob(X),
    "covariance_per_row": lambda e: dist.MultivariateNormal(e[SCHOOL], covariances(e)).log_prob(X),
    "left_censored": lambda e: dist.LeftCensoredDistribution(normal(e), KEPT).log_prob(X[:, 1]),
    "right_censored": lambda e: dist.RightCensoredDistribution(dist.Weibull(jnp.exp(e[SCHOOL, 0]), 1.5), KEPT).log_prob(
        COUNT + 0.5
    ),
    "interval_censored": lambda e: dist.IntervalCensoredDistribution(normal(e), ~KEPT, COUNT == 3).log_prob(
        np.sort(X[:, :2])
    ),
    "as_observation": lambda e: dist.Gamma(2.0, 1.0).log_prob(e[SCHOOL, 0]),
    "einsum": lambda e: jnp.einsum("ij,ij->i", e[SCHOOL], X),
    "einsum_with_design": lambda e: jnp.einsum("iu,uj,ij->i", ONE_HOT, e, X),
    "design": lambda e: ONE_HOT @ e[:, 0],
    "quadratic_form": lambda e: jnp.einsum("ij,ij->i", e[SCHOOL] @ COVARIANCE, e[SCHOOL]),
    "argmax": lambda e: e[SCHOOL].argmax(-1),
    "median": lambda e: jnp.sort(e[SCHOOL])[:, 1],
    "log_determinant": lambda e: jnp.linalg.slogdet(covariances(e))[1],
    "lookup": lambda e: jnp.asarray(COUNT)[(e[SCHOOL, 0] > 0).astype(int)],
    "lookup_in_own_row": lambda e: jnp.take_along_axis(e[SCHOOL], e[SCHOOL].argmin(-1)[:, None], -1)[:, 0],
    "calls": lambda e: jax.checkpoint(jax.jit(lambda x: double(jax.nn.softplus(x))))(e[SCHOOL, 0]),
    "no_gradient": lambda e: lax.stop_gradient(jnp.floor(e[SCHOOL, 0])),
    "computed_index": lambda e: e[jnp.searchsorted(jnp.arange(UNITS), lax.map(jnp.abs, SCHOOL)), 0],
    "bitcast": lambda e: lax.bitcast_convert_type(e[SCHOOL, 0], jnp.int32),
}

EXACT = PER_ROW | {
    "masked": lambda e: normal(e).mask(KEPT).log_prob(X[:, 1]),
    "where": lambda e: jnp.where(KEPT, e[SCHOOL, 0], e[RIVAL, 0]),
    "dependent_where": lambda e: jnp.where(e[SCHOOL, 0] > 0, e[RIVAL, 1], 1.0),
    "reshape": lambda e: e.T.reshape(2, 6)[::-1, 1::2],
    "pad": lambda e: jnp.pad(e, ((1, 2), (0, 1))),
    "concatenate": lambda e: jnp.concatenate([*jnp.split(e, [1])[::-1], X]),
    "stack": lambda e: jnp.stack([*jnp.unstack(e)[::-1], X[0]], 1),
    "tile": lambda e: jnp.tile(e, (2, 1)),
    "repeat": lambda e: jnp.repeat(e, np.array([2, 0, 1, 3]), 0),
    "dynamic_slice": lambda e: lax.dynamic_slice_in_dim(e, jnp.argmax(COUNT), 2),
    "dynamic_update": lambda e: lax.dynamic_update_slice_in_dim(e, X[:2], jnp.array(1), 0),
    "take_fill": lambda e: jnp.take(e, OUT_OF_RANGE, 0),
    "take_clip": lambda e: jnp.take(e, OUT_OF_RANGE, 0, mode="clip"),
    "take_wrap": lambda e: jnp.take(e, OUT_OF_RANGE, 0, mode="wrap"),
    "index_out_of_range": lambda e: e[OUT_OF_RANGE],
    "take_along_axis": lambda e: jnp.take_along_axis(e, np.c_[SCHOOL, RIVAL, SCHOOL], 0),
    "best_unit": lambda e: e[e[:, :2].argmax(0)],
    "segment_sum": lambda e: jax.ops.segment_sum(e[SCHOOL], RIVAL, 5),
    "set": lambda e: e.at[np.array([0, 2])].set(jnp.stack([e[3], X[0]])),
    "apply": lambda e: e.at[np.array([0, 2])].apply(jnp.sin),
    "add_out_of_range": lambda e: e.at[OUT_OF_RANGE].add(e),
    "cumsum": lambda e: jnp.cumsum(e, 0),
    "reverse_cumulative": lambda e: lax.cumlogsumexp(e, 0, reverse=True),
    "empty_sum": lambda e: e[:0].sum(0),
    "wide_design": lambda e: e.T @ ONE_HOT.T,
    "narrow_design": lambda e: (ONE_HOT[:2] + ONE_HOT[3:5]) @ e,
    "batched_design": lambda e: jnp.einsum("bru,ubk->brk", ONE_HOT[:6].reshape(3, 2, 4), jnp.stack([e, e[::-1]], -1)),
    "gram": lambda e: e @ e[::-1][:3].T,
    "solve_from_right": lambda e: lax.linalg.triangular_solve(COVARIANCE, e, left_side=False),
    "centred": lambda e: e - e.mean(0),
    "contest": lambda e: dist.Bernoulli(logits=e[SCHOOL, 0] - e[RIVAL, 1]).log_prob(COUNT % 2),
    "summed_factor": lambda e: normal(e).log_prob(X[:, 1]).sum(),
    "sorted_units": lambda e: jnp.argsort(e, 0),
}

CONSERVATIVE = {
    "polynomial": lambda e: jnp.polyval(e[SCHOOL, :2].T, e[SCHOOL, 2]),
    "scan": lambda e: lax.scan(lambda total, x: (total + x, total), jnp.zeros(3), e)[1],
    "while": lambda e: lax.while_loop(lambda x: x < 3 * e[1, 0], lambda x: x + 1, 0.0),
    "cond": lambda e: lax.cond(e[0, 0] > 0, lambda: e[2], lambda: jnp.ones(3)),
    "dependent_offset": lambda e: lax.dynamic_slice_in_dim(e, (e[3, 0] > 0).astype(int), 2),
    "dependent_scatter": lambda e: e.at[e[2].argmax()].add(e[3]),
    "histogram": lambda e: jnp.bincount(e.argmax(1), length=3),
    "fft": lambda e: jnp.fft.fft(e, axis=0).real,
    "top_k": lambda e: lax.top_k(e.T, 2)[1],
    "solve": lambda e: jnp.linalg.solve(COVARIANCE, e.T),
    "cholesky": lambda e: jnp.linalg.cholesky(e @ e.T + jnp.eye(UNITS)),
    "bytes": lambda e: lax.bitcast_convert_type(e, jnp.uint8),
    "seeded": lambda e: jax.random.normal(jax.random.key((e[1, 0] > 0).astype(int)), (2,)),
}


@pytest.fixture(scope="module")
def spans():
    return analysed_together(EXACT | CONSERVATIVE, (UNITS, 3))


@pytest.mark.parametrize("name", PER_ROW)
def test_each_row_depends_on_its_own_unit(spans, name):
    assert_span(spans[0][name], SCHOOL, SCHOOL)


@pytest.mark.parametrize("name", EXACT)
def test_spans_are_those_seen_by_perturbation(spans, name):
    found, seen = spans
    assert_span(found[name], *seen[name])


@pytest.mark.parametrize("name", CONSERVATIVE)
def test_spans_cover_those_seen_by_perturbation(spans, name):
    found, seen = spans[0][name], spans[1][name]
    changed = seen.first <= seen.last
    assert changed.any()
    assert ((np.asarray(found.first) <= seen.first) & (np.asarray(found.last) >= seen.last))[changed].all()


def test_independent_outputs_are_none():
    def fn(effect):
        scaled, constant = jax.jit(lambda a, b: (2 * a, b + 1))(effect, X)
        return {"scaled": scaled, "others": (constant, 1.0, jnp.zeros_like(effect))}

    result = unit_dependence(fn, jnp.zeros(UNITS))
    assert result["others"] == (None, None, None)
    assert_span(result["scaled"], np.arange(UNITS), np.arange(UNITS))


def test_traced_indices_under_jit_and_vmap():
    @jax.jit
    @jax.vmap
    def analyse(school, effect):
        def log_probs(e):
            return dist.Poisson(jnp.exp(e[school])).log_prob(COUNT), jax.nn.one_hot(school, UNITS) @ e, school + 1

        return unit_dependence(log_probs, effect)

    schools = np.stack([SCHOOL, RIVAL])
    indexed, multiplied, independent = analyse(schools, jnp.zeros((2, UNITS)))
    assert_span(indexed, schools, schools)
    assert_span(multiplied, schools, schools)
    assert independent is None


def test_concrete_closure_gives_concrete_spans_inside_jit():
    def check(effect):
        assert_span(unit_dependence(lambda e: e[SCHOOL], effect), SCHOOL, SCHOOL)

    jax.jit(jax.vmap(check))(jnp.zeros((2, UNITS)))


def test_with_jit_disabled():
    with jax.disable_jit():
        assert_span(unit_dependence(lambda e: ONE_HOT @ e, jnp.zeros(UNITS)), SCHOOL, SCHOOL)


def test_a_changed_closure_is_read_again():
    data = {}

    def fn(effect):
        return effect[data["school"]]

    for school in (SCHOOL, RIVAL):
        data["school"] = school
        assert_span(unit_dependence(fn, jnp.zeros(UNITS)), school, school)


def test_side_effects_do_not_run_and_hide_nothing():
    calls = []

    def fn(effect):
        jax.debug.callback(calls.append, 1.0)
        buffer = jax.new_ref(jnp.zeros(UNITS))
        buffer[...] = effect[::-1]
        return buffer[...], effect[SCHOOL]

    through_buffer, direct = unit_dependence(fn, jnp.zeros(UNITS))
    jax.effects_barrier()
    assert not calls
    assert_span(through_buffer, np.zeros(UNITS), np.full(UNITS, UNITS - 1))
    assert_span(direct, SCHOOL, SCHOOL)


def test_a_design_matrix_needs_no_array_of_rows_by_units_by_columns():
    design, effect = jnp.zeros((2000, 100)), jnp.zeros((100, 50))
    analyse = jax.jit(lambda design: unit_dependence(lambda e: design @ e, effect))
    assert analyse.lower(design).compile().memory_analysis().temp_size_in_bytes < 5 * design.nbytes


def test_a_polynomial_within_a_special_function_keeps_the_units_apart():
    span = unit_dependence(jax.scipy.special.ndtri, jnp.full(3, 0.5))
    assert span.first.tolist() == span.last.tolist() == [0, 1, 2]
