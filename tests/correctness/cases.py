"""Models of five or six rows, each beside its exact oracle. A new law, base or kernel joins by an entry in `CASES`."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

import furbi_numpyro as furbi
from tests.correctness.categorical import CategoricalLikelihood, DirichletBase
from tests.correctness.runs import BLOCKED, MARGINAL, SERIES, starting_with
from tests.oracle import enumeration as exact


class Hyperprior(NamedTuple):
    numpyro: Callable[[], dist.Distribution]
    scipy: Any


def uniform(low, high):
    return Hyperprior(lambda: dist.Uniform(low, high), stats.uniform(low, high - low))


def gamma(shape, rate):
    return Hyperprior(lambda: dist.Gamma(shape, rate), stats.gamma(shape, scale=1 / rate))


class Piece(NamedTuple):
    """The weights or the base, for the package and for the oracle, as functions of the same hyperparameters."""

    furbi: Callable[..., Any]
    oracle: Callable[..., Any]
    hyperpriors: dict[str, Hyperprior]

    def sample(self):
        return self.furbi(**{name: numpyro.sample(name, law.numpyro()) for name, law in self.hyperpriors.items()})


def piece(for_furbi, for_oracle, **hyperpriors):
    return Piece(for_furbi, functools.cache(for_oracle), hyperpriors)


@dataclass(frozen=True)
class Case:
    """`atoms` gives the base and the likelihood; the predictive density is compared at `points`, by group."""

    weights: Piece
    atoms: Piece
    kernels: tuple[type, ...]
    y: np.ndarray
    points: dict[int, Any]
    group: np.ndarray = field(default_factory=lambda: GROUP)
    num_groups: int = 2
    slow: bool = False
    num_samples: int = 30_000
    truncation: int | None = None

    def model(self, y, group):
        base, likelihood = self.atoms.sample()
        prior = furbi.NFuRBI(self.weights.sample(), base, groups=self.num_groups)
        furbi.sample("y", prior, likelihood, group=group, obs=y)

    def posterior(self):
        def pieces(**values):
            return tuple(p.oracle(**{name: values[name] for name in p.hyperpriors}) for p in (self.weights, self.atoms))

        hyperpriors = self.weights.hyperpriors | self.atoms.hyperpriors
        rules = {name: exact.grid(law.scipy, 10) for name, law in hyperpriors.items()}
        return exact.posterior(pieces, self.y, self.group, **rules)


class HandWritten(furbi.LevyIntensity):
    """A generalized gamma intensity, so that the oracle knows it, with none of the closed forms."""

    def __init__(self, theta):
        self.theta = theta

    def log_intensity(self, log_jump):
        return jnp.log(self.theta) - special.gammaln(0.75) - 0.25 * log_jump - 2 * jnp.exp(log_jump)


NAN = np.nan
GROUP = np.array([0, 0, 0, 1, 1])
SCALARS = np.array([1.4, 0.7, -1.1, -1.2, 0.9])
VECTORS = np.array([[1.1, 0.6], [0.7, 1.0], [-0.8, -0.2], [-1.0, -0.5], [0.5, 0.3]])
INCOMPLETE = np.array([[1.1, 0.6], [0.7, NAN], [-0.8, -0.2], [NAN, -0.5], [0.5, 0.3]])
WITH_BLANK_ROW = np.array([[1.1, 0.6], [0.7, NAN], [NAN, NAN], [NAN, -0.5], [-0.9, -0.3]])
AT_SCALARS, AT_VECTORS = {0: 0.3, 1: -1.5}, {0: [0.5, 0.2], 1: [-0.9, -0.6]}
ROW_NOISE = np.array([0.5, 1.2, 0.8, 0.6, 1.5])
COVARIANCE = np.array([[1.5, 0.6], [0.6, 1.0]])
THREE_GROUPS = np.array([[1.0, -0.8, 0.5], [-0.8, 1.0, -0.3], [0.5, -0.3, 1.0]])
LEVELS = np.array([[0, 2], [0, 2], [1, NAN], [0, 2], [2, 0]])
LEVEL_MASSES = np.array([[0.3, 0.5, 0.2], [0.4, 0.2, 0.3]])
# One component is closed to the second group.
LOGITS = np.array([[0.5, 0.0, -0.5, 0.0], [-1.0, 0.5, 0.0, -np.inf]])
TILTS = np.array([[1.0, 0.0, -1.0, 0.0], [0.0, 1.0, 0.0, 0.0]])


def additive_gamma(theta, z):
    return piece(lambda: furbi.Additive(furbi.GammaProcess(theta), z), lambda: exact.additive(exact.gamma(theta), z))


def normal(corr, noise=0.8):
    return piece(
        lambda: (furbi.NormalBase(0.2, 1.3, corr), furbi.NormalKernel(noise)),
        lambda: exact.normal(0.2, 1.3, corr, noise),
    )


def wishart(corr):
    """With `corr` None the groups share their atoms."""
    parameters = np.array([0.1, -0.1]), 0.7, 7.0, 2 * COVARIANCE
    if corr is None:
        return piece(
            lambda: (furbi.SharedBase(furbi.NormalInverseWishartBase(*parameters)), furbi.NormalKernel()),
            lambda: exact.shared(exact.normal_inverse_wishart(*parameters)),
        )
    return piece(
        lambda: (furbi.NormalInverseWishartBase(*parameters, corr), furbi.NormalKernel()),
        lambda: exact.normal_inverse_wishart(*parameters, corr),
    )


def normal_with_row_noise(y, group):
    """The oracle hands over a cluster's values, which are distinct and so tell its rows."""
    noise = ROW_NOISE[(y[:, None] == SCALARS).argmax(1)]
    covariance = 1.3**2 * np.where(group[:, None] == group, 1.0, -0.8) + np.diag(noise**2)
    return stats.multivariate_normal.logpdf(y, np.full(len(y), 0.2), covariance)


