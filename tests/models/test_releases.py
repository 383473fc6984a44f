"""A run of a ready model that an earlier release began resumes under that release's model."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import furbi_numpyro as furbi
from furbi_numpyro.infer import driver

STORED = Path(__file__).parents[1] / "data"
OPTIONS = {"num_warmup": 10, "num_samples": 10, "num_chains": 1, "progress_bar": False}


def marks():
    """Today the first column would get a top and the second a straight map, and the holes would be at random."""
    first, second = np.random.default_rng(0).normal(size=(2, 100))
    row = np.arange(100)
    return pd.DataFrame(
        {"mark": np.minimum(np.round(90 + 12 * first), 100), "size": second + 6.0 * (row % 10 == 0)}
    ).mask(np.c_[row % 7 == 1, row % 9 == 2])


FITS = {
    "holes": lambda **options: furbi.fit_table(marks(), **OPTIONS, **options),
    "groups": lambda **options: furbi.fit_groups(marks()["size"], np.arange(100) % 2, **OPTIONS, **options),
}


class Accepted(Exception):
    pass


@pytest.mark.parametrize(("name", "fault"), [("holes", "informative"), ("groups", "small groups are too narrow")])
def test_a_run_of_version_2_is_taken_for_its_own_model(monkeypatch, tmp_path, name, fault):
    """A checkpoint is refused unless the rows and the joint density are its own, and that comes before compiling."""

    def compile_nothing(*_):
        raise Accepted

    monkeypatch.setattr(driver, "programs_for", compile_nothing)
    with pytest.warns(UserWarning, match=f"an earlier release began.*{fault}"), pytest.raises(Accepted):
        FITS[name](checkpoint=shutil.copy(STORED / f"checkpoint_v2_{name}.npz", tmp_path))
