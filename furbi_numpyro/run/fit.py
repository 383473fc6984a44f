"""One call from a model to its posterior."""

import os
from collections.abc import Callable, Sequence
from inspect import signature
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import numpyro
from jaxtyping import UInt32
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel

from furbi_numpyro import inputs
from furbi_numpyro.gibbs.step import step_updates
from furbi_numpyro.gibbs.step_state import StepUpdate
from furbi_numpyro.internals.devices import cpu_first, describe, present_device, running_on
from furbi_numpyro.internals.numpyro_stack import HANDLER_LOCK
from furbi_numpyro.internals.xla import on_cpu
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.posterior import sources
from furbi_numpyro.posterior.assembly import AS_IT_IS, View, with_run_facts
from furbi_numpyro.posterior.diagnostics.verdicts import with_warnings
from furbi_numpyro.posterior.draws import AnyDraws
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.run import loop
from furbi_numpyro.run.chains import Plan
from furbi_numpyro.run.checkpoints import Checkpoint
from furbi_numpyro.run.kernels import KERNELS, GibbsKernel, MarginalGibbs
from furbi_numpyro.run.length import Goal, Schedule, goal_of
from furbi_numpyro.run.placement import kernel_and_device
from furbi_numpyro.sites.model.call import OWN_MOVE
from furbi_numpyro.sites.model.info import ModelInfo, inspect_model

Model = Callable[..., Any]
MakeKernel = Callable[[Model], MCMCKernel]

# On a CPU, `fit_many` advances this many chains together; more would leave the cache.
CPU_LANES = 16
_BELONGS = {"rng_key": "Give an integer `seed`."} | {
    name: f"Give it to the kernel: sampler=functools.partial(furbi.BlockedGibbs, {name}=...)."
    for name in ("truncation", "inner_kernel", "init_clusters")
}


class FitOptions(NamedTuple):
    """The options of `fit`, which explains them."""

    sampler: MakeKernel | None
    num_warmup: int | None
    num_samples: int | Literal["auto", "predictive"] | Goal
    num_chains: int
    thinning: int
    seed: int
    progress_bar: bool
    checkpoint: str | os.PathLike[str] | None
    site: str | None
    chain_method: Literal["threads", "sequential", "vectorized"] | None
    devices: Sequence[jax.Device] | None


class Settings(NamedTuple):
    """What a built-in model passes down beside the options. The defaults suit a model of the user's own.

    Attributes:
        view: The terms in which the draws are judged and handed back.
        own_moves: The updates of the sites that the model marks with `OWN_MOVE`.
        target_accept_prob: That of NUTS within a Gibbs kernel.
        check_data: Whether to check the rows and the indices, which a built-in model has made itself.
        on_disk: Whether to keep the compiled programs on disk, which suits a model that runs no code of the user's.
    """

    view: View = AS_IT_IS
    own_moves: tuple[StepUpdate, ...] = ()
    target_accept_prob: float = 0.8
    check_data: bool = True
    on_disk: bool = False