CASES = {
    "dirichlet_with_learned_theta_and_corr": Case(
        piece(
            lambda theta: furbi.EqualJumps(furbi.GammaProcess(theta)),
            lambda theta: exact.equal_jumps(exact.gamma(theta)),
            theta=gamma(3.0, 3.0),
        ),
        piece(
            lambda rho: (furbi.NormalBase(0.2, 1.3, rho), furbi.NormalKernel(0.8)),
            lambda rho: exact.normal(0.2, 1.3, rho, 0.8),
            rho=uniform(-1.0, 1.0),
        ),
        starting_with(BLOCKED),
        SCALARS,
        AT_SCALARS,
    ),
    "learned_z_with_coupled_variances": Case(
        piece(
            lambda z: furbi.Additive(furbi.GammaProcess(1.5), z),
            lambda z: exact.additive(exact.gamma(1.5), z),
            z=uniform(0.0, 1.0),
        ),
        piece(
            lambda kappa: (
                furbi.NormalInverseGammaBase(np.array([0.3, -0.2]), kappa, 3.0, 1.5, -0.9),
                furbi.NormalKernel(),
            ),
            lambda kappa: exact.normal_inverse_gamma([0.3, -0.2], kappa, 3.0, 1.5, -0.9),
            kappa=uniform(0.2, 1.0),
        ),
        starting_with(SERIES),
        SCALARS,
        AT_SCALARS,
    ),
    "z_zero_with_singular_corr_and_learned_noise": Case(
        additive_gamma(1.2, 0.0),
        piece(
            lambda noise: (furbi.NormalBase(0.2, 1.3, -1.0), furbi.NormalKernel(noise)),
            lambda noise: exact.normal(0.2, 1.3, -1.0, noise),
            noise=uniform(0.6, 1.5),
        ),
        starting_with(MARGINAL),
        SCALARS,
        AT_SCALARS,
    ),
    "z_one_with_empty_groups_and_shared_wishart_with_nan": Case(
        additive_gamma(0.5, 1.0),
        wishart(None),
        starting_with(BLOCKED),
        INCOMPLETE,
        AT_VECTORS | {3: [0.0, 0.4]},
        num_groups=4,
        slow=True,
    ),
    "learned_sigma_with_multivariate_normal_and_nan": Case(
        piece(
            lambda sigma: furbi.EqualJumps(furbi.GeneralizedGammaProcess(0.8, sigma, 1.5)),
            lambda sigma: exact.equal_jumps(exact.generalized_gamma(0.8, sigma, 1.5)),
            sigma=uniform(0.1, 0.5),
        ),
        piece(
            lambda: (furbi.MultivariateNormalBase(0.1, COVARIANCE, -0.7), furbi.NormalKernel(np.array([0.8, 0.6]))),
            lambda: exact.multivariate_normal(0.1, COVARIANCE, -0.7, np.array([0.8, 0.6])),
        ),
        (SERIES, MARGINAL),
        INCOMPLETE,
        AT_VECTORS,
        slow=True,
    ),
    "additive_inverse_gaussian_with_an_empty_group": Case(
        piece(
            lambda: furbi.Additive(furbi.InverseGaussianProcess(0.7), 0.3),
            lambda: exact.additive(exact.inverse_gaussian(0.7), 0.3),
        ),
        normal(THREE_GROUPS),
        (MARGINAL, SERIES),
        SCALARS,
        {0: 0.3, 1: -1.5, 2: 1.0},
        group=2 * GROUP,
        num_groups=3,
        # The reciprocal CPO is so skewed here that shorter batches can halve the estimate of its error.
        num_samples=120_000,
        # So long a run resolves the error of 0.0014 that the series has at its default truncation.
        truncation=100,
        slow=True,
    ),
    "stable_with_shared_variances_of_learned_rate": Case(
        piece(lambda: furbi.EqualJumps(furbi.StableProcess(0.4)), lambda: exact.equal_jumps(exact.stable(0.4))),
        piece(
            lambda rate: (furbi.SharedBase(furbi.NormalInverseGammaBase(0.2, 0.5, 3.0, rate)), furbi.NormalKernel()),
            lambda rate: exact.shared(exact.normal_inverse_gamma(0.2, 0.5, 3.0, rate)),
            rate=uniform(0.8, 3.0),
        ),
        (MARGINAL, SERIES),
        SCALARS,
        AT_SCALARS,
    ),
    "compound_of_learned_shape_with_vector_variances_and_a_blank_row": Case(
        piece(
            lambda shape: furbi.Compound(1.5, shape), lambda shape: exact.compound(1.5, shape), shape=uniform(0.5, 3)
        ),
        piece(
            lambda: (furbi.NormalInverseGammaBase(np.array([0.2, 0.0]), 0.5, 3.0, 1.5, -0.8), furbi.NormalKernel()),
            lambda: exact.normal_inverse_gamma(np.array([0.2, 0.0]), 0.5, 3.0, 1.5, -0.8),
        ),
        (SERIES, MARGINAL),
        WITH_BLANK_ROW,
        AT_VECTORS,
        slow=True,
    ),
    "compound_with_shared_wishart": Case(
        piece(lambda: furbi.Compound(1.5, 0.7), lambda: exact.compound(1.5, 0.7)),
        wishart(None),
        (MARGINAL, SERIES),
        VECTORS,
        AT_VECTORS,
        slow=True,
    ),
    "pitman_yor_of_learned_discount_with_coupled_wishart": Case(
        piece(
            lambda discount: furbi.PitmanYor(0.6, discount),
            lambda discount: exact.pitman_yor(0.6, discount),
            discount=uniform(0.0, 0.5),
        ),
        wishart(-0.8),
        (BLOCKED, MARGINAL),
        VECTORS,
        AT_VECTORS,
        slow=True,
    ),
    "hand_written_intensity_with_coupled_wishart_and_nan": Case(
        piece(
            lambda: furbi.EqualJumps(HandWritten(0.8)),
            lambda: exact.equal_jumps(exact.generalized_gamma(0.8, 0.25, 2.0)),
        ),
        wishart(-0.8),
        (SERIES, MARGINAL),
        INCOMPLETE,
        AT_VECTORS,
        slow=True,
    ),
    "hierarchical_of_learned_masses_with_noise_by_row": Case(
        piece(furbi.Hierarchical, exact.hierarchical, theta=gamma(4.0, 2.0), theta0=gamma(6.0, 4.0)),
        piece(lambda: (furbi.NormalBase(0.2, 1.3, -0.8), furbi.NormalKernel(ROW_NOISE)), lambda: normal_with_row_noise),
        (BLOCKED,),
        SCALARS,
        # A new row has no noise scale.
        {},
        # The reciprocal CPO of the least noisy row has a heavy tail.
        num_samples=120_000,
        slow=True,
    ),
    "finite_with_learned_weights": Case(
        piece(
            lambda slope: furbi.FiniteWeights(jax.nn.log_softmax(LOGITS + slope * TILTS)),
            lambda slope: exact.finite(special.softmax(LOGITS + slope * TILTS, 1)),
            slope=uniform(-2.0, 2.0),
        ),
        normal(-0.8),
        (BLOCKED,),
        SCALARS,
        AT_SCALARS,
    ),
    "shared_levels_of_learned_mass_with_nan": Case(
        additive_gamma(1.5, 0.3),
        piece(
            lambda mass: (furbi.SharedBase(DirichletBase(mass * LEVEL_MASSES)), CategoricalLikelihood()),
            lambda mass: exact.shared(exact.dirichlet_categorical(mass * LEVEL_MASSES)),
            mass=uniform(0.5, 3.0),
        ),
        starting_with(MARGINAL),
        LEVELS,
        {0: [0, 2], 1: [1, 0]},
        slow=True,
    ),
    "levels_by_group": Case(
        additive_gamma(1.5, 0.2),
        piece(
            lambda: (DirichletBase(LEVEL_MASSES[0]), CategoricalLikelihood()),
            lambda: exact.dirichlet_categorical(LEVEL_MASSES[0]),
        ),
        starting_with(BLOCKED),
        np.array([0, 0, 1, 2, 2]),
        {0: 0, 1: 1},
        slow=True,
    ),
    # With more than four groups and this much mass of their own, most groups are closed in any one sweep.
    "six_groups_of_one_row": Case(
        additive_gamma(3.0, 0.4),
        normal(0.7),
        starting_with(BLOCKED),
        np.append(SCALARS, 0.2),
        {1: 0.3},
        group=np.arange(6),
        num_groups=6,
        slow=True,
    ),
}
