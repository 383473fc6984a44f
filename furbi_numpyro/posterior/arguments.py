"""Read the rows, groups and columns that are given to a `Posterior`."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import narwhals as nw
import numpy as np
from jaxtyping import Float, Int, Shaped

from furbi_numpyro import inputs
from furbi_numpyro.atoms.likelihood import without_events
from furbi_numpyro.atoms.normal.intervals import Intervals, points_within
from furbi_numpyro.columns.schema import Schema
from furbi_numpyro.inputs.containers import as_frame_or_series, is_missing
from furbi_numpyro.inputs.frames import Column, columns_of, is_frame
from furbi_numpyro.inputs.group_labels import as_label, find_label
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.inputs.patterns import labels_name_the_holes
from furbi_numpyro.posterior import availability, units
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures, RowChunk

# The code of a row that is served by the mixture of all groups.
POOLED = -1


def tails(prob: float) -> Float[np.ndarray, "2"]:
    """Returns the levels of the two ends of an equal-tailed interval."""
    if not 0 < prob < 1:
        raise ValueError(f"`prob` must lie strictly between 0 and 1, such as 0.95; got {prob!r}.")
    return np.array([1 - prob, 1 + prob]) / 2


def groups_are_patterns(draws: Draws) -> bool:
    """Tells whether each group's label is the tuple of the columns that its rows lack."""
    if draws.obs is None or not all(isinstance(label, tuple) for label in draws.group_labels):
        return False
    missing = np.isnan(draws.obs if draws.values is None else draws.values).reshape(len(draws.group), -1)
    return labels_name_the_holes(draws.group_labels, draws.group, missing, column_labels(draws, missing.shape[1]))


def group_sizes(draws: Draws) -> Int[np.ndarray, " groups"]:
    return np.bincount(draws.group, minlength=len(draws.group_labels))


def is_one_label(draws: Draws, group: Any) -> bool:
    if isinstance(group, tuple):
        all_hashable = all(isinstance(part, Hashable) for part in group)
        labels_are_tuples = all(isinstance(label, tuple) for label in draws.group_labels)
        is_flat = not any(isinstance(part, tuple) for part in group)
        return all_hashable and ((labels_are_tuples and is_flat) or find_label(draws.group_labels, group) is not None)
    return isinstance(group, str | bytes) or not isinstance(group, Iterable) or getattr(group, "ndim", None) == 0


def group_code(draws: Draws, group: Any, name: str = "group") -> int:
    """Returns a label's code; without a label, that of the only group, or `POOLED` for patterns of missing entries."""
    labels = draws.group_labels
    if group is None and len(labels) == 1:
        return 0
    if group is None and groups_are_patterns(draws):
        return POOLED
    if group is None or not is_one_label(draws, group):
        raise ValueError(f"`{name}` must be one group's label: {show_labels(labels)}.")
    if (code := find_label(labels, group)) is None:
        found = f"{group}, a missing label" if is_missing(as_label(group)) else f"{as_label(group)!r}, a label"
        raise ValueError(f"`{name}` is {found} that the fit does not know. Its groups are {show_labels(labels)}.")
    return code


def group_codes(draws: Draws, group: Any) -> Int[np.ndarray, " rows"]:
    """Returns each row's code, from one label for each row."""
    if isinstance(group, list | tuple) and any(isinstance(label, tuple) for label in group):
        # A pattern of one missing column would else be read as a row of a single column.
        group = np.fromiter(group, object, len(group))
    return inputs.encode_groups(group, draws.group_labels, fitted=True)


def codes_of_rows(draws: Draws, y: Shaped[np.ndarray, "rows *columns"], group: Any) -> Int[np.ndarray, " rows"]:
    if group is None and groups_are_patterns(draws):
        return _own_patterns(draws, y)
    if group is None or is_one_label(draws, group):
        return np.full(len(y), group_code(draws, group))
    codes = group_codes(draws, group)
    inputs.require_same_length(y=y, group=codes)
    return codes


def of_code(draws: Draws, mixtures: Mixtures, code: int) -> Mixtures:
    return mixtures.pooled(group_sizes(draws) / len(draws.group)) if code == POOLED else mixtures.of_group(code)


