"""Refuses new rows whose law would depend on the other rows, as it does where a model computes `x - x.mean()`.

Such a quantity may be computed by NumPy or pandas, where no trace shows it. So it is found by trial. The new rows are
put after the fitted ones, and the laws of both must stay as they were apart. Where the model cannot take them together,
a few fitted rows are put among the new values of each argument instead.
"""

import warnings
from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from furbi_numpyro.posterior.again.arguments import Arguments, Path, as_numpy
from furbi_numpyro.posterior.again.at_draws import OtherSize

# A parameter of a row's law has changed if it moves by more than this share of the largest of its kind.
TOLERANCE = 2e-5

Entries = Int[np.ndarray, " kept"]
# This takes the model's arguments to the parameters of the rows' laws. Those that differ by row lead with the rows.
Describe = Callable[[Arguments], list[np.ndarray]]


class Units(NamedTuple):
    """How many units a call has, and each row's unit. In a mixture that is the row itself."""

    size: int
    of_rows: Int[np.ndarray, " rows"]


class Layout(NamedTuple):
    """What the axes of the arguments may count.

    Attributes:
        plate: The size of any plate of measures, and the entry that is described.
        other_lengths: The numbers of groups and of the latent sites' entries, which rows may use through an index.
    """

    fitted: Units
    new: Units
    plate: tuple[int, int] | None
    other_lengths: frozenset[int]


def with_fitted_rows(fitted: Arguments, new: Arguments, layout: Layout, *, keep_new: bool) -> Arguments:
    """Returns the new arguments with the fitted rows and units, in the place of their own or before them."""
    sizes = {(len(layout.fitted.of_rows), len(layout.new.of_rows)), (layout.fitted.size, layout.new.size)}
    new_arrays = new.arrays()
    joined = {}
    for path, array in fitted.arrays().items():
        if path not in new_arrays or (axis := _axis_of_rows(np.shape(array), layout)) is None:
            continue
        old, fresh = _along(array, new_arrays[path], axis)
        if fresh is None or (len(old), len(fresh)) not in sizes:
            continue
        if _counts_units(old, layout.fitted) and fresh.dtype.kind in "iu":
            fresh = fresh.astype(int) + layout.fitted.size
        joined[path] = np.moveaxis(_concatenated(old, fresh[: len(fresh) * keep_new]), 0, axis)
    numbers = {name: (fitted.named[name], value) for name, value in new.named.items() if isinstance(value, Integral)}
    counts = {name: old + keep_new * n for name, (old, n) in numbers.items() if np.ndim(old) == 0 and (old, n) in sizes}
    return new._replace(named=new.named | counts).with_arrays(joined, new_arrays)


def require_separate_rows(
    describe: Describe, units_of: Callable[[Arguments], Units], fitted: Arguments, new: Arguments, layout: Layout
) -> None:
    """Raises if the new rows would not be treated as the fitted ones were."""
    before = describe(fitted)
    if not _are_separate_together(describe, units_of, before, fitted, new, layout):
        _require_separate_by_argument(describe, before, fitted, new, layout)


def _are_separate_together(
    describe: Describe,
    units_of: Callable[[Arguments], Units],
    before: list[np.ndarray],
    fitted: Arguments,
    new: Arguments,
    layout: Layout,
) -> bool:
    """Raises if the two sets of rows change each other's laws, and returns False if that cannot be told."""
    num_rows = len(layout.fitted.of_rows)
    total = num_rows + len(layout.new.of_rows)
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            both = with_fitted_rows(fitted, new, layout, keep_new=True)
            together = describe(both)
            apart = describe(with_fitted_rows(fitted, new, layout, keep_new=False)), describe(new)
    except Exception:
        # The user's code may raise anything, as when it has the number of rows written in it.
        return False
    verdicts = []
    for part, alone in zip([slice(num_rows), slice(num_rows, total)], apart, strict=True):
        within = [each[part] if each.shape[:1] == (total,) else each for each in together]
        if list(map(np.shape, within)) != list(map(np.shape, alone)):
            return False
        verdicts += [_close(*pair).all() for pair in zip(within, alone, strict=True)]
    if all(verdicts):
        # A response that was not given is NaN. Any other change comes from an argument that is not by row.
        pairs = zip(before, apart[0], strict=False)
        return all(old.shape == now.shape and (np.isnan(now).all() or _close(old, now).all()) for old, now in pairs)
    expected = np.append(layout.fitted.of_rows, layout.fitted.size + layout.new.of_rows)
    if np.array_equal(units_of(both).of_rows, expected):
        raise _refusal("the other rows")
    return False


def _require_separate_by_argument(
    describe: Describe, before: list[np.ndarray], fitted: Arguments, new: Arguments, layout: Layout
) -> None:
    """Raises if the new values of some argument would change the law of a fitted row that was among them."""
    num_rows = len(layout.fitted.of_rows)

    def unchanged(arguments: Arguments, kept: int = num_rows) -> Bool[np.ndarray, " rows"] | None:
        """Marks the rows whose laws are as fitted; None if the model does not run on these arguments."""
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                return _same_rows(before, describe(arguments), num_rows, kept)
        except OtherSize:
            return np.zeros(kept, bool) if kept == num_rows else None
        except Exception:
            return None

    new_arrays = new.arrays()
    for path, old in fitted.arrays().items():
        if path not in new_arrays or (axis := _axis_of_rows(np.shape(old), layout)) is None:
            continue
        for kept, trials in _trials(old, new_arrays[path], axis, layout):
            tried = (unchanged(fitted.with_arrays({path: values}, new_arrays)) for values in trials)
            is_same = next((each for each in tried if each is not None), None)
            if is_same is None or not _holds(is_same, kept, np.shape(old)[axis], axis, layout):
                raise _refusal(f"the other rows of its argument `{_name(path)}`")
    if len(layout.new.of_rows) != num_rows > 2:
        is_same = unchanged(fitted.first_rows(num_rows, num_rows - 1), num_rows - 1)
        if is_same is not None and not is_same.all():
            raise _refusal("the other rows or on their number")


