"""Every move alone, and every sweep whole, in the one-step test. A new move or path joins by a line of `TRIALS`."""

from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import AffineTransform
from numpyro.infer import NUTS
from scipy import special, stats

import furbi_numpyro as furbi
from furbi_numpyro.gibbs import effort, heavy_atoms, label_draws, split_proposals
from furbi_numpyro.gibbs.interval_labels import relabel_within_intervals
from furbi_numpyro.gibbs.missing_column import redraw_column
from furbi_numpyro.gibbs.relink import relink
from furbi_numpyro.gibbs.seating import seat_rows_collapsed
from furbi_numpyro.gibbs.split_merge import split_merge
from furbi_numpyro.gibbs.step import Sampler
from furbi_numpyro.gibbs.sweep import draw_weights, update_atoms, update_latent
from furbi_numpyro.numerics import passes, slices
from furbi_numpyro.prior.atoms import coupling
from furbi_numpyro.prior.atoms import likelihood as likelihoods
from furbi_numpyro.prior.atoms.linear import linear_kernel
from furbi_numpyro.prior.atoms.normal import known_variance, normal_kernel, student, unknown_covariance
from furbi_numpyro.prior.weights import compound
from tests.correctness.cases import COVARIANCE, LOGITS, HandWritten, Hyperprior, Piece, gamma, uniform
from tests.correctness.invariance import MOST_ERRORS, Joint, one_step
from tests.correctness.joints import (
    COVARIATE,
    DESIGN,
    SMALL_SHAPE,
    Exponentiated,
    Isotropic,
    Plated,
    Projected,
    Shares,
    Spilled,
    Waits,
    WithOffset,
    score_of_share,
    score_of_wait,
    with_plate_axis,
)
from tests.oracle import joint_draws as exact

BLOCKED, SERIES, MARGINAL = (
    kernel(lambda: None).sampler for kernel in (furbi.BlockedGibbs, furbi.FergusonKlassGibbs, furbi.MarginalGibbs)
)


def alone(*moves):
    """A sweep of one move, after which the atoms and the weights are drawn so that there is a state to compare."""
    return Sampler("alone", (*moves, update_atoms, draw_weights), "urn")


DRAWS, LATENT, SPLIT_MERGE, RELINK = alone(), alone(update_latent), alone(split_merge), alone(relink)
SEATING = alone(seat_rows_collapsed)
WITH_INTERVALS = DRAWS._replace(updates=(*DRAWS.updates, relabel_within_intervals))


def weights(for_furbi, oracle, **parameters):
    """Both functions take the parameters by name; those that are not hyperpriors are fixed."""
    fixed = {name: value for name, value in parameters.items() if not isinstance(value, Hyperprior)}
    learned = {name: value for name, value in parameters.items() if name not in fixed}
    return Piece(partial(for_furbi, **fixed), partial(oracle, **fixed), learned)


def dirichlet(theta):
    return weights(lambda theta, z: furbi.EqualJumps(furbi.GammaProcess(theta)), exact.additive_gamma, theta=theta, z=0)


def additive(theta, z):
    return weights(
        lambda theta, z: furbi.Additive(furbi.GammaProcess(theta), z), exact.additive_gamma, theta=theta, z=z
    )


def generalized(z, levy=lambda: furbi.GeneralizedGammaProcess(1.0, 0.25), theta=1.0):
    law = (lambda: furbi.Additive(levy(), z)) if z else (lambda: furbi.EqualJumps(levy()))
    return Piece(law, partial(exact.additive_generalized_gamma, theta=theta, sigma=0.25, z=z), {})


class UnitTilt(HandWritten):
    def log_intensity(self, log_jump):
        return super().log_intensity(log_jump - np.log(2)) - 0.25 * np.log(2)


DIRICHLET, ADDITIVE, SMALL = dirichlet(3.0), additive(2.0, 0.3), additive(0.8, 0.3)
LEARNED = additive(gamma(6.0, 4.0), uniform(0.0, 1.0))
PITMAN_YOR = weights(furbi.PitmanYor, exact.pitman_yor, theta=1.0, discount=uniform(0.0, 0.3))
HIERARCHICAL = weights(furbi.Hierarchical, exact.hierarchical, theta=3.0, theta0=2.0)
COMPOUND = weights(furbi.Compound, exact.compound, theta=2.0, shape=1.5)
FINITE = weights(lambda weights: furbi.FiniteWeights(LOGITS), exact.finite, weights=special.softmax(LOGITS, 1))


def means(base=lambda corr: furbi.NormalBase(0.0, 1.0, corr), likelihood=furbi.NormalKernel, corr=-0.5, noise=0.8):
    def oracle(corr, noise):
        return exact.Normal(np.eye(1), corr, noise if np.ndim(noise) != 1 else noise[:, None])

    return weights(lambda corr, noise: (base(corr), likelihood(noise)), oracle, corr=corr, noise=noise)


def as_function(noise):
    return lambda atom: dist.Normal(atom, noise)