@cpu_first
def fit(
    model: Model,
    *args: Any,
    sampler: MakeKernel | None = None,
    num_warmup: int | None = None,
    num_samples: int | Literal["auto", "predictive"] = 2000,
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

    New NumPy or JAX arrays of the same shapes do not compile again. If a default truncation proves too small,
    the chains carry on with a larger one.

    Where JAX has an accelerator, only a fit that is large enough to gain from it runs there, and `summary()` says where
    it ran. To choose for yourself, call it within `jax.default_device(...)`.

    Args:
        model: A NumPyro model.
        *args: Its arguments.
        sampler: From a model to a kernel, such as `MarginalGibbs` or `partial(BlockedGibbs, truncation=64)`. None
            picks a Gibbs kernel that takes the model's weights.
        num_warmup: The sweeps to discard: by default 1,000, and from 150 to 500 under "predictive".
        num_samples: The sweeps after those, of which every `thinning`th is kept. "auto" keeps 2,000 draws, and doubles
            the sweeps and the thinning until the model's sites and the partition have converged, or a budget of some
            minutes' work is spent. "predictive" starts shorter, and waits not for the partition but for the groups'
            means, spreads and quartiles, the columns' correlations and the imputed values.
        num_chains: Independent chains.
        thinning: See `num_samples`.
        seed: The same seed gives the same draws on the same machine.
        progress_bar: Whether to show one.
        checkpoint: A file in which to save the run as it goes. The same call resumes from it, and on the same machine
            gives the draws of an unbroken run.
        site: The FuRBI site to report, where the model has several. `Posterior.select` then reaches the others.
        chain_method: By default a CPU gives each chain a core, and an accelerator vectorises them.
        devices: Shards the rows over these, such as `jax.devices()`. Every host makes the same call.
        **kwargs: The model's keyword arguments.

    Returns:
        The draws, and all that can be asked of them.

    Raises:
        ValueError: For bad input, before the sampler is compiled.
        FloatingPointError: If a chain reaches a state that is not finite.
        KeyboardInterrupt: On Ctrl-C. If a Gibbs kernel has made some draws, the exception has them as `posterior`.

    Warns:
        UserWarning: If the chains have not converged or have diverged, or their truncation was too small.

    Example:
        ```python
        post = furbi.fit(model, y, group, num_warmup=500, num_samples=1000)
        ```
    """
    options = FitOptions(
        sampler=sampler,
        num_warmup=num_warmup,
        num_samples=num_samples,
        num_chains=num_chains,
        thinning=thinning,
        seed=seed,
        progress_bar=progress_bar,
        checkpoint=checkpoint,
        site=site,
        chain_method=chain_method,
        devices=devices,
    )
    return fit_with(model, args, kwargs, options, Settings())


def fit_with(model: Model, args: tuple, kwargs: dict[str, Any], options: FitOptions, settings: Settings) -> Posterior:
    """Does the work of `fit`: it reads the model, chooses a kernel and a device, and runs the chains."""
    if (goal := goal_of(options.num_samples)) is None:
        schedule = Schedule.read(options.num_warmup, options.num_samples, options.thinning)
    else:
        schedule = goal.usual_start(options.num_warmup, options.thinning)
    num_chains = require_count("fit", "num_chains", options.num_chains)
    if (method := options.chain_method) not in (None, "threads", "sequential", "vectorized"):
        raise ValueError(f'fit: `chain_method` must be "threads", "sequential" or "vectorized", got {method!r}.')
    keys = _chain_keys(options.seed, num_chains)
    kernel = None if options.sampler is None else _make_kernel(options.sampler, model)
    _require_own_keywords(model, kwargs)
    info = inspect_model(getattr(kernel, "model", model), args, kwargs, check_data=settings.check_data)
    site = info.site(options.site).name
    checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint, info, settings.view)

    # What the caller leaves open stays as it was when the saved run began.
    begun = checkpoint.settings if checkpoint else {}
    if begun and goal is not None:
        num_warmup = begun["num_warmup"] if options.num_warmup is None else options.num_warmup
        schedule = Schedule.read(num_warmup, begun["num_samples"], begun["thinning"])
        goal = goal_of(begun["goal"])
    if begun and kernel is None:
        kernel = next((each(model) for each in KERNELS if each.__name__ == begun["sampler"]), None)

    kernel, device = kernel_and_device(kernel, info, num_chains, schedule, options.devices)
    with running_on(device):
        if not isinstance(kernel, GibbsKernel):
            checked = options._replace(num_warmup=schedule.num_warmup, num_chains=num_chains, site=site)
            return Posterior(with_warnings(_by_mcmc(kernel, info, args, kwargs, checked, settings.view)))
        kernel.require_able(info)
        devices = _shards(options, kernel, info)
        step = step_updates(*settings.own_moves)
        sampler = kernel.sampler._replace(step=step, target_accept_prob=settings.target_accept_prob)
        vectorized = method == "vectorized" or (method is None and begun.get("vectorized", not on_cpu()))
        lanes = num_chains if vectorized and num_chains > 1 and devices is None else None
        if goal is not None and not begun:
            schedule = goal.start(options.num_warmup, options.thinning, info, sampler.structure([info]))
        plan = Plan(sampler, [info], site, schedule, keys[None], lanes, method != "sequential", devices, goal)
        if checkpoint:
            checkpoint.begin(plan.settings() | {"seed": int(options.seed)})
        # A subclass of a kernel may have moves of the user's own.
        plan = plan._replace(view=settings.view, on_disk=settings.on_disk and type(kernel) in KERNELS)
        (draws,) = loop.run(plan, options.progress_bar, checkpoint)
    if isinstance(options.num_samples, str) and options.num_samples != draws.overall.run.waited_for:
        # The saved run was to end otherwise, and the user now asks for more.
        draws = sources.extended(draws, options.num_samples, options.progress_bar)
    return Posterior(with_warnings(draws))


@cpu_first
def fit_many(
    model: Model,
    datasets: Sequence[tuple],
    *,
    sampler: MakeKernel | None = None,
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
        sampler: From a model to one of the Gibbs kernels; None picks one.
        num_warmup: The sweeps to discard.
        num_samples: The sweeps after those.
        num_chains: The chains for each data set.
        thinning: The sweeps for each draw that is kept.
        seed: The same seed gives the same draws on the same machine.
        progress_bar: Whether to show one.
        site: The FuRBI site to report, where the model has several.

    Returns:
        One posterior for each data set.

    Example:
        ```python
        as_given, mirrored = furbi.fit_many(model, [(y, group), (-y, group)], num_samples=500)
        ```
    """
    schedule = Schedule.read(num_warmup, num_samples, thinning)
    num_chains = require_count("fit_many", "num_chains", num_chains)
    if not len(datasets) or not all(isinstance(args, tuple) for args in datasets):
        raise ValueError("fit_many: `datasets` must be a list with one tuple of the model's arguments for each fit.")
    kernel = None if sampler is None else _make_kernel(sampler, model)
    info = [inspect_model(getattr(kernel, "model", model), datasets[0], {})]
    for index, args in enumerate(datasets[1:], 1):
        try:
            info.append(info[0].with_arguments(args))
        except ValueError as error:
            raise ValueError(f"fit_many: data set {index}: {error}") from error
    kernel, device = kernel_and_device(kernel, info[0], len(info) * num_chains, schedule)
    if not isinstance(kernel, GibbsKernel):
        raise ValueError("fit_many: `sampler` must give one of the Gibbs kernels.")
    kernel.require_able(info[0])
    keys = _chain_keys(seed, len(info) * num_chains).reshape(len(info), num_chains, -1)
    apart = [index for index, each in enumerate(info) if each.needs_64_bits]
    if apart and len(info) > 1:
        inputs.warn(
            f"fit_many: for {len(apart)} of the data sets the model's NumPy arithmetic needs 64 bits, so each of those "
            "is compiled anew. Do that arithmetic before the call, or call numpyro.enable_x64()."
        )
    together = [index for index, each in enumerate(info) if not each.needs_64_bits]
    draws: dict[int, AnyDraws] = {}
    with running_on(device):
        for batch in filter(None, [together, *([index] for index in apart)]):
            lanes = min(len(batch) * num_chains, CPU_LANES) if on_cpu() else len(batch) * num_chains
            plan = Plan(
                kernel.sampler, [info[index] for index in batch], info[0].site(site).name, schedule, keys[batch], lanes
            )
            draws |= dict(zip(batch, loop.run(plan, progress_bar), strict=True))
    return [Posterior(draws[index]) for index in range(len(info))]


def _shards(options: FitOptions, kernel: GibbsKernel, info: ModelInfo) -> tuple[jax.Device, ...] | None:
    """Returns the devices over which the rows are to be sharded, and refuses a run that cannot be."""
    if options.devices is None:
        return None
    if options.checkpoint is not None or isinstance(kernel, MarginalGibbs):
        raise ValueError("fit: `devices` takes no `checkpoint`, and no MarginalGibbs, which visits the rows in turn.")
    if any(each.plate_shape for each in info.centre.sites.values()):
        raise ValueError("fit: `devices` shards the rows of one measure, and takes no plate of measures.")
    return tuple(options.devices)


def _by_mcmc(
    kernel: MCMCKernel, info: ModelInfo, args: tuple, kwargs: dict[str, Any], options: FitOptions, view: View
) -> AnyDraws:
    """Runs a kernel of NumPyro's own, such as NUTS."""
    if options.checkpoint is not None or options.devices is not None or goal_of(options.num_samples) is not None:
        raise ValueError(
            'fit: `checkpoint`, `devices`, num_samples="auto" and "predictive" need one of the Gibbs kernels.'
        )
    latent = (info.centre.trace[name] for name in info.centre.values)
    if any(OWN_MOVE in each["infer"] and each["fn"].support.is_discrete for each in latent):
        raise ValueError("fit: holes in a column whose levels have effects need one of the Gibbs kernels as `sampler`.")
    if info.call.params and options.sampler is not None:
        # Left to itself, each chain would draw other values for the params.
        model = numpyro.handlers.substitute(info.call.model, info.call.params)
        kernel = options.sampler(model)
        info = inspect_model(model, args, kwargs, {})
    mcmc = MCMC(
        kernel,
        num_warmup=options.num_warmup,
        num_samples=options.num_samples,
        num_chains=options.num_chains,
        thinning=options.thinning,
        chain_method="vectorized" if options.chain_method == "vectorized" else "sequential",
        progress_bar=options.progress_bar,
    )
    with HANDLER_LOCK:
        mcmc.run(jax.random.key(options.seed), *args, **kwargs)
    draws = sources.read_mcmc(mcmc, info, info.site(options.site).name, view)
    return with_run_facts(draws, device=describe(present_device()))


def _chain_keys(seed: int, count: int) -> UInt32[np.ndarray, "count 2"]:
    """Makes the data of independent keys. A chain's key does not depend on how many others there are."""
    return np.random.SeedSequence(require_count("fit", "seed", seed, least=0)).generate_state(2 * count).reshape(-1, 2)


def _make_kernel(sampler: MakeKernel, model: Model) -> MCMCKernel:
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
