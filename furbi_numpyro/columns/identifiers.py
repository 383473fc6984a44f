"""Recognises an identifier that repeats, such as a patient's number in a table of visits."""

import re
from collections import Counter
from collections.abc import Hashable

import numpy as np

from furbi_numpyro.columns.maps import Vector
from furbi_numpyro.inputs.frames import Column

# A column that is named as an identifier is taken for one from this many distinct values on.
FEWEST_NAMED = 8
# Under any other name it needs at least this many distinct values.
FEWEST_UNNAMED = 20
# Labels with more rows each than this, on average, are categories that a fit can learn from.
MOST_VISITS = 12
# Texts of any form are identifiers if they number at least this many, with very few rows each, and either
# equally many or under the heading of a name.
FEWEST_NAMES = 50
# Very few rows are at most this many on average.
FEW_VISITS = 3

# A name that ends in one of these words, or begins with "id", says that the column identifies something.
_ID_WORDS = ("id", "ids", "identifier", "uuid", "guid", "uid", "key", "idno", "idnum", "idcode", "mrn", "ssn", "seqn")
# These words after the name of a thing give its number.
_NUMBER_WORDS = "no|nr|num|number|code|ref|id"
# A column with one of these names can hardly hold a measurement.
_INDIVIDUALS = "subject|subj|patient|participant|person|respondent|individual|customer|client|user|account|pid|hhid"
# A column with one of these names may also hold a measurement, such as years of school or the size of a family.
_THINGS = (
    "household|hh|family|school|class|student|pupil|child|employee|member|firm|company|store|shop|site|hospital|clinic"
    "|centre|center|case|record|order|invoice|serial|sample|animal|plot|batch|cluster|unit|pat|pt|resp|cust|study|zip"
)
# Values under such a name run in order because they measure time or rank.
_ORDERED = re.compile(r"time|year|yr|month|week|day|date|hour|minute|period|quarter|wave|age|rank|dose|^t$")
# A serial label is a fixed text around a number, such as "P0012", or a long hexadecimal key.
_SERIAL_LABEL = re.compile(r"[^\W\d]+[-_#. ]*\d+|[-_/\d]{4,}|[-0-9a-f]{8,}")


def is_identifier(column: Column) -> bool:
    """Tells whether a column's name and values are those of an identifier."""
    words = _words(column.name)
    if column.is_numeric:
        return _are_identifying_numbers(column.numbers()[~column.missing], words)
    seen = column.entries[~column.missing].tolist()
    labels = Counter(seen)
    if len(labels) < FEWEST_NAMED or len(seen) > MOST_VISITS * len(labels):
        return False
    if _names_identifier(words) or _numbers_things(words):
        return True
    if any(map(_ORDERED.search, words)):
        return False
    if len(labels) >= FEWEST_UNNAMED and all(_SERIAL_LABEL.fullmatch(str(label)) for label in labels):
        return True
    is_even = len(set(labels.values())) == 1
    return len(labels) >= FEWEST_NAMES and len(seen) <= FEW_VISITS * len(labels) and (is_even or "name" in words)


def _are_identifying_numbers(values: Vector, words: list[str]) -> bool:
    if (values % 1).any() or values.min() < 0:
        return False
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < FEWEST_NAMED:
        return False
    if _names_identifier(words):
        return True
    is_in_blocks = np.count_nonzero(np.diff(values)) == len(distinct) - 1
    is_consecutive = np.ptp(distinct) == len(distinct) - 1
    is_even = counts.min() == counts.max() > 1
    # A child's number may be its place in the family.
    if _numbers_things(words):
        return is_in_blocks or is_even or len(distinct) >= FEWEST_UNNAMED
    if len(distinct) < FEWEST_UNNAMED or any(map(_ORDERED.search, words)):
        return False
    if re.fullmatch(_THINGS, "".join(words)):
        return is_in_blocks or is_even or (is_consecutive and len(distinct) >= FEWEST_NAMES)
    if not is_consecutive or len(values) > MOST_VISITS * len(distinct) or 1800 < distinct[0] < distinct[-1] < 2100:
        return False
    return is_in_blocks and (is_even or len(distinct) >= FEWEST_NAMES)


def _names_identifier(words: list[str]) -> bool:
    if words and (words[-1] in _ID_WORDS or words[0] == "id"):
        return True
    return bool(re.fullmatch(rf"({_INDIVIDUALS})({_NUMBER_WORDS})?|({_THINGS})id", "".join(words)))


def _numbers_things(words: list[str]) -> bool:
    return bool(re.fullmatch(rf"({_THINGS})({_NUMBER_WORDS})", "".join(words)))


def _words(name: Hashable) -> list[str]:
    """Splits a name such as "patientId" or "household_no" into its words, in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return re.findall(r"[^\W\d_]+", spaced.lower())
