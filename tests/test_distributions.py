"""The NumPyro face with no Gibbs kernel: the distributions, and `furbi.sample` under NumPyro's own tools."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import Predictive, log_likelihood
from numpyro.infer.util import log_density, potential_energy
from scipy import special, stats

import furbi_numpyro as furbi
from furbi_numpyro.distributions import Atoms, DiscreteMeasure, FergusonKlass, Mixture, StickBreaking
from furbi_numpyro.numerics.streams import RandomStream, seed_of
from tests.closed_form_tools import OwnGeneralizedGamma, assert_mean, run

KEY = jax.random.key(0)
GROUP = np.array([0, 0, 1, 1, 0])
ROWS = np.array([0.3, -1.0, 2.0, 0.5, 0.1])
SCALE = np.array([[1.0, 0.6], [0.6, 2.0]])
DIRICHLET = furbi.EqualJumps(furbi.GammaProcess(1.0))
NORMAL = furbi.NormalBase(0.0, 1.0, -0.6)
# The false-alarm rate of each goodness-of-fit test.
LEVEL = 1e-4

WEIGHTS = {
    "gamma": lambda theta, z: furbi.EqualJumps(furbi.GammaProcess(theta)),
    "stable": lambda theta, z: furbi.EqualJumps(furbi.StableProcess(0.05 + 0.85 * z)),
    "additive gamma": lambda theta, z: furbi.Additive(furbi.GammaProcess(theta), z),
    "additive tilted": lambda theta, z: furbi.Additive(furbi.GeneralizedGammaProcess(theta, 0.3), z),
    "own intensity": lambda theta, z: furbi.EqualJumps(OwnGeneralizedGamma(theta, 0.5 * z, 1.0)),
    "compound": lambda theta, z: furbi.Compound(theta, 0.1 + 10 * z),
    "pitman-yor": lambda theta, z: furbi.PitmanYor(theta, 0.9 * z),
    "hierarchical": lambda theta, z: furbi.Hierarchical(theta, 0.001 + 100 * z),
    "finite": lambda theta, z: furbi.FiniteWeights(jnp.array([[theta, 0.0, -jnp.inf], [0.0, z, 1.0]])),
}
# Each with a likelihood that suits it, the shape of a row, and the shape of a latent value.
BASES = {
    "normal": (lambda rho: furbi.NormalBase(0.0, 1.0, rho), furbi.NormalKernel(1.0), (), ()),
    "vector": (lambda rho: furbi.MultivariateNormalBase(0.0, SCALE, rho), furbi.NormalKernel(1.0), (2,), (2,)),
    "inverse gamma": (lambda rho: furbi.NormalInverseGammaBase(0, 1, 3, 2, rho), furbi.NormalKernel(), (), (2,)),
    "wishart": (lambda rho: furbi.NormalInverseWishartBase(0, 1, 5, SCALE, rho), furbi.NormalKernel(), (2,), (2, 3)),
    "copula": (lambda rho: furbi.CopulaBase(dist.LogNormal(0.0, 1.0), rho), dist.Exponential, (), ()),
    "shared": (lambda rho: furbi.SharedBase(dist.Exponential(1.0)), dist.Exponential, (), ()),
    "numpyro": (lambda rho: dist.Laplace(np.zeros(2), 1.0), lambda loc: dist.Laplace(loc, 1.0), (), ()),
}


def atoms_of(base, batch_shape=()):
    return Atoms(furbi.NFuRBI(DIRICHLET, base), batch_shape=batch_shape)


def test_stick_breaking_against_its_beta_breaks():
    def compute():
        law = StickBreaking(1.5, 0.3, truncation=4)
        value = law.sample(KEY, (4000,))
        return value, law.log_prob(value)

    value, log_prob = run(compute)
    weights = np.exp(value.astype(float))
    left = weights[:, ::-1].cumsum(1)[:, :0:-1]
    breaks, beta = weights[:, :-1] / left, stats.beta(0.7, 1.5 + 0.3 * np.arange(1, 4))
    np.testing.assert_allclose(weights.sum(1), 1, atol=1e-5)
    assert stats.kstest(beta.cdf(breaks).ravel(), "uniform").pvalue > LEVEL
    log_jacobian = np.log((1 - breaks) * -np.log1p(-breaks))
    np.testing.assert_allclose(log_prob, (beta.logpdf(breaks) + log_jacobian).sum(1), atol=1e-3)


def test_the_potential_of_dirichlet_sticks_is_free_of_the_concentration():
    """An additive measure's mass comes near zero, where rounding in the potential would trap NUTS."""
    free = np.random.default_rng(0).uniform(-2, 2, 23).astype(np.float32)

    def energy(concentration):
        law = StickBreaking(concentration, truncation=24)
        return potential_energy(lambda: numpyro.sample("weights", law), (), {}, {"weights": free})

    energies = run(jax.vmap(energy), np.array([1e-12, 1e-8, 1e-5, 1.0, 100.0]))
    np.testing.assert_allclose(energies, (np.exp(free) - free).sum(), atol=1e-3)


