"""Versioned files of arrays: a NumPy `.npz` without pickle, with one more member, `header.json`.

`numpy.load` and any zip tool open them. The header holds "format", "kind", "version", the names of the "arrays", and
the caller's own "header".

A file is written under a hidden name that ends in `.partial`, and then renamed. All that time its writer holds an empty
`.lock` file of the same name. The system lets go of it when a process dies, which tells litter from work in progress.
"""

import hashlib
import json
import os
import re
import stat
import sys
import time
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

FORMAT = "furbi_numpyro"
HEADER = "header.json"
ZIP_SIGNATURE = b"PK\x03\x04"

_ACCESS_LIST = "system.posix_acl_access"
# Where a file system has no locks, a write that began this many seconds ago is taken to be dead.
_LONGEST_WRITE = 24 * 3600
_WINDOWS_RENAME_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0)  # Seconds: enough for a brief reader, yet soon over.


def write_archive(
    path: str | os.PathLike[str], kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Writes exactly at `path`, which holds either what it held before or the whole new file, whatever goes wrong.

    `kind` says what the file holds, such as "posterior", and `version` is that of its layout. The `header` is anything
    that JSON can hold, and the `arrays` are numeric or boolean. The folder must exist. A file that is overwritten keeps
    its permissions, and its owner and group where the process may set them.
    """
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {os.fspath(path)!r}: its folder does not exist.")
    envelope = {"format": FORMAT, "kind": kind, "version": version, "arrays": list(arrays), "header": header}
    with _replacing(target) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(HEADER, json.dumps(envelope, allow_nan=False, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(
    path: str | os.PathLike[str], kind: str, newest_version: int, *, header_only: bool = False
) -> tuple[int, dict[str, Any], dict[str, np.ndarray]]:
    """Returns a file's version, header and arrays, and refuses one that is damaged, of another kind or too new."""
    name = repr(os.fspath(path))
    with open(path, "rb") as file:
        try:
            envelope, arrays = _read(file, kind, 0 if header_only else newest_version)
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, OSError, RuntimeError) as error:
            raise ValueError(f"{name} is cut off or damaged ({error}). Copy it again, or write it anew.") from error
    if envelope.get("format") != FORMAT:
        raise ValueError(f"{name} is not a {kind} file of furbi_numpyro.")
    if envelope["kind"] != kind:
        raise ValueError(f"{name} is a {envelope['kind']} file of furbi_numpyro, not a {kind} file.")
    if envelope["version"] > newest_version:
        raise ValueError(
            f"{name} was written by a newer furbi_numpyro: its format is version {envelope['version']}, and this "
            f"release reads up to {newest_version}. Upgrade furbi-numpyro."
        )
    return envelope["version"], envelope["header"], arrays


def _read(file: IO[bytes], kind: str, newest_version: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Returns the envelope, which is empty for a foreign file, and the arrays if they are of use."""
    if not ZIP_SIGNATURE.startswith(file.read(len(ZIP_SIGNATURE))):
        return {}, {}
    with zipfile.ZipFile(file) as archive:
        envelope = json.loads(archive.read(HEADER)) if HEADER in archive.namelist() else {}
        if not isinstance(envelope, dict) or envelope.get("format") != FORMAT:
            return {}, {}
        arrays = {}
        if envelope["kind"] == kind and envelope["version"] <= newest_version:
            for name in envelope["arrays"]:
                with archive.open(f"{name}.npy") as member:
                    arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
                    # The checksum is compared only at the member's end.
                    if member.read(1):
                        raise ValueError(f"{name} is longer than its shape")
        return envelope, arrays


@contextmanager
def _replacing(target: Path) -> Iterator[IO[bytes]]:
    """Open a new file that takes the target's place if the block ends without an error."""
    # A digest, since the target's own name may leave no room for a suffix.
    prefix = "." + hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]
    _remove_litter(target.parent, prefix)
    with _holding_lock(target, prefix) as lock:
        # A rename is atomic only within one file system.
        partial = lock.with_suffix(".partial")
        try:
            with _create_like(target, partial) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            # Windows refuses while a reader or another writer's rename has the target open.
            for pause in _WINDOWS_RENAME_PAUSES if sys.platform == "win32" else ():
                with suppress(PermissionError):
                    partial.replace(target)
                    return
                time.sleep(pause)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


