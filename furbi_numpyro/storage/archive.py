"""Versioned files of arrays: a NumPy `.npz` without pickle, with one more member, `header.json`.

`numpy.load` and any zip tool open them. The header holds "format", "kind", "version", the names of the "arrays", and
the caller's own "header".
"""

import json
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import IO, Any

import numpy as np

FORMAT = "furbi_numpyro"
HEADER = "header.json"
ZIP_SIGNATURE = b"PK\x03\x04"


Arrays = dict[str, np.ndarray]
# A path, or a binary file that is open.
File = str | os.PathLike[str] | IO[bytes]


def write_archive(file: File, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    """Writes a file. A path holds either what it held before or the whole new file, whatever goes wrong.

    `kind` says what the file holds, such as "posterior", and `version` is that of its layout. The `header` is anything
    that JSON can hold, and the `arrays` are numeric or boolean.
    """
    envelope = {"format": FORMAT, "kind": kind, "version": version, "arrays": list(arrays), "header": header}
    opening = _replacing(file) if isinstance(file, str | os.PathLike) else nullcontext(file)
    with opening as opened, zipfile.ZipFile(opened, "w") as archive:
        archive.writestr(HEADER, json.dumps(envelope, allow_nan=False, indent=1))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(file: File, kind: str, newest_version: int) -> tuple[int, dict[str, Any], Arrays]:
    """Returns a file's version, header and arrays, and refuses one that is damaged, of another kind or too new."""
    name = name_of(file)
    with open(file, "rb") if isinstance(file, str | os.PathLike) else nullcontext(file) as opened:
        try:
            envelope, arrays = _read(opened, kind, newest_version)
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


def name_of(file: File) -> str:
    """Names a file at the start of a message."""
    return repr(os.fspath(file)) if isinstance(file, str | os.PathLike) else "The file"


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
def _replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Opens a new file that takes the place and the mode of the one at `path`, if the block ends without an error."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {os.fspath(path)!r}: its folder does not exist.")
    # A rename is atomic only within one file system. The folder is private, so nobody can open the file too soon.
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as folder:
        draft = Path(folder, "draft")
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            old = target.stat()
            # Under another group, the same mode would admit other people.
            draft.chmod(old.st_mode if draft.stat().st_gid == old.st_gid else old.st_mode & 0o700)
        draft.replace(target)