def log_hazards(log_weights):
    return jnp.log(-jnp.diff(jax.lax.cumlogsumexp(log_weights, reverse=True)))


@pytest.mark.parametrize(
    ("levy", "tail", "intensity", "mass_below"),
    [
        (furbi.GammaProcess(2.0), lambda s: 2 * special.exp1(s), lambda s: 2 * np.exp(-s), lambda s: -2 * np.expm1(-s)),
        (
            furbi.StableProcess(0.5),
            lambda s: 2 / np.sqrt(np.pi * s),
            lambda s: 1 / np.sqrt(np.pi * s),
            lambda s: 2 * np.sqrt(s / np.pi),
        ),
    ],
)
def test_ferguson_klass_against_the_tail_integral(levy, tail, intensity, mass_below):
    def compute():
        law = FergusonKlass(levy, 0.7, truncation=5)
        value = law.sample(KEY, (4000,))
        return value, law.log_prob(value), law.log_truncated_mass(value)

    value, log_prob, log_rest = run(compute)
    jumps = np.exp(value.astype(float))
    arrivals = 0.7 * tail(jumps)
    assert stats.kstest(np.diff(arrivals, prepend=0).ravel(), "expon").pvalue > LEVEL
    # The log intensity is tabulated, linearly between nodes 0.05 or more apart.
    np.testing.assert_allclose(log_prob, np.log(0.7 * intensity(jumps)).sum(1) - arrivals[:, -1], atol=0.02)
    np.testing.assert_allclose(log_rest, np.log(0.7 * mass_below(jumps[:, -1])), atol=0.005)


def log_normal_wishart(atom):
    mean, covariance = atom[..., 0], atom[..., 1:]
    root = np.linalg.cholesky(covariance)
    joint = np.block([[covariance[0], 0.5 * root[0] @ root[1].T], [0.5 * root[1] @ root[0].T, covariance[1]]])
    spreads = sum(stats.invwishart(5, SCALE).logpdf(matrix) for matrix in covariance)
    return spreads + stats.multivariate_normal(cov=joint).logpdf(mean.ravel())


def log_normal_inverse_gamma(atom):
    joint = np.sqrt(np.outer(atom[:, 1], atom[:, 1])) * CORR
    return stats.invgamma(3, scale=2).logpdf(atom[:, 1]).sum() + stats.multivariate_normal(cov=joint).logpdf(atom[:, 0])


CORR = np.array([[1.0, 0.5], [0.5, 1.0]])
ATOM_DENSITIES = {
    "normal": stats.multivariate_normal(cov=CORR).logpdf,
    "vector": lambda atom: stats.multivariate_normal(cov=np.kron(CORR, SCALE)).logpdf(atom.ravel()),
    "inverse gamma": log_normal_inverse_gamma,
    "wishart": log_normal_wishart,
    "copula": lambda atom: stats.multivariate_normal(cov=CORR).logpdf(np.log(atom)) - np.log(atom).sum(),
    "shared": lambda atom: -atom.sum(),
    "numpyro": lambda atom: stats.laplace.logpdf(atom).sum(),
}


