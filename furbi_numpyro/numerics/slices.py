"""Slice sampling along lines, with all candidates known beforehand.

Candidates come from nested cells of a randomly shifted dyadic grid around the current point, and the first one inside
the slice is taken. Whoever starts from that candidate sees the same cells and the same earlier candidates, so the move
is reversible; and since no candidate depends on a density, one vectorised call can evaluate them all.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from furbi_numpyro.internals.xla import materialize, on_cpu
from furbi_numpyro.numerics.special import Terms, log_ratio, select
from furbi_numpyro.numerics.streams import RandomStream, to_uniform

# How often each candidate's cell has been halved. Fifteen candidates and the current point fill a vector register.
WIDE = (0, 1, 2, 2, 3, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16)
TUNED = (0, 0, 0, 1, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 21)  # For a width that is already about right.


# A sweep uses only a few lines, and all the axes of an atom of many groups would take the square of its memory.
MOST_AXES = 48


def candidates(stream: RandomStream, width: ArrayLike, levels: tuple[int, ...]) -> Float[Array, "candidates *batch"]:
    """Draws the candidates as steps from the current point, each uniform on its cell of the grid."""
    batch = jnp.shape(width)
    level = np.array(levels, np.uint32).reshape(-1, *[1] * len(batch))
    position = to_uniform(stream.bits(batch) << level)
    return (stream.uniform((len(levels), *batch)) - position) * width * 0.5 ** level.astype(np.float32)


def slice_step(
    stream: RandomStream,
    log_density: Callable[[Float[Array, "*batch"]], Terms],
    width: ArrayLike,
    levels: tuple[int, ...],
) -> Float[Array, "*batch"]:
    """Returns the steps of independent slice updates, which are zero where no candidate is inside the slice.

    `log_density` maps a step to terms whose leading axes are the batch's.
    """
    steps = candidates(stream, width, levels)
    return _try_all(log_density, steps, -stream.exponential(steps.shape[1:]))


def slice_along_lines(
    stream: RandomStream,
    log_density: Callable[[Float[Array, " entries"]], Terms],
    point: Float[Array, " entries"],
    lines: Float[Array, "lines entries"],
) -> tuple[Float[Array, " entries"], Float[Array, " lines"]]:
    """Takes a slice step along each line in turn, whose length is its width. Returns the end and the steps.

    On a CPU one loop tries the candidates of all the lines, and begins with the point itself. So the program holds a
    single copy of the density, which is traced once. An accelerator tries all the candidates of a line together.
    """
    steps = candidates(stream, jnp.ones(len(lines)), TUNED)
    heights = -stream.exponential((len(lines),))

    def along_line(point: Array, of_line: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        line, steps, height = of_line
        step = _try_all(lambda step: log_density(point + step * line), steps, height)
        return point + step * line, step

    if not on_cpu():
        return lax.scan(along_line, point, (lines, steps.T, heights))
    log_density = jax.jit(log_density)
    index = jnp.arange(len(lines))

    def attempt(carry: tuple[Array, Array, Array, Array, Terms]) -> tuple[Array, Array, Array, Array, Terms]:
        point, taken, line, tried, current = carry
        step = jnp.where(line < 0, 0.0, steps[tried, line])
        candidate = materialize(point + step * lines[line])
        terms = jax.tree.map(materialize, log_density(candidate))
        found = (line < 0) | (materialize(log_ratio(terms, current)) > heights[line])
        point, current = select(found, (candidate, terms), (point, current))
        done = found | (tried == len(steps) - 1)
        return point, jnp.where(found & (index == line), step, taken), line + done, ~done * (tried + 1), current

    blank = jax.tree.map(jnp.zeros_like, log_density.eval_shape(point))
    start = point, jnp.zeros(len(lines)), jnp.array(-1), jnp.array(0), blank
    return lax.while_loop(lambda carry: carry[2] < len(lines), attempt, start)[:2]


def lazy_slice_step(
    stream: RandomStream,
    gain: Callable[[Float[Array, " batch"]], Float[Array, " batch"]],
    active: Bool[Array, " batch"],
) -> Float[Array, " batch"]:
    """Does as `slice_step` for a costly density. A CPU tries candidates in turn, until each active line has a step."""
    steps = candidates(stream, jnp.full(active.shape, 4.0), tuple(range(22)))
    height = -stream.exponential(active.shape)
    if not on_cpu():
        return _first_inside(steps, active & (jax.vmap(gain)(steps) > height))

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, searching, step = carry
        found = searching & (gain(steps[index]) > height)
        return index + 1, searching & ~found, jnp.where(found, steps[index], step)

    start = jnp.array(0), active, jnp.zeros_like(height)
    return lax.while_loop(lambda carry: carry[1].any() & (carry[0] < len(steps)), attempt, start)[2]


def _try_all(
    log_density: Callable[[Float[Array, "*batch"]], Terms],
    steps: Float[Array, "candidates *batch"],
    height: Float[Array, "*batch"],
) -> Float[Array, "*batch"]:
    """Evaluates the candidates and the current point in one call, and returns the first step that is above `height`."""
    steps = jnp.concatenate([steps, jnp.zeros_like(steps[:1])])
    terms = jax.vmap(log_density)(steps)
    gain = log_ratio(terms, {name: term[-1] for name, term in terms.items()}, keep_axes=steps.ndim)
    return _first_inside(steps, gain > height)


def _first_inside(
    steps: Float[Array, "candidates *batch"], inside: Bool[Array, "candidates *batch"]
) -> Float[Array, "*batch"]:
    index = np.arange(len(steps)).reshape(-1, *[1] * (steps.ndim - 1))
    first = jnp.where(inside, index, len(steps)).min(0)
    return jnp.where(index == first, steps, 0.0).sum(0)


def some_axes(stream: RandomStream, among: Bool[np.ndarray, "*shape"]) -> Float[Array, "lines *shape"]:
    """Returns the unit vectors of the marked entries, or of a random few of them if they are many."""
    entries = jnp.asarray(np.flatnonzero(among))
    if len(entries) > MOST_AXES:
        entries = entries[stream.integers(len(entries), (MOST_AXES,))]
    return (entries[:, None] == jnp.arange(among.size)).astype(float).reshape(-1, *among.shape)
