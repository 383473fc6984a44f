"""What the machine can hold and what float32 can tell apart."""

import contextlib
import math
import os
from collections.abc import Sequence, Sized
from pathlib import Path

import numpy as np
from jaxtyping import Real
from numpy.typing import DTypeLike

_CGROUP_LIMIT_FILES = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))
_ASSUMED_MEMORY = 16 * 10**9  # Where the system does not tell. Less would refuse what a usual machine can hold.
_MAX_RELATIVE_ROUNDING = 1e-3  # In standard deviations. A lower limit would reject more data that float32 serves.
# A built-in model takes at most so many latent coordinates. An atom's size grows with their square.
MOST_COORDINATES = 150
# A grid has at most so many points.
MOST_POINTS = 10**6


def require_few_coordinates(num_coordinates: int, name: str) -> None:
    """Refuses a table that is too wide for clusters with covariance matrices."""
    if num_coordinates > MOST_COORDINATES:
        raise ValueError(
            f"`{name}` needs at least {num_coordinates:,} latent coordinates, and a fit may have {MOST_COORDINATES}: a "
            "column of numbers takes one, and a nominal column several. Keep the columns that matter, or reduce them "
            "first, as by principal components."
        )


def require_few_points(grid: object, name: str) -> None:
    """Refuses a grid that is far finer than any picture or integral needs, before anything copies it."""
    num_points = len(grid) if isinstance(grid, Sized) and getattr(grid, "ndim", None) != 0 else 1
    if num_points > MOST_POINTS:
        raise ValueError(f"`{name}` has {num_points:,} points, and may have {MOST_POINTS:,}. Ask for it in parts.")


def require_memory(shape: Sequence[int], dtype: DTypeLike, what: str, alternative: str) -> None:
    """Refuses an array that would take more than half of the machine's memory.

    The message starts with `what`, such as "The labels", and ends with `alternative`, a sentence on what to do instead.
    """
    shape = tuple(map(int, shape))  # Python's integers cannot overflow.
    needed = math.prod(shape) * np.dtype(dtype).itemsize
    total = _total_memory()
    if needed > total / 2:
        raise ValueError(
            f"{what} would take {_format_bytes(needed)} (shape {shape}, {np.dtype(dtype)}), "
            f"more than half of this machine's {_format_bytes(total)} of memory. {alternative}"
        )


def float32_resolves(rows: Real[np.ndarray, "rows *columns"]) -> bool:
    """Tell whether float32 keeps what matters of every column.

    It does not if rounding moves a value by more than a thousandth of its column's standard deviation, if the square
    of a value overflows, or if the variance of a column that is not constant underflows. Missing entries are ignored.
    """
    limits = np.finfo(np.float32)
    for column in rows.reshape(len(rows), -1).T:
        observed = column[~np.isnan(column)].astype(np.float64, copy=False)
        if observed.size == 0:
            continue
        low = observed.min()
        high = observed.max()
        if max(-low, high) > math.sqrt(limits.max):
            return False
        if low == high:
            continue
        deviation = observed.std()
        rounding = np.abs(observed.astype(np.float32) - observed).max()
        if deviation < math.sqrt(limits.tiny) or rounding > _MAX_RELATIVE_ROUNDING * deviation:
            return False
    return True


def _total_memory() -> int:
    """Return the bytes of physical memory, or a container's limit if that is lower."""
    try:
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # Windows has no `sysconf`.
        physical = 0
    limits = [physical if physical > 0 else _ASSUMED_MEMORY]
    for path in _CGROUP_LIMIT_FILES:
        # The file is absent outside Linux, and reads "max" where there is no limit.
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min(limits)


def _format_bytes(size: int) -> str:
    units = ("B", "kB", "MB", "GB", "TB", "PB")
    power = min((len(str(size)) - 1) // 3, len(units) - 1)
    return f"{size / 1000**power:,.1f} {units[power]}"