@pytest.mark.parametrize("name", BASES)
def test_atoms_against_scipy(name):
    def compute():
        law = atoms_of(BASES[name][0](0.5), (3,))
        value = law.sample(KEY, (2,))
        assert value.shape == (2, 3, *law.event_shape)
        return value[0], law.log_prob(value)[0]

    value, log_prob = run(compute)
    np.testing.assert_allclose(log_prob, [ATOM_DENSITIES[name](atom.astype(float)) for atom in value], atol=1e-3)


def all_entries(value):
    return value.ravel()


@pytest.mark.parametrize(
    ("make", "coordinates"),
    [
        (lambda: StickBreaking(1.5, 0.3, truncation=4), log_hazards),
        (lambda: FergusonKlass(furbi.InverseGaussianProcess(1.0), truncation=4), all_entries),
        (lambda: atoms_of(BASES["vector"][0](0.5)), all_entries),
        (lambda: atoms_of(BASES["inverse gamma"][0](0.5)), all_entries),
        (lambda: atoms_of(BASES["wishart"][0](0.5)), lambda value: value[:, [0, 1, 0, 1, 1], [0, 0, 1, 1, 2]].ravel()),
        (lambda: atoms_of(BASES["copula"][0](0.5)), all_entries),
        (lambda: atoms_of(BASES["shared"][0](0.5)), all_entries),
    ],
    ids=["sticks", "series", "vector", "inverse gamma", "wishart", "copula", "shared"],
)
def test_bijections_invert_and_report_their_jacobian(make, coordinates):
    law = make()
    shape = biject_to(law.support).inverse_shape(law.event_shape)
    free = np.random.default_rng(0).normal(size=shape).astype(np.float32)

    def compute(law, free):
        transform = biject_to(law.support)
        value = transform(free)
        jacobian = jax.jacfwd(lambda x: coordinates(transform(x)))(free).reshape(free.size, free.size)
        inside = law.support(value) & law.support(law.support.feasible_like(value))
        # A fresh bijection, so that nothing can be remembered from the forward call.
        return biject_to(law.support).inv(value), transform.log_abs_det_jacobian(free, value), jacobian, inside

    back, log_det, jacobian, inside = run(compute, law, free)
    np.testing.assert_allclose(back, free, atol=1e-3)
    assert log_det == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-3)
    assert inside


def test_supports_refuse_what_cannot_be_drawn():
    def compute():
        return (
            StickBreaking(1.0, truncation=2).support(jnp.log(jnp.array([0.5, 0.6]))),
            StickBreaking(1.0, truncation=2).support(jnp.array([0.0, jnp.nan])),
            FergusonKlass(furbi.GammaProcess(1.0), truncation=2).support(jnp.array([-2.0, -1.0])),
            atoms_of(BASES["inverse gamma"][0](0.5)).support(jnp.array([[0.0, 1.0], [0.0, -1.0]])),
            atoms_of(BASES["shared"][0](0.5)).support(jnp.array([-1.0])),
        )

    assert not any(run(compute))


