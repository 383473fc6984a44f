"""`fit_svi`, which runs the restarts and keeps the best."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from tqdm import tqdm

from furbi_numpyro import inputs
from furbi_numpyro.numerics.parameters import require_count, require_positive
from furbi_numpyro.posterior import assembly
from furbi_numpyro.posterior.draws import SVI
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.run.svi.ascent import Ascent, Summit
from furbi_numpyro.run.svi.batches import Batches
from furbi_numpyro.run.svi.guide import PARAMS, Density, Layout
from furbi_numpyro.run.svi.starts import Links, possible_links, starting_labels
from furbi_numpyro.sites.model.info import inspect_model

# Gradients empty a surplus atom only slowly where the rows are many, so later starts vary the number of clusters.
CLUSTER_FACTORS = (1.5, 0.5, 1.0, 2.5, 0.0)
# Counting the clusters takes a pass over the rows for each draw; by default there are about this many labels.
LABEL_BUDGET = 20_000_000


def fit_svi(
    model: Callable[..., Any],
    *args: Any,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    num_restarts: int = 6,
    max_steps: int = 20_000,
    tolerance: float = 0.003,
    num_samples: int | None = None,
    seed: int = 0,
    progress_bar: bool = True,
    site: str | None = None,
    **kwargs: Any,
) -> Posterior:
    """Approximates the posterior of a mixture by stochastic variational inference.

    The guide is normal, over the model's own sites and the truncated measure, with the labels summed out. It describes
    one mode: densities come out well, while intervals, hyper-ties and the weights' parameters can be far off.
    The model's `numpyro.param` sites and modules are trained along with it, and end up in `Posterior.params`.

    Args:
        model: A NumPyro model whose FuRBI sites all have a likelihood, and whose other latent sites are continuous.
        *args: Its arguments.
        optimizer: Any optax optimizer; by default Adam with a learning rate of 0.05.
        batch_size: The rows that a step looks at; by default all. Each array argument that has as many rows as the
            FuRBI site is cut, so covariates must be arguments.
        num_restarts: Starts from different partitions, of which the one that reaches the highest ELBO is kept.
        max_steps: For each start.
        tolerance: When 200 steps raise the ELBO by less than this times the square root of the number of rows, the
            steps shrink. The fifth time, the start has converged.
        num_samples: Draws from the fitted guide: by default 1,000, and down to 100 beyond 20,000 rows.
        seed: The same seed gives the same draws on the same machine.
        progress_bar: Whether to show one.
        site: The FuRBI site to report, where the model has several.
        **kwargs: The model's keyword arguments.

    Returns:
        A posterior of one chain, whose draws are from the guide.

    Raises:
        ValueError: For bad input, a site with no gradient, or a model that minibatches would change.
        FloatingPointError: If no start reaches a finite ELBO.

    Warns:
        UserWarning: If the best start has not converged after `max_steps`.

    Example:
        ```python
        post = furbi.fit_svi(model, y, group, num_restarts=2)
        ```
    """
    num_restarts = require_count("fit_svi", "num_restarts", num_restarts)
    max_steps = require_count("fit_svi", "max_steps", max_steps)
    tolerance = require_positive("fit_svi", "tolerance", tolerance, scalar=True).item()
    batch_size = None if batch_size is None else require_count("fit_svi", "batch_size", batch_size)
    num_samples = None if num_samples is None else require_count("fit_svi", "num_samples", num_samples)
    rng = np.random.default_rng(require_count("fit_svi", "seed", seed, least=0))
    # Adam's usual memory of 1,000 steps would keep the huge gradients of the start, and crawl.
    optimizer = optax.adam(0.05, b2=0.95) if optimizer is None else optimizer
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"fit_svi: `optimizer` must be an optax one, such as optax.adam(0.05); got {optimizer!r}.")

    info = inspect_model(model, args, kwargs)
    chosen = info.site(site).first
    density = Density(info)
    data = jax.device_put(info.data)
    point, log_weights = jax.jit(density.centre)(data)
    log_weights = jax.device_get(log_weights)
    num_rows = len(chosen.group)
    batches = None
    if batch_size is not None and batch_size < num_rows:
        batches = Batches(density, chosen.name, num_rows, batch_size)
        batches.require_faithful(data, point)
    ascent = Ascent(density, Layout(point, density.own), batches, optimizer, num_rows)

    climbs: list[tuple[Summit, Links]] = []
    options = possible_links(chosen, log_weights[chosen.name])
    later = itertools.cycle(CLUSTER_FACTORS)
    with tqdm(total=num_restarts, unit=" starts", disable=not progress_bar) as bar:
        for index in range(num_restarts):
            # Each way of linking the groups gets one start, and the best so far gets the others.
            factor, links = (1.0, options[index]) if index < len(options) else (next(later), _best(climbs)[1])
            labels = {
                name: starting_labels(rng, each.first, log_weights[name], factor, links)
                for name, each in info.centre.sites.items()
            }
            least_gain = tolerance * np.sqrt(num_rows)
            summit = ascent.climb(rng, data, point, jax.device_put(labels), max_steps, least_gain, bar.set_postfix_str)
            climbs.append((summit, links))
            bar.update()

    summit = _best(climbs)[0]
    if not np.isfinite(summit.elbo):
        raise FloatingPointError(
            "fit_svi: no start reached a finite ELBO. Look for a row that no atom can explain, a parameter outside its "
            "domain, or a learning rate that is too high; standardised data often help."
        )
    if not summit.converged:
        inputs.warn(
            f"fit_svi: the best start had not converged after {max_steps:,} steps, so the fit may be poor. Raise "
            "`max_steps` or the learning rate, or standardise the data."
        )
    num_samples = num_samples or int(np.clip(LABEL_BUDGET // num_rows, 100, 1000))
    draws = ascent.draw(summit, data, rng.standard_normal((num_samples, len(summit.guide.loc))))
    samples = {name: np.asarray(value)[None] for name, value in draws.items()}
    if info.centre.params():
        info = inspect_model(model, args, kwargs, density.params({PARAMS: summit.guide.params}))
    return Posterior(assembly.from_samples(info, chosen.name, SVI, samples))


def _best(climbs: list[tuple[Summit, Links]]) -> tuple[Summit, Links]:
    return max(climbs, key=lambda climb: climb[0].elbo)
