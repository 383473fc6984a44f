"""Finds the columns of zeros and ones that together spell one category."""

import re
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int8

from furbi_numpyro.inputs.frames import Column

# Columns exclude each other by design only if independent ones would be true together this many times.
FEWEST_MEETINGS = 6.0
# Fewer such meetings suffice if every row also has one true column.
FEWEST_MEETINGS_IF_COMPLETE = 3.0
# Three or more columns with unrelated names must cover this share of the rows. The others may lack the category.
LEAST_COVER = 0.9
# The rows are multiplied in blocks of this many, which bounds the memory.
BLOCK_ROWS = 50_000

# These entries are the two values of a dummy. Python takes False and True to equal 0 and 1.
_TRUTH = {0: 0, 1: 1, "0": 0, "1": 1, "no": 0, "yes": 1, "n": 0, "y": 1, "false": 0, "true": 1}
# The prefix of a name ends after a separator, or before a capital or a digit.
_END_OF_PREFIX = re.compile(r"(?<=[\W_])|(?<=[a-z])(?=[A-Z])|(?<=[^\W\d])(?=\d)")

# An entry of a dummy is 1 or 0, or -1 if it is missing.
Flags = Int8[np.ndarray, "dummies rows"]


def find_dummies(columns: Sequence[Column]) -> list[list[Column]]:
    """Returns each set of columns of which no row has two true.

    Either every row has one of them true, or their names share a prefix, as when the first level was dropped.
    """
    found = [(column, flags) for column in columns if (flags := _flags(column)) is not None]
    if len(found) < 2:
        return []
    flags = np.stack([flags for _, flags in found])
    names = [column.name for column, _ in found]
    apart = _meetings(flags) == 0
    shares = (flags == 1).sum(1) / (flags >= 0).sum(1)
    sets = [members for members in _complete_sets(apart, shares) if _covers_rows(flags[members])]
    sets += [members for members in _families(names) if _exclude_each_other(flags, apart, members)]
    taken: set[int] = set()
    chosen = []
    for members in sorted(sets, key=len, reverse=True):
        if taken.isdisjoint(members):
            taken.update(members)
            chosen.append(members)
    return [[found[member][0] for member in members] for members in sorted(chosen)]


def _flags(column: Column) -> Int8[np.ndarray, " rows"] | None:
    """Reads a column as a dummy, or returns None unless it has just the two values of one."""
    seen = column.entries[~column.missing]
    if seen.dtype.kind not in "biuf":
        entries = seen.tolist()
        truth = {level: _TRUTH.get(level.lower() if isinstance(level, str) else level) for level in set(entries)}
        if None in truth.values():
            return None
        seen = np.fromiter(map(truth.__getitem__, entries), np.int8, len(entries))
    if not ((seen == 0) | (seen == 1)).all() or seen.all() or not seen.any():
        return None
    flags = np.full(len(column.entries), -1, np.int8)
    flags[~column.missing] = seen
    return flags


def _meetings(flags: Flags) -> Float[np.ndarray, "dummies dummies"]:
    """Counts the rows in which both of two dummies are true."""
    meetings = np.zeros((len(flags), len(flags)))
    for start in range(0, flags.shape[1], BLOCK_ROWS):
        block = (flags[:, start : start + BLOCK_ROWS] == 1).astype(np.float32)
        meetings += block @ block.T
    return meetings


def _meetings_by_chance(flags: Flags) -> float:
    """Returns how often two of these dummies would be true in one row if they were independent."""
    seen = flags >= 0
    shares = (flags == 1).sum(1) / seen.sum(1)
    expected = np.einsum("d,dr->r", shares, seen)
    return float((expected @ expected - shares**2 @ seen.sum(1)) / 2)


def _complete_sets(
    apart: Bool[np.ndarray, "dummies dummies"], shares: Float[np.ndarray, " dummies"]
) -> list[list[int]]:
    """Grows a set of exclusive dummies from each one, and keeps those whose shares add up to about one.

    A rare column may exclude the others by chance. So a set grows once by its neighbours in the table, and once by the
    commonest columns.
    """
    sets = set()
    commonest = np.argsort(-shares, kind="stable")
    for seed in range(len(apart)):
        for order in (np.arange(seed, len(apart)), commonest):
            members = [seed]
            candidates = order[apart[seed, order]]
            while candidates.size:
                members.append(int(candidates[0]))
                candidates = candidates[apart[candidates[0], candidates]]
            # Holes make the shares inexact, so this only spares the count of rows for hopeless sets.
            if len(members) > 1 and shares[members].sum() > 0.75:
                sets.add(tuple(sorted(members)))
    return [list(members) for members in sorted(sets)]


def _covers_rows(flags: Flags) -> bool:
    num_true = (flags == 1).any(0).sum()
    num_blank = (flags == 0).all(0).sum()
    if num_blank == 0:
        return _meetings_by_chance(flags) >= FEWEST_MEETINGS_IF_COMPLETE
    is_covered = len(flags) > 2 and num_true >= LEAST_COVER * (num_true + num_blank)
    return is_covered and _meetings_by_chance(flags) >= 2 * FEWEST_MEETINGS


def _families(names: Sequence[Hashable]) -> Iterator[list[int]]:
    """Yields the places of all the names that share a prefix, for each prefix."""
    families: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        if isinstance(name, str):
            for end in _END_OF_PREFIX.finditer(name):
                families.setdefault(name[: end.start()], []).append(place)
    return (members for members in families.values() if len(members) > 1)


def _exclude_each_other(flags: Flags, apart: Bool[np.ndarray, "dummies dummies"], members: list[int]) -> bool:
    num_apart = apart[np.ix_(members, members)].sum()
    return num_apart == len(members) * (len(members) - 1) and _meetings_by_chance(flags[members]) >= FEWEST_MEETINGS