@pytest.mark.parametrize(
    "make",
    [
        lambda x: StickBreaking(x, 0.2, truncation=4),
        lambda x: FergusonKlass(furbi.GammaProcess(1.0), x, truncation=4),
    ],
    ids=["sticks", "series"],
)
def test_a_batch_is_a_vmap(make):
    def compute(parameters):
        law = make(parameters)
        value = law.expand((3, 2)).sample(KEY, (5,))
        assert (law.batch_shape, law.event_shape, value.shape) == ((2,), (4,), (5, 3, 2, 4))
        return law.log_prob(value), jax.vmap(lambda x, v: make(x).log_prob(v), (0, 2), 2)(parameters, value)

    np.testing.assert_allclose(*run(compute, np.array([0.5, 3.0])), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: StickBreaking(-0.5, 0.2, truncation=4), "`concentration` must be above -discount"),
        (lambda: StickBreaking(1.0, 1.0, truncation=4), "`discount` must be"),
        (lambda: StickBreaking(1.0, truncation=1), "`truncation` must be"),
        (lambda: FergusonKlass(1.0, truncation=4), "`levy` must be"),
        (lambda: FergusonKlass(furbi.GammaProcess(1.0), truncation=0), "`truncation` must be"),
        (lambda: Mixture(LOG_WEIGHTS, MEANS[:2], furbi.NormalKernel(1.0), GROUP), "`atoms` has shape"),
        (lambda: DiscreteMeasure(LOG_WEIGHTS, MEANS, np.array([0, 2])), "`group` must"),
    ],
)
def test_bad_parameters_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


LOG_WEIGHTS = np.log(np.array([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]], np.float32))
MEANS = np.array([[-2.0, 1.0], [0.0, 4.0], [3.0, -1.0]], np.float32)


def mixture_log_prob(log_weights, means, rows):
    log_weights = np.broadcast_to(log_weights, (2, len(means)))
    return special.logsumexp(log_weights[GROUP] + stats.norm.logpdf(rows[:, None], means.T[GROUP]), 1)


@pytest.mark.parametrize("likelihood", [furbi.NormalKernel(1.0), dist.Normal], ids=["kernel", "callable"])
def test_mixture_against_scipy(likelihood):
    law = Mixture(np.stack([LOG_WEIGHTS, LOG_WEIGHTS[::-1]]), np.stack([MEANS, -MEANS]), likelihood, GROUP)
    assert (law.batch_shape, law.event_shape) == ((2, 5), ())
    rows = np.where(np.arange(5) == 3, np.nan, ROWS)
    draws, log_prob = run(lambda law: (law.sample(KEY, (2000,)), law.log_prob(rows)), law)
    expected = [mixture_log_prob(LOG_WEIGHTS, MEANS, rows), mixture_log_prob(LOG_WEIGHTS[::-1], -MEANS, rows)]
    np.testing.assert_allclose(log_prob, np.nan_to_num(expected), atol=1e-5)
    cdf = (np.exp(LOG_WEIGHTS)[GROUP] * stats.norm.cdf(draws[:, 0, :, None], MEANS.T[GROUP])).sum(-1)
    assert stats.kstest(cdf.ravel(), "uniform").pvalue > LEVEL


def test_discrete_measure_draws_atoms_by_weight():
    law = DiscreteMeasure(LOG_WEIGHTS, MEANS, GROUP)
    rows = np.array([-2.0, 3.0, 4.0, 0.0, 0.0])
    draws, log_prob = run(lambda law: (law.sample(KEY, (4000,)), law.log_prob(rows)), law)
    assert_mean(draws[..., None] == MEANS.T[GROUP], np.exp(LOG_WEIGHTS)[GROUP])
    np.testing.assert_allclose(np.exp(log_prob), [0.2, 0.5, 0.3, 0.0, 0.3], atol=1e-6)


def three_forms(weights, base):
    make_base, likelihood, _, value_shape = BASES[base]

    def model():
        prior = furbi.NFuRBI(WEIGHTS[weights](1.0, 0.4), make_base(-1.0))
        furbi.sample("y", prior, likelihood, group=GROUP, truncation=8)
        furbi.sample("x", prior, group=GROUP, truncation=8)
        # Rows that are matrices, as an atom with a covariance is, cannot be given as data.
        if len(value_shape) < 2:
            furbi.sample("seen", prior, group=GROUP, obs=np.ones((5, *value_shape)), truncation=8)

    return model


def every_part(*quick):
    """Pairs in which each weight law and each base appears. Each compiles for seconds, so few are in the quick run."""
    pairs = zip(WEIGHTS, itertools.cycle(BASES))
    return [pytest.param(*pair, marks=() if pair[0] in quick else pytest.mark.slow) for pair in pairs]


