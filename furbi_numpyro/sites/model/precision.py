"""Whether a model computes the same from its NumPy arguments once they are traced.

Under NumPyro those arguments stay in NumPy, so `income**2` has 64 bits. A traced array has 32, unless `enable_x64` is
on. Tracing them spares a compilation for each new data set, but is allowed only where it changes nothing.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from furbi_numpyro.sites.model.call import ModelCall, any_atom, central_value

# A step in float32 may be off by this share of its largest result. Only a cancellation comes anywhere near it.
TOLERANCE = 1e-3


def needs_64_bits(call: ModelCall, data: list[Any]) -> bool:
    """Runs the model once, and repeats in 32 bits every step that NumPy takes on its arguments."""
    if jnp.result_type(float) == np.float64 or not any(type(array) is np.ndarray for array in data):
        return False
    failures: list[Any] = []
    watched = [_Watched.of(array.copy(), failures) if type(array) is np.ndarray else array for array in data]

    def run() -> None:
        for site in call.execute(watched, any_atom, {}, otherwise=central_value).sites.values():
            if site.likelihood is not None and not site.likelihood.is_normal:
                site.likelihood(any_atom(site))

    # Only NumPy's steps matter, so JAX's are traced, which compiles none of them.
    jax.eval_shape(run)
    return bool(failures)


class _Watched(np.ndarray):
    """An array whose arithmetic is checked, as is that of every array computed from it."""

    failures: list[Any]

    @classmethod
    def of(cls, value: Any, failures: list[Any]) -> Any:
        if not isinstance(value, np.ndarray | np.number):
            return value
        array = np.asarray(value).view(cls)
        array.failures = failures
        return array

    def __array_finalize__(self, parent: Any) -> None:
        self.failures = getattr(parent, "failures", [])

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, out: Any = None, **options: Any) -> Any:
        step = partial(getattr(ufunc, method), **{name: _plain(value) for name, value in options.items()})
        # JAX's running sums keep a small integer type, where NumPy's widen it.
        keeps_type = method == "accumulate" and self.dtype.kind in "iu" and options.get("dtype") is None
        narrow = (lambda array: step(array, dtype=array.dtype)) if keeps_type else step
        result = self._checked(step, inputs, narrow, sums=method != "__call__" or ufunc.signature is not None)
        if out is None:
            return result
        for target, part in zip(out, result if len(out) > 1 else [result], strict=True):
            np.copyto(_plain(target), _plain(part), "unsafe")
        return out if len(out) > 1 else out[0]

    def __getitem__(self, index: Any) -> Any:
        return self.of(super().__getitem__(index), self.failures)

    def __getattribute__(self, name: str) -> Any:
        if name not in ("astype", "dot", "take", "trace", "argmax", "argmin"):
            return super().__getattribute__(name)

        # These go through no ufunc, or would return a plain number.
        def method(*args: Any, **options: Any) -> Any:
            step = partial(getattr(np.ndarray, name), **options)
            return self._checked(step, (self, *args), step, sums=True)

        return method

    def _checked(self, step: Callable[..., Any], inputs: tuple, narrow: Callable[..., Any], *, sums: bool) -> Any:
        inputs = tuple(map(_plain, inputs))
        wide = step(*inputs)
        # A sum, such as the mean of centred data, is judged by the size of its terms. So is a difference that is zero
        # but for rounding in 64 bits.
        least_size = max(_size(x) for x in inputs) * (1.0 if sums else 1e-12)
        try:
            with np.errstate(all="ignore"):
                rough = narrow(*map(_narrowed, inputs))
                pairs = zip(wide, rough, strict=True) if isinstance(wide, tuple) else [(wide, rough)]
                faithful = all(_agree(np.asarray(a), np.asarray(_narrowed(b)), least_size, sums) for a, b in pairs)
        except OverflowError:
            faithful = False
        self.failures += [] if faithful else [step]
        return jax.tree.map(lambda part: self.of(part, self.failures), wide)


def _plain(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, _Watched) else value


def _narrowed(value: Any) -> Any:
    wide = isinstance(value, np.ndarray | np.number) and value.dtype.kind in "iuf" and value.dtype.itemsize > 4
    return value.astype(f"{value.dtype.kind}4") if wide else value


def _size(value: Any) -> float:
    """Returns the largest finite magnitude in an array of floats, and zero for anything else."""
    is_float = isinstance(value, np.ndarray | np.number | float) and np.asarray(value).dtype.kind == "f"
    return float(np.max(np.abs(value), where=np.isfinite(value), initial=0.0)) if is_float else 0.0


def _agree(exact: np.ndarray, rough: np.ndarray, least_size: float, sums: bool) -> bool:
    if exact.dtype.kind != "f":
        return np.array_equal(exact, rough)
    if (np.isfinite(exact) & ~np.isfinite(rough)).any():
        return False
    size = _size(exact)
    return _size(rough - exact) <= TOLERANCE * max(size, least_size) or (not sums and size < least_size)
