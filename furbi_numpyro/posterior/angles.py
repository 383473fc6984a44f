"""Means of angles, which are taken around the circle: that of -3.1 and 3.1 is not zero."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PyTree


class Periods(NamedTuple):
    """The period of each entry of one group's atom and of a row, or zero for an entry that is no angle."""

    atom: PyTree[Float[np.ndarray, "*atom"]]
    row: Float[np.ndarray, "*columns"]


def wrapped(difference: Float[np.ndarray, "..."], period: Any) -> Float[np.ndarray, "..."]:
    """Returns the equivalent difference that is nearest to zero."""
    return (difference + period / 2) % period - period / 2


def with_turns(values: Float[np.ndarray, "..."], period: Any) -> np.ndarray:
    """Puts beside the values, on a new last axis, their cosines and sines. Averages of those give `mean_of_turns`."""
    turn = 2 * np.pi * values / np.where(period > 0, period, np.inf)
    return np.stack([values, np.cos(turn), np.sin(turn)], -1)


def mean_of_turns(averages: Float[np.ndarray, "*shape 3"], period: Any) -> Float[np.ndarray, "*shape"]:
    """Returns an angle's mean direction, within half a turn of its plain mean; and any other entry's plain mean."""
    plain, cosine, sine = np.moveaxis(averages, -1, 0)
    turn = np.where(period > 0, period, 1.0)
    return np.where(period > 0, plain + wrapped(np.arctan2(sine, cosine) * turn / (2 * np.pi) - plain, turn), plain)


def refusal_of_angles(what: str) -> ValueError:
    """Says why `what`, the user's call, has no answer for a column of angles."""
    return ValueError(
        f"{what} takes means or quantiles along a line, and these are angles, for which those depend on where the "
        "circle is cut. Use `density`, or the sines and cosines of `predict`."
    )