@pytest.mark.parametrize(("weights", "base"), every_part("gamma", "stable", "finite"))
def test_prior_predictive_in_all_three_forms(weights, base):
    draws = run(Predictive(three_forms(weights, base), num_samples=4, parallel=True), KEY)
    _, _, row_shape, value_shape = BASES[base]
    assert draws["y"].shape == (4, 5, *row_shape) and np.isfinite(draws["y"]).all()
    assert draws["x"].shape == (4, 5, *value_shape)
    assert len(value_shape) == 2 or np.array_equal(draws["seen"], np.ones((4, 5, *value_shape)))
    np.testing.assert_allclose(np.exp(draws["y_log_weights"]).sum(-1), 1, atol=1e-5)
    seen_by_row = draws["x_atoms"][:, :, GROUP % draws["x_atoms"].shape[2]]
    is_atom = np.isclose(seen_by_row, draws["x"][:, None], atol=1e-4).reshape(*seen_by_row.shape[:3], -1).all(-1)
    # Only a row that falls beyond the truncation has an atom that is not listed.
    assert ((~is_atom.any(1)).sum(1) <= stats.binom.isf(1e-4, len(GROUP), draws["x_truncated_mass"].clip(0, 1))).all()


def mixture_model(rows=None, weights=DIRICHLET):
    rho = numpyro.sample("rho", dist.Uniform(-1, 1))
    prior = furbi.NFuRBI(weights, furbi.NormalBase(0.0, 2.0, rho))
    furbi.sample("y", prior, furbi.NormalKernel(1.0), group=GROUP, obs=rows)


def test_log_likelihood_and_prediction_from_given_draws():
    def compute():
        draws = Predictive(mixture_model, num_samples=3, parallel=True)(KEY)
        latent = {name: draws[name] for name in ("rho", "y_weights", "y_atoms")}
        return draws, log_likelihood(mixture_model, latent, ROWS), Predictive(mixture_model, latent)(jax.random.key(1))

    draws, log_probs, again = run(compute)
    expected = [mixture_log_prob(*measure, ROWS) for measure in zip(draws["y_weights"], draws["y_atoms"], strict=True)]
    np.testing.assert_allclose(log_probs["y"], expected, atol=1e-4)
    np.testing.assert_allclose(again["y_log_weights"], draws["y_log_weights"], atol=1e-5)
    assert draws["y_truncated_mass"].max() < 1e-3


def test_plate_scope_mask_and_scale_act_on_the_rows_only():
    prior, kept = furbi.NFuRBI(WEIGHTS["additive gamma"](1.0, 0.4), NORMAL), np.array([1, 0, 1, 1, 0], bool)

    def bare():
        furbi.sample("part/y", prior, furbi.NormalKernel(1.0), group=GROUP, obs=ROWS)

    def wrapped():
        with handlers.scope(prefix="part"), numpyro.plate("rows", 5), handlers.mask(mask=kept), handlers.scale(scale=2):
            furbi.sample("y", prior, furbi.NormalKernel(1.0), group=GROUP, obs=ROWS)

    def compute():
        draws = Predictive(wrapped, num_samples=1)(KEY)
        draw = {name: value[0] for name, value in draws.items() if name != "part/y"}
        return draw, log_density(bare, (), {}, draw)[0], log_density(wrapped, (), {}, draw)[0]

    draw, whole, part = run(compute)
    by_row = mixture_log_prob(draw["part/y_log_weights"], draw["part/y_atoms"], ROWS)
    assert part - whole == pytest.approx(2 * by_row[kept].sum() - by_row.sum(), abs=1e-3)


def test_render_model_shows_the_measure():
    graph = numpyro.render_model(mixture_model, (ROWS,), render_distributions=True).source
    assert all(edge in graph for edge in ("rho -> y_atoms", "y_atoms -> y", "y_weights -> y"))


