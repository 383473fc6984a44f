"""Keeping compiled programs in the user's cache folder.

JAX's persistent cache knows a program by its lowered text, so a later process would still have to trace and lower the
sweep, which takes longer than loading it. Here a program is known by a description, together with the source, the
libraries and the machine that turn that description into code. This can go once JAX's cache can skip the tracing.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path

import jax
import jaxlib
import numpy as np
import numpyro
import platformdirs
import scipy
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled
from jaxlib import xla_client

# Room for a few hundred models. Those that were used longest ago are dropped.
MOST_BYTES = 2**28
# Read on import, since the files may be edited or upgraded while a process still runs the code that they held.
try:
    _SOURCE = [hashlib.sha256(x.read_bytes()).digest() for x in sorted(Path(__file__).parents[1].rglob("[!.]*.py"))]
except OSError:
    _SOURCE = []

_wanted: ContextVar[bool] = ContextVar("keeping_programs", default=False)


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """Lets `load_or_compile` use the cache. It is for models that run no code but this package's and its libraries'."""
    token = _wanted.set(True)
    try:
        yield
    finally:
        _wanted.reset(token)


def load_or_compile(
    description: str, device: jax.Device, compile_them: Callable[[], Sequence[Compiled]]
) -> Sequence[Compiled]:
    """Returns the programs that were kept under this description, or else compiles and keeps them.

    A cache that the user has set for JAX, or turned off, is left to JAX. No failure of the cache, whatever it raises,
    may stop a fit: a file that cannot be loaded is written afresh, and a folder that cannot be used is done without.
    """
    settings, file = jax.config.values, None
    if _wanted.get() and settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"] is None:
        with contextlib.suppress(Exception):
            file = _private_folder() / _file_name(description, device)
            return _load(file, device)
    programs = compile_them()
    if file is not None:
        with contextlib.suppress(Exception):
            _store(file, programs)
    return programs


def _private_folder() -> Path:
    folder = platformdirs.user_cache_path("furbi_numpyro") / "programs"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    # Whoever can write there can make this process run their code.
    if os.name == "posix" and ((status := folder.stat()).st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(f"Others can write to {folder}.")
    return folder


def _file_name(description: str, device: jax.Device) -> str:
    if not _SOURCE:
        raise FileNotFoundError("Without its source, this version of the package cannot be told from another.")
    versions = sys.version, [library.__version__ for library in (jax, jaxlib, numpyro, np, scipy)]
    # The topology covers a CPU's instruction sets, which differ among the machines that share a home folder.
    machine = device.id, device.client.platform_version, xla_client.get_topology_for_devices([device]).fingerprint()
    return hashlib.sha256(repr((description, _SOURCE, versions, machine, os.getenv("XLA_FLAGS"))).encode()).hexdigest()


def _load(file: Path, device: jax.Device) -> list[Compiled]:
    # zlib's checksum refuses a damaged file before any of it is run.
    stored = pickle.loads(zlib.decompress(file.read_bytes()))
    with contextlib.suppress(OSError):
        file.touch()
    # JAX links LAPACK when it first lowers a call to it. A loaded program that made such a call before would crash.
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
    load = functools.partial(deserialize_and_load, backend=device.client, execution_devices=[device])
    return [load(*each) for each in stored]


def _store(file: Path, programs: Sequence[Compiled]) -> None:
    # Another process must never see half a file.
    draft = file.with_suffix(f".{uuid.uuid4().hex}")
    try:
        draft.write_bytes(zlib.compress(pickle.dumps([serialize(each) for each in programs]), level=1))
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
    total = 0
    for each in sorted(file.parent.iterdir(), key=lambda each: -each.stat().st_mtime_ns):
        if (total := total + each.stat().st_size) > MOST_BYTES:
            each.unlink()
