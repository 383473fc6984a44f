"""Bands that check the convergence of their own points."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from furbi_numpyro.posterior.checks.verdicts import vouch_for, vouch_for_weights
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.measure import evenly_spaced
from furbi_numpyro.posterior.predictive.bands import Chunks, summarise

# A band checks at most this many of its points, evenly spaced.
MOST_POINTS = 16
# It passes over a point where it has less than this share of its greatest width, as in a density's far tail.
LEAST_WIDTH = 0.05


def watched_band(
    draws: Draws,
    what: str,
    values: Chunks,
    num_points: int,
    prob: float,
    log_draw_weights: Float[np.ndarray, " draws"] | None = None,
    *,
    are_logs: bool = False,
) -> Float[np.ndarray, "3 points"]:
    """Does as `bands.summarise` for the user's call `what`, and warns if the band has not converged."""
    places = evenly_spaced(num_points, MOST_POINTS).tolist()
    by_point: dict[int, np.ndarray] = {}

    def noting() -> Iterator[tuple[slice, np.ndarray]]:
        for where, some in values:
            held = range(num_points)[where]
            by_point.update({place: some[:, held.index(place)].astype(float) for place in places if place in held})
            yield where, some

    band = summarise(noting(), num_points, prob, log_draw_weights, are_logs=are_logs)
    _, lower, upper = band
    is_wide = upper - lower >= LEAST_WIDTH * np.max(upper - lower)
    wide = {f"point {place}": each for place, each in by_point.items() if is_wide[place]}
    vouch_for(draws, what, {name: np.exp(each) for name, each in wide.items()} if are_logs else wide)
    if log_draw_weights is not None:
        vouch_for_weights(draws, what, log_draw_weights)
    return band
