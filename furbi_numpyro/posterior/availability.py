"""Which questions a fit can answer, and the reason where it cannot."""

from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Int, Shaped

from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import Mixtures


def require_likelihood(draws: Draws, what: str) -> None:
    if not draws.has_likelihood:
        raise ValueError(
            f"{what} needs a likelihood, and site {draws.site!r} has none: its measure is discrete and has no density. "
            "`cdf` and `predict` describe it, and `numpyro.infer.log_likelihood(model, post.get_samples(), ...)` "
            "scores the model's own observations."
        )
    if not draws.normal_likelihood and draws.replay is None:
        raise ValueError(
            f"{what} needs the likelihood of site {draws.site!r}, a function in the model, which a file does not keep. "
            "Only the fit that was saved, or a new one, can answer."
        )


def require_fitted_rows(draws: Draws, what: str) -> None:
    require_likelihood(draws, what)
    if draws.obs is None and draws.replay is None:
        raise ValueError(
            f"{what} needs the rows of site {draws.site!r}, which the model computes from its latent sites and a file "
            "does not keep. Only the fit that was saved, or a new one, can answer."
        )


def for_new_rows(draws: Draws, what: str, *, discrete: bool = False) -> Mixtures:
    """Returns the mixtures if they describe a new row; with `discrete`, a measure with no likelihood will do."""
    mixtures = Mixtures.of(draws)
    if discrete and not draws.has_likelihood:
        return mixtures
    require_likelihood(draws, what)
    if mixtures.scale is not None and mixtures.scale.shape[1] > 1:
        raise ValueError(
            f"{what} is undefined here: the NormalKernel of site {draws.site!r} has a scale for each fitted row, and "
            "none for a new one. `log_cpo` scores the fitted rows; `atoms` and `log_weights` hold the measure."
        )
    # Per-row values in a callable's closure either broadcast against a single atom, or fail to.
    with suppress(TypeError, ValueError):
        if draws.normal_likelihood or single_row_law(mixtures).shape()[:1] == (1,):
            return mixtures
    raise ValueError(
        f"{what} is undefined here: the likelihood of site {draws.site!r} uses per-row values, such as covariates, "
        "which a new row or a grid point lacks. Call `numpyro.infer.Predictive(model, post.get_samples())` with "
        "the new covariates; `log_cpo` scores the fitted rows."
    )


def row_shape(draws: Draws) -> tuple[int, ...]:
    """Returns the shape of one row. For a callable likelihood, `for_new_rows` must have passed."""
    if draws.values is not None:
        return draws.values.shape[1:]
    if draws.obs is not None:
        return draws.obs.shape[1:]
    if not draws.has_likelihood or draws.noise_scale is not None:
        return draws.atoms.shape[4:]
    if draws.normal_likelihood:
        return draws.atoms.shape[4:-1]
    return single_row_law(Mixtures.of(draws)).shape()[1:]


def single_row_law(mixtures: Mixtures) -> dist.Distribution:
    """Returns the likelihood of one row on one atom, from which to read its shape and support."""
    first = jax.tree.map(lambda values: values[0], mixtures)
    return first.likelihood()(jnp.asarray(first.atoms[np.argmax(first.log_weights[0]), :1]))


def require_defined(values: Shaped[np.ndarray, "draws rows ..."], index: Int[np.ndarray, " rows"], what: str) -> None:
    undefined = np.isnan(values)
    if undefined.any():
        raise ValueError(
            f"{what}: the likelihood is NaN at row {index[np.argwhere(undefined)[0, 1]]}. The row may be outside "
            "its support, or only part of an event that has no marginal law (a normal one has)."
        )
