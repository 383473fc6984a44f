"""The designs of the paper's simulations."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

_Noise = Literal["normal", "exponential", "bimodal", "student_t"]

_CLUSTER_MEANS = np.array([[0.9, -1.2, 2.3], [-0.3, 0.7, -1.8], [-2.3, -0.2, -0.1], [1.7, 0.6, -0.4]])
# The paper's tables lack whole patterns (no row is empty), so entries cannot be removed independently of each other.
_PATTERNS = np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0], [1, 0, 0], [1, 1, 0]], dtype=bool)
# By scenario and cluster, how many rows of the paper's table have each pattern; pooled where clusters are alike.
_PATTERN_COUNTS = {
    1: [[550, 124, 145, 148, 33]] * 4,
    2: [[0, 0, 0, 250, 0], [250, 0, 0, 0, 0], [0, 250, 0, 0, 0], [250, 0, 0, 0, 0]],
    3: [[0, 505, 215, 203, 77]] * 4,
    4: [[0, 50, 0, 200, 0], [0, 50, 200, 0, 0], [0, 159, 42, 37, 12], [0, 160, 39, 44, 7]],
}


class GroupedSample(NamedTuple):
    """Simulated rows of several groups.

    Attributes:
        y: The values.
        group: Each row's group code, from 0.

    Example:
        ```python
        y, group = furbi.datasets.two_means()
        ```
    """

    y: Float[np.ndarray, " rows"]
    group: Int[np.ndarray, " rows"]


class IncompleteTable(NamedTuple):
    """A simulated table with entries removed.

    Attributes:
        table: The rows, with NaN for the removed entries.
        cluster: Each row's true cluster, from 0.
        complete: The rows before any entry was removed.

    Example:
        ```python
        table, cluster, complete = furbi.datasets.missing_entries()
        ```
    """

    table: Float[np.ndarray, "rows 3"]
    cluster: Int[np.ndarray, " rows"]
    complete: Float[np.ndarray, "rows 3"]


def two_means(
    other_mean: float = -10.0,
    seed: int = 0,
    *,
    sizes: tuple[int, int] = (20, 100),
    noise: _Noise | tuple[_Noise, _Noise] = "normal",
) -> GroupedSample:
    """Simulate a small group around 10 and a large one around `other_mean` (the paper's sections 6.2 and S5.1).

    Args:
        other_mean: The mean of the second group.
        seed: The seed of NumPy's generator.
        sizes: The numbers of rows of the two groups.
        noise: The law of the rows around their mean, or one for each group. Each has mean zero: "normal" is N(0, 1),
            "exponential" is Exp(1) - 1, "bimodal" is an equal mixture of N(-5, 1) and N(5, 1), and "student_t" has
            three degrees of freedom.

    Returns:
        The rows and their group codes.

    Example:
        ```python
        y, group = furbi.datasets.two_means(-3.0, noise="bimodal")
        ```
    """
    return _simulate_groups((10.0, other_mean), sizes, (noise, noise) if isinstance(noise, str) else noise, seed)


def three_means(third_mean: float = 0.0, seed: int = 0, *, sizes: tuple[int, int, int] = (20, 20, 20)) -> GroupedSample:
    """Simulate three groups with unit normal noise around 10, -10 and `third_mean` (the paper's section 6.2).

    Args:
        third_mean: The mean of the third group; the paper varies it from -10 to 10.
        seed: The seed of NumPy's generator.
        sizes: The numbers of rows of the three groups.

    Returns:
        The rows and their group codes.

    Example:
        ```python
        y, group = furbi.datasets.three_means(5.0)
        ```
    """
    return _simulate_groups((10.0, -10.0, third_mean), sizes, ("normal",) * 3, seed)


def missing_entries(scenario: int = 1, seed: int = 0) -> IncompleteTable:
    """Simulate four clusters of 250 rows in three columns, and remove entries (the paper's sections 6.4 and S7.2).

    The clusters have unit normal noise, and each row's missing columns are drawn with the frequencies found in the
    authors' tables. The rows are new draws, not theirs. One seed gives the same complete table in every scenario.

    Args:
        scenario: 1 and 3 remove about 16% and 36% of the entries completely at random. 2 and 4 remove about 17% and
            34%, in columns that depend on the row's cluster. 3 and 4 leave no row complete.
        seed: The seed of NumPy's generator.

    Returns:
        The table with its gaps, the true clusters, and the complete table.

    Example:
        ```python
        table = furbi.datasets.missing_entries(scenario=2).table
        ```
    """
    if scenario not in _PATTERN_COUNTS:
        raise ValueError(f"`scenario` must be 1, 2, 3 or 4, not {scenario!r}.")
    rng = np.random.default_rng(seed)
    cluster_size = 250
    cluster = np.repeat(np.arange(len(_CLUSTER_MEANS)), cluster_size)
    complete = rng.normal(_CLUSTER_MEANS[cluster])
    missing = [rng.choice(_PATTERNS, cluster_size, p=row / row.sum()) for row in np.array(_PATTERN_COUNTS[scenario])]
    return IncompleteTable(np.where(np.concatenate(missing), np.nan, complete), cluster, complete)


def _simulate_groups(means: Sequence[float], sizes: Sequence[int], noises: Sequence[str], seed: int) -> GroupedSample:
    if np.shape(sizes) != (len(means),) or min(sizes) < 0:
        raise ValueError(f"`sizes` must be {len(means)} numbers of rows, one for each group, not {sizes!r}.")
    rng = np.random.default_rng(seed)
    draw_noise = {
        "normal": lambda size: rng.normal(size=size),
        "exponential": lambda size: rng.exponential(size=size) - 1,
        "bimodal": lambda size: rng.normal(rng.choice([-5.0, 5.0], size)),
        "student_t": lambda size: rng.standard_t(3, size),
    }
    if len(noises) != len(means) or not set(noises) <= set(draw_noise):
        raise ValueError(f"`noise` must be one of {tuple(draw_noise)}, or a pair of them; the groups got {noises!r}.")
    y = [mean + draw_noise[noise](size) for mean, size, noise in zip(means, sizes, noises, strict=True)]
    return GroupedSample(np.concatenate(y), np.repeat(np.arange(len(means)), sizes))
