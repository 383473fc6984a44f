"""Exact draws of the spread of the groups' centres or of a factor's effects, for their one-step tests."""

import jax.numpy as jnp
import numpy as np
from scipy import stats


def draw_spread(rng, name, scale, num_draws, num_vectors, correlated):
    """Returns the sites' values, and the vectors' scores."""
    values = {name: np.abs(rng.normal(0, scale, (num_draws, len(scale))))}
    scores = rng.normal(size=(num_draws, num_vectors, len(scale)))
    if not correlated:
        return values, scores
    factor = np.linalg.cholesky(stats.invwishart(len(scale) + 2, 2 * np.eye(len(scale))).rvs(num_draws, rng))
    return values | {f"{name}_factor": factor}, scores @ factor.mT


def statistics_of_shape(values, name, vectors):
    """Returns what shows an error in the first and the last column of `shape`, if the model has that."""
    if (factor := values.get(f"{name}_factor")) is None:
        return []
    shape = factor @ factor.T
    corr = shape[0, -1] / jnp.sqrt(shape[0, 0] * shape[-1, -1])
    return [
        jnp.log(shape[0, 0]),
        shape[-1, -1] * values[name][-1],
        3 * corr**2,
        3 * corr * vectors[:, 0] * vectors[:, -1],
    ]