def spreads(width, corr, third=(-0.6, 0.1)):
    """`third` has the covariances of the third column with the others."""
    scale = 3 * np.block([[COVARIANCE, np.c_[list(third)]], [*third, 0.9]])[:width, :width]

    def for_furbi():
        given = 0.0 if corr is None else corr
        base = furbi.NormalInverseWishartBase(0.0, 0.5, 6.0, scale, given)
        base = base if width > 1 else furbi.NormalInverseGammaBase(0.0, 0.5, 3.0, 2.25, given)
        return furbi.SharedBase(base) if corr is None else base, furbi.NormalKernel()

    factor = np.linalg.cholesky(scale)
    return Piece(for_furbi, partial(exact.Normal, factor, corr, kappa=0.5, df=6.0), {})


def learned_spreads(width):
    """Shared atoms whose covariances have a learned number of degrees of freedom."""
    scale = 3 * COVARIANCE[:width, :width]
    return Piece(
        lambda df: (furbi.SharedBase(furbi.NormalInverseWishartBase(0.0, 0.5, df, scale)), furbi.NormalKernel()),
        lambda df: exact.Normal(np.linalg.cholesky(scale), None, kappa=0.5, df=df),
        {"df": uniform(3.0, 12.0)},
    )


def counted(law, scipy):
    """The noise grows with a discrete site."""
    return Piece(
        lambda count: (furbi.NormalBase(0.0, 1.0, -0.5), furbi.NormalKernel(0.4 + 0.3 * count)),
        lambda count: exact.Normal(np.eye(1), -0.5, 0.4 + 0.3 * count[:, None]),
        {"count": Hyperprior(law, scipy)},
    )


class Shifted(Joint):
    """The discrete site "count" also shifts the rows, as a threshold would: by its first entry and against its last."""

    def model(self, y):
        count = numpyro.sample("count", self.atoms.hyperpriors["count"].numpyro())
        with numpyro.handlers.block(hide=["count"]), numpyro.handlers.substitute(data={"count": count}):
            super().model(y - jnp.ravel(count)[SHIFTED_BY % jnp.size(count)] * SHIFT)

    def draws(self, rng, scattered):
        for batch in super().draws(rng, scattered):
            yield batch._replace(y=batch.y + batch.parameters["count"].reshape(len(batch.y), -1)[:, SHIFTED_BY] * SHIFT)


def shifting(law, scipy, likelihood=furbi.NormalKernel, corr=-0.5):
    return Piece(
        lambda count: (furbi.NormalBase(0.0, 1.0, corr), likelihood(0.4)),
        lambda count: exact.Normal(np.eye(1), corr, 0.4),
        {"count": Hyperprior(law, scipy)},
    )


SHIFT = np.array([0.8, 0.0, -0.8])
SHIFTED_BY = np.array([0, 0, -1])
FEW = lambda: dist.Binomial(3, 0.4), stats.binom(3, 0.4)
TWO = (
    lambda: dist.Binomial(9, 0.15).expand([2]),
    SimpleNamespace(rvs=lambda size, random_state: random_state.binomial(9, 0.15, (size, 2))),
)
UNBOUNDED = lambda: dist.Poisson(1.5), stats.poisson(1.5)
ROW_NOISE = np.array([0.5, 1.2, 0.8])
CONJUGATE, KEPT, SINGULAR = means(), means(likelihood=as_function), means(likelihood=as_function, corr=-1.0)
LEARNED_MEANS = means(corr=uniform(-1.0, 0.5), noise=gamma(8.0, 10.0))
KEPT_LEARNED = means(likelihood=as_function, noise=gamma(8.0, 10.0))
# These marginals are normal but for a bound too far out to matter, which gives the levels a Jacobian.
COPULA_LEARNED = means(lambda corr: furbi.CopulaBase(dist.TruncatedNormal(low=-6.0), corr), noise=gamma(8.0, 10.0))
KEPT_CORR = means(likelihood=as_function, corr=uniform(-0.95, 0.95))
COPULA_CORR = means(lambda corr: furbi.CopulaBase(dist.Normal(), corr), corr=uniform(-0.95, 0.95))
TWO_NOISES = Piece(
    lambda a, b: (furbi.NormalBase(0.0, 1.0, -0.5), furbi.NormalKernel(jnp.stack([a, b, a * b]))),
    lambda a, b: exact.Normal(np.eye(1), -0.5, np.column_stack([a, b, a * b])),
    {"a": gamma(8.0, 10.0), "b": uniform(0.3, 1.5)},
)
BY_ROW = means(likelihood=lambda noise: furbi.NormalKernel(ROW_NOISE), noise=ROW_NOISE[None])
COPULA = means(lambda corr: furbi.CopulaBase(dist.Normal(), corr))
ANY_BASE = means(
    lambda corr: furbi.SharedBase(dist.TransformedDistribution(dist.Normal(), AffineTransform(0.0, 1.0))), corr=None
)
DIRECT = means(likelihood=lambda noise: None, corr=-0.8, noise=0.0)
KEPT_SPREADS = spreads(1, -0.8)._replace(
    furbi=lambda: (spreads(1, -0.8).furbi()[0], lambda atom: dist.Normal(atom[:, 0], atom[:, 1] ** 0.5))
)
VECTORS = Piece(
    lambda: (furbi.MultivariateNormalBase(0.0, COVARIANCE, -0.7), furbi.NormalKernel(0.8)),
    partial(exact.Normal, np.linalg.cholesky(COVARIANCE), -0.7, 0.8),
    {},
)
LOG_NORMAL = means(
    lambda corr: furbi.CopulaBase(dist.LogNormal(), corr),
    lambda noise: lambda atom: dist.Normal(jnp.log(atom), noise),
    corr=uniform(-0.95, 0.95),
)


