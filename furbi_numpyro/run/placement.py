"""Which kernel a fit gets by default, and whether it repays an accelerator.

The device is chosen by two estimates of the whole wait. Their constants are from `python -m benchmarks.gpu` on an H100
beside 16 cores, rounded so that a doubtful fit stays on the CPU. No clock is read, so one call on one machine always
gets one device.
"""

import math
import os
from collections.abc import Sequence

import jax
import numpy as np
from numpyro.infer.mcmc import MCMCKernel

from furbi_numpyro.gibbs.atom_updates import atom_model
from furbi_numpyro.internals.devices import running_on, spare_accelerator
from furbi_numpyro.internals.xla import on_cpu
from furbi_numpyro.run.kernels import BlockedGibbs, FergusonKlassGibbs, GibbsKernel, MarginalGibbs
from furbi_numpyro.run.length import Schedule
from furbi_numpyro.sites.model.info import ModelInfo
from furbi_numpyro.sites.model.structure import covariance_width_of
from furbi_numpyro.sites.plates import AnySite, count_rows_of
from furbi_numpyro.sites.site import Site

# A CPU's core takes so many seconds for a sweep of very few rows.
CPU_SWEEP_SECONDS = 1e-4
# Each entry of the rows adds so many where the columns are normal and independent within a cluster.
NORMAL_ENTRY_SECONDS = 1.2e-8
# Each adds so many under full covariances or any other likelihood, and where the rows depend on a random effect.
OTHER_ENTRY_SECONDS = 1e-7
# An accelerator takes at least so many seconds for a sweep, however many chains make it together.
ACCELERATOR_SWEEP_SECONDS = 1e-3
# It takes so many seconds longer than a CPU to compile a fit.
ACCELERATOR_COMPILE_SECONDS = 15.0

# Up to this many rows, a law that prefers the urn gets the marginal kernel, whose scan of the rows is then affordable.
MOST_MARGINAL_ROWS = 20_000

# In choosing a device, a step of NUTS or its like counts as so many sweeps.
GRADIENTS_PER_STEP = 50


def device_for(info: ModelInfo, num_chains: int, num_sweeps: int, *, visits_rows: bool) -> jax.Device | None:
    """Chooses the device of a fit; None stands for the present one.

    Args:
        info: The model on one of its data sets. An array that the user has put on a device takes the fit there.
        num_chains: The chains of all the data sets.
        num_sweeps: The sweeps of each chain.
        visits_rows: Whether the sampler takes the rows one at a time, which never repays an accelerator.
    """
    for array in (*info.data, *info.call.constants):
        if isinstance(array, jax.Array) and array.committed and len(array.devices()) == 1:
            return next(iter(array.devices()))
    if visits_rows or spare_accelerator() is None:
        return None
    sites = info.centre.sites.values()
    num_entries = max(math.prod(site.plate_shape) for site in sites)
    one_chain = num_entries * CPU_SWEEP_SECONDS + sum(_seconds_of_rows(site, info) for site in sites)
    on_cpu = one_chain * math.ceil(num_chains / num_cores())
    gain = num_sweeps * (on_cpu - ACCELERATOR_SWEEP_SECONDS)
    return spare_accelerator() if gain > ACCELERATOR_COMPILE_SECONDS else None


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _seconds_of_rows(site: AnySite, info: ModelInfo) -> float:
    """Estimates what one FuRBI site's rows add to a sweep on a CPU."""
    if site.obs is None:
        observed = (x["value"] for x in info.centre.trace.values() if x["type"] == "sample" and x["is_observed"])
        return OTHER_ENTRY_SECONDS * (count_rows_of(site) + sum(map(np.size, observed)))
    is_normal = site.likelihood is not None and site.likelihood.is_normal
    is_cheap = is_normal and covariance_width_of(site.first) == 1
    return (NORMAL_ENTRY_SECONDS if is_cheap else OTHER_ENTRY_SECONDS) * np.size(site.obs)


def default_kernel(info: ModelInfo, sharded: bool) -> type[GibbsKernel]:
    """Chooses the kernel that suits the weights of all the model's FuRBI sites, its number of rows and the device."""
    laws = [site.prior.weights for site in info.centre.sites.values()]
    few_rows = all(site.group.shape[-1] <= MOST_MARGINAL_ROWS for site in info.centre.sites.values())
    can_seat_rows = few_rows and not sharded and on_cpu()
    first = (
        (MarginalGibbs,)
        if can_seat_rows and any(_prefers_urn(site.first) for site in info.centre.sites.values())
        else ()
    )
    for kernel in (*first, BlockedGibbs, FergusonKlassGibbs, MarginalGibbs):
        if all(kernel.representation in law.representations for law in laws):
            return kernel
    raise ValueError("No one Gibbs kernel takes the weights of all the model's FuRBI sites. Try sampler=NUTS.")


def _prefers_urn(site: Site) -> bool:
    """Tells whether a site's weights or its atoms gain from being integrated out.

    A large atom that is drawn from few rows holds on to them, and one from the base suits none.
    """
    if site.prior.weights.prefers_urn:
        return True
    answers = []

    def ask() -> None:
        pair = atom_model(site).collapsed
        answers.append(pair is not None and pair.needs_splits)

    jax.eval_shape(ask)
    return answers[0]


def kernel_and_device(
    given: MCMCKernel | None,
    info: ModelInfo,
    num_chains: int,
    schedule: Schedule,
    devices: Sequence[jax.Device] | None = None,
) -> tuple[MCMCKernel, jax.Device | None]:
    """Chooses the device, where None is the present one, and unless one is `given` the kernel that suits it."""
    kernel = given or default_kernel(info, devices is not None)(info.call.model)
    if devices is not None:
        return kernel, next(each for each in devices if each.process_index == jax.process_index())
    num_sweeps = schedule.sweeps_for(schedule.num_draws)
    if not isinstance(kernel, GibbsKernel):
        # Such a kernel takes its chains in turn.
        num_sweeps *= num_chains * GRADIENTS_PER_STEP
        num_chains = 1
    device = device_for(info, num_chains, num_sweeps, visits_rows=isinstance(kernel, MarginalGibbs))
    if given is None and device is not None:
        with running_on(device):
            kernel = default_kernel(info, False)(info.call.model)
    return kernel, device
