"""One call from a model to its posterior."""

import os
from collections.abc import Callable, Sequence
from inspect import signature
from typing import Any, Literal

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel

from furbi_numpyro.infer.checkpoints import Checkpoint
from furbi_numpyro.infer.jobs import Job, chain_keys, choose_kernel, make_schedule
from furbi_numpyro.infer.kernels import GibbsKernel, MarginalGibbs
from furbi_numpyro.infer.plan import inspect
from furbi_numpyro.internals.numpyro_stack import HANDLER_LOCK
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.posterior import collect
from furbi_numpyro.posterior.posterior import Posterior

Model = Callable[..., Any]
Sampler = Callable[[Model], MCMCKernel]

# On a CPU, `fit_many` advances this many chains together; more would leave the cache.
CPU_LANES = 16
_BELONGS = {"rng_key": "Give an integer `seed`."} | {
    name: f"Give it to the kernel: sampler=functools.partial(furbi.BlockedGibbs, {name}=...)."
    for name in ("truncation", "inner_kernel", "init_clusters")
}


def fit(
    model: Model,
    *args: Any,
    sampler: Sampler | None = None,
    num_warmup: int = 1000,
    num_samples: int = 2000,
    num_chains: int = 2,
    thinning: int = 1,
    seed: int = 0,
    progress_bar: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    site: str | None = None,
    chain_method: Literal["threads", "sequential", "vectorized"] | None = None,
    devices: Sequence[jax.Device] | None = None,
    **kwargs: Any,
) -> Posterior:
    """Samples the posterior of a model that calls `furbi.sample`.

    New NumPy or JAX arrays of the same shapes do not compile again. If the run presses against a default truncation,
    it starts over with a larger one.

    Args:
        model: A NumPyro model.
        *args: Its arguments.
        sampler: From a model to a kernel, such as `MarginalGibbs` or `partial(BlockedGibbs, truncation=64)`. None
            picks a Gibbs kernel that takes the model's weights.
        num_warmup: The sweeps to discard.
        num_samples: The sweeps after those, of which every `thinning`th is kept.
        num_chains: Independent chains.
        thinning: See `num_samples`.
        seed: The same seed gives the same draws on the same machine.
        progress_bar: Whether to show one.
        checkpoint: A file in which to save the run as it goes. The same call resumes from it, and gives the draws of an
            unbroken run.
        site: The FuRBI site to report, where the model has several.
        chain_method: By default a CPU gives each chain a core, and an accelerator vectorises them.
        devices: Shards the rows over these, such as `jax.devices()`. Every host makes the same call.
        **kwargs: The model's keyword arguments.

    Raises:
        ValueError: For bad input, before the sampler is compiled.
        FloatingPointError: If a chain reaches a state that is not finite.
    """
    schedule, num_chains = (
        make_schedule(num_warmup, num_samples, thinning),
        require_count("fit", "num_chains", num_chains),
    )
    if chain_method not in (None, "threads", "sequential", "vectorized"):
        raise ValueError(f'fit: `chain_method` must be "threads", "sequential" or "vectorized", got {chain_method!r}.')
    keys, kernel = chain_keys(seed, num_chains), None if sampler is None else _make_kernel(sampler, model)
    _require_own_keywords(model, kwargs)
    found = inspect(getattr(kernel, "model", model), args, kwargs)
    chosen, kernel = collect.choose_site(found, site), kernel or choose_kernel(found, devices is not None)(model)
    if not isinstance(kernel, GibbsKernel):
        if checkpoint is not None or devices is not None:
            raise ValueError("fit: `checkpoint` and `devices` need one of the Gibbs kernels.")
        method = "vectorized" if chain_method == "vectorized" else "sequential"
        options = {"num_chains": num_chains, "thinning": thinning, "chain_method": method, "progress_bar": progress_bar}
        if found.call.params and sampler is not None:
            # Left to itself, each chain would draw other values for them.
            kernel = sampler(numpyro.handlers.substitute(model, found.call.params))
        mcmc = MCMC(kernel, num_warmup=num_warmup, num_samples=num_samples, **options)
        with HANDLER_LOCK:
            mcmc.run(jax.random.key(seed), *args, **kwargs)
        return Posterior(collect.from_mcmc(mcmc, args, kwargs, site))
    if devices is not None and (checkpoint is not None or isinstance(kernel, MarginalGibbs)):
        raise ValueError("fit: `devices` takes no `checkpoint`, and no MarginalGibbs, which visits the rows in turn.")

    vectorized = chain_method == "vectorized" or (chain_method is None and not _on_cpu())
    lanes = num_chains if vectorized and num_chains > 1 and devices is None else None
    job = Job(kernel, [found], chosen.name, schedule, keys[None], lanes, chain_method != "sequential", devices)
    saved = None if checkpoint is None else Checkpoint(checkpoint, found, job.settings() | {"seed": int(seed)})
    return Posterior(job.run(progress_bar, saved)[0])


