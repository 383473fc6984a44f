"""Opens a saved fit. It stands above `tables/`, since a file may hold any of the encodings there."""

import os
from typing import IO, Any

import numpy as np

from furbi_numpyro.posterior import files
from furbi_numpyro.posterior.encoding import Encoding
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.storage.label_json import decode_label
from furbi_numpyro.tables.affine import Affine
from furbi_numpyro.tables.columns.schema import Schema
from furbi_numpyro.tables.table_encoding import TableEncoding


def load(path: str | os.PathLike[str] | IO[bytes]) -> Posterior:
    """Opens a file that `Posterior.save` wrote, in this release or an earlier one. No code in it is run.

    Args:
        path: The file, with whatever suffix it was saved under. It may be open already.

    Returns:
        The saved posterior.

    Raises:
        ValueError: If the file is cut off or damaged, is of another kind (`read_checkpoint` opens a checkpoint), or is
            from a newer release.

    Example:
        ```python
        post.save("fit.npz")
        post = furbi.load("fit.npz")
        ```
    """
    return Posterior(files.load(path, _encoding_of))


def _encoding_of(stored: Any) -> Encoding:
    if "schema" in stored:
        return TableEncoding(Schema.from_json(stored["schema"]))
    return Affine(np.array(stored["shift"]), np.array(stored["scale"]), decode_label(stored["columns"]))
