"""Minibatches of a model that knows nothing of them: it runs again on some rows of its arguments."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.run.svi.guide import Centred, Density, Labels
from furbi_numpyro.sites.model.call import Values

_ADVICE = (
    "Pass every array that has a row for each observation as an argument of the model, take a plate's size from them, "
    "and compute nothing across rows inside it; or leave out `batch_size`."
)


class Batches:
    """Only observed sites with a term for each row come from the batch.

    All else comes from the model on the whole data, so a prior may use `len(y)` or `y.std()`. The compiler drops the
    terms that the batch replaces.
    """

    def __init__(self, density: Density, site: str, num_rows: int, size: int) -> None:
        self.density = density
        self.site = site
        self.num_rows = num_rows
        self.size = size

    def log_joint(
        self, data: list[Any], point: Values, centred: Centred, labels: Labels, rows: Int[Array, " batch"]
    ) -> Float[Array, ""]:
        """Estimates the log joint density from a batch, without bias if each of `rows` is uniform."""
        log_prior, whole, part = self._terms(data, point, centred, labels, rows)
        rest = sum(term.sum() for name, term in whole.items() if name not in part)
        return log_prior + rest + self.num_rows / self.size * sum(term.sum() for term in part.values())

    def require_faithful(self, data: list[Any], point: Values) -> None:
        """Raises unless a batch's terms are those of its rows in the whole data, at a random point near `point`."""
        rng = np.random.default_rng(0)
        rows = rng.choice(self.num_rows, self.size, replace=False)
        point = {name: value + rng.uniform(-0.5, 0.5, value.shape) for name, value in point.items()}
        centred = {name: np.zeros(len(point[f"{name}_atoms"]), bool) for name in self.density.references}
        _, whole, part = jax.device_get(jax.jit(self._terms)(data, point, centred, None, rows))
        if self.site not in part:
            raise ValueError(f"fit_svi: the rows of site {self.site!r} are not among the model's arguments. {_ADVICE}")
        for name, term in part.items():
            if not np.allclose(term, whole[name][rows], rtol=1e-4, atol=1e-4, equal_nan=True):
                raise ValueError(f"fit_svi: a row of site {name!r} has another density in a minibatch. {_ADVICE}")

    def _terms(
        self, data: list[Any], point: Values, centred: Centred, labels: Labels | None, rows: Int[Array, " batch"]
    ) -> tuple[Float[Array, ""], Terms, Terms]:
        trace, values, log_prior = self.density.execute(data, point, centred)
        whole = self.density.observed_terms(trace, values, centred, labels)

        def value_of(site: dict[str, Any]) -> Array:
            name = site["name"]
            if name in self.density.own and site["fn"].shape() != trace[name]["fn"].shape():
                raise _LatentByRow(name)
            return values[name]

        try:
            batch = [array[rows] if jnp.shape(array)[:1] == (self.num_rows,) else array for array in data]
            trace = self.density.trace(batch, point, value_of)
            if labels is not None:
                labels = {
                    name: each[rows] if len(trace[name]["value"]) != len(each) else each
                    for name, each in labels.items()
                }
            terms = self.density.observed_terms(trace, values, centred, labels)
        except _LatentByRow as error:
            raise ValueError(
                f"fit_svi: site {error.args[0]!r} has a latent value for each row, which minibatches would rarely "
                "visit. Leave out `batch_size`."
            ) from None
        except (TypeError, ValueError, IndexError, AssertionError) as error:
            raise ValueError(f"fit_svi: the model does not run on a minibatch ({error}). {_ADVICE}") from error
        by_row = [name for name, term in whole.items() if term.shape[:1] == (self.num_rows,)]
        part = {name: terms[name] for name in by_row if terms[name].shape == (self.size, *whole[name].shape[1:])}
        return log_prior, whole, part


class _LatentByRow(Exception):
    pass
