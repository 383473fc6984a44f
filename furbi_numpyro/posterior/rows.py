"""Rows of data: those of the fit, any rows as the model sees them, and some of them as a compiled pass takes them."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from furbi_numpyro.inputs.frames import is_frame
from furbi_numpyro.prior.atoms.normal.intervals import points_within
from furbi_numpyro.storage.frames import StoredTable

# Bounds that say nothing of an entry.
UNBOUNDED = (-np.inf, np.inf)


def are_intervals(bounds: Float[Any, "*entries 2"]) -> Bool[Any, "*entries"]:
    """Marks the entries that are neither known exactly nor missing."""
    return (bounds[..., 0] < bounds[..., 1]) & (abs(bounds) < np.inf).any(-1)


def boxes_of_points(obs: Float[np.ndarray, "*entries"]) -> Float[np.ndarray, "*entries 2"]:
    """Gives an exact entry equal bounds, and a missing one none."""
    return np.where(np.isnan(obs)[..., None], UNBOUNDED, obs[..., None])


class ModelRows(NamedTuple):
    """Rows as the model sees them.

    Attributes:
        obs: The coordinates, with NaN where they are missing, and a point within each interval.
        bounds: The coordinates' intervals. It is None unless some entry lies in one.
        log_jacobian: What each row's log density gains in the user's units.
    """

    obs: Shaped[np.ndarray, "rows *columns"]
    bounds: Float[np.ndarray, "rows *columns 2"] | None
    log_jacobian: Float[np.ndarray, " rows"]

    @classmethod
    def within(cls, bounds: Float[np.ndarray, "rows *columns 2"], log_jacobian: Float[np.ndarray, " rows"]) -> Self:
        """Makes rows from their boxes, whose sides may be points, intervals or the whole line."""
        return cls(points_within(bounds), bounds if are_intervals(bounds).any() else None, log_jacobian)


@dataclass(frozen=True)
class FittedRows:
    """The rows of a fit, and their groups.

    Attributes:
        group: Each row's place in `group_labels`.
        values: The rows as numbers in the user's units, with NaN where they are missing. It is None unless the rows
            are fixed, and so is `obs`.
        obs: The rows in the model's coordinates, with a point within each interval.
        bounds: The coordinates' intervals, if some entry lies in one.
        observed: False for the rows that a `mask` handler left out. It is None without such a handler.
        table: A copy of the table that a built-in model was given, or its stored form.
    """

    group: Int[np.ndarray, " rows"]
    group_labels: tuple[Hashable, ...]
    values: Shaped[np.ndarray, "rows *columns"] | None
    obs: Shaped[np.ndarray, "rows *coordinates"] | None
    bounds: Float[np.ndarray, "rows *coordinates 2"] | None = None
    observed: Bool[np.ndarray, " rows"] | None = None
    table: Any = None

    def __len__(self) -> int:
        return len(self.group)

    @property
    def are_fixed(self) -> bool:
        """Whether the rows are data. Random effects are not, nor are rows that the model computes from its sites."""
        return self.obs is not None

    @property
    def fixed_values(self) -> Shaped[np.ndarray, "rows *columns"]:
        """The `values` of rows that are known to be fixed."""
        assert self.values is not None
        return self.values

    @property
    def fixed_obs(self) -> Shaped[np.ndarray, "rows *coordinates"]:
        """The `obs` of rows that are known to be fixed."""
        assert self.obs is not None
        return self.obs

    @property
    def unmasked(self) -> Bool[np.ndarray, " rows"]:
        """Marks the rows that no `mask` handler left out."""
        return np.ones(len(self), bool) if self.observed is None else np.asarray(self.observed, bool)

    @property
    def group_sizes(self) -> Int[np.ndarray, " groups"]:
        """The number of rows in each group."""
        return np.bincount(self.group, minlength=len(self.group_labels))

    def seen(self) -> Float[np.ndarray, "rows columns"]:
        """Returns a table of the fixed rows' values, with NaN where they are missing or masked."""
        table = np.array(self.fixed_values, float).reshape(len(self), -1)
        table[~self.unmasked] = np.nan
        return table

    @property
    def is_of_a_frame(self) -> bool:
        """Whether a built-in model was given a frame, and not an array or a list."""
        return is_frame(self.given_table())

    def given_table(self) -> Any:
        """Returns the table that a built-in model was given, in its own library, or else None."""
        return self.table.rebuilt() if isinstance(self.table, StoredTable) else self.table


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowChunk:
    """Rows in the model's coordinates, as a pytree.

    Attributes:
        obs: The coordinates. It is None where they depend on the draw, or are not needed.
        index: Each row's place in the whole, which a chunk of them would otherwise lose.
        most_missing: The most NaN entries in any row that is not wholly missing.
        divisible: False where the model's own function must be given all the rows at once.
        bounds: Intervals that are scored in place of `obs`, if there are any.
    """

    obs: Shaped[np.ndarray, "rows *columns"] | None
    group: Int[np.ndarray, " rows"]
    index: Int[np.ndarray, " rows"]
    most_missing: int | None = field(metadata={"static": True})
    divisible: bool = field(metadata={"static": True})
    bounds: Float[np.ndarray, "rows *columns 2"] | None = None

    @classmethod
    def of(
        cls, obs: np.ndarray | None, group: np.ndarray, divisible: bool = True, bounds: np.ndarray | None = None
    ) -> Self:
        """Numbers the rows, and counts what they lack."""
        most_missing = None
        if obs is not None and obs.ndim == 2:
            counts = np.isnan(obs).sum(1)
            most_missing = int(counts[counts < obs.shape[1]].max(initial=0))
        index = np.arange(len(group), dtype=np.int32)
        return cls(obs, group.astype(np.int32), index, most_missing, divisible, bounds)

    @classmethod
    def of_one_group(cls, points: np.ndarray, bounds: np.ndarray | None = None) -> Self:
        """Makes rows of points, for mixtures that are already those of one group."""
        return cls.of(points, np.zeros(len(points), int), bounds=bounds)

    def __len__(self) -> int:
        return len(self.group)


def require_defined(values: Shaped[np.ndarray, "draws rows ..."], index: Int[np.ndarray, " rows"], what: str) -> None:
    """Refuses a pass's result that has a NaN, and names the row by its `index`."""
    undefined = np.isnan(values)
    if undefined.any():
        raise ValueError(
            f"{what}: the likelihood is NaN at row {index[np.argwhere(undefined)[0, 1]]}. The row may be outside "
            "its support, or only part of an event that has no marginal law (a normal one has)."
        )
