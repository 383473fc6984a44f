"""Finds labels that are probably one label typed in two ways."""

import numbers
import re
import unicodedata
from collections.abc import Hashable, Sequence

# These are characters of no width, and spaces other than those that keep two numbers apart.
_BLANKS = re.compile(r"[\u00ad\u200b-\u200f\u2060\ufeff]|(?<!\d)\s+|\s+(?!\d)")
# A whole number gains these zeros when it passes through a column of floats.
_IDLE_DECIMALS = re.compile(r"^(-?\d+)\.0+$")


def two_spellings(labels: Sequence[Hashable]) -> tuple[int, int] | None:
    """Returns the places of the first two labels that differ only in case, spaces, Unicode form or type."""
    if not any(isinstance(label, str) for label in labels):
        return None
    first: dict[str, int] = {}
    for place, label in enumerate(labels):
        if isinstance(label, str | numbers.Real):
            other = first.setdefault(_plain(str(label)), place)
            if other != place:
                return other, place
    return None


def show_spellings(one: Hashable, other: Hashable) -> str:
    """Quotes two labels, with escapes if they would otherwise look the same on a screen."""
    look_alike = unicodedata.normalize("NFKC", repr(one)) == unicodedata.normalize("NFKC", repr(other))
    return f"{one!a} and {other!a}" if look_alike else f"{one!r} and {other!r}"


def _plain(text: str) -> str:
    folded = unicodedata.normalize("NFKC", text).casefold()
    return _IDLE_DECIMALS.sub(r"\1", _BLANKS.sub("", folded).strip("."))
