"""Versioned files of arrays: a NumPy `.npz` without pickle, with one more member, `header.json`.

`numpy.load` and any zip tool open them. The header holds "format", "kind", "version", the names of the "arrays", and
the caller's own "header".
"""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

FORMAT = "furbi_numpyro"
HEADER = "header.json"
ZIP_SIGNATURE = b"PK\x03\x04"


def write_archive(
    path: str | os.PathLike[str], kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write exactly at `path`, which holds either what it held before or the whole new file, whatever goes wrong.

    Args:
        path: No suffix is added. Its folder must exist.
        kind: What the file holds, such as "posterior".
        version: That of the kind's layout.
        header: Anything that JSON can hold.
        arrays: Numeric or boolean arrays by name.
    """
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {os.fspath(path)!r}: its folder does not exist.")
    envelope = {"format": FORMAT, "kind": kind, "version": version, "arrays": list(arrays), "header": header}
    # A rename is atomic only within one file system.
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(HEADER, json.dumps(envelope, allow_nan=False, indent=1))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read_archive(
    path: str | os.PathLike[str], kind: str, newest_version: int
) -> tuple[int, dict[str, Any], dict[str, np.ndarray]]:
    """Read a file of `write_archive`.

    Returns:
        Its version, header and arrays.

    Raises:
        ValueError: If the file is cut off or damaged, is not of this kind, or is newer than `newest_version`.
    """
    name = repr(os.fspath(path))
    with open(path, "rb") as file:
        try:
            envelope, arrays = _read(file, kind, newest_version)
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
    """The envelope, which is empty for a foreign file, and the arrays if they are of use."""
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
