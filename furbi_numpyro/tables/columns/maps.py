"""Increasing maps from a column's range onto the real line, and the choice of one that suits its values."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from furbi_numpyro.numerics import em
from furbi_numpyro.posterior.coding import Vector

# A curved map must gain this much log likelihood over a line.
LEAST_GAIN = 2.0
# It must gain this much more for each row, so that columns which are linear in one another stay so unless one of them
# is plainly skewed.
LEAST_GAIN_PER_ROW = 0.01
# Beyond this multiple of the data's reach a map goes on as a line, so that no prediction overflows.
REACH = 3.0
MOST_FITTED_VALUES = 5000
# Where one value has more than this share of a column, the values themselves would pass for classes.
LARGEST_TIED_SHARE = 0.2
# Fewer values than this often miss a long tail altogether, and a straight map would then make its intervals too short.
FEWEST_TO_SHOW_A_TAIL = 30
# Among those, another map must gain this much log likelihood over the logarithm.
LEAST_GAIN_OVER_FEW_LOGS = 3.0


# Other columns' classes overlap in any one column, so few are ever apart in it.
MOST_CLASSES = 4
# Classes that lie apart are found in fewer rounds of EM than this, and only those matter here.
EM_ROUNDS = 20
# Fewer values than this, far out, are the end of a long tail and no class. A straight map would leave them so many
# deviations away that the other columns of their rows would be imputed far beyond anything seen.
SMALLEST_CLASS = 3
# The classes share one variance, which this barely keeps above zero.
FAMILY = em.Common(prior_rows=1e-9, prior_variance=1.0)


@dataclass(frozen=True)
class Map:
    """`(curve((x - origin) / unit) - mean) / deviation`.

    Attributes:
        curve: "softplus" is that function's inverse, a logarithm well below one and a line well above it.
        reach: Where "asinh" turns into a line.
    """

    curve: Literal["line", "softplus", "logit", "asinh"]
    origin: float = 0.0
    unit: float = 1.0
    reach: float = 0.0
    mean: float = 0.0
    deviation: float = 1.0

    def __call__(self, x: Vector) -> Vector:
        u = (x - self.origin) / self.unit
        with np.errstate(divide="ignore"):
            if self.curve == "softplus":
                u = u + np.log(-np.expm1(-u))
            elif self.curve == "logit":
                u = special.logit(u)
            elif self.curve == "asinh":
                inner = np.clip(u, -self.reach, self.reach)
                u = np.arcsinh(inner) + (u - inner) / np.hypot(1, self.reach)
        return (u - self.mean) / self.deviation

    def log_slope(self, x: Vector) -> Vector:
        u = (x - self.origin) / self.unit
        log_run = 0.0 * x
        with np.errstate(divide="ignore"):
            if self.curve == "softplus":
                log_run = np.log(-np.expm1(-u))
            elif self.curve == "logit":
                log_run = np.log(u) + np.log1p(-u)
            elif self.curve == "asinh":
                log_run = np.log(np.hypot(1, np.minimum(np.abs(u), self.reach)))
        return -log_run - np.log(self.unit * self.deviation)

    def inverse(self, standard: Float[np.ndarray, "*batch"]) -> Float[np.ndarray, "*batch"]:
        u = self.mean + self.deviation * standard
        if self.curve == "softplus":
            u = np.maximum(np.logaddexp(0.0, u), 1e-30)
        elif self.curve == "logit":
            u = special.expit(np.clip(u, -69.0, 16.0))
        elif self.curve == "asinh":
            inner = np.clip(u, -np.arcsinh(self.reach), np.arcsinh(self.reach))
            u = np.sinh(inner) + (u - inner) * np.hypot(1, self.reach)
        return self.origin + self.unit * u


def choose_map(x: Vector, group: Int[np.ndarray, " values"], support: Literal["real", "positive", "unit"]) -> Map:
    """Finds the map under which the values are most nearly normal within their groups, and standardises it.

    A few positive values keep the logarithm unless they plainly reject it.
    Since classes of unlike sizes make a column look skewed too, and a curve would bend each of them out of shape, the
    straightest map stays if a few normal classes explain the values as well under it.
    """
    candidates = _candidates(x, support)
    straight = candidates[0]
    some = np.random.default_rng(0).permutation(len(x))[:MOST_FITTED_VALUES] if len(x) > MOST_FITTED_VALUES else ...
    gains = np.array([_log_likelihood(each, x[some], group[some]) for each in candidates])
    is_few = len(x) < FEWEST_TO_SHOW_A_TAIL
    if is_few and support == "positive":
        gains[-1] += LEAST_GAIN_OVER_FEW_LOGS
    else:
        gains[0] += LEAST_GAIN + LEAST_GAIN_PER_ROW * len(x[some])
    best = candidates[int(gains.argmax())]
    if not is_few and best is not straight and not _is_coarse(x):
        as_line, as_curve = (_score_as_classes(each, x[some], group[some]) for each in (straight, best))
        best = straight if as_line + LEAST_GAIN > as_curve else best
    return replace(best, mean=float(best(x).mean()), deviation=float(best(x).std()) or 1.0)


def _candidates(x: Vector, support: str) -> list[Map]:
    """The first is the straightest, and for positive values the last is nearly the logarithm."""
    if support == "unit" or not len(x):
        return [Map("logit")]
    if support == "positive":
        # The tail may go on far beyond the largest of a few values.
        reach = REACH * max(FEWEST_TO_SHOW_A_TAIL / len(x), 1.0)
        bends = np.geomspace(max(x.min() / 4, x.max() * 1e-6), reach * x.max(), 16)
        return [Map("softplus", 0.0, unit) for unit in bends.tolist()]
    origins = np.quantile(x, [0.5, 0.0, 0.1, 0.3, 0.7, 0.9, 1.0]).tolist()
    width = float(np.ptp(x)) or 1.0
    spread = float(np.ptp(np.quantile(x, [0.25, 0.75]))) or width / 10
    units = [spread * factor for factor in (0.25, 0.5, 1.0, 2.0, 4.0)]
    bent = [Map("asinh", origin, unit, REACH * width / unit) for origin in origins for unit in units]
    return [Map("line", origins[0], width), *bent]


def _log_likelihood(candidate: Map, x: Vector, group: Int[np.ndarray, " values"]) -> float:
    return float(candidate.log_slope(x).sum() - len(x) * np.log(_residuals(candidate(x), group).std() + 1e-300))


def _score_as_classes(candidate: Map, x: Vector, group: Int[np.ndarray, " values"]) -> float:
    """Returns the log likelihood of the best mixture of normals, less its penalty by BIC."""
    return float(candidate.log_slope(x).sum()) + best_mixture_score(_residuals(candidate(x), group))


def _residuals(mapped: Vector, group: Int[np.ndarray, " values"]) -> Vector:
    centred = mapped - mapped.mean()
    # Each group's mean is shrunk as by two more rows, so that groups of single rows leave a variance.
    return centred - (np.bincount(group, centred) / (np.bincount(group) + 2))[group]


def _is_coarse(x: Vector) -> bool:
    return bool(np.unique(x, return_counts=True)[1].max() > LARGEST_TIED_SHARE * len(x))


def best_mixture_score(values: Float[np.ndarray, " values"]) -> float:
    """Returns the highest log likelihood less the penalty of BIC, over the numbers of classes, up to a constant."""
    deviation = values.std() + 1e-300
    standard = (values - values.mean()) / deviation
    scores = [-0.5 * len(values)]
    for size in range(2, MOST_CLASSES + 1):
        places = (np.arange(size) + 0.5) / size
        # Even shares of the rows find large classes, and even stretches of the range find small ones far out.
        means = np.stack([np.quantile(standard, places), standard.min() + places * np.ptp(standard)])
        start = em.from_partitions(FAMILY, standard[:, None], np.abs(standard - means[..., None]).argmin(1), size)
        fits, log_likelihoods, _ = em.run_em(FAMILY, standard[:, None], start, EM_ROUNDS - 1)
        smallest = np.round(len(values) * np.exp(fits.log_weights.min(1)))
        scores += (log_likelihoods[smallest >= SMALLEST_CLASS] - (size - 1) * np.log(len(values))).tolist()
    return float(max(scores) - len(values) * np.log(deviation))
