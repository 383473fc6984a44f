"""Small tables that print well, in a terminal and in a notebook, and turn into data frames."""

import html
import importlib
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Shaped


class Tabular:
    """Gives a class with `_columns` its form as a data frame."""

    def _columns(self) -> dict[Hashable, Any]:
        """Returns the entries of each column. One that is named "name" labels the rows."""
        raise NotImplementedError

    def to_frame(self, library: Literal["pandas", "polars"] = "pandas") -> Any:
        """Returns a data frame of that `library`. In pandas the rows' names, if they have any, are its index."""
        if library not in ("pandas", "polars"):
            raise ValueError(f'`library` must be "pandas" or "polars", got {library!r}.')
        try:
            frame = importlib.import_module(library).DataFrame
        except ImportError as error:
            raise ImportError(f"`to_frame` needs {library}: pip install {library}.") from error
        columns = {
            name: x if isinstance(x, np.ndarray) and x.dtype != object else list(x)
            for name, x in self._columns().items()
        }
        if library == "polars":
            return frame({str(name): entries for name, entries in columns.items()}, strict=False, nan_to_null=True)
        return frame(columns).set_index("name").rename_axis(None) if "name" in columns else frame(columns)


@dataclass(frozen=True, eq=False)
class Band(Tabular):
    """A random function on a grid. From `Predictions`, the last three arrays have a first axis for the new rows.

    Attributes:
        grid: The points, in the user's units; for quantiles, their levels.
        mean: The posterior mean at each point. Of a density or a distribution function it is a new row's.
        lower: The lower end of the pointwise, equal-tailed credible interval.
        upper: Its upper end.
        given: The columns that were given, which may be none.
    """

    grid: Shaped[np.ndarray, "points *columns"]
    mean: Float[np.ndarray, "*rows points"]
    lower: Float[np.ndarray, "*rows points"]
    upper: Float[np.ndarray, "*rows points"]
    given: tuple[Hashable, ...]

    def _columns(self) -> dict[Hashable, Any]:
        names = ["grid"] if self.grid.ndim == 1 else [f"grid_{at}" for at in range(self.grid.shape[1])]
        grid: dict[Hashable, Any] = dict(zip(names, np.atleast_2d(self.grid.T), strict=True))
        if self.mean.ndim > 1:
            row, point = np.indices(self.mean.shape).reshape(2, -1)
            grid = {"row": row, "grid": self.grid[point]}
        return grid | {"mean": self.mean.ravel(), "lower": self.lower.ravel(), "upper": self.upper.ravel()}


class Printable(Tabular):
    """Gives a class with `_cells` its text and HTML forms."""

    def _cells(self) -> Sequence[Sequence[str]]:
        """Returns the text of the header and then of the rows."""
        raise NotImplementedError

    def _notes(self) -> Sequence[str]:
        return ()

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip() for name, *rest in cells
        ]
        return "\n".join([*lines, *self._notes()])

    def _repr_html_(self) -> str:
        def line(row: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        header, *rows = self._cells()
        table = f"<table><thead>{line(header, 'th')}</thead><tbody>{''.join(line(row, 'td') for row in rows)}</tbody>"
        return table + "</table>" + "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())


class Table(Printable, dict[Hashable, dict[str, Any]]):
    """A dict from a row's name to a dict of its entries; None marks an entry that is undefined."""

    def _columns(self) -> dict[Hashable, Any]:
        entries = {key: [row[key] for row in self.values()] for key in next(iter(self.values()))}
        return {"name": list(self), **{key: np.array(values, float) for key, values in entries.items()}}

    def _cells(self) -> list[list[str]]:
        header = ["", *next(iter(self.values()))]
        return [header, *([str(name), *map(format_number, row.values())] for name, row in self.items())]


def format_number(value: float | None, resolution: float = 0.0) -> str:
    """Prints four significant digits, or as many more as it takes to show differences the size of `resolution`."""
    if value is None or math.isnan(value):
        return "-"
    if isinstance(value, int) or value == 0 or math.isinf(value):
        return f"{value:g}" if isinstance(value, float) else str(value)
    magnitude = math.floor(math.log10(abs(float(f"{value:.4g}"))))
    digits = max(4, magnitude + 1 if magnitude < 12 else 0)
    if 0 < resolution < math.inf:
        digits = min(max(digits, magnitude - math.floor(math.log10(resolution)) + 2), 15)
    return f"{value:#.{digits}g}".rstrip(".")
