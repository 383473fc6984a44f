"""Where the data files come from, and the errors of one that is absent or wrong."""

import importlib
import os
from pathlib import Path
from types import ModuleType
from typing import NamedTuple


class _Source(NamedTuple):
    url: str
    sha256: str


_SOURCES = {
    "data.xlsx": _Source(
        "https://raw.githubusercontent.com/beatricefranzolini/FuRBI/44512a99085425c581955989d374eceab384d6de/data.xlsx",
        "6e31961c6a060b30f4756fd502e4cdadfe34c131ab8ab1cb12a1b07caa1b23ce",
    ),
    "brandsma.rda": _Source(
        "https://raw.githubusercontent.com/amices/mice/61083e667fa41cc4bc655492591b100bf8a7e443/data/brandsma.rda",
        "3615cd16352d0b004e46f0d5056a6a4d687c4c19d082aae92717ff6b699e2760",
    ),
}


def import_extra(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"Loading these data needs {module}. Install the extra `data`: pip install 'furbi-numpyro[data]'."
        ) from error


def locate(filename: str) -> Path:
    """Return the file's path in the user's folder if one is set, and otherwise in the cache, downloading it once."""
    source = _SOURCES[filename]
    if folder := os.environ.get("FURBI_DATA_DIR"):
        path = Path(folder).expanduser() / filename
        if not path.is_file():
            raise FileNotFoundError(
                f"FURBI_DATA_DIR is set, but there is no {path}. Download {source.url} and save it there, "
                "or unset FURBI_DATA_DIR to have it downloaded for you."
            )
        return path

    pooch = import_extra("pooch")
    cache = pooch.os_cache("furbi_numpyro")
    try:
        return Path(pooch.retrieve(source.url, f"sha256:{source.sha256}", fname=filename, path=cache))
    except (OSError, ValueError) as error:  # pooch reports a wrong checksum as a ValueError.
        raise OSError(
            f"Could not download {filename} ({error}). Download {source.url} elsewhere, put it in a folder under the "
            f"name {filename}, and set the environment variable FURBI_DATA_DIR to that folder."
        ) from error


def unexpected_file(path: Path, problem: str) -> ValueError:
    return ValueError(f"{path} is not the expected file: {problem}. Replace it with {_SOURCES[path.name].url}.")