@contextmanager
def _holding_lock(target: Path, prefix: str) -> Iterator[Path]:
    """Hold a lock file of a new name. The partial file cannot serve, since Windows renames only a closed one."""
    while True:
        lock = target.with_name(f"{prefix}-{uuid.uuid4().hex[:16]}.lock")
        try:
            with _create_like(target, lock) as file:
                if sys.platform != "win32":
                    import fcntl

                    with suppress(OSError):
                        fcntl.flock(file, fcntl.LOCK_EX)
                # Before it was locked, another writer may have taken it for litter.
                if lock.exists():
                    yield lock
                    return
        finally:
            with suppress(OSError):
                lock.unlink()


def _remove_litter(folder: Path, prefix: str) -> None:
    """Remove what dead writers to one path have left. What cannot be removed must not stop this write."""
    pattern = re.compile(re.escape(prefix) + r"-[0-9a-f]{16}\.(lock|partial)")
    names = []
    with suppress(OSError):
        names = os.listdir(folder)
    for lock in {(folder / name).with_suffix(".lock") for name in names if pattern.fullmatch(name)}:
        with suppress(OSError):
            if _remove_if_free(lock):
                lock.with_suffix(".partial").unlink()


def _remove_if_free(lock: Path) -> bool:
    """Remove a lock file unless a writer holds it, and tell whether it is gone."""
    try:
        if sys.platform == "win32":
            # Windows refuses to remove a file that is open.
            lock.unlink()
        else:
            import fcntl

            with lock.open("rb") as file:
                try:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                except OSError as error:
                    if isinstance(error, BlockingIOError) or time.time() - lock.stat().st_mtime < _LONGEST_WRITE:
                        return False
                lock.unlink()
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return True


def _create_like(target: Path, path: Path) -> IO[bytes]:
    """Create a file that at no moment admits anyone whom the target does not; with no target, by the umask."""
    try:
        old = target.stat()
    except FileNotFoundError:
        old = None
    if old is None or sys.platform == "win32":
        return path.open("xb")

    def opener(name: str, flags: int) -> int:
        # Whoever opens a file keeps it whatever its permissions become, so it starts as the owner's alone.
        descriptor = os.open(name, flags, old.st_mode & 0o600)
        # A file system without permissions refuses, and then the file stays private.
        with suppress(OSError):
            _copy_access(target, old, descriptor)
        return descriptor

    return open(path, "xb", opener=opener)


def _copy_access(target: Path, old: os.stat_result, descriptor: int) -> None:
    """Give an open file the target's group, owner, access list and mode, as far as the process may."""
    if sys.platform == "win32":
        return
    for owner, group in [(-1, old.st_gid), (old.st_uid, -1)]:
        with suppress(OSError):
            os.fchown(descriptor, owner, group)
    mode = stat.S_IMODE(old.st_mode)
    same_group = os.fstat(descriptor).st_gid == old.st_gid
    listed = None
    if sys.platform == "linux":
        with suppress(OSError):
            listed = os.getxattr(target, _ACCESS_LIST)
        # A list inherited from the folder would admit others as soon as the mode is set.
        with suppress(OSError):
            os.removexattr(descriptor, _ACCESS_LIST)
        if listed and same_group:
            os.setxattr(descriptor, _ACCESS_LIST, listed)
    if not same_group:
        # People move between the group and the others, so both get only what both had.
        common = 0 if listed else (mode >> 3) & mode & 0o7
        mode = (mode & 0o700) | (common << 3) | common
    os.fchmod(descriptor, mode)