def column_labels(draws: Draws, num_columns: int) -> Sequence[Hashable]:
    return units.known_columns(draws) or range(num_columns)


def column_index(names: Sequence[Hashable], column: Any, name: str) -> int:
    """Finds a column by its name, or else by its position."""
    if column in names:
        return names.index(column)
    if isinstance(column, int | np.integer) and -len(names) <= column < len(names):
        return int(column) % len(names)
    raise ValueError(f"`{name}`: the fit has no column {column!r}. Give a position or one of {show_labels(names)}.")


def column_indices(names: Sequence[Hashable], columns: Any) -> list[int]:
    """Finds one column or several, and refuses none at all or one named twice."""
    one = isinstance(columns, str | bytes) or (isinstance(columns, tuple) and columns in names)
    several = isinstance(columns, Iterable) and not one
    chosen = [column_index(names, column, "columns") for column in (columns if several else [columns])]
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"`columns` must name at least one column, and none twice; got {columns!r}.")
    return chosen


def as_table(draws: Draws, values: Any, chosen: Sequence[int] | None = None) -> Any:
    """Makes a table of a single row or a single entry, and returns anything else as it is."""
    size = int(np.prod(availability.row_shape(draws))) if chosen is None else len(chosen)
    if nw.dependencies.is_pandas_series(values) and _is_one_row(values, size, units.known_columns(draws)):
        return values.to_frame().T
    return [values] if np.isscalar(values) else values


def named_columns(schema: Schema, table: Any, name: str) -> list[Column]:
    """Takes a table apart. Unless it is a frame, its columns are the modelled ones, or all the fitted table's."""
    columns = columns_of(table, name)
    if is_frame(table):
        return columns
    for names in (schema.names, schema.table_names):
        if len(names) == len(columns):
            return [replace(column, name=each) for column, each in zip(columns, names, strict=True)]
    raise ValueError(
        f"`{name}` has {len(columns)} column(s), but needs {show_labels(schema.names)}. Give a frame with those"
        + (", or choose a margin with `columns`." if name == "grid" else ".")
    )


def new_rows(draws: Draws, values: Any, name: str, chosen: Sequence[int] | None = None) -> np.ndarray:
    """Reads rows in the user's units, and shapes them as the fitted ones or as their `chosen` columns."""
    shape, values = availability.row_shape(draws) if chosen is None else (len(chosen),), as_table(draws, values, chosen)
    if draws.schema is not None:
        schema = draws.schema.margin(chosen)
        return schema.read(named_columns(schema, values, name), name, any_number=name == "grid")
    if (known := units.known_columns(draws)) is not None:
        values = _by_name(values, known if chosen is None else [known[column] for column in chosen], name)
    rows = inputs.as_rows(values, name)
    if rows[0].size != np.prod(shape):
        raise ValueError(
            f"`{name}` has shape {rows.shape}, but needs {int(np.prod(shape))} column(s), with one row per point. "
            + ("Choose a margin with `columns`." if name == "grid" else "Mark entries that are missing with NaN.")
        )
    return rows.reshape(len(rows), *shape)


