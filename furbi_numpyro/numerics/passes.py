"""Passes over the rows: in cache-sized chunks, and shard by shard under a mesh of several devices."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, Float, Int, Shaped, UInt32

from furbi_numpyro.internals.xla import materialize, num_shards, on_cpu, rounded_once
from furbi_numpyro.numerics.special import inverse_permutation

# How many numbers a chunk's largest array may hold. A CPU wants it in cache; an accelerator wants all it can take.
CPU_CHUNK = 2**15
ACCELERATOR_CHUNK = 2**26
# A float32 sum loses digits once it has many terms, so longer ones are made of partial sums.
SUM_CHUNK = 2**14
# An accelerator makes up to so many sums by bin as dense reductions, each of which reads all the rows.
MOST_DENSE_SUMS = 256
# Those reductions have at most so many terms in all. At four times that, an H100 scatters four times as fast.
MOST_DENSE_TERMS = 2**26
# It makes more by one scatter into up to so many copies of the bins, and then adds the copies.
COPIES_OF_BINS = 1024
# The copies have at most one bin for so many rows, so that they take less memory than the rows do.
ROWS_PER_COPIED_BIN = 4
THINNED_ROWS = 2048  # A split is planned on so many rows; more would plan it better, at more cost.
NUM_KINDS = 6  # `map_rows` takes all higher kinds of row for the last of these.
# From so many rows the atoms are taken in a loop, since a CPU is slow to reduce across long rows of an array.
LONG_ROWS = 256
MOST_UNROLLED_ATOMS = 64  # Beyond so many a running sum is a loop for any rows, which keeps the program short.
FEW_GROUPS = 8  # Each group adds a selection to every row, where a gather costs the same for any number.


def take_by_group(values: Shaped[Array, "*batch #groups"], group: Int[Array, " rows"]) -> Shaped[Array, "*batch #rows"]:
    """Returns `values[..., group]`; for a few groups by selections, which vectorise where a gather does not."""
    if values.shape[-1] > FEW_GROUPS:
        return jnp.moveaxis(jnp.moveaxis(values, -1, 0)[group], 0, -1)
    result = values[..., :1]
    for g in range(1, values.shape[-1]):
        result = jnp.where(group == g, values[..., g, None], result)
    return result


def map_rows(
    fn: Callable[[Any], Shaped[Array, "chunk ..."]], rows: Any, cost: int, kind: Int[Array, " rows"] | None = None
) -> Shaped[Array, "rows ..."]:
    """Computes `fn(rows)` in chunks, for a function that treats each row alone and holds `cost` numbers for it.

    Rows of one `kind` are put in the same chunks.
    """

    def in_chunks(capacity: int, rows: Any) -> Array:
        size = max(capacity // cost // 128 * 128, 256)
        if _num_rows(rows) <= 2 * size:
            return fn(rows)

        def write(index: Array, out: Array) -> Array:
            # The last chunk is moved back to overlap the one before it, so nothing needs padding.
            start = jnp.minimum(index * size, _num_rows(rows) - size)
            return lax.dynamic_update_slice_in_dim(out, fn(_chunk(rows, start, size)), start, 0)

        like = jax.eval_shape(fn, _chunk(rows, 0, 1))
        out = jnp.zeros((_num_rows(rows), *like.shape[1:]), like.dtype)
        return lax.fori_loop(0, -(-_num_rows(rows) // size), write, out)

    def for_cpu(rows: Any, kind: Array | None) -> Array:
        if kind is None:
            return in_chunks(CPU_CHUNK, rows)
        is_kind = jnp.minimum(kind, NUM_KINDS - 1) == jnp.arange(NUM_KINDS)[:, None]
        place = (is_kind * is_kind.ravel().cumsum(dtype=jnp.int32).reshape(is_kind.shape)).sum(0, dtype=jnp.int32) - 1
        return in_chunks(CPU_CHUNK, jax.tree.map(lambda x: x[inverse_permutation(place)], rows))[place]

    def on_device(rows: Any, kind: Array | None) -> Array:
        if _num_rows(rows) * cost <= 2 * CPU_CHUNK:
            return fn(rows)
        return lax.platform_dependent(
            rows, kind, cpu=for_cpu, default=lambda rows, _: in_chunks(ACCELERATOR_CHUNK, rows)
        )

    if num_shards() == 1:
        return on_device(rows, kind)
    by_shard = jax.vmap(on_device)(*_by_shard((rows, kind), 0))
    return by_shard.reshape(-1, *by_shard.shape[2:])[: _num_rows(rows)]


def sum_rows(fn: Callable[[Int[Array, " chunk"], Any], Any], bins: Int[Array, " rows"], rows: Any, size: int) -> Any:
    """Sums by bin each array that `fn(bins, rows)` returns. Rows of bin `size` or above are left out."""

    def scatter(bins: Array, rows: Any) -> Any:
        return jax.tree.map(lambda x: jax.ops.segment_sum(x, bins, size), fn(jnp.minimum(bins, size - 1), rows))

    def on_device(bins: Array, rows: Any) -> Any:
        if not on_cpu():
            return jax.tree.map(lambda x: _sum_at_once(x, bins, size), fn(jnp.minimum(bins, size - 1), rows))

        def add(index: Array, total: Any) -> Any:
            return jax.tree.map(jnp.add, total, scatter(*_chunk((bins, rows), index * SUM_CHUNK, SUM_CHUNK)))

        whole, extra = divmod(len(bins), SUM_CHUNK)
        if whole < 2:
            return scatter(bins, rows)
        return lax.fori_loop(0, whole, add, scatter(*_chunk((bins, rows), whole * SUM_CHUNK, extra)))

    if num_shards() == 1:
        return on_device(bins, rows)
    return jax.tree.map(lambda x: x.sum(0), jax.vmap(on_device)(_by_shard(bins, size), _by_shard(rows, 0)))


def sum_by(values: Float[Array, " rows"], bins: Int[Array, " rows"], size: int) -> Float[Array, " size"]:
    if len(bins) * size <= 1024:
        return jnp.where(bins == jnp.arange(size)[:, None], values, 0).sum(1)
    return sum_rows(lambda _, values: values, bins, values, size)


def sum_batches_by(values: Float[Array, " rows"], bins: Int[Array, " rows"], size: int) -> Float[Array, " size"]:
    """Is `sum_by` with no gradient. Under `vmap` it puts the batch last, so that each row adds one whole vector."""
    alone = functools.partial(sum_by, size=size)
    summed = jax.custom_batching.custom_vmap(alone)

    @summed.def_vmap
    def together(_: int, is_batched: list[bool], values: Array, bins: Array) -> tuple[Array, bool]:
        if is_batched[1]:
            return jax.vmap(alone, (0 if is_batched[0] else None, 0))(values, bins), True
        return sum_rows(lambda _, values: values, bins, materialize(values.T), size).T, True

    return summed(values, bins)


def count_rows(bins: Int[Array, " rows"], size: int) -> Int[Array, " size"]:
    return sum_rows(lambda bins, _: jnp.ones(bins.shape, jnp.int32), bins, None, size)


def thin_rows(x: Shaped[Array, "rows *event"]) -> Shaped[Array, "kept *event"]:
    """Keeps some `THINNED_ROWS` of very many rows, counted within each shard so that none changes its device."""
    if len(x) < 10 * THINNED_ROWS:
        return x
    # A stride with no small factor cannot fall in step with groups that take turns.
    stride = next(step for step in itertools.count(len(x) // THINNED_ROWS) if math.gcd(step, 210) == 1)
    shards = num_shards()
    if len(x) % shards:
        return x[::stride]
    return x.reshape(shards, -1, *x.shape[1:])[:, ::stride].reshape(-1, *x.shape[1:])


def standardize(points: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
    """Standardises each column; missing entries stay NaN."""
    deviation = jnp.nanstd(points, 0)
    return (points - jnp.nanmean(points, 0)) / jnp.where(deviation > 0, deviation, 1.0)


def heaviest_row(score: Float[Array, " rows"]) -> Bool[Array, " rows"]:
    """Marks the first row of the highest score. A mask, unlike an index, is read without gathering the shards."""
    index = jnp.arange(len(score))
    return index == jnp.where(score == score.max(), index, len(score)).min()


def read_row(marked: Bool[Array, " rows"], values: Shaped[Array, "rows *event"]) -> Shaped[Array, "*event"]:
    return jnp.where(marked.reshape(-1, *[1] * (values.ndim - 1)), values, 0).sum(0)


def draw_labels(
    logits: Float[Array, "atoms rows"] | list[Float[Array, " rows"]], bits: UInt32[Array, " rows"]
) -> Int[Array, " rows"]:
    """Draws each row's label by the inverse distribution function; -1 marks a row that no atom can explain.

    The probabilities are summed as whole numbers of 2^-31. In float32 a running sum would swallow those below 1e-7,
    which are the odds of a new cluster among millions of rows. From a list of cheap logits XLA makes one kernel, in
    which a row never leaves the registers.
    """
    is_long = len(bits) >= LONG_ROWS and on_cpu()

    def across_atoms(combine: Callable[[Array, Array], Array], identity: float, terms: Any) -> Array:
        if isinstance(terms, list):
            return functools.reduce(combine, terms)
        if is_long:
            return _fold(combine, jnp.full(bits.shape, identity, terms.dtype), terms)
        return lax.reduce(terms, np.array(identity, terms.dtype), combine, (0,))

    def each_atom(fn: Callable[[Array], Array], terms: Any) -> Any:
        return list(map(fn, terms)) if isinstance(terms, list) else fn(terms)

    top = across_atoms(lax.max, -np.inf, logits)
    weights = each_atom(lambda logit: jnp.exp(logit - top), logits)
    total = across_atoms(lax.add, 0, weights)
    # Rounding in `total` must not carry the sum of the shares beyond the largest integer.
    scale = 2.0**31 * (1 - (len(weights) + 4) * 2.0**-23) / total
    shares = each_atom(lambda weight: (weight * scale + 0.5).astype(jnp.int32), weights)
    if not on_cpu() and not isinstance(shares, list):
        # Their sum and their running sums are made by different kernels there, and must agree to the last unit.
        shares = rounded_once(shares)
    whole = across_atoms(lax.add, 0, shares)
    # This is `bits * whole / 2^32`, with only the small shortfall of `whole` in floating point.
    ticket = (bits >> 1).astype(jnp.int32)
    shortfall = (2**31 - 1 - whole).astype(total.dtype) + 1
    ticket = jnp.minimum(ticket - (ticket.astype(total.dtype) * shortfall * 2.0**-31).astype(jnp.int32), whole - 1)

    # The label counts down by one for each running sum that is beyond the ticket; the shift gives that -1.
    def count(carry: tuple[Array, Array], share: Array) -> tuple[Array, Array]:
        left = lax.sub(carry[0], share)
        return left, lax.add(carry[1], lax.shift_right_arithmetic(left, np.int32(31)))

    start = ticket, jnp.full(ticket.shape, len(shares), jnp.int32)
    if isinstance(shares, list):
        labels = functools.reduce(count, shares, start)[1]
    elif is_long or len(shares) > MOST_UNROLLED_ATOMS:
        labels = _fold(count, start, shares)[1]
    else:
        labels = functools.reduce(count, jnp.unstack(shares), start)[1]
    # XLA may round a logit differently for the maximum and for its weight, which then falls just short of one.
    return jnp.where(total > 0, labels, -1)


def _sum_at_once(values: Shaped[Array, "rows *entry"], bins: Int[Array, " rows"], size: int) -> Array:
    """Sums by bin on an accelerator, where a plain scatter would queue all the rows at a few addresses."""
    entry = values.shape[1:]
    num_sums = size * math.prod(entry)
    if num_sums <= MOST_DENSE_SUMS and num_sums * len(bins) <= MOST_DENSE_TERMS:
        is_in_bin = (bins == jnp.arange(size)[:, None]).reshape(size, *[1] * len(entry), -1)
        return jnp.where(is_in_bin, jnp.moveaxis(values, 0, -1), 0).sum(-1, dtype=values.dtype)
    # Products with a one-hot matrix saved an H100 a sixth of a table's sweep, but would spread a NaN to every bin.
    # Neighbouring rows add to different copies of the bins, which also keeps each partial sum short.
    most_copies = max(COPIES_OF_BINS, len(bins) // SUM_CHUNK)
    copies = int(np.clip(len(bins) // (ROWS_PER_COPIED_BIN * size), 1, most_copies))
    copy = jnp.arange(len(bins), dtype=jnp.int32) % copies
    partial_sums = jnp.zeros((copies, size, *entry), values.dtype)
    partial_sums = partial_sums.at[copy, bins].add(values, mode="drop", wrap_negative_indices=False)
    return partial_sums.sum(0, dtype=values.dtype)


def _fold(step: Callable[[Any, Array], Any], start: Any, terms: Shaped[Array, "atoms rows"]) -> Any:
    return lax.scan(lambda carry, term: (step(carry, term), None), start, terms, unroll=8)[0]


def _num_rows(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])


def _chunk(rows: Any, start: Array | int, size: int) -> Any:
    return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), rows)


def _by_shard(rows: Any, fill: int) -> Any:
    """Adds a leading axis over the mesh's devices, along which a vectorised pass needs no communication."""
    mesh = jax.sharding.get_abstract_mesh()

    def split(x: Array) -> Array:
        x = jnp.pad(x, [(0, -len(x) % mesh.size)] + [(0, 0)] * (x.ndim - 1), constant_values=x.dtype.type(fill))
        return lax.with_sharding_constraint(x.reshape(mesh.size, -1, *x.shape[1:]), PartitionSpec(mesh.axis_names))

    return jax.tree.map(split, rows)
