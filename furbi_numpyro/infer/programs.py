"""A chain compiled into two programs, one to start it and one to advance it, and kept for later fits."""

import contextlib
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array
from numpyro.infer.mcmc import MCMCKernel

from furbi_numpyro.infer.chain import Chain, ChainState, Data
from furbi_numpyro.infer.kernels import compact
from furbi_numpyro.infer.state import Clock
from furbi_numpyro.internals.jaxprs import bytes_of
from furbi_numpyro.internals.numpyro_stack import with_handler_lock
from furbi_numpyro.internals.xla import compiler_options
from furbi_numpyro.posterior.collect import Output

# One call returns at most this many draws, or bytes of them.
MOST_DRAWS, MOST_BYTES = 2000, 2**23
# A sweep is hundreds of kernels, which the older emitter compiles in half the time.
CPU_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}
# Below this many rows, handing those kernels from thread to thread costs more than it gains.
FEWEST_THREADED_ROWS = 20_000
ONE_THREAD_OPTIONS = {"xla_cpu_enable_concurrency_optimized_scheduler": False, "xla_cpu_multi_thread_eigen": False}


@dataclass(frozen=True)
class Layout:
    """What to keep of a run, and where to run it.

    Attributes:
        lanes: How many chains one call advances together under `vmap`; None for a single one.
        data_by_lane: Whether each of those has data of its own.
        devices: Over which the rows are sharded.
    """

    site: str
    keep_labels: bool
    lanes: int | None = None
    data_by_lane: bool = False
    devices: tuple[jax.Device, ...] | None = None


class Programs(NamedTuple):
    """`advance(state, data, (iteration, num_warmup, count, thinning))` fills `count` of `capacity` draws."""

    init: Callable[[Array, Data], ChainState]
    advance: Callable[[ChainState, Data, np.ndarray], tuple[ChainState, Output]]
    capacity: int


_compiled: deque[tuple[Any, Programs]] = deque(maxlen=16)


@with_handler_lock
def programs_for(chain: Chain, layout: Layout, num_warmup: int, key: Array, data: Data) -> Programs:
    """Compiled ahead of time, so that a kept program can never be traced again from arguments that have changed."""
    # NUTS builds its schedule of adaptation into the program.
    sampler = chain.sweep, chain.init_clusters, None if chain.inner is None else (_settings(chain.inner), num_warmup)
    signature = [(np.shape(x), jnp.result_type(x)) for x in (key, *data)], jnp.result_type(float)
    identity = chain.plan, sampler, layout, signature, dict(jax.config.values)
    for known, programs in _compiled:
        if known == identity:
            return programs
    with contextlib.nullcontext() if layout.devices is None else jax.set_mesh(_mesh(layout.devices)):
        programs = _compile(chain, layout, num_warmup, key, data)
    _compiled.appendleft((identity, programs))
    return programs


def place(tree: Any, layout: Layout, num_rows: int) -> Any:
    """On the layout's devices. In a run over several hosts each one takes its own shards from the whole arrays."""
    if layout.devices is None:
        return jax.device_put(tree)

    def put(array: Any, sharding: NamedSharding) -> Array:
        array = np.asarray(array, jnp.result_type(array))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(put, tree, _shardings(tree, layout.devices, num_rows))


def _compile(chain: Chain, layout: Layout, num_warmup: int, key: Array, data: Data) -> Programs:
    plan = next(site for site in chain.plan.sites if site.name == layout.site)

    def init(key: Array, data: Data) -> ChainState:
        return chain.init(jax.random.wrap_key_data(key, impl="threefry2x32"), data, num_warmup)

    def record(state: ChainState, data: Data) -> Output:
        measure = state.measures[plan.name]
        effects = {name: each.values for name, each in state.measures.items() if each.values is not None}
        run = chain.call.run(data, lambda site: effects[site.name], state.values)
        labels = compact(state.sites[plan.name].labels, plan.num_atoms) if layout.keep_labels else None
        error = jnp.stack([each.truncation_error for each in state.measures.values()]).max()
        measure = measure._replace(truncation_error=error)
        return Output(
            state.values | run.deterministic() | effects, *measure[:2], labels, *measure[2:5], state.diverging
        )

    def advance(state: ChainState, data: Data, schedule: Array) -> tuple[ChainState, Output]:
        iteration, num_warmup, count, thinning = schedule

        def draw(index: Array, carry: tuple[ChainState, Output]) -> tuple[ChainState, Output]:
            first = iteration + index * thinning
            state = lax.fori_loop(
                first, first + thinning, lambda i, s: chain.step(s, data, Clock(i, num_warmup)), carry[0]
            )
            return state, jax.tree.map(lambda kept, new: kept.at[index].set(new), carry[1], record(state, data))

        like = jax.eval_shape(record, state, data)
        size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(like)) * (layout.lanes or 1)
        capacity = max(min(MOST_DRAWS, MOST_BYTES // size), 1)
        empty = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), like)
        return lax.fori_loop(0, count, draw, (state, empty))

    functions: list[Any] = [init, advance]
    if layout.lanes is not None:
        data_axis = 0 if layout.data_by_lane else None
        functions = [jax.vmap(init, (0, data_axis)), jax.vmap(advance, (0, data_axis, None))]
    started = jax.jit(functions[0]).trace(key, data)
    options: dict[str, Any] = {}
    state = started.out_info
    if layout.devices is not None:
        sharding = _shardings(state, layout.devices, plan.num_rows)
        state = jax.tree.map(lambda x, s: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=s), state, sharding)
        started = jax.jit(functions[0], out_shardings=sharding).trace(key, data)
        options = {"out_shardings": (sharding, NamedSharding(_mesh(layout.devices), PartitionSpec()))}
    tuning = compiler_options(threaded=plan.num_rows >= FEWEST_THREADED_ROWS)
    with ThreadPoolExecutor(1) as pool:
        # XLA compiles the first program while Python traces the second.
        first = pool.submit(started.lower().compile, tuning)
        second = jax.jit(functions[1], **options).lower(state, data, np.zeros(4, np.int32)).compile(tuning)
        return Programs(first.result(), second, second.out_info[1].diverging.shape[-1])


def _settings(kernel: MCMCKernel) -> Any:
    """A kernel by its class and its attributes, since the function that made it may read values that change."""
    leaves, structure = jax.tree.flatten({name: value for name, value in vars(kernel).items() if name != "_model"})
    return type(kernel), structure, [bytes_of(x) if isinstance(x, np.ndarray | jax.Array) else x for x in leaves]


def _mesh(devices: Sequence[jax.Device]) -> Mesh:
    return Mesh(np.array(devices), ("rows",), axis_types=(AxisType.Auto,))


def _shardings(tree: Any, devices: Sequence[jax.Device], num_rows: int) -> Any:
    """Arrays with an entry for each row are divided, if the rows divide evenly; all else is on every device."""

    def sharding(array: Any) -> NamedSharding:
        by_row = array.shape[:1] == (num_rows,) and num_rows % len(devices) == 0
        return NamedSharding(_mesh(devices), PartitionSpec("rows") if by_row else PartitionSpec())

    return jax.tree.map(sharding, tree)
