"""Pupils of Dutch elementary schools."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from furbi_numpyro.datasets.files import import_extra, locate, unexpected_file
from furbi_numpyro.inputs import as_rows


class Brandsma(NamedTuple):
    """4,106 pupils of 216 Dutch elementary schools; NaN marks a missing entry.

    Attributes:
        scores: The four scores that the paper clusters: verbal IQ, performance IQ, and the language and arithmetic
            pre-tests.
        score_names: Their names in the source: `iqv`, `iqp`, `lpr` and `apr`.
        school: The school's number. The numbers start at 1 and have gaps, so they are labels and not codes.
        language_post: The language post-test.
        arithmetic_post: The arithmetic post-test.
        ses: The pupil's socio-economic status, centred.
        sex: 0 or 1, as in the source.
        minority: 1 for a member of a minority, else 0.
        repeated_grades: How many grades the pupil repeated.

    Example:
        ```python
        scores = furbi.datasets.load_brandsma().scores
        ```
    """

    scores: Float[np.ndarray, "rows 4"]
    score_names: tuple[str, ...]
    school: Int[np.ndarray, " rows"]
    language_post: Float[np.ndarray, " rows"]
    arithmetic_post: Float[np.ndarray, " rows"]
    ses: Float[np.ndarray, " rows"]
    sex: Float[np.ndarray, " rows"]
    minority: Float[np.ndarray, " rows"]
    repeated_grades: Float[np.ndarray, " rows"]


def load_brandsma() -> Brandsma:
    """Load Brandsma and Knuver's school data, as the R package mice ships them, for the paper's section 6.4.

    Returns:
        The pupils' scores, schools and backgrounds.

    Example:
        ```python
        pupils = furbi.datasets.load_brandsma()
        ```
    """
    rdata = import_extra("rdata")
    path = locate("brandsma.rda")
    score_names = ("iqv", "iqp", "lpr", "apr")
    try:
        with warnings.catch_warnings():
            # A file of another kind draws a warning first, and then the error that is reported below.
            warnings.filterwarnings("ignore", message="(Unknown|Wrong) file type")
            pupils = rdata.read_rda(path)["brandsma"]
        scores = as_rows(pupils[list(score_names)], "brandsma")
        school = as_rows(pupils["sch"], "sch")
        others = as_rows(pupils[["lpo", "apo", "ses", "sex", "min", "rpg"]], "brandsma")
    except Exception as error:  # A damaged file fails in whichever decompressor or parser meets it first.
        raise unexpected_file(path, f"reading it gave {error!r}") from error
    return Brandsma(scores.astype(float), score_names, school, *others.astype(float).T)