def _axis_of_rows(shape: tuple[int, ...], layout: Layout) -> int | None:
    """Finds the axis along which an argument has an entry for each row, unit or group, if it has one."""
    num_rows = len(layout.fitted.of_rows)
    if layout.plate is not None and shape[:2] == (layout.plate[0], num_rows):
        return 1
    if shape[0] > 1 and shape[0] in (num_rows, layout.fitted.size, *layout.other_lengths):
        return 0
    return 1 if shape[1:2] == (num_rows,) else None


def _along(old: Any, new: Any, axis: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Puts an axis of both arrays first. The new one is dropped if it has no entries that could join the old ones."""
    old = np.moveaxis(as_numpy(old), axis, 0)
    new = np.moveaxis(as_numpy(new), axis, 0) if np.ndim(new) > axis else None
    return old, new if new is not None and len(new) and old.shape[1:] == new.shape[1:] else None


def _trials(old: Any, new: Any, axis: int, layout: Layout) -> Iterator[tuple[Entries, Iterator[np.ndarray]]]:
    """Yields some fitted entries to keep, with the arrays in which to try them until the model takes one."""
    has_same_type = str(getattr(old, "dtype", None)) != "category" or list(old.dtype.categories) == list(
        getattr(getattr(new, "dtype", None), "categories", ())
    )
    old, new = _along(old, new, axis)
    if new is None:
        return
    old_keys, new_keys = (list(map(repr, each.tolist())) for each in (old, new))
    if old_keys == new_keys and has_same_type:
        return
    first_place = {key: place for place, key in reversed(list(enumerate(old_keys)))}
    shared = [first_place[key] for key in dict.fromkeys(new_keys) if key in first_place]
    # Keeping values that the new rows have leaves their set as it is. Others are kept only beside values that are new.
    sets = [shared[: max(len(old) // 2, 1)]] if shared else []
    if len(shared) < len(set(new_keys)):
        known = [place for key, place in first_place.items() if "nan" not in key and "None" not in key] or [0]
        sets += [[place] for place in dict.fromkeys([known[len(known) // 3], known[2 * len(known) // 3]])]
    if layout.plate is not None and axis == 0 and len(old) == layout.plate[0] != len(layout.fitted.of_rows):
        sets = [[layout.plate[1]]]
    firsts = [] if old.dtype.kind == "f" else list(first_place.values())
    for kept in map(np.array, sets):
        yield kept, (np.moveaxis(each, 0, axis) for each in _among_others(old, new, kept, firsts))


def _among_others(old: np.ndarray, new: np.ndarray, kept: Entries, firsts: list[int]) -> Iterator[np.ndarray]:
    """Puts the kept entries among the new ones. If the model does not run so, only some fitted ones are replaced."""
    others = np.delete(np.arange(len(old)), kept)
    source = np.arange(len(old))
    source[others] = len(old) + np.arange(len(others)) * max(len(new), len(others)) // max(len(others), 1) % len(new)
    yield _concatenated(old, new)[source]
    source = np.arange(len(old))
    source[np.setdiff1d(others, firsts)[::2]] = kept[0]
    yield old[source]


def _holds(is_same: Bool[np.ndarray, " rows"], kept: Entries, length: int, axis: int, layout: Layout) -> bool:
    """Tells whether the rows that use only the kept entries of an argument of this length are unchanged."""
    if length == len(is_same) and is_same[kept].all():
        return True
    if length == layout.fitted.size and axis == 0:
        return bool(is_same[np.isin(layout.fitted.of_rows, kept)].all())
    return length != len(is_same) and bool(is_same.any())


def _same_rows(
    before: list[np.ndarray], after: list[np.ndarray], num_rows: int, kept: int
) -> Bool[np.ndarray, " kept"]:
    is_same = np.full(kept, len(before) == len(after))
    for old, new in zip(before, after, strict=False):
        is_by_row = old.shape[:1] == (num_rows,)
        old = old[:kept] if is_by_row else old
        if old.shape != new.shape:
            return np.zeros(kept, bool)
        close = _close(old, new)
        is_same &= close.reshape(kept, -1).all(1) if is_by_row else close.all()
    return is_same


def _close(old: np.ndarray, new: np.ndarray) -> Bool[np.ndarray, "..."]:
    size = np.abs(old[np.isfinite(old)]).max(initial=0)
    return np.isclose(old, new, rtol=0.0, atol=TOLERANCE * size, equal_nan=True)


def _concatenated(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return (np.ma if np.ma.isMaskedArray(old) or np.ma.isMaskedArray(new) else np).concatenate([old, new])


def _counts_units(codes: np.ndarray, units: Units) -> bool:
    """Tells whether an argument numbers the units of a random effect that have several rows, from any start."""
    is_index = codes.dtype.kind in "iu" and codes.shape == units.of_rows.shape != (units.size,)
    return is_index and not np.ptp(codes - units.of_rows)


def _name(path: Path) -> str:
    return str(path[0]) + "".join(f"[{key!r}]" for key in path[1:])


def _refusal(cause: str) -> ValueError:
    return ValueError(
        f"`at`: in this model a row's law depends on {cause}, as under `x - x.mean()` or `np.unique(x)`, so the new "
        "rows would not be treated as the fitted ones were. Centre, scale or code the data outside the model, or give "
        "it the fitted mean or levels as an argument."
    )
