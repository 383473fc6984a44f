"""Keeping compiled programs in the user's cache folder, through JAX's persistent cache.

JAX has one such cache for a whole process, and only global settings for it. So they are set while a function of this
package compiles, and put back afterwards. This can go once JAX takes a cache for a single compilation.
"""

import contextlib
import functools
import os
import shutil
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import ParamSpec, TypeVar

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

P = ParamSpec("P")
T = TypeVar("T")

# Room for a few hundred programs. JAX drops those that were used longest ago.
MOST_BYTES = 2**28
_FAILURE = "Error (reading|writing) persistent compilation cache"

_wanted: ContextVar[bool] = ContextVar("keeping_programs", default=False)


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """Lets the functions that are `cached_on_disk` use the cache."""
    token = _wanted.set(True)
    try:
        yield
    finally:
        _wanted.reset(token)


def cached_on_disk(function: Callable[P, T]) -> Callable[P, T]:
    """Makes a function, whose callers hold the handler lock, keep what it compiles where that is wanted.

    A cache that the user has set, or turned off, is left to JAX. A folder that fails is emptied and done without.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        settings = jax.config.values
        is_ours = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"] is None
        if _wanted.get() and is_ours and (folder := _usable_folder()):
            try:
                with _cache_in(folder):
                    return function(*args, **kwargs)
            except UserWarning as warning:
                if "persistent compilation cache" not in str(warning):
                    raise
                shutil.rmtree(folder, ignore_errors=True)
        return function(*args, **kwargs)

    return call


def _usable_folder() -> Path | None:
    try:
        folder = platformdirs.user_cache_path("furbi_numpyro") / "programs"
        # Whoever can write there can make this process run their code.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.R_OK | os.W_OK | os.X_OK) else None


@contextlib.contextmanager
def _cache_in(folder: Path) -> Iterator[None]:
    ours = {
        "jax_compilation_cache_dir": str(folder),
        "jax_compilation_cache_max_size": MOST_BYTES,
        # Even the program that starts a chain takes longer to compile than to read.
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        "jax_persistent_cache_min_entry_size_bytes": -1,
        "jax_raise_persistent_cache_errors": False,
    }
    before = {name: jax.config.values[name] for name in ours}

    def apply(settings: dict) -> None:
        for name, value in settings.items():
            jax.config.update(name, value)
        reset_cache()

    apply(ours)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", _FAILURE)
            yield
    finally:
        apply(before)
