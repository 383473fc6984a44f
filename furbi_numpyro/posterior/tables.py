"""Small tables that print well, in a terminal and in a notebook."""

import html
import math
from collections.abc import Hashable, Sequence
from typing import Any


class Printable:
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
    """A dict from a row's name to a dict of its entries; None marks an entry that is undefined.

    `pandas.DataFrame(table).T` makes a data frame of it.
    """

    def _cells(self) -> list[list[str]]:
        header = ["", *next(iter(self.values()))]
        return [header, *([str(name), *map(format_number, row.values())] for name, row in self.items())]


def format_number(value: float | None, resolution: float = 0.0) -> str:
    """Prints four significant digits, or as many more as it takes to show differences the size of `resolution`."""
    if value is None or math.isnan(value):
        return "-"
    if isinstance(value, int) or value == 0 or math.isinf(value):
        return f"{value:g}" if isinstance(value, float) else str(value)
    magnitude = math.floor(math.log10(abs(value)))
    digits = max(4, magnitude + 1 if magnitude < 12 else 0)
    if 0 < resolution < math.inf:
        digits = min(max(digits, magnitude - math.floor(math.log10(resolution)) + 2), 15)
    return f"{value:#.{digits}g}".rstrip(".")
