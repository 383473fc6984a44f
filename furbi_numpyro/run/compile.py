"""A chain compiled into two programs, one to start it and one to advance it, and kept for later fits."""

import contextlib
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled
from jaxtyping import Array
from numpyro.infer.mcmc import MCMCKernel

from furbi_numpyro.gibbs.initialization import Places
from furbi_numpyro.gibbs.log_joint import Data
from furbi_numpyro.gibbs.state import ChainState, Clock, Report
from furbi_numpyro.gibbs.step import Chain, Sampler
from furbi_numpyro.internals.devices import present_device
from furbi_numpyro.internals.disk_cache import load_or_compile
from furbi_numpyro.internals.jaxprs import bytes_of, without_collection
from furbi_numpyro.internals.native_kernels import in_native_kernels
from furbi_numpyro.internals.numpyro_stack import with_handler_lock
from furbi_numpyro.internals.xla import compiler_options, for_one_run, on_cpu, with_newer_emitter, without_tidying
from furbi_numpyro.posterior.assembly import Record

# One call returns at most this many draws, since it copies its whole buffer however few it made.
MOST_DRAWS = 2000
# That buffer also has at most this many bytes.
MOST_BYTES = 2**23
# Below this many rows, a sweep's kernels are too short to be worth handing from thread to thread.
FEWEST_THREADED_ROWS = 20_000
# From this many, the sums over the rows repay a longer compilation.
MANY_ROWS = 100_000


@dataclass(frozen=True)
class Layout:
    """What to keep of a run, and where to run it.

    Attributes:
        lanes: How many chains one call advances together under `vmap`; None for a single one.
        data_by_lane: Whether each of those has data of its own.
        devices: Those over which the rows are sharded.
        on_disk: Whether to keep the programs on disk, which suits only a model that runs no code of the user's.
    """

    site: str
    keep_labels: bool
    lanes: int | None = None
    data_by_lane: bool = False
    devices: tuple[jax.Device, ...] | None = None
    on_disk: bool = False


class Programs(NamedTuple):
    """A compiled chain.

    Attributes:
        advance: From a state, the data and `(iteration, num_warmup, scan_period, count, thinning)`, the state after
            `count` draws and a buffer that starts with their records.
        buffer: The shapes of that buffer.
    """

    init: Callable[[Array, Data, Places], ChainState]
    advance: Callable[[ChainState, Data, np.ndarray], tuple[ChainState, Record]]
    buffer: Record


# Enough for a notebook's models, while each program holds tens of megabytes.
_compiled: deque[tuple[Any, Programs]] = deque(maxlen=16)


@with_handler_lock
@without_collection()
def programs_for(chain: Chain, layout: Layout, num_warmup: int, key: Array, data: Data, places: Places) -> Programs:
    """Finds the programs, or compiles them ahead of time so that none is traced again from a changed model."""
    # NUTS builds its schedule of adaptation into the program.
    inner = chain.inner and (_settings(chain.inner.kernel), num_warmup, chain.sampler.inner_kernel is None)
    shapes = [(np.shape(x), jnp.result_type(x)) for x in (key, *data)]
    signature = shapes, dict(jax.config.values), jax.sharding.get_abstract_mesh(), on_cpu()
    identity = chain.structure, chain.sampler._replace(truncation=None, inner_kernel=None), inner, layout, signature
    for known, programs in _compiled:
        if known == identity:
            return programs
    compile_them = partial(_compile, chain, layout, num_warmup, key, data, places)
    with contextlib.nullcontext() if layout.devices is None else jax.set_mesh(_mesh(layout.devices)):
        if layout.on_disk and layout.devices is None and chain.sampler.inner_kernel is None:
            description = chain.structure, _by_names(chain.sampler), inner and num_warmup, layout, signature
            init, advance = load_or_compile(repr(description), key.device, compile_them)
        else:
            init, advance = compile_them()
    programs = Programs(init, advance, advance.out_info[1])
    _compiled.appendleft((identity, programs))
    return programs


def place(tree: Any, layout: Layout, num_rows: int) -> Any:
    """Puts arrays on the layout's devices. Among several hosts, each takes its own shards from the whole arrays."""
    if layout.devices is None:
        return jax.device_put(tree, present_device())

    def put(array: Any, sharding: NamedSharding) -> Array:
        array = np.asarray(array, jnp.result_type(array))
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(put, tree, _shardings(tree, layout.devices, num_rows))


