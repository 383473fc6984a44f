"""Which device does a piece of work, and at what precision.

Once CUDA is installed JAX sends everything to the GPU, where small operations take longer to compile and to run. So the
package's entry points work on the CPU, and hand the accelerator only what repays it. A device that the user has chosen
gets all the work.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import ParamSpec, TypeVar

import jax

from furbi_numpyro.internals.xla import on_cpu

P = ParamSpec("P")
T = TypeVar("T")

_spare: ContextVar[jax.Device | None] = ContextVar("spare_accelerator", default=None)


def cpu_first(function: Callable[P, T]) -> Callable[P, T]:
    """Makes a function work on the CPU unless the user has chosen a device, and leaves it a `spare_accelerator`."""

    @functools.wraps(function)
    def on_the_cpu(*args: P.args, **kwargs: P.kwargs) -> T:
        if on_cpu() or (cpu := _cpu_unless_chosen()) is None:
            return function(*args, **kwargs)
        token = _spare.set(present_device())
        try:
            with jax.default_device(cpu):
                return function(*args, **kwargs)
        finally:
            _spare.reset(token)

    return on_the_cpu


def spare_accelerator() -> jax.Device | None:
    """Returns the accelerator that `cpu_first` has set aside, if any."""
    return _spare.get()


def present_device() -> jax.Device:
    """Returns the device to which new arrays go."""
    chosen = jax.config.values["jax_default_device"]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def describe(device: jax.Device) -> str:
    return "CPU" if device.platform == "cpu" else device.device_kind


@contextlib.contextmanager
def running_on(device: jax.Device | None) -> Iterator[None]:
    """Moves the work to a device, at full precision. None stays on the present one."""
    with contextlib.nullcontext() if device is None else jax.default_device(device), full_precision():
        yield


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Keeps an accelerator from rounding the factors of the matrix products in a user's model, unless they ask for it.

    Under `vmap` a product such as `x @ beta` is one of matrices, whose factors a GPU rounds to ten bits by default. A
    coefficient would then have fewer digits than many rows determine, and its posterior would be wrong.
    """
    is_settled = on_cpu() or jax.config.values["jax_default_matmul_precision"] is not None
    with contextlib.nullcontext() if is_settled else jax.default_matmul_precision("highest"):
        yield


def _cpu_unless_chosen() -> jax.Device | None:
    settings = jax.config.values
    if settings["jax_default_device"] is not None or settings.get("jax_platform_name"):
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        # The user has named the platforms, as by JAX_PLATFORMS=cuda or numpyro.set_platform, and left the CPU out.
        return None
