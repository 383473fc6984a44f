"""The groups of a table's rows: those that the user gives, or the patterns of their missing entries."""

import numbers
from collections.abc import Hashable, Sequence
from decimal import Decimal
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from jaxtyping import Int

from furbi_numpyro import inputs
from furbi_numpyro.inputs.containers import as_frame_or_series
from furbi_numpyro.inputs.frames import Column, columns_of
from furbi_numpyro.inputs.groups import RARE_PATTERNS, discover_groups
from furbi_numpyro.inputs.messages import show_labels
from furbi_numpyro.tables.columns.suspects import show_spellings, two_spellings
from furbi_numpyro.tables.scales import DataMatrix

# Fractional labels may be doses while they number at most this many.
MOST_DOSES = 20
# Numbers nearly all differ if there are at least this many distinct ones for each row.
NEARLY_ALL = 0.85
# Whole numbers that nearly all differ are refused from this many labels on.
FEWEST_WHOLE = 20
# Fractional numbers that nearly all differ are refused from this many labels on.
FEWEST_FRACTIONAL = 10


Missing = Literal["at random", "informative"]


def read_groups(group: Any, name: str) -> tuple[Int[np.ndarray, " rows"], tuple[Hashable, ...]]:
    """Codes a built-in model's `Column` or container of labels, which messages call `name`.

    It refuses a continuous column, and a label that is spelled in two ways, unless the type is categorical.
    """
    is_column = isinstance(group, Column)
    codes, labels = discover_groups(group.entries if is_column else group)
    if group.is_categorical if is_column else _is_categorical(group):
        return codes, labels
    sizes = np.bincount(codes, minlength=len(labels))
    if _is_continuous(labels, sizes):
        raise ValueError(
            f"`{name}` looks continuous: it has {len(labels):,} different numbers in {len(codes):,} rows, such as "
            f"{labels[codes[0]]} at row 0, and each would be a group. Cut it into a few bands, as with `pandas.qcut`, "
            "or model it as a column. If the numbers do name groups, convert them to text."
        )
    if pair := two_spellings(labels):
        one, other = pair
        rarer = min(pair, key=lambda code: sizes[code])
        raise ValueError(
            f"`{name}` has both {show_spellings(labels[one], labels[other])}; the rarer is first at row "
            f"{(codes == rarer).argmax()}. Give the labels one type, case and spacing, as with "
            "`.astype(str).str.strip().str.lower()`. If they are two groups, give the labels a categorical type."
        )
    return codes, labels


def _is_categorical(group: Any) -> bool:
    # A bare `pandas.Categorical` is no series.
    if str(getattr(group, "dtype", None)) == "category":
        return True
    return as_frame_or_series(group, "group") is not None and columns_of(group, "group")[0].is_categorical


def _is_continuous(labels: Sequence[Any], sizes: Int[np.ndarray, " groups"]) -> bool:
    types = set(map(type, labels))
    if not all(issubclass(each, numbers.Real | Decimal) for each in types):
        return False
    nearly_all_differ = len(labels) >= NEARLY_ALL * sizes.sum()
    if not any(abs(label) < np.inf and label % 1 for label in labels):
        return nearly_all_differ and len(labels) >= FEWEST_WHOLE
    # An experiment repeats each of its doses equally often, which measurements never do.
    is_design = sizes.min() == sizes.max() > 2
    return len(labels) >= FEWEST_FRACTIONAL if nearly_all_differ else len(labels) > MOST_DOSES and not is_design


def require_missing(owner: str, missing: Missing) -> None:
    if not isinstance(missing, str) or missing not in ("at random", "informative"):
        raise ValueError(f'{owner}: `missing` must be "at random" or "informative", got {missing!r}.')


class Patterns(NamedTuple):
    """Each row's pattern, and each pattern's label: the names of its missing columns. The first is always `()`."""

    codes: Int[np.ndarray, " rows"]
    labels: tuple[Hashable, ...]

    @classmethod
    def of(cls, values: DataMatrix, names: Sequence[Hashable], missing: Missing) -> Self:
        """Groups the rows by their patterns if those are informative. Missing at random is one measure for all."""
        if missing == "at random":
            return cls(np.zeros(len(values), np.int32), ((),))
        codes, patterns = inputs.missing_patterns(values)
        labels = tuple(tuple(names[column] for column in np.flatnonzero(pattern).tolist()) for pattern in patterns)
        return cls(codes, labels) if labels[0] == () else cls(codes + 1, ((), *labels))

    def at_most(self, most: int) -> "Patterns":
        """Joins the rarest patterns into one, so that there are no more than so many."""
        if len(self.labels) <= most:
            return self
        commonest = 1 + np.argsort(-np.bincount(self.codes)[1:], kind="stable")[: most - 2]
        kept = np.r_[0, np.sort(commonest)]
        renumbered = np.full(len(self.labels), len(kept), np.int32)
        renumbered[kept] = np.arange(len(kept))
        return Patterns(renumbered[self.codes], (*(self.labels[code] for code in kept), RARE_PATTERNS))


def groups_of_table(
    columns: list[Column], group: Any
) -> tuple[Int[np.ndarray, " rows"], tuple[Hashable, ...], tuple[Hashable, ...]]:
    """Returns the rows' codes, the groups' labels, and in a tuple the name of their column."""
    if group is None:
        return np.zeros(len(columns[0].entries), np.int32), ((),), ()
    by_name = {column.name: column for column in columns}
    if np.isscalar(group) or (isinstance(group, tuple) and group in list(by_name)):
        if group not in by_name:
            raise ValueError(f"`group` is {group!r}, which is no column. The table has {show_labels(list(by_name))}.")
        return *read_groups(by_name[group], str(group)), (by_name[group].name,)
    codes, labels = read_groups(group, "group")
    inputs.require_same_length(table=columns[0].entries, group=codes)
    return codes, labels, ()
