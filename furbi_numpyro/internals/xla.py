"""Hints to XLA. None changes a distribution, and each can go once `benchmarks.internals` shows no gain from it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Shaped

# A sweep is hundreds of small kernels, which the older emitter compiles sooner, and which fill the widest registers.
CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}
FEW_ROWS_OPTIONS: dict[str, Any] = {
    # With few rows, handing those kernels from thread to thread costs more than it gains.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_multi_thread_eigen": False,
    # With few rows, splitting a kernel over threads, or a short sum into a tree, costs more than it saves.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    # A higher level unrolls the loops over a few dozen atoms before it would have vectorised them.
    "xla_backend_optimization_level": 1,
    # A native kernel cannot call this library.
    "xla_cpu_experimental_ynn_fusion_type": "",
}

ACCELERATOR_OPTIONS: dict[str, Any] = {
    # This emitter fails on a model's `x @ beta` under two levels of `vmap`. The products then go to cuBLAS.
    "xla_gpu_enable_triton_gemm": False,
}

# The search for loop invariants takes a tenth of the compiling. The other two make XLA simplify twice as many times.
TIDYING_PASSES = "while-loop-invariant-code-motion", "simplify-while-loops", "reshape-mover"
# A program that runs once, on few rows, is not worth optimising.
RUN_ONCE_OPTIONS = {"xla_backend_optimization_level": 0}


# What rests on more than JAX and XLA promise is used only with the versions on which it has been tried.
TRIED_VERSIONS = ((0, 10), (0, 11), (0, 12))


def is_tried_version() -> bool:
    return jax.__version_info__[:2] in TRIED_VERSIONS


def compiler_options(threaded: bool) -> dict[str, Any]:
    """Returns those of the present device's options that this XLA knows. A GPU would obey some of the CPU's too."""
    wanted = CPU_OPTIONS if threaded else CPU_OPTIONS | FEW_ROWS_OPTIONS
    if not on_cpu():
        wanted = ACCELERATOR_OPTIONS
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def for_one_run(options: dict[str, Any]) -> dict[str, Any]:
    """Spares a CPU the optimising of a program that runs once, on few rows."""
    return options | RUN_ONCE_OPTIONS if on_cpu() else options


def without_tidying(options: dict[str, Any]) -> dict[str, Any]:
    """Spares the passes that pay only in a user's own likelihood."""
    name = "xla_disable_hlo_passes"
    return options | {name: ",".join([options[name], *TIDYING_PASSES])} if name in options else options


def with_newer_emitter(options: dict[str, Any]) -> dict[str, Any]:
    """Sums by bin twice as fast, but takes a third longer to compile, and can be slower under full covariances."""
    return {name: value for name, value in options.items() if name != "xla_cpu_use_fusion_emitters"}


def materialize(x: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """Returns `x` itself, computed once.

    XLA copies a chain of cheap operations into each of its consumers, however long it is, and drops optimisation
    barriers before it does so. It never copies a division, so this divides by a one that it cannot see through.

    An accelerator recomputes an array sooner than it launches a kernel for it, so this does nothing there.
    """
    if not on_cpu():
        return x
    if jnp.issubdtype(x.dtype, jnp.integer):
        return jax.lax.div(x, jnp.where(x == 0, 2, 1).astype(x.dtype))
    return x / jnp.where(jnp.isnan(x), x, 1.0)


def rounded_once(x: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """Returns `x`, with the same bits for all its consumers. Two kernels that each computed it might round it apart."""
    return materialize(x) if on_cpu() else jax.lax.optimization_barrier(x)


def bit_generator() -> str:
    """Names the quickest generator that will do: JAX 0.10 cannot partition Philox over devices."""
    return "philox4x32" if jax.sharding.get_abstract_mesh().empty else "threefry2x32"


def on_cpu() -> bool:
    """Tells whether new arrays, and so the programs that take them, go to a CPU."""
    device = jax.config.values["jax_default_device"]
    return (jax.default_backend() if device is None else getattr(device, "platform", device)) == "cpu"


def num_shards() -> int:
    """Counts the devices that share the rows. Under `pmap` the mesh's devices hold chains, each with all the rows."""
    mesh = jax.sharding.get_abstract_mesh()
    return 1 if mesh.manual_axes else max(mesh.size, 1)