def _compile(
    chain: Chain, layout: Layout, num_warmup: int, key: Array, data: Data, places: Places
) -> tuple[Compiled, Compiled]:
    num_rows = chain.structure.sites[layout.site].num_rows
    threaded = num_rows >= FEWEST_THREADED_ROWS

    def staged(function: Callable[..., Any]) -> Any:
        if threaded or layout.devices:
            return jax.jit(function)
        has_plate = any(site.num_entries is not None for site in chain.structure.sites.values())
        return jax.jit(in_native_kernels(function, under_vmap=layout.lanes is not None or has_plate))

    step = staged(chain.step)
    record = staged(partial(chain.record_of, layout.site, labelled=layout.keep_labels))

    def init(key: Array, data: Data, places: Places) -> ChainState:
        return chain.init(jax.random.wrap_key_data(key, impl="threefry2x32"), data, places, num_warmup)

    def advance(state: ChainState, data: Data, schedule: Array) -> tuple[ChainState, Record]:
        iteration, num_warmup, scan_period, count, thinning = schedule
        blank = jax.tree.map(jnp.zeros_like, step.eval_shape(state, data, Clock(iteration, num_warmup, scan_period))[1])

        def sweep(iteration: Array, carry: tuple[ChainState, Report]) -> tuple[ChainState, Report]:
            state, report = step(carry[0], data, Clock(iteration, num_warmup, scan_period))
            return state, report._replace(moves=jax.tree.map(jnp.add, report.moves, carry[1].moves))

        def draw(index: Array, carry: tuple[ChainState, Record]) -> tuple[ChainState, Record]:
            first = iteration + index * thinning
            state, report = lax.fori_loop(first, first + thinning, sweep, (carry[0], blank))
            # `.at[index].set` would be a scatter, which XLA compiles to a loop of its own for each array.
            put = partial(lax.dynamic_update_index_in_dim, index=index.astype(jnp.uint32), axis=0)
            return state, jax.tree.map(put, carry[1], record(state, report, data))

        like = record.eval_shape(state, blank, data)
        size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(like)) * (layout.lanes or 1)
        capacity = max(min(MOST_DRAWS, MOST_BYTES // size), 1)
        empty = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), like)
        return lax.fori_loop(0, count, draw, (state, empty))

    functions: list[Any] = [init, advance]
    if layout.lanes is not None:
        data_axis = 0 if layout.data_by_lane else None
        functions = [jax.vmap(init, (0, data_axis, data_axis)), jax.vmap(advance, (0, data_axis, None))]
    started = jax.jit(functions[0]).trace(key, data, places)
    options: dict[str, Any] = {}
    state = started.out_info
    if layout.devices is not None:
        sharding = _shardings(state, layout.devices, num_rows)
        state = jax.tree.map(lambda x, s: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=s), state, sharding)
        started = jax.jit(functions[0], out_shardings=sharding).trace(key, data, places)
        options = {"out_shardings": (sharding, NamedSharding(_mesh(layout.devices), PartitionSpec()))}
    tuning = compiler_options(threaded)
    joint = chain.joint
    if not (joint.behind_rows or any(map(joint.moves_atoms, chain.structure.sites))):
        tuning = without_tidying(tuning)
    if num_rows >= MANY_ROWS and all(site.covariance_width == 1 for site in chain.structure.sites.values()):
        tuning = with_newer_emitter(tuning)
    with ThreadPoolExecutor(1) as pool:
        # XLA compiles the first program while Python traces the second.
        first = pool.submit(started.lower().compile, tuning if threaded else for_one_run(tuning))
        second = jax.jit(functions[1], **options).lower(state, data, np.zeros(5, np.int32)).compile(tuning)
        return first.result(), second


def _by_names(sampler: Sampler) -> tuple:
    """Describes a sampler by the names of its updates, which are the same in every process."""
    names = [update.__qualname__ for update in (*sampler.updates, *sampler.step)]
    return sampler._replace(truncation=None, updates=(), step=()), names


def _settings(kernel: MCMCKernel) -> Any:
    """Describes a kernel by its class and its attributes, since the function that made it may read changing values."""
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