class NewRows(NamedTuple):
    """Rows in the user's units, the same as the model sees them, and their groups' codes."""

    values: Shaped[np.ndarray, "rows *columns"]
    model: units.ModelRows
    codes: Int[np.ndarray, " rows"]

    @classmethod
    def read(cls, draws: Draws, y: Any, group: Any) -> Self:
        """A frame may carry the group in the column that the fitted table had it in."""
        if isinstance(y, Intervals):
            if not draws.normal_likelihood or draws.units is not None or draws.schema is not None:
                raise ValueError("`y` may be Intervals only after a model of your own with a NormalKernel.")
            values = new_rows(draws, points_within(y.bounds), "y")
            model = units.ModelRows.within(np.reshape(y.bounds, (*values.shape, 2)), np.zeros(len(values)))
            return cls(values, model, codes_of_rows(draws, values, group))
        values = new_rows(draws, y, "y")
        if group is None and draws.schema is not None and draws.schema.group_name:
            columns = named_columns(draws.schema, as_table(draws, y), "y")
            group = next((column.entries for column in columns if column.name in draws.schema.group_name), None)
        return cls(values, units.to_model(draws, values), codes_of_rows(draws, values, group))

    def parts(self, draws: Draws, rows: Any = slice(None)) -> Iterator[tuple[np.ndarray, Mixtures, RowChunk]]:
        """Divides some rows into those of known groups and those that take the pooled mixture, with their places."""
        mixtures, rows = Mixtures.of(draws), np.arange(len(self.codes))[rows]
        obs = for_likelihood(draws, mixtures, self.model.obs, "y")
        for pooled in (False, True):
            if len(where := rows[(self.codes[rows] == POOLED) == pooled]):
                bounds = None if self.model.bounds is None else self.model.bounds[where]
                chunk = RowChunk.of(obs[where], np.maximum(self.codes[where], 0), bounds=bounds)
                yield where, of_code(draws, mixtures, POOLED) if pooled else mixtures, chunk


def grid_points(draws: Draws, grid: Any, columns: Any) -> tuple[Float[np.ndarray, "points *columns"], list[int] | None]:
    """Returns the grid's points, and the indices of their columns if they are on a margin."""
    chosen = None
    if columns is not None:
        shape = availability.row_shape(draws)
        indices = column_indices(column_labels(draws, shape[0] if shape else 1), columns)
        chosen = indices if shape else None
    points = new_rows(draws, grid, "grid", chosen).astype(float)
    if np.isnan(points).any():
        raise ValueError(
            f"`grid` has NaN at row {np.argwhere(np.isnan(points))[0, 0]}. Choose a margin with `columns`."
        )
    return points[:, 0] if points.shape[1:] == (1,) and chosen else points, chosen


def for_likelihood(draws: Draws, mixtures: Mixtures, values: np.ndarray, name: str) -> np.ndarray:
    """Casts the values to the type that the likelihood takes, after a check of counts."""
    if draws.normal_likelihood:
        return values.astype(float)
    support = without_events(availability.single_row_law(mixtures)).support
    if not support.is_discrete:
        return values.astype(float)
    if not jnp.any(support.check(-jnp.ones(values.shape[1:], int))):
        inputs.require_counts(values, name)
    return values if np.isnan(values).any() or np.any(values % 1) else values.astype(int)


def _is_one_row(series: Any, num_columns: int, known: Sequence[Hashable] | None) -> bool:
    """Tell whether a pandas series is one row, as `frame.iloc[3]` is, or else one column of many rows."""
    if known is None or series.index.dtype.kind in "iu":
        # Integers may as well number rows, so only the length can tell.
        return num_columns > 1 and len(series) in (num_columns, len(known or ()))
    if num_columns > 1:
        return len(series) == num_columns or any(column in known for column in series.index)
    # The one column of a margin may also come in a row of the whole table.
    return len(known) > 1 and set(known) <= set(series.index)


def _by_name(values: Any, wanted: Sequence[Hashable], name: str) -> Any:
    """Select a frame's wanted columns, so that the others may hold anything. Other containers pass as they are."""
    frame = as_frame_or_series(values, name)
    if not isinstance(frame, nw.DataFrame):
        return values
    given = inputs.column_names(values) or ()
    if absent := [column for column in wanted if column not in given]:
        raise ValueError(
            f"`{name}` lacks the column {absent[0]!r}. It needs {show_labels(wanted)}, and has {show_labels(given)}."
        )
    return frame[:, [given.index(column) for column in wanted]].to_native()


def _own_patterns(draws: Draws, y: Shaped[np.ndarray, "rows *columns"]) -> Int[np.ndarray, " rows"]:
    indices, patterns = inputs.missing_patterns(y)
    names = column_labels(draws, patterns.shape[1])
    code_of = {label: code for code, label in enumerate(draws.group_labels)}
    labels = (tuple(names[column] for column in np.flatnonzero(pattern).tolist()) for pattern in patterns)
    return np.array([code_of.get(label, POOLED) for label in labels])[indices]
