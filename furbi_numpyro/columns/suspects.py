"""Warnings of columns that can be modelled as they stand, but probably do not mean what they seem to."""

from collections.abc import Hashable, Mapping

import numpy as np
from jaxtyping import Float

from furbi_numpyro.columns.absurd_values import find_absurd
from furbi_numpyro.columns.dummies import find_dummies
from furbi_numpyro.columns.identifiers import is_identifier
from furbi_numpyro.columns.kinds import how_to_declare
from furbi_numpyro.columns.maps import Vector
from furbi_numpyro.columns.misread_text import MOST_CODES, find_misreading
from furbi_numpyro.columns.missing_codes import find_codes
from furbi_numpyro.inputs.frames import Column
from furbi_numpyro.inputs.messages import show_labels, warn
from furbi_numpyro.inputs.silencing import how_to_silence


def warn_of_suspects(columns: list[Column], declared: Mapping[Hashable, str]) -> None:
    """Warns of misread text, identifiers, codes for missing entries, absurd values and sets of dummies.

    `columns` are the modelled ones of a table that `Schema.of` has accepted, and `declared` has the kinds that the user
    gave. A kind says what a column is, but not that each entry is right, so only "nominal" silences a code.
    """
    for column in columns:
        kind = declared.get(column.name)
        if kind is None and column.order is None and (suspicion := _misreading(column) or _identifier(column)):
            warn(suspicion)
        elif column.is_numeric and kind != "nominal":
            _warn_of_values(column.name, column.numbers())
    for dummies in find_dummies(columns):
        names = [column.name for column in dummies]
        if not any(name in declared for name in names):
            warn(
                f"The columns {show_labels(names)} look like dummies of one category, since no row has two of them "
                "true. They are modelled apart, so imputed and new rows may have several. Join them into one column, "
                f"as with `pandas.from_dummies`. {how_to_declare(names[0], 'binary')[:-1]} to keep them all apart."
            )


def warn_of_suspect_numbers(values: Float[np.ndarray, "rows columns"], names: tuple[Hashable, ...] | None) -> None:
    """Warns of codes for missing entries and of absurd values. Columns without `names` are named by position."""
    for name, column in zip(names or range(values.shape[1]), values.T, strict=True):
        _warn_of_values(name, column)


def _misreading(column: Column) -> str | None:
    if column.is_numeric or column.entries.dtype.kind == "b":
        return None
    # The type of a categorical says that a few levels are meant as such, however they read.
    if column.is_categorical and len(set(column.entries[~column.missing].tolist())) <= MOST_CODES:
        return None
    if (misreading := find_misreading(column)) is None:
        return None
    return (
        f"{misreading} As it stands, each different text is an unordered level. "
        f"{how_to_declare(column.name, 'nominal')[:-1]} if that is meant."
    )


def _identifier(column: Column) -> str | None:
    if not is_identifier(column):
        return None
    row = int(column.missing.argmin())
    entry = _show(column.numbers()[row]) if column.is_numeric else repr(column.entry(row))
    modelled_as = "a measurement" if column.is_numeric else "a category"
    return (
        f"Column {column.name!r} looks like an identifier, such as {entry} at row {row}, but is modelled as "
        f"{modelled_as}, so the clusters may follow it. {how_to_declare(column.name, 'ignore')[:-1]} to carry it "
        'along, or make it the `group`. To keep it in the model, declare it "nominal", or "real" if it is measured.'
    )


def _warn_of_values(name: Hashable, values: Vector) -> None:
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    codes = find_codes(distinct, counts)
    plain = ~np.isin(distinct, codes)
    absurd = find_absurd(distinct[plain], counts[plain])
    others = distinct[plain & ~np.isin(distinct, absurd)]
    findings = (
        (codes, "That looks like a code for a missing entry", "Replace it with NaN"),
        (absurd, "That looks like a slip or another unit", "Correct it, or replace it with NaN"),
    )
    for suspects, guess, remedy in findings:
        if suspects:
            rows = np.flatnonzero(np.isin(values, suspects))
            where = f"at row {rows[0]}" if len(rows) == 1 else f"in {len(rows):,} rows, the first being row {rows[0]}"
            opening = f"Column {name!r} has {' and '.join(map(_show, suspects))}"
            warn(
                f"{opening} {where}, while its other values run from {_show(others[0])} to {_show(others[-1])}. "
                f"{guess}, but is modelled as data. {remedy}. If it is right, call {how_to_silence(opening)}."
            )


def _show(value: float) -> str:
    return f"{value:.7g}" if value % 1 else f"{value:.15g}"