def fit_many(
    model: Model,
    datasets: Sequence[tuple],
    *,
    sampler: Sampler | None = None,
    num_warmup: int = 1000,
    num_samples: int = 2000,
    num_chains: int = 1,
    thinning: int = 1,
    seed: int = 0,
    progress_bar: bool = True,
    site: str | None = None,
) -> list[Posterior]:
    """Fits one model to many data sets of the same shapes, compiled once and vectorised.

    Args:
        model: A NumPyro model.
        datasets: For each fit, the tuple of the model's arguments. They may differ only in the values of arrays.
        sampler: From a model to one of the Gibbs kernels. This and the other arguments are those of `fit`.
        num_warmup: See `fit`.
        num_samples: See `fit`.
        num_chains: For each data set.
        thinning: See `fit`.
        seed: See `fit`.
        progress_bar: See `fit`.
        site: See `fit`.
    """
    schedule = make_schedule(num_warmup, num_samples, thinning)
    num_chains = require_count("fit_many", "num_chains", num_chains)
    if not len(datasets) or not all(isinstance(args, tuple) for args in datasets):
        raise ValueError("fit_many: `datasets` must be a list with one tuple of the model's arguments for each fit.")
    kernel = None if sampler is None else _make_kernel(sampler, model)
    found = [inspect(getattr(kernel, "model", model), datasets[0], {})]
    for index, args in enumerate(datasets[1:], 1):
        try:
            found.append(found[0].with_arguments(args))
        except ValueError as error:
            raise ValueError(f"fit_many: data set {index}: {error}") from error
    kernel = kernel or choose_kernel(found[0], False)(model)
    if not isinstance(kernel, GibbsKernel):
        raise ValueError("fit_many: `sampler` must give one of the Gibbs kernels.")
    total = len(found) * num_chains
    lanes = min(total, CPU_LANES) if _on_cpu() else total
    keys = chain_keys(seed, total).reshape(len(found), num_chains, -1)
    job = Job(kernel, found, collect.choose_site(found[0], site).name, schedule, keys, lanes, True, None)
    return [Posterior(draws) for draws in job.run(progress_bar, None)]


def _make_kernel(sampler: Sampler, model: Model) -> MCMCKernel:
    kernel = sampler(model) if callable(sampler) else None
    if not isinstance(kernel, MCMCKernel):
        raise ValueError(f"`sampler` must map a model to a kernel, as the class BlockedGibbs does; got {sampler!r}.")
    return kernel


def _require_own_keywords(model: Model, kwargs: dict[str, Any]) -> None:
    """Any keyword that `fit` does not know goes to the model, whose complaint would not say where it belongs."""
    for name in kwargs.keys() & _BELONGS.keys():
        try:
            signature(model).bind_partial(**{name: None})
        except TypeError:
            raise TypeError(f"Neither `fit` nor the model takes `{name}`. {_BELONGS[name]}") from None


def _on_cpu() -> bool:
    return jax.device_put(np.zeros(())).device.platform == "cpu"