def scored(base, score, corr=0.0):
    """Atoms of a constrained support, whose rows are normal around their normal scores."""
    return means(base, lambda noise: lambda atom: dist.Normal(score(atom), noise), corr)


WAITS = scored(lambda corr: dist.Gamma(1.0, 1.0).expand([2]), score_of_wait)
WAITS_CORR = scored(lambda corr: furbi.CopulaBase(dist.Gamma(1.0, 1.0), corr), score_of_wait, uniform(-0.95, 0.95))
SHARES = scored(lambda corr: dist.Beta(SMALL_SHAPE, 1.0).expand([2]), score_of_share)
SIMPLICES = scored(
    lambda corr: dist.Dirichlet(np.array([SMALL_SHAPE, 1.0])).expand([2]), lambda atom: score_of_share(atom[..., 0])
)


def lines(corr, noise=0.8):
    def for_furbi(corr, noise):
        base = furbi.MultivariateNormalBase(0.0, COVARIANCE, 0.0 if corr is None else corr)
        return furbi.SharedBase(base) if corr is None else base, furbi.LinearKernel(DESIGN, noise)

    def oracle(corr, noise):
        return exact.Normal(np.linalg.cholesky(COVARIANCE), corr, noise[:, None] if np.ndim(noise) else noise)

    return weights(for_furbi, oracle, corr=corr, noise=noise)


def lines_with_variances(corr, df=6.0):
    def for_furbi(corr, df):
        base = furbi.RegressionBase(0.0, 2 * np.eye(2), df / 2, 2.25, 0.0 if corr is None else corr)
        return furbi.SharedBase(base) if corr is None else base, furbi.LinearKernel(DESIGN)

    return weights(for_furbi, partial(Isotropic, np.sqrt(4.5) * np.eye(2), kappa=0.5), corr=corr, df=df)


def named(corr, noise=0.8):
    def for_furbi(corr, noise):
        # The bound is too far out to matter, and gives the level of that part a Jacobian.
        base = {"a": furbi.NormalBase(0.0, 1.0, corr), "b": furbi.CopulaBase(dist.TruncatedNormal(low=-6.0), corr)}
        return base, lambda atom: dist.Normal(atom["a"] * DESIGN[:, 0] + atom["b"] * DESIGN[:, 1], noise)

    def oracle(corr, noise):
        return exact.Normal(np.eye(2), corr, noise[:, None] if np.ndim(noise) else noise)

    return weights(for_furbi, oracle, corr=corr, noise=noise)


def with_offset(piece, num_axes=1):
    def for_furbi(slope):
        base, likelihood = piece.furbi()
        return base, furbi.NormalKernel(likelihood.scale, offset=slope * COVARIATE.reshape(-1, *[1] * (num_axes - 1)))

    return Piece(for_furbi, lambda slope: piece.oracle(), {"slope": Hyperprior(dist.Normal, stats.norm())})


TAIL, CENTRE = (2.5, 2.5, -2.5), (0.3, -0.2, 0.1)
HOLES = np.array([[False, False], [False, True], [True, False]])
GAPS = np.array([[False, True, False], [False, True, True], [True, False, True]])
FEW_GAPS = np.array([[False, False, False], [False, True, False], [False, False, True]])

