"""Stock and commodity returns, from the authors' workbook."""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from furbi_numpyro.datasets.files import import_extra, locate, unexpected_file
from furbi_numpyro.inputs import as_rows, require_observed_columns


class Returns(NamedTuple):
    """Returns in January 2021, in percent.

    Attributes:
        y: The returns of 49 industry portfolios of stocks, then those of 55 commodities.
        group: 0 for a stock portfolio, 1 for a commodity.
        december_means: Each group's mean return in December 2020, which the paper takes as its prior means.

    Example:
        ```python
        y, group, december_means = furbi.datasets.load_returns()
        ```
    """

    y: Float[np.ndarray, " rows"]
    group: Int[np.ndarray, " rows"]
    december_means: Float[np.ndarray, " 2"]


class MonthlyReturns(NamedTuple):
    """Returns from March 2011 to January 2021, in percent.

    Attributes:
        months: The 119 months, as `datetime64[M]`.
        stocks: The returns of 49 industry portfolios.
        commodities: The returns of 59 commodities.
        stock_names: Kenneth R. French's abbreviations of the industries.
        commodity_names: The IMF's codes of the commodities.

    Example:
        ```python
        last_month = furbi.datasets.load_monthly_returns().stocks[-1]
        ```
    """

    months: Shaped[np.ndarray, " months"]
    stocks: Float[np.ndarray, "months stocks"]
    commodities: Float[np.ndarray, "months commodities"]
    stock_names: Shaped[np.ndarray, " stocks"]
    commodity_names: Shaped[np.ndarray, " commodities"]


def load_returns() -> Returns:
    """Load the stock and commodity returns of the paper's section 6.3.

    The authors took them from Kenneth R. French's Data Library and the IMF's Primary Commodity Prices.

    Returns:
        January's returns and their groups, and December's two means.

    Example:
        ```python
        returns = furbi.datasets.load_returns()
        ```
    """
    path = locate("data.xlsx")
    january, averages = _read_sheets(path, {"data2021M1": ("X1", "X2"), "avg_returns": ("date", "stocks", "comm")})
    # The two columns are separate samples, and the shorter one ends in empty cells.
    stocks, commodities = (column[~np.isnan(column)] for column in _sheet_numbers(january, ("X1", "X2"), path).T)
    if "2020M12" not in averages["date"]:
        raise unexpected_file(path, "it has no average returns for 2020M12")
    december_means = _sheet_numbers(averages, ("stocks", "comm"), path)[averages["date"].index("2020M12")]
    group = np.repeat([0, 1], [len(stocks), len(commodities)])
    return Returns(np.concatenate([stocks, commodities]), group, december_means)


def load_monthly_returns() -> MonthlyReturns:
    """Load the ten years of monthly returns that end with those of `load_returns`.

    The last month here has four commodities more than `load_returns`: the authors left out the four largest moves,
    which run from -51% to 164%.

    Returns:
        The months, and the returns and names of the stocks and of the commodities.

    Example:
        ```python
        monthly = furbi.datasets.load_monthly_returns()
        ```
    """
    path = locate("data.xlsx")
    stock_sheet, commodity_sheet = _read_sheets(path, {"stockptf": ("Stocks",), "commodities": ("Commodity",)})
    months, stocks, stock_names = _monthly_table(stock_sheet, "Stocks", path)
    commodity_months, commodities, commodity_names = _monthly_table(commodity_sheet, "Commodity", path)
    if not np.array_equal(months, commodity_months):
        raise unexpected_file(path, "its stocks and commodities cover different months")
    return MonthlyReturns(months, stocks, commodities, stock_names, commodity_names)


def _read_sheets(path: Path, headers: dict[str, Sequence[str]]) -> list[dict[str, list[Any]]]:
    """Read the columns of the named sheets, each from below the row that has the given headers."""
    openpyxl = import_extra("openpyxl")
    try:
        workbook = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
        sheets = {name: list(workbook[name].values) for name in headers}
    except Exception as error:  # A damaged file fails in whichever decompressor or parser meets it first.
        raise unexpected_file(path, f"reading it gave {error!r}") from error

    tables = []
    for name, cells in sheets.items():
        rows = [[(cell.strip() or None) if isinstance(cell, str) else cell for cell in row] for row in cells]
        start = next((at for at, row in enumerate(rows) if set(headers[name]) <= set(row)), None)
        if start is None:
            raise unexpected_file(path, f"its sheet {name!r} has no row with the headers {headers[name]}")
        body = [dict(zip(rows[start], row, strict=False)) for row in rows[start + 1 :]]
        tables.append({header: [row.get(header) for row in body] for header in rows[start] if header is not None})
    return tables


def _sheet_numbers(
    sheet: dict[str, list[Any]], columns: Sequence[str], path: Path
) -> Float[np.ndarray, "rows columns"]:
    try:
        table = np.column_stack([as_rows(sheet[column], column) for column in columns]).astype(float)
        require_observed_columns(table, path.name, columns)
    except ValueError as error:
        raise unexpected_file(path, str(error).rstrip(".")) from error
    return table


def _monthly_table(
    sheet: dict[str, list[Any]], month_column: str, path: Path
) -> tuple[Shaped[np.ndarray, " months"], Float[np.ndarray, "months assets"], Shaped[np.ndarray, " assets"]]:
    # Rows that describe the assets come before those of the months, which are labelled like "2011M3".
    labels = [re.fullmatch(r"(\d{4})M(\d{1,2})", str(label)) for label in sheet[month_column]]
    months = {row: f"{label[1]}-{label[2]:0>2}" for row, label in enumerate(labels) if label}
    assets = {name: [cells[row] for row in months] for name, cells in sheet.items() if name != month_column}
    returns = _sheet_numbers(assets, list(assets), path)
    return np.array(list(months.values()), dtype="datetime64[M]"), returns, np.array(list(assets))
