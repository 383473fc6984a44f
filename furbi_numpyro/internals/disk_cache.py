"""Keeping compiled programs in the user's cache folder.

JAX's persistent cache knows a program by its lowered text, so a later process would still have to trace and lower the
sweep, which takes longer than loading it. Here a program is known by a description, together with the source, the
libraries and the machine that turn that description into code. This can go once JAX's cache can skip the tracing.

The folder may be a link to one of the user's, so the cache knows its own files by both their names and their content.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import stat
import sys
import time
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import numpyro
import platformdirs
import scipy
from jax.stages import Compiled

from furbi_numpyro.internals import unstable
from furbi_numpyro.internals.devices import present_device

# Room for a few hundred models. Those that were used longest ago are dropped.
MOST_BYTES = 2**28
# A draft that has not been written to for so many seconds was left by a process that died.
LONGEST_WRITE = 3600
# A process holds on to so many programs of the answers.
MOST_LOADED = 256
# Every file of the cache starts with these bytes.
_SIGNATURE = b"furbi_numpyro compiled programs\n"
# A file is named by a digest, to which a draft adds a random suffix.
_OWN_NAME = re.compile(r"[0-9a-f]{64}(\.[0-9a-f]{32})?")
# Read on import, since the files may be edited or upgraded while a process still runs the code that they held.
try:
    _SOURCE = [hashlib.sha256(x.read_bytes()).digest() for x in sorted(Path(__file__).parents[1].rglob("[!.]*.py"))]
except OSError:
    _SOURCE = []

# The programs of `call_compiled` by their descriptions, with the latest used last.
_loaded: dict[str, Compiled] = {}


def load_or_compile(
    description: str, device: jax.Device, compile_them: Callable[[], Sequence[Compiled]]
) -> Sequence[Compiled]:
    """Returns the programs that were kept under this description, or else compiles and keeps them.

    No description pins down a user's code, so the programs must run none.
    A cache that the user has set for JAX, or turned off, is left to JAX. No failure of the cache, whatever it raises,
    may stop a fit: a file that cannot be loaded is written afresh, and a folder that cannot be used is done without.
    """
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"] or settings["jax_compilation_cache_dir"]:
        return compile_them()
    if not all((unstable.serialize, unstable.deserialize_and_load, unstable.get_topology_for_devices)):
        unstable.report_untuned("compiled programs cannot be kept on disk, so every process compiles them again")
        return compile_them()
    file = None
    with contextlib.suppress(Exception):
        file = _private_folder() / _file_name(description, device)
        return _load(file, device)
    programs = compile_them()
    if file is not None:
        with contextlib.suppress(Exception):
            _store(file, programs)
    return programs


def call_compiled(jitted: Any, settings: Any, static: tuple, *args: Any) -> Any:
    """Returns `jitted(*static, *args)`. Its program is kept on disk, so it must run no code of the user's.

    The `static` arguments are the package's own functions, or numbers. `settings` has any options of the compiler.
    """
    leaves, structure = jax.tree.flatten(args)
    names = [(x.__module__, x.__qualname__) if callable(x) else x for x in (jitted, *static)]
    shapes = [(np.shape(leaf), jax.numpy.result_type(leaf)) for leaf in leaves]
    device = present_device()
    description = repr((names, settings, structure, shapes, dict(jax.config.values), device))

    def compile_it() -> list[Compiled]:
        # Plain leaves spare the stored program the package's classes.
        flat = jax.jit(lambda *leaves: jitted.__wrapped__(*static, *jax.tree.unflatten(structure, leaves)))
        return [flat.lower(*leaves).compile(settings)]

    if (program := _loaded.pop(description, None)) is None:
        (program,) = load_or_compile(description, device, compile_it)
    _loaded[description] = program
    for stale in list(_loaded)[:-MOST_LOADED]:
        _loaded.pop(stale, None)
    return program(*leaves)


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
    machine = device.id, device.client.platform_version, unstable.get_topology_for_devices([device]).fingerprint()
    return hashlib.sha256(repr((description, _SOURCE, versions, machine, os.getenv("XLA_FLAGS"))).encode()).hexdigest()


def _load(file: Path, device: jax.Device) -> list[Compiled]:
    # zlib's checksum refuses a damaged file before any of it is run.
    stored = pickle.loads(zlib.decompress(file.read_bytes().removeprefix(_SIGNATURE)))
    with contextlib.suppress(OSError):
        file.touch()
    # JAX links LAPACK when it first lowers a call to it. A loaded program that made such a call before would crash.
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
    load = functools.partial(unstable.deserialize_and_load, backend=device.client, execution_devices=[device])
    return [load(*each) for each in stored]


def _store(file: Path, programs: Sequence[Compiled]) -> None:
    # Another process must never see half a file.
    draft = file.with_suffix(f".{uuid.uuid4().hex}")
    stored = pickle.dumps([unstable.serialize(each) for each in programs])
    try:
        draft.write_bytes(_SIGNATURE + zlib.compress(stored, level=1))
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
    _make_room(file.parent)


def _make_room(folder: Path) -> None:
    """Removes the cache's abandoned drafts, and those of its files beyond the budget that were used longest ago."""
    total = 0
    for file, status in sorted(_own_files(folder), key=lambda each: -each[1].st_mtime_ns):
        is_abandoned = bool(file.suffix) and time.time() - status.st_mtime > LONGEST_WRITE
        if not is_abandoned:
            total += status.st_size
        if is_abandoned or total > MOST_BYTES:
            with contextlib.suppress(OSError):
                file.unlink()


def _own_files(folder: Path) -> Iterator[tuple[Path, os.stat_result]]:
    for file in folder.iterdir():
        # Another process may remove a file at any moment, and one that cannot be read is not known to be ours.
        with contextlib.suppress(OSError):
            status = file.lstat()
            if _OWN_NAME.fullmatch(file.name) and stat.S_ISREG(status.st_mode) and _holds_programs(file):
                yield file, status


def _holds_programs(file: Path) -> bool:
    with file.open("rb") as opened:
        return opened.read(len(_SIGNATURE)) == _SIGNATURE
