"""What kind a column is, as the user says or as its type and values show."""

from collections.abc import Hashable

import numpy as np

from furbi_numpyro.columns.maps import Vector
from furbi_numpyro.columns.numeric import RANGES, rounding_step
from furbi_numpyro.inputs.frames import Column
from furbi_numpyro.inputs.groups import discover_groups

KINDS = (*RANGES, "binary", "ordinal", "nominal", "ignore")

# Whole numbers may be taken for ratings up to this value.
HIGHEST_RATING = 10
# Whole numbers are taken for counts up to this value.
HIGHEST_COUNT = 1000
# Numbers that stay below this are not taken for proportions, since a new row might well exceed one.
LEAST_TOP_PROPORTION = 0.75


def infer_kind(column: Column) -> str:
    """Tells the kind of a column that `suspects.py` has let pass."""
    if column.is_numeric:
        return _kind_of_numbers(column.numbers()[~column.missing])
    levels = discover_groups(column.entries[~column.missing], str(column.name))[1]
    return "binary" if len(levels) == 2 else "ordinal" if column.order and len(levels) > 2 else "nominal"


def _kind_of_numbers(values: Vector) -> str:
    distinct, counts = np.unique(values, return_counts=True)
    least, most = distinct[[0, -1]]
    whole = not (distinct % 1).any()
    if len(distinct) == 2 and (len(values) > 4 or (least, most) == (0, 1)):
        return "binary"
    # A rating starts at one or is centred on zero, and its top is in use, where the largest count is rare.
    is_scale = least in (1, -most) and 2 < len(distinct) == most - least + 1 <= HIGHEST_RATING + (least < 0)
    if whole and is_scale and counts[-1] >= max(3, len(values) / 100):
        return "ordinal"
    if least < 0:
        return "real"
    if whole and most <= HIGHEST_COUNT and rounding_step(values) == 1:
        return "count"
    return "proportion" if LEAST_TOP_PROPORTION <= most <= 1 else "positive" if least > 0 else "non-negative"


def how_to_declare(name: Hashable, kind: str) -> str:
    return f'Give kinds={{{name!r}: "{kind}"}}.'
