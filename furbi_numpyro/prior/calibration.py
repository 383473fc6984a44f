"""Choosing a prior's parameter from what it should imply."""

from collections.abc import Callable, Hashable
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import optimize

from furbi_numpyro.numerics.parameters import require_finite
from furbi_numpyro.prior.nfurbi import NFuRBI

# Every built-in parameter is valid at one of these, and the ends of its domain lie at or between them.
_PROBES = (-1.0, 0.0, 0.5, 1.0, 1e4)
# The search is linear below this size and logarithmic above it; an open end of a domain is approached this closely.
_SMALL = 1e-3


def calibrate(
    make_prior: Callable[[float], NFuRBI],
    bounds: tuple[float, float] | None = None,
    *,
    num_clusters: float | None = None,
    sizes: Any = None,
    correlation: float | None = None,
    groups: tuple[Hashable, Hashable] | None = None,
) -> float:
    """Finds the value of a parameter, such as theta, z or rho, that gives a wanted number of clusters or correlation.

    To fix both, calibrate theta or z to the clusters first and rho afterwards, since rho does not change the clusters.

    Args:
        make_prior: From the parameter to the prior.
        bounds: Where to search. By default, wherever from -1 to 10,000 `make_prior` raises no `ValueError`.
        num_clusters: The wanted `expected_num_clusters(sizes)`.
        sizes: Each group's number of rows; it goes with `num_clusters`.
        correlation: The wanted `correlation(groups)` of two latent values.
        groups: The two groups of `correlation`; by default the first two.

    Returns:
        The value to give to `make_prior`.

    Raises:
        ValueError: If no value gives what is wanted. The message states the range that can be reached.

    Example:
        ```python
        def make_prior(theta):
            return furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(theta)), furbi.NormalBase(0.0, 1.0, -0.9))
        theta = furbi.calibrate(make_prior, num_clusters=5, sizes=[50, 50])  # 0.948
        ```
    """
    if (num_clusters is None) == (correlation is None):
        raise ValueError("calibrate: give one of `num_clusters` and `correlation`.")
    if (num_clusters is None) != (sizes is None) or (groups is not None and correlation is None):
        raise ValueError("calibrate: `num_clusters` needs `sizes`, the rows by group; `groups` is for `correlation`.")
    if not callable(make_prior):
        raise ValueError(f"calibrate: `make_prior` must be a function from a number to an NFuRBI, got {make_prior!r}.")
    name, wish = ("num_clusters", num_clusters) if correlation is None else ("correlation", correlation)
    if np.ndim(require_finite("calibrate", name, wish)):
        raise ValueError(f"calibrate: `{name}` must be one number, got {wish!r}.")

    @cache
    def implied(value: float) -> float:
        prior = make_prior(value)
        if not isinstance(prior, NFuRBI):
            raise ValueError(f"calibrate: `make_prior` must return an NFuRBI, got {prior!r}.")
        if correlation is None:
            return prior.expected_num_clusters(sizes)
        by_column = np.ravel(prior.correlation(groups))
        if np.ptp(by_column) > 1e-6:
            raise ValueError(f"calibrate: the columns have different correlations, {by_column}, so one cannot be set.")
        return float(by_column[0])

    if bounds is None:
        bounds = _domain(make_prior)
    elif np.shape(require_finite("calibrate", "bounds", bounds)) != (2,) or not bounds[0] < bounds[1]:
        raise ValueError(f"calibrate: `bounds` must be (low, high) with low < high, got {bounds!r}.")
    return _solve(implied, name, float(np.asarray(wish)), float(bounds[0]), float(bounds[1]))


def _solve(implied: Callable[[float], float], name: str, wish: float, low: float, high: float) -> float:
    start, stop = np.arcsinh(np.array([low, high]) / _SMALL)

    def at(share: float) -> float:
        inner = np.clip(_SMALL * np.sinh(start + share * (stop - start)), low, high)
        return float({0.0: low, 1.0: high}.get(share, inner))

    def miss(share: float) -> float:
        # Parameters are kept in float32, so a wish at an end of the range is met only this closely.
        gap = implied(at(share)) - wish
        return 0.0 if abs(gap) <= 1e-7 * abs(wish) else gap

    # The ends suffice for a monotone function, and the scan finds the crossings of others.
    scan = np.linspace(0.0, 1.0, 17).tolist()
    for left, right in [(0.0, 1.0), *pairwise(scan)]:
        if miss(left) * miss(right) <= 0:
            return at(optimize.brentq(miss, left, right, xtol=1e-9))
    reached = [implied(at(share)) for share in scan]
    raise ValueError(
        f"calibrate: `{name}` = {wish:g} cannot be reached. As the parameter goes from {low:.4g} to {high:.4g}, the "
        f"reachable range is {min(reached) + 0:.6g} to {max(reached) + 0:.6g}."
    )


def _domain(make_prior: Callable[[float], NFuRBI]) -> tuple[float, float]:
    refusals: list[ValueError] = []

    def accepts(value: float) -> bool:
        try:
            make_prior(value)
        except ValueError as error:
            refusals.append(error)
            return False
        return True

    def edge(inside: float, outside: float) -> float:
        while abs(inside - outside) > _SMALL:
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if accepts(middle) else (inside, middle)
        return inside

    valid = [index for index, probe in enumerate(_PROBES) if accepts(probe)]
    if not valid:
        raise ValueError(f"calibrate: `make_prior` refused all of {_PROBES}; give `bounds`. {refusals[2]}")
    below = _PROBES[max(valid[0] - 1, 0)]
    above = _PROBES[min(valid[-1] + 1, len(_PROBES) - 1)]
    return edge(_PROBES[valid[0]], below), edge(_PROBES[valid[-1]], above)