@pytest.mark.parametrize(("weights", "base"), every_part("additive gamma", "stable"))
def test_the_potential_has_finite_gradients_at_extreme_parameters(weights, base):
    make_base, likelihood, row_shape, _ = BASES[base]
    rows = np.broadcast_to(np.abs(ROWS).reshape(-1, *[1] * len(row_shape)), (5, *row_shape))

    def model(theta, z, rho):
        prior = furbi.NFuRBI(WEIGHTS[weights](theta, z), make_base(rho))
        furbi.sample("y", prior, likelihood, group=GROUP, obs=rows, truncation=12)

    shapes = {}

    def find_shapes():
        for name, site in handlers.trace(handlers.seed(model, 0)).get_trace(1.0, 0.5, 0.0).items():
            if site["type"] == "sample" and not site["is_observed"]:
                shapes[name] = biject_to(site["fn"].support).inverse_shape(site["value"].shape)

    jax.eval_shape(find_shapes)
    corners = np.array([(t, z, rho) for t in (0.001, 1, 100) for z in (0, 0.5, 1) for rho in (-1, 0, 1)], np.float32)
    rng = np.random.default_rng(0)
    # Where NumPyro starts its chains.
    free = {name: rng.uniform(-2, 2, (len(corners), *shape)).astype(np.float32) for name, shape in shapes.items()}
    energy = jax.value_and_grad(lambda corner, free: potential_energy(model, tuple(corner), {}, free), (0, 1))
    results = run(lambda *points: jax.lax.map(lambda point: energy(*point), points), corners, free)
    finite = np.all([np.isfinite(x).reshape(len(corners), -1).all(1) for x in jax.tree.leaves(results)], 0)
    assert finite.all(), corners[~finite]


def test_default_quadratures_against_the_generalized_gamma():
    log_u, size = np.array([-20.0, -3.0, 0.0, 2.0, 15.0, 60.0]), np.array([1.0, 2.0, 30.0])[:, None]
    parameters = np.array([(0.001, 1e-4, 1), (100, 0.05, 1), (1, 0.5, 0.5), (1, 0.9, 1), (1, 0.05, 0), (1, 0.9, 0)])

    def compute(parameters):
        return [
            (
                jnp.log(levy.laplace_exponent(log_u)),
                levy.log_scaled_tau(size, log_u),
                # A large cluster comes with a large `u`; otherwise float32 cannot resolve the ratio of two taus.
                levy.log_growth(log_u)(np.array([1e5, 1e6]), np.array([4, 5])),
                levy.log_growth(log_u)(size, np.arange(len(log_u))),
            )
            for levy in (OwnGeneralizedGamma(*parameters), furbi.GeneralizedGammaProcess(*parameters))
        ]

    for by_quadrature, exact in zip(*run(jax.vmap(compute), parameters), strict=True):
        np.testing.assert_allclose(by_quadrature, exact, rtol=1e-4, atol=1e-3)


def test_default_draws_of_occupied_jumps_are_gamma():
    def compute():
        return OwnGeneralizedGamma(1.0, 0.9, 1.0).log_jumps(RandomStream(seed_of(KEY)), size, jnp.log(jnp.array([3.0])))

    size = np.tile(np.array([1.0, 2.0, 500.0], np.float32), 1000)
    scaled = run(compute).astype(float) + np.log(4)
    assert stats.kstest(stats.loggamma(size - 0.9).cdf(scaled), "uniform").pvalue > LEVEL


def test_a_mixture_has_no_reparameterised_draw_and_refuses_weights_that_are_none():
    def mixture(weights):
        return furbi.distributions.Mixture(
            np.log(weights), np.zeros((2, 1)), furbi.NormalKernel(1.0), np.zeros(3, int), validate_args=True
        )

    assert not mixture([[0.3, 0.7]]).has_rsample
    for weights in [[0.3, 0.3]], [[0.3, np.nan]]:
        with pytest.raises(ValueError, match="invalid log_weights"):
            mixture(weights)