# Each of these lets three rows take a path that is meant for other sizes.
ONE_PASS = {(effort, "FEW_ROWS"): 0, (effort, "MOST_REPEATED_ROWS"): 0}
HEAVY = {(label_draws, name): x for name, x in {"FEWEST_ROWS": 0, "FEWEST_HEAVY": 2, "IDLE_ROWS": 1.0}.items()}
HEAVY |= {(label_draws, "IDLE_SHARE"): 0.5, (passes, "LONG_ROWS"): 0}
NO_SCAN = {(effort, "MOST_SCANNED_ROWS"): 0}
LAUNCHED = {(unknown_covariance, "FEWEST_LAUNCHED_COLUMNS"): 0, (effort, "LAUNCH_SCANS"): 2}
RESUMED = {(student, "LEAST_SHRINKAGE"): 0.7}
UNROLLED = ONE_PASS | {(likelihoods, "FEWEST_UNROLLED_ROWS"): 0}
PARTIAL_SUMS = ONE_PASS | {(passes, "SUM_CHUNK"): 1, (passes, "FEW_GROUPS"): 1}
THINNED = {(module, "thin_rows"): lambda x: x[::2] for module in (split_proposals, likelihoods)}
SOME_SPREADS = {(unknown_covariance, "GROUPS_PER_STEP"): 1}
SOME_LINES = {(effort, "LINES_PER_SWEEP"): 2}
SOME_GROUPS = {(compound, "GROUPS_PER_SWEEP"): 1}
COVARIANCES_KEPT = {(unknown_covariance, "MOST_COLLAPSED_ROWS"): 0}
MANY_GROUPS = {
    (coupling, "MOST_DENSE_GROUPS"): 0,
    (normal_kernel, "FEW_GROUPS"): 1,
    (slices, "MOST_AXES"): 2,
}
THREE_GROUPS = {"group": (0, 1, 2, 0), "num_groups": 3, "patches": MANY_GROUPS}
NOT_COLLAPSED = {(known_variance, "LARGEST_COLLAPSED"): 0}
# The move with the labels is then the only one of a discrete site, and some occupied atoms sit it out.
WITH_LABELS = {
    (heavy_atoms, "MOST_SUMMED_ATOMS"): 3,
}
# The move with the hyper-ties is then the only one of a correlation, and some occupied atoms sit it out.
MIRRORED = {
    (heavy_atoms, "MOST_SUMMED_ATOMS"): 4,
    (effort, "REORDERED_ATOMS"): 2,
    (effort, "CORRELATION_ATTEMPTS_OF_FEW_ROWS"): 2,
}
# The package takes the accelerator's path wherever JAX's default backend is not the CPU.
ACCELERATED = {(jax, "default_backend"): lambda: "gpu"}


# These name the updates of the model's own sites that a trial is for.
CONTINUOUS = {"moves": ["update_continuous"]}
DISCRETE = {"moves": ["update_discrete"]}
NONCENTRED = {"moves": ["update_noncentred"]}
# The slice steps leave the coefficients to their own move.
NO_SLICES = {"idle": ["update_continuous"]}
COEFFICIENTS = {"moves": ["update_coefficients"]} | NO_SLICES
# A move that changes fewer of the draws than this could hide a bias as large as the test's own error.
LEAST_MOVED = 0.002


def trial(
    name, sampler, *joint, patches=(), inner_kernel=None, quick=False, steps=1, kind=Joint, moves=(), idle=(), **options
):
    """All trials run under `make test-slow`, to a standard error below 0.001; the quick ones also run by default.

    Every update that takes part must move some draws, unless it is `idle` in this model. Those in `moves` must take
    part, and so must one that is tried alone.
    """
    if sampler.name == "alone":
        moves = {update.__name__ for update in sampler.updates if update is not draw_weights} | set(moves)
    given = kind(*joint, **options), sampler._replace(inner_kernel=inner_kernel), dict(patches), set(moves), set(idle)
    long = pytest.param(*given, 2**19, steps, id=f"{name}, long", marks=pytest.mark.slow)
    return [long, pytest.param(*given, 2**16, 1, id=name)] if quick else [long]


def without(*names):
    return DRAWS._replace(step=tuple(update for update in DRAWS.step if update.__name__ not in names))


def with_labels(name, *joint, **options):
    options |= {"kind": Shifted, "patches": WITH_LABELS, "moves": ["update_with_labels"]}
    return trial(f"count with labels, {name}", without("update_discrete"), *joint, **options)


def mirrored(name, *joint, **options):
    sampler = without("update_continuous", "update_coefficients", "update_noncentred")
    return trial(f"correlation, {name}", sampler, *joint, patches=MIRRORED, moves=["update_correlation"], **options)


def accelerated(name, *joint, patches=(), **options):
    return trial(f"accelerator, {name}", *joint, patches=ACCELERATED | dict(patches), **options)


