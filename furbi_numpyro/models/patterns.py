"""Rows grouped by which of their entries are missing, and the two assumptions on what those patterns mean."""

from collections.abc import Hashable, Sequence
from typing import Literal, NamedTuple, Self

import numpy as np
from jaxtyping import Int

from furbi_numpyro import inputs
from furbi_numpyro.inputs.patterns import RARE_PATTERNS
from furbi_numpyro.models.scales import DataMatrix

Missing = Literal["at random", "informative"]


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
