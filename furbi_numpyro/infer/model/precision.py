"""Whether a model computes the same from its NumPy arguments once they are traced.

Under NumPyro those arguments stay in NumPy, so `income**2` has 64 bits. A traced array has 32, unless `enable_x64` is
on. Tracing them spares a compilation for each new data set, but is allowed only where it changes nothing.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from furbi_numpyro.infer.model.call import ModelCall, any_atom, central_value

# A step in float32 may be off by this share of its largest result. Only a cancellation comes anywhere near it.
TOLERANCE = 1e-3


def needs_64_bits(call: ModelCall, data: list[Any]) -> bool:
    """Runs the model once, and repeats in 32 bits every step that NumPy takes on its arguments."""
    if jnp.result_type(float) == np.float64 or not any(type(array) is np.ndarray for array in data):
        return False
    failures: list[Any] = []
    watched = [_Watched.of(array.copy(), failures) if type(array) is np.ndarray else array for array in data]
    for site in call.execute(watched, any_atom, {}, otherwise=central_value).sites.values():
        if site.likelihood is not None:
            site.likelihood(any_atom(site))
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
        options = {name: _plain(value) for name, value in options.items()}
        result = self._checked(lambda *inputs: getattr(ufunc, method)(*inputs, **options), *inputs)
        if out is None:
            return result
        for target, part in zip(out, result if len(out) > 1 else [result], strict=True):
            np.copyto(_plain(target), _plain(part), "unsafe")
        return out if len(out) > 1 else out[0]

    def __getitem__(self, index: Any) -> Any:
        return self.of(super().__getitem__(index), self.failures)

    def astype(self, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        return self._checked(lambda array: array.astype(*args, **options), self)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return self._checked(np.dot, self, other)

    def _checked(self, step: Any, *inputs: Any) -> Any:
        wide = step(*map(_plain, inputs))
        try:
            with np.errstate(all="ignore"):
                narrow = step(*(_narrowed(_plain(value)) for value in inputs))
                pairs = zip(wide, narrow, strict=True) if isinstance(wide, tuple) else [(wide, narrow)]
                faithful = all(_agree(np.asarray(exact), np.asarray(_narrowed(rough))) for exact, rough in pairs)
        except OverflowError:
            faithful = False
        self.failures += [] if faithful else [step]
        return (
            tuple(self.of(x, self.failures) for x in wide) if isinstance(wide, tuple) else self.of(wide, self.failures)
        )


def _plain(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, _Watched) else value


def _narrowed(value: Any) -> Any:
    wide = isinstance(value, np.ndarray | np.number) and value.dtype.kind in "iuf" and value.dtype.itemsize > 4
    return value.astype(f"{value.dtype.kind}4") if wide else value


def _agree(exact: np.ndarray, rough: np.ndarray) -> bool:
    if exact.dtype.kind != "f":
        return np.array_equal(exact, rough)
    finite = np.isfinite(exact)
    if not np.isfinite(rough[finite]).all():
        return False
    # A single number, such as the mean of centred data, has no size of its own to be judged by.
    error, size = (np.abs(x[finite]).max(initial=0.0) for x in (np.asarray(rough - exact), exact))
    return bool(exact.size == 1 or error <= TOLERANCE * size)
