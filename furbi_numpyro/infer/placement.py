"""Whether a fit repays an accelerator.

The rule compares two estimates of the whole wait. Its constants are from `python -m benchmarks.gpu` on an H100 beside
16 cores, rounded so that a doubtful fit stays on the CPU. The rule reads no clock, so one call on one machine always
gets one device.
"""

import math
import os

import jax
import numpy as np

from furbi_numpyro.infer.model.info import ModelInfo
from furbi_numpyro.infer.model.structure import covariance_width_of
from furbi_numpyro.internals.devices import spare_accelerator
from furbi_numpyro.plates import AnySite, count_rows_of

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