TRIALS = [
    *trial("atoms and sticks", DRAWS, ADDITIVE, CONJUGATE, TAIL),
    *trial("atoms with variances", DRAWS, SMALL, spreads(1, -0.9), num_atoms=16),
    *trial("atoms with some variances", DRAWS, SMALL, spreads(1, -0.9), num_atoms=16, patches=SOME_SPREADS),
    *trial("atoms by slices", DRAWS, DIRICHLET, KEPT, TAIL),
    *trial("atoms by some slices", DRAWS, SMALL, KEPT_SPREADS, num_atoms=16, patches=SOME_LINES),
    *trial("parameters by slices", DRAWS, LEARNED, LEARNED_MEANS, **CONTINUOUS),
    *trial(
        "parameters by NUTS", DRAWS, LEARNED, LEARNED_MEANS, inner_kernel=partial(NUTS, step_size=0.5), **CONTINUOUS
    ),
    *trial("parameters, covariances out", DRAWS, SMALL, learned_spreads(2), num_atoms=8, missing=HOLES, **CONTINUOUS),
    *trial(
        "parameters, covariances in",
        DRAWS,
        SMALL,
        learned_spreads(2),
        num_atoms=8,
        patches=COVARIANCES_KEPT,
        **CONTINUOUS,
    ),
    *trial("coefficient and levels", DRAWS, DIRICHLET, KEPT_LEARNED, TAIL, as_effect=True, quick=True, **COEFFICIENTS),
    *trial("coefficient and positive levels", DRAWS, DIRICHLET, COPULA_LEARNED, **COEFFICIENTS),
    *trial("base with small clusters", DRAWS, DIRICHLET, KEPT_CORR, TAIL, as_effect=True, quick=True, **NONCENTRED),
    *trial("base with small clusters, copula", DRAWS, DIRICHLET, COPULA_CORR, **NONCENTRED, **NO_SLICES),
    *trial("two coefficients", DRAWS, DIRICHLET, TWO_NOISES, **COEFFICIENTS),
    *trial(
        "a bounded count",
        DRAWS,
        SMALL,
        counted(lambda: dist.Binomial(3, 0.4), stats.binom(3, 0.4)),
        quick=True,
        **DISCRETE,
    ),
    *trial("an unbounded count", DRAWS, SMALL, counted(lambda: dist.Poisson(1.5), stats.poisson(1.5)), **DISCRETE),
    *with_labels("few values", SMALL, shifting(*FEW), num_atoms=16, quick=True),
    *with_labels("two entries, hierarchical", HIERARCHICAL, shifting(*TWO)),
    *with_labels("a window, slow decay", generalized(0.0), shifting(*UNBOUNDED), num_atoms=16),
    *with_labels("closed groups", additive(4.0, 0.5), shifting(*FEW, corr=0.7), num_groups=5, num_atoms=48),
    *with_labels("finite, singular", FINITE, shifting(*FEW, corr=-1.0), num_atoms=None),
    *with_labels("random effect", DIRICHLET, shifting(*FEW, as_function), as_effect=True),
    *trial("intervals", DRAWS, SMALL, LEARNED_MEANS, in_intervals=True, moves=["complete_rows"]),
    *trial(
        "intervals, covariances",
        DRAWS,
        SMALL,
        spreads(3, None),
        num_atoms=8,
        missing=FEW_GAPS,
        in_intervals=True,
    ),
    *trial(
        "labels with intervals",
        WITH_INTERVALS,
        ADDITIVE,
        # The third column is drawn first, and nearly decides the first, so its missing entries matter.
        spreads(3, None, third=(-1.14, -0.45)),
        num_atoms=16,
        # Only a row that follows the first rows of two clusters can move.
        group=(0, 0, 1, 0, 1, 0, 0),
        missing=np.array([[0, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 1], [0, 0, 1], [0, 0, 1]], bool),
        in_intervals=True,
        moves=["complete_rows"],
        quick=True,
    ),
    *trial(
        "labels with intervals, by group", WITH_INTERVALS, ADDITIVE, spreads(2, -0.8), num_atoms=16, in_intervals=True
    ),
    *trial(
        "blocked, intervals, closed groups",
        BLOCKED,
        additive(2.0, 0.5),
        spreads(2, None),
        num_groups=5,
        num_atoms=48,
        in_intervals=True,
    ),
    *trial("blocked, intervals", BLOCKED, SMALL, spreads(2, -0.8), num_atoms=16, in_intervals=True, steps=2),
    *trial(
        "rare scans",
        MARGINAL,
        SMALL,
        spreads(2, None),
        num_atoms=8,
        missing=HOLES,
        in_intervals=True,
        steps=2,
        scan_period=4,
    ),
    *trial("blocked, intervals, not conjugate", BLOCKED, DIRICHLET, COPULA, in_intervals=True, steps=2),
    *trial(
        "marginal, intervals", MARGINAL, SMALL, spreads(3, None), num_atoms=8, missing=GAPS, in_intervals=True, steps=2
    ),
    *trial("many groups, variances", DRAWS, SMALL, spreads(1, 0.9), num_atoms=16, **THREE_GROUPS, quick=True),
    *trial("many groups, opposed covariances", BLOCKED, SMALL, spreads(2, -0.4), num_atoms=16, **THREE_GROUPS),
    *trial("many groups, means", BLOCKED, ADDITIVE, means(corr=uniform(-0.5, 1.0)), **THREE_GROUPS),
    *trial("many groups, vectors", BLOCKED, ADDITIVE, VECTORS, missing=HOLES, patches=MANY_GROUPS),
    *trial("many groups, not conjugate", BLOCKED, DIRICHLET, COPULA_CORR, patches=MANY_GROUPS, **NO_SLICES),
    *trial("many groups, each by slices", DRAWS, DIRICHLET, means(likelihood=as_function, corr=0.6), **THREE_GROUPS),
    *trial("many groups, singular", DRAWS, DIRICHLET, SINGULAR, TAIL, completed=True, patches=MANY_GROUPS),
    *trial("latent, equal", LATENT, generalized(0.0), CONJUGATE, num_atoms=48),
    *trial("latent, additive", LATENT, ADDITIVE, CONJUGATE),
    *trial("latent, three groups", LATENT, ADDITIVE, means(corr=-0.4), group=(0, 1, 2, 0), num_groups=3),
    *trial("latent, compound", LATENT, COMPOUND, CONJUGATE, patches=SOME_GROUPS),
    *trial("latent, hierarchical", LATENT, HIERARCHICAL, CONJUGATE),
    *trial("split-merge in the tail", SPLIT_MERGE, ADDITIVE, CONJUGATE, TAIL),
    *trial("split-merge at the centre", SPLIT_MERGE, HIERARCHICAL, CONJUGATE, CENTRE),
    *trial("split-merge, thinned", SPLIT_MERGE, DIRICHLET, BY_ROW, TAIL, patches=THINNED),
    *trial("split-merge, finite", SPLIT_MERGE, FINITE, CONJUGATE, TAIL, num_atoms=None),
    *trial("split-merge, covariances", SPLIT_MERGE, SMALL, spreads(2, -0.8), num_atoms=16),
    *trial("split-merge, no scan", SPLIT_MERGE, ADDITIVE, CONJUGATE, TAIL, patches=NO_SCAN),
    *trial("split-merge, no scan, covariances", SPLIT_MERGE, SMALL, spreads(2, -0.8), num_atoms=16, patches=NO_SCAN),
    *trial("split-merge by group", SPLIT_MERGE, SMALL, spreads(1, None), num_atoms=16),
    *trial("split-merge, holes", SPLIT_MERGE, SMALL, spreads(3, None), num_atoms=8, missing=GAPS, quick=True),
    *trial("split-merge, launched", SPLIT_MERGE, SMALL, spreads(3, -0.8), num_atoms=8, missing=GAPS, patches=LAUNCHED),
    *trial("split-merge, not conjugate", SPLIT_MERGE, DIRICHLET, KEPT, TAIL),
    *trial("relink in the tail", RELINK, ADDITIVE, CONJUGATE, TAIL, quick=True),
    *trial("relink at the centre", RELINK, HIERARCHICAL, KEPT, CENTRE),
    *trial("relink, finite", RELINK, FINITE, CONJUGATE, TAIL, num_atoms=None),
    *trial("relink, variances", RELINK, SMALL, spreads(1, -0.9), num_atoms=16),
    *trial(
        "blocked in the tail",
        BLOCKED,
        DIRICHLET,
        CONJUGATE,
        TAIL,
        quick=True,
        steps=2,
        moves=["draw_measure_and_labels"],
    ),
    *trial("blocked at the centre", BLOCKED, ADDITIVE, CONJUGATE, CENTRE),
    *trial("blocked, one pass", BLOCKED, ADDITIVE, CONJUGATE, TAIL, patches=PARTIAL_SUMS),
    *trial("blocked, unrolled", BLOCKED, DIRICHLET, CONJUGATE, TAIL, patches=UNROLLED),
    *trial("blocked, heavy atoms", BLOCKED, SMALL, CONJUGATE, TAIL, num_atoms=15, patches=HEAVY | NO_SCAN),
    *trial("blocked, many atoms", BLOCKED, DIRICHLET, CONJUGATE, TAIL, num_atoms=72),
    *trial("blocked, learned", BLOCKED, LEARNED, LEARNED_MEANS),
    *trial(
        "blocked, closed groups", BLOCKED, additive(4.0, 0.5), means(corr=0.7), (2.5,) * 3, num_groups=5, num_atoms=48
    ),
    *trial("blocked, independent groups", BLOCKED, additive(1.5, 1.0), CONJUGATE, TAIL, idle=["relink"]),
    *trial("blocked, Pitman-Yor", BLOCKED, PITMAN_YOR, CONJUGATE, TAIL, num_atoms=48),
    *trial("blocked, hierarchical", BLOCKED, HIERARCHICAL, CONJUGATE, TAIL),
    *trial("blocked, finite", BLOCKED, FINITE, KEPT, TAIL, num_atoms=None),
    *trial("blocked, variances", BLOCKED, SMALL, spreads(1, -0.9), num_atoms=16),
    *trial("blocked, holes", BLOCKED, SMALL, spreads(2, -0.8), num_atoms=16, missing=HOLES, patches=ONE_PASS),
    *trial("blocked, not conjugate", BLOCKED, DIRICHLET, KEPT, TAIL, patches=ONE_PASS, steps=2, quick=True),
    *trial("blocked, singular", BLOCKED, DIRICHLET, SINGULAR, TAIL, completed=True, idle=["relink"]),
    *trial("blocked, copula", BLOCKED, ADDITIVE, COPULA, TAIL),
    *trial("blocked, any base", BLOCKED, DIRICHLET, ANY_BASE, (2.5, 2.5, 2.0)),
    *trial("blocked, random effect", BLOCKED, DIRICHLET, KEPT, TAIL, as_effect=True),
    *trial("blocked, direct", BLOCKED, ADDITIVE, DIRECT),
    *trial("series in the tail", SERIES, ADDITIVE, CONJUGATE, TAIL, moves=["update_latent"], quick=True),
    *trial("series, slow decay", SERIES, generalized(0.3), KEPT, TAIL, num_atoms=48),
    *trial("series, closed groups", SERIES, generalized(0.5), means(corr=0.7), (2.5,) * 3, num_groups=5, num_atoms=48),
    *trial("series, own intensity", SERIES, generalized(0.0, lambda: UnitTilt(1.0)), CONJUGATE, TAIL, num_atoms=32),
    *trial("series, compound in batches", SERIES, COMPOUND, CONJUGATE, patches={(compound, "ATOMS_AT_ONCE"): 2}),
    *trial("series, compound", SERIES, COMPOUND, CONJUGATE, TAIL),
    *trial("marginal in the tail", MARGINAL, ADDITIVE, CONJUGATE, TAIL),
    *trial("marginal at the centre", MARGINAL, PITMAN_YOR, LEARNED_MEANS, CENTRE),
    *trial("marginal, slow decay", MARGINAL, generalized(0.3), VECTORS, missing=HOLES),
    *trial("marginal, compound", MARGINAL, COMPOUND, CONJUGATE, TAIL),
    *trial("marginal, many means", MARGINAL, DIRICHLET, CONJUGATE, TAIL, patches=NOT_COLLAPSED),
    *trial("marginal, shared covariances", MARGINAL, SMALL, spreads(2, None), num_atoms=16),
    *trial("marginal, holes", MARGINAL, SMALL, spreads(2, None), num_atoms=16, missing=HOLES),
    *trial("seating, holes", SEATING, SMALL, spreads(3, None), num_atoms=8, missing=GAPS, quick=True),
    *trial(
        "a missing column",
        alone(redraw_column),
        SMALL,
        spreads(3, None),
        num_atoms=8,
        missing=GAPS,
        steps=3,
        quick=True,
    ),
    *trial("seating, resumed", SEATING, SMALL, spreads(3, None), num_atoms=8, missing=GAPS, patches=RESUMED),
    *trial("seating, an empty row", SEATING, SMALL, spreads(2, None), num_atoms=8, missing=HOLES | HOLES[:, :1]),
    *trial(
        "marginal, not conjugate", MARGINAL, DIRICHLET, KEPT, TAIL, steps=2, moves=["seat_rows_given_atoms"], quick=True
    ),
    *trial("marginal, direct", MARGINAL, DIRICHLET, DIRECT),
    *mirrored("normal", DIRICHLET, KEPT_CORR, TAIL, quick=True),
    *mirrored("log-normal", ADDITIVE, LOG_NORMAL, kind=Exponentiated),
    *mirrored("with a Jacobian", ADDITIVE, WAITS_CORR, kind=Waits),
    *trial("free atoms, gamma", BLOCKED, DIRICHLET, WAITS, kind=Waits),
    *trial("free atoms, gamma copula", DRAWS, DIRICHLET, WAITS_CORR, kind=Waits, **NONCENTRED),
    *trial("free atoms, beta", MARGINAL, DIRICHLET, SHARES, kind=Shares),
    *trial("free atoms, simplices", DRAWS, DIRICHLET, SIMPLICES, kind=Shares, quick=True),
    *mirrored("named", HIERARCHICAL, named(uniform(-0.95, 0.95)), kind=Projected),
    *mirrored(
        "three groups",
        DIRICHLET,
        means(likelihood=as_function, corr=uniform(-0.45, 0.95)),
        group=(0, 1, 2, 0),
        num_groups=3,
    ),
    *trial("lines", BLOCKED, SMALL, lines(uniform(-0.95, 0.95), gamma(8.0, 10.0)), kind=Projected, num_atoms=16),
    *trial("lines, singular", MARGINAL, SMALL, lines(-1.0), kind=Projected, num_atoms=16),
    *trial("lines, in intervals", BLOCKED, SMALL, lines(None), kind=Projected, num_atoms=16, in_intervals=True),
    *trial(
        "lines with variances",
        BLOCKED,
        SMALL,
        lines_with_variances(uniform(-0.95, 0.95), uniform(4.0, 12.0)),
        kind=Projected,
        num_atoms=16,
    ),
    *trial(
        "lines with shared variances",
        SERIES,
        SMALL,
        lines_with_variances(None, uniform(4.0, 12.0)),
        kind=Projected,
        num_atoms=16,
    ),
    *trial("split-merge, lines", SPLIT_MERGE, SMALL, lines_with_variances(-0.9), kind=Projected, num_atoms=16),
    *trial("relink, lines", RELINK, SMALL, lines_with_variances(-0.9), kind=Projected, num_atoms=16),
    *trial(
        "lines, not collapsed",
        BLOCKED,
        SMALL,
        lines_with_variances(-0.9),
        kind=Projected,
        num_atoms=16,
        patches={(linear_kernel, "MOST_COLLAPSED_COEFFICIENTS"): 0},
    ),
    *trial("named", BLOCKED, DIRICHLET, named(-0.7, gamma(8.0, 10.0)), kind=Projected, **COEFFICIENTS),
    *trial(
        "offset, intervals", BLOCKED, SMALL, with_offset(CONJUGATE), kind=WithOffset, num_atoms=16, in_intervals=True
    ),
    *trial(
        "offset, intervals, covariances",
        BLOCKED,
        SMALL,
        with_offset(spreads(2, None), 2),
        kind=WithOffset,
        num_atoms=16,
        in_intervals=True,
        missing=HOLES,
    ),
    *trial("coupled effects", BLOCKED, ADDITIVE, KEPT, kind=Spilled),
    *trial("coupled effects, marginal", MARGINAL, DIRICHLET, KEPT_LEARNED, kind=Spilled, **COEFFICIENTS),
    *trial(
        "coupled effects, closed groups",
        BLOCKED,
        additive(4.0, 0.5),
        means(likelihood=as_function, corr=0.7),
        kind=Spilled,
        num_groups=5,
        num_atoms=48,
    ),
    *trial("plate", BLOCKED, LEARNED, LEARNED_MEANS, kind=Plated),
    *trial("plate, marginal", MARGINAL, SMALL, spreads(1, -0.9), kind=Plated, num_atoms=16),
    *trial(
        "plate, a function",
        SERIES,
        DIRICHLET,
        means(likelihood=with_plate_axis, corr=uniform(-0.95, 0.95)),
        kind=Plated,
        **COEFFICIENTS,
    ),
    *trial("plate of effects", BLOCKED, DIRICHLET, KEPT_LEARNED, kind=Plated, as_effect=True, **COEFFICIENTS),
    *accelerated("lines", BLOCKED, SMALL, lines_with_variances(-0.9), kind=Projected, num_atoms=16),
    *accelerated("coupled effects", BLOCKED, DIRICHLET, KEPT, kind=Spilled),
    *accelerated("relink", RELINK, ADDITIVE, CONJUGATE, TAIL, patches={(effort, "FEWEST_RELINKS"): 8}),
    *accelerated("relink, hierarchical", RELINK, HIERARCHICAL, CONJUGATE, TAIL),
    *accelerated("relink, finite", RELINK, FINITE, CONJUGATE, TAIL, num_atoms=None),
    *accelerated("learned", BLOCKED, LEARNED, LEARNED_MEANS, patches=ONE_PASS, quick=True, **CONTINUOUS),
    *accelerated("variances", BLOCKED, SMALL, spreads(1, -0.9), num_atoms=16),
    *accelerated("holes", BLOCKED, SMALL, spreads(3, None), num_atoms=8, missing=GAPS),
    *accelerated(
        "intervals", BLOCKED, SMALL, spreads(2, -0.8), num_atoms=16, in_intervals=True, moves=["complete_rows"]
    ),
    *accelerated("closed groups", BLOCKED, additive(4.0, 0.5), means(corr=0.7), (2.5,) * 3, num_groups=5, num_atoms=48),
    *accelerated(
        "random effect", BLOCKED, DIRICHLET, KEPT_LEARNED, TAIL, as_effect=True, patches=ONE_PASS, **COEFFICIENTS
    ),
    *accelerated("base with small clusters", DRAWS, DIRICHLET, KEPT_CORR, TAIL, as_effect=True, **NONCENTRED),
    *accelerated("series", SERIES, generalized(0.3), KEPT, TAIL, num_atoms=48, patches=ONE_PASS),
]


