"""How many draws of the posterior an answer can afford.

Every answer counts its cost under one draw in *terms*. A term is one atom's likelihood of one entry at one point, and
takes a core some nanoseconds.
"""

import math
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.measure import evenly_spaced, in_each_chain
from furbi_numpyro.prior.atoms.normal.intervals import NUM_PARTICLES

# An answer gets about this many terms, which is some seconds' work.
TERM_BUDGET = 10**9
# Whatever they cost, a band uses at least this many draws, which can show enough effective ones.
FEWEST_FOR_A_BAND = 400
# A mere average over the draws uses at least this many.
FEWEST_FOR_A_MEAN = 200
# So many operations of the simulation of a box count as a term.
OPERATIONS_PER_TERM = 50
# Thinned draws keep at least this many empty atoms each, which stand for them all.
FEWEST_EMPTY_ATOMS = 3


def num_affordable(terms_of_draw: float, fewest: int = FEWEST_FOR_A_BAND) -> int:
    """Counts the draws that an answer may use, if each costs so many terms."""
    return max(int(TERM_BUDGET // max(terms_of_draw, 1)), fewest)


def for_intervals(draws: Draws, bounds: Float[np.ndarray, "rows *columns 2"] | None) -> Draws:
    """Thins the draws for an average, if the probabilities of these rows' intervals are simulated under every atom."""
    if bounds is None or not draws.observation.simulates_intervals:
        return draws
    num_rows, width = bounds.shape[:2]
    operations = num_rows * draws.measure.num_atoms * width * (width + 20) ** 2
    operations *= max(draws.observation.num_particles // NUM_PARTICLES, 1)
    return thinned_to(draws, num_affordable(operations / OPERATIONS_PER_TERM, FEWEST_FOR_A_MEAN))


def thinned_to(draws: Draws, most: int) -> Draws:
    """Keeps about so many evenly spaced draws, and in each a few empty atoms that stand for them all."""
    num_chains, num_draws = draws.measure.shape
    kept = evenly_spaced(num_draws, math.ceil(most / num_chains))
    thinned = draws.measure.map(lambda values: values[:, kept])
    observation = draws.observation.of_draws(in_each_chain(draws.measure.shape, most))
    return replace(draws, measure=thinned.with_few_empty_atoms(FEWEST_EMPTY_ATOMS), observation=observation)
