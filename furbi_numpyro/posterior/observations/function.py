"""Rows whose likelihood is found by running the user's model again, at each draw of its sites."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int, Shaped
from numpyro.distributions import constraints

from furbi_numpyro import inputs
from furbi_numpyro.numerics.streams import RandomStream
from furbi_numpyro.posterior.fitted_model import GIVE_THE_MODEL, RowsOfDraw
from furbi_numpyro.posterior.observations.completion import after_their_mean, complete_correlated, complete_independent
from furbi_numpyro.posterior.observations.distribution_functions import cdf_by_atom
from furbi_numpyro.posterior.observations.model import AtomDraws, AtomOfRows, AtomsOfDraw, Completions, ObservationModel
from furbi_numpyro.posterior.rows import RowChunk
from furbi_numpyro.prior.atoms.censoring import censored_side
from furbi_numpyro.prior.atoms.likelihood import Likelihood, as_likelihood, of_rows, without_events
from furbi_numpyro.prior.atoms.mixed_columns import Columns


@dataclass(frozen=True, eq=False)
class UserProgram:
    """The user's model, with a draw at which it is known to run. Compiled passes know it by its identity.

    Attributes:
        sample: One draw of the model's sites.
        atom: One atom of that draw that has weight, as the atom of a single row.
    """

    replay: RowsOfDraw
    sample: dict[str, np.ndarray]
    atom: Any

    def single_row_law(self) -> dist.Distribution:
        """Returns the likelihood of one row, from which to read its shape and its support."""
        _, likelihood = self.replay(jax.tree.map(jnp.asarray, self.sample))
        return likelihood(jax.tree.map(jnp.asarray, self.atom))


class UserFunction(ObservationModel):
    """A likelihood that is a function in the model. It may close over parameters, and over the rows' covariates.

    Attributes:
        samples: The draws of the model's sites.
    """

    _static = ("program",)

    takes_any_rows = False
    has_column_components = False
    runs_model = True
    atoms_are_means = False
    # An atom need not be a row's mean.
    mean_name = "mean_atom"

    def __init__(self, program: UserProgram, samples: dict[str, Shaped[np.ndarray, "draws ..."]]) -> None:
        self.program = program
        self.samples = samples

    def require_new_rows(self, site: str, what: str) -> None:
        # Values for each row in the function's closure either broadcast against a single atom, or fail to.
        with suppress(TypeError, ValueError):
            if self.program.single_row_law().shape()[:1] == (1,):
                return
        raise ValueError(
            f"{what} is undefined here: the likelihood of site {site!r} uses per-row values, such as covariates, "
            "which a new row or a grid point lacks. Give those to `post.at(*args)`, with the model's own arguments, "
            "and ask what that returns; `log_cpo` scores the fitted rows."
        )

    @property
    def has_independent_columns(self) -> bool:
        return not without_events(self.program.single_row_law()).event_shape

    def row_shape(self, atoms: AtomDraws) -> tuple[int, ...]:
        return self.program.single_row_law().shape()[1:]

    def censored_sides(self) -> Int[np.ndarray, "..."]:
        return np.asarray(censored_side(self.program.single_row_law()))

    def support(self, column: int) -> constraints.Constraint:
        law = without_events(self.program.single_row_law())
        return (law.laws[column] if isinstance(law, Columns) else law).support

    def cast(self, rows: Shaped[np.ndarray, "rows *columns"], name: str) -> Shaped[np.ndarray, "rows *columns"]:
        support = without_events(self.program.single_row_law()).support
        if not support.is_discrete:
            return rows.astype(float)
        takes_negatives = jnp.any(support.check(-jnp.ones(rows.shape[1:], int)))
        if not takes_negatives:
            inputs.require_counts(rows, name)
        return rows if np.isnan(rows).any() or np.any(rows % 1) else rows.astype(int)

    def on_margin(
        self, atoms: AtomDraws, points: Float[np.ndarray, "points chosen"], chosen: Sequence[int]
    ) -> tuple[ObservationModel, AtomDraws, Float[np.ndarray, "points columns"]]:
        # The function cannot be cut down, so the other columns are marked as missing.
        padded = np.full((len(points), *self.row_shape(atoms)), np.nan)
        padded[:, chosen] = points
        return self, atoms, padded

    def likelihood(self) -> Likelihood:
        return as_likelihood(self.program.replay(self.samples)[1])

    def log_probs(self, atoms: AtomsOfDraw, rows: RowChunk) -> Float[Array, "atoms rows"]:
        computed, likelihood = self.program.replay(self.samples)
        values = jnp.asarray(computed if rows.obs is None else rows.obs)
        law = as_likelihood(likelihood)
        if rows.obs is not None and rows.bounds is None:
            law = law.of_points()
        return law.log_probs(atoms, values, jnp.asarray(rows.group), rows.most_missing)

    def cdf(self, atoms: AtomOfRows, points: RowChunk) -> Float[Array, "points atoms *columns"]:
        return cdf_by_atom(self.likelihood()(atoms), points)

    def complete(
        self, stream: RandomStream, rng_keys: Array, atoms: AtomsOfDraw, labels: Int[Array, " rows"], rows: RowChunk
    ) -> Completions:
        likelihood = self.likelihood()
        own_atom = of_rows(atoms, labels, jnp.asarray(rows.group))
        if (moments := likelihood.normal_moments(own_atom)) is not None:
            mean, variance = moments
            if variance.ndim == mean.ndim:
                return complete_independent(stream, mean, variance, rows, len(rng_keys))
            return complete_correlated(stream, mean, variance, jnp.arange(len(rows)), rows, len(rng_keys))
        # Any other row's entries are independent, or missing all together. Not every law knows its mean.
        law = without_events(likelihood(own_atom))
        shape = jnp.shape(rows.obs)  # type: ignore[arg-type]
        values = jax.vmap(law.expand(shape[: len(shape) - law.event_dim]).sample)(rng_keys)
        by_entry = jnp.moveaxis(values.reshape(len(rng_keys), len(rows), -1), 0, -1)
        return after_their_mean(by_entry.astype(jnp.result_type(float)))


class LostFunction(ObservationModel):
    """A function of the user's, in a fit that was loaded. A file does not keep code, so only the measure is left.

    Attributes:
        needed: What a question needs, with a field for the site's name.
    """

    _static = ("needed",)

    mean_name = UserFunction.mean_name
    atoms_are_means = False

    def __init__(self, needed: str) -> None:
        self.needed = needed

    def require_density(self, site: str, what: str) -> None:
        needed = self.needed.format(site=repr(site))
        raise ValueError(f"{what} needs {needed}. {GIVE_THE_MODEL}")


LOST_LIKELIHOOD = LostFunction("the likelihood of site {site}, a function in the model, which a file does not keep")
LOST_MODEL = LostFunction("the model, which computes or uses the rows of site {site}, and which a file does not keep")