@pytest.mark.parametrize(("joint", "sampler", "patches", "moves", "idle", "num_draws", "num_steps"), TRIALS)
def test_a_step_leaves_the_joint_law_unchanged(monkeypatch, joint, sampler, patches, moves, idle, num_draws, num_steps):
    for (module, name), value in patches.items():
        monkeypatch.setattr(module, name, value)
    name, change, errors, moved = one_step(joint, sampler, num_draws, num_steps)
    print(f"{name} changed by {change:.4f}, or {errors:.1f} standard errors. The shares of draws that moved: {moved}")
    assert errors < MOST_ERRORS
    assert moves <= moved.keys()
    assert {name for name, share in moved.items() if share < LEAST_MOVED} <= idle


def test_the_default_run_tries_every_kernel_every_move_and_the_accelerators_path():
    quick = [each.values for each in TRIALS if not each.marks]
    samplers = BLOCKED, SERIES, MARGINAL
    updates = {update.__name__ for sampler in samplers for update in (*sampler.updates, *sampler.step)}
    # Every trial makes these, which only draw afresh what was integrated out.
    always = {"sweep_sites", "draw_weights", "redraw_empty_atoms"}
    assert updates - always <= {move for _, _, _, moves, *_ in quick for move in moves}
    assert {sampler.name for sampler in samplers} <= {sampler.name for _, sampler, *_ in quick}
    assert any(ACCELERATED.keys() <= patches.keys() for _, _, patches, *_ in quick)
