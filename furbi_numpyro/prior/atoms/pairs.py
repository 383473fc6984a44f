"""The joint law of one number of an atom in two groups, in NumPy and float64, for the prior's closed forms.

Probabilities come as masses and covariances of indicators, which keep their digits far out in either tail.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

# The open lower end and the closed upper end.
Interval = tuple[np.ndarray, np.ndarray]
Function = Callable[[np.ndarray], np.ndarray]


class Margin(NamedTuple):
    """The law of one number, as the probabilities up to a point and beyond it."""

    below: Function
    above: Function

    @classmethod
    def symmetric(cls, cdf: Function, standardize: Function) -> "Margin":
        return cls(lambda x: cdf(standardize(x)), lambda x: cdf(-standardize(x)))

    def inside(self, interval: Interval) -> np.ndarray:
        low, high = interval
        mass = np.where(self.below(low) < 0.5, self.below(high) - self.below(low), self.above(low) - self.above(high))
        return np.maximum(mass, 0.0)

    def outside(self, interval: Interval) -> np.ndarray:
        return self.below(interval[0]) + self.above(interval[1])

    def covariance(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Of the events that the number is below `x` and below `y`."""
        return self.below(np.minimum(x, y)) * self.above(np.maximum(x, y))


class Pair(NamedTuple):
    """Two margins, and the covariance of the events that the first is below `x` and the second below `y`."""

    first: Margin
    second: Margin
    covariance_below: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def covariance(self, a: Interval, b: Interval) -> np.ndarray:
        """Of the events that the first is in `a` and the second in `b`."""
        below = self.covariance_below
        return below(a[1], b[1]) - below(a[0], b[1]) - below(a[1], b[0]) + below(a[0], b[0])


def gaussian_pair(first_score: Function, second_score: Function, corr: float) -> Pair:
    """Two numbers that increasing functions turn into correlated standard normal ones."""
    return Pair(
        Margin.symmetric(special.ndtr, first_score),
        Margin.symmetric(special.ndtr, second_score),
        lambda x, y: normal_covariance_below(first_score(x), second_score(y), corr),
    )


def student_pair(
    loc: Float[np.ndarray, "2"],
    scale: Float[np.ndarray, "2"],
    df: Float[np.ndarray, "2"],
    roots: Float[np.ndarray, "2 points width"],
    corr: float,
) -> Pair:
    """Two Student numbers, each a random root's product with one of two correlated standard normal vectors."""
    deviations = np.linalg.norm(roots, axis=-1)
    given_roots = corr * np.clip((roots / deviations[..., None]).prod(0).sum(-1), -1.0, 1.0)

    def margin(side: int) -> Margin:
        return Margin.symmetric(lambda t: special.stdtr(df[side], t), lambda x: (x - loc[side]) / scale[side])

    def covariance_below(x: float, y: float) -> float:
        if np.isinf(x) or np.isinf(y):
            return 0.0
        return normal_covariance_below(
            (x - loc[0]) / deviations[0], (y - loc[1]) / deviations[1], given_roots, 41
        ).mean()

    return Pair(margin(0), margin(1), np.vectorize(covariance_below, [float]))


def empirical_pair(draws: Float[np.ndarray, "2 draws"]) -> Pair:
    def margin(values: np.ndarray) -> Margin:
        def below(x: np.ndarray) -> np.ndarray:
            return np.searchsorted(values, x, "right") / len(values)

        return Margin(below, lambda x: 1 - below(x))

    def covariance_below(x: float, y: float) -> float:
        first = draws[0] <= x
        second = draws[1] <= y
        return (first & second).mean() - first.mean() * second.mean()

    return Pair(margin(np.sort(draws[0])), margin(np.sort(draws[1])), np.vectorize(covariance_below, [float]))


def normal_covariance_below(x: np.ndarray, y: np.ndarray, corr: np.ndarray | float, num_nodes: int = 241) -> np.ndarray:
    """`P(X < x, Y < y) - P(X < x) P(Y < y)` for standard normals, as the integral of its derivative in `asin(corr)`.

    The rule is double-exponential, which resolves the edge that a correlation of -1 or 1 brings.
    """
    position, step = np.linspace(-2.8, 2.8, num_nodes, retstep=True)
    share = special.expit(np.pi * np.sinh(position))
    weights = step * np.pi * np.cosh(position) * share * share[::-1]
    # Beyond forty deviations every term underflows to zero, which is also the answer at an infinite end.
    x = np.clip(x, -40, 40)[..., None]
    y = (np.sign(corr) * np.clip(y, -40, 40))[..., None]
    angle = np.arcsin(corr)
    nodes = np.abs(angle)[..., None] * share
    return angle / (2 * np.pi) * (np.exp(-0.5 * ((x - y) / np.cos(nodes)) ** 2 - x * y / (1 + np.sin(nodes))) @ weights)


def pearson(values: Float[np.ndarray, "2 points *columns"], weights: Float[np.ndarray, " points"] | None) -> np.ndarray:
    first, second = (x - np.average(x, 0, weights) for x in values)
    product, first_square, second_square = (np.average(x, 0, weights) for x in (first * second, first**2, second**2))
    return product / np.sqrt(first_square * second_square)


def require_variance(exists: np.ndarray | bool, remedy: str) -> None:
    if not np.all(exists):
        raise ValueError(
            f"The latent values have no finite variance under this base, and so no correlation. {remedy} "
            "`measure_correlation` exists for every base."
        )
