import copy
import datetime
import json
import pickle
import zipfile
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from furbi_numpyro.loading import load
from furbi_numpyro.posterior.files import to_fields
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.storage.archive import read_archive, write_archive
from tests.posterior.builders import ROWS, edited, exact_log_cpo, random_draws, with_callable, with_units

# Users keep their files: never rewrite this one. A new format version gets a file of its own.
VERSION_1 = Path(__file__).parents[1] / "data" / "posterior_v1.npz"
VERSION_1_SUMS = {
    "log_weights": -134.216817275,
    "atoms": -8.81158311293,
    "labels": 84.0,
    "num_clusters": 24.0,
    "truncated_mass": 0.00523993171737,
    "truncation_error": 0.0654487562715,
    "diverging": 2.0,
    "group": 3.0,
    "obs": 4.13694538997,
    "observed": 6.0,
    "noise_scale": 36.8992401958,
    "rho": -2.02401450463,
    "shift": 1698300000.0,
    "scale": 1000.0000025,
}


def assert_same(loaded, draws):
    for name, expected in to_fields(draws).items():
        got = to_fields(loaded._draws)[name]
        assert_equal(*((vars(got), vars(expected)) if name == "encoding" else (got, expected)))
        assert getattr(got, "dtype", None) == getattr(expected, "dtype", None)


@pytest.mark.parametrize(
    "draws", [random_draws(), with_units(random_draws("covariance", labels=None, samples={"a/é": np.ones((2, 6, 3))}))]
)
def test_every_field_round_trips_at_exactly_the_path(draws, tmp_path):
    Posterior(draws).save(tmp_path / "fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    assert_same(load(str(tmp_path / "fit")), draws)
    with np.load(tmp_path / "fit", allow_pickle=False) as plain:
        assert_array_equal(plain["atoms"], draws.measure.atoms)
        assert json.loads(plain["header.json"])["version"] == 5


def test_labels_keep_their_types(tmp_path):
    dates = (datetime.date(2020, 2, 29), datetime.datetime(2020, 2, 29, 12, tzinfo=datetime.UTC))
    labels = ("東京", "שלום", "2", 2, 2.5, True, float("inf"), 2**70, (), ("a", (0, None)), b"\xff", *dates)
    Posterior(random_draws(group_labels=labels)).save(tmp_path / "fit")
    assert repr(load(tmp_path / "fit").group_labels) == repr(labels)


@pytest.mark.parametrize(
    "changes",
    [
        dict(group_labels=("decimal", "interval")),
        dict(table=pd.DataFrame({"arrow": pd.array([1, None], "int8[pyarrow]")}).rename_axis(columns="name")),
        dict(group_labels=(Decimal("0.10"), Decimal("1E+3"))),
        dict(group_labels=(("a", pd.Interval(0, 1, "both")), pd.Interval(-np.inf, 0.5))),
        dict(table=pa.table({"x": pa.array([1]).dictionary_encode()})),
    ],
)
def test_a_loaded_fit_can_be_saved_again(changes, tmp_path):
    draws = edited(random_draws(), **changes)
    Posterior(draws).save(tmp_path / "fit")
    loaded = load(tmp_path / "fit")
    loaded.save(tmp_path / "again")
    again = load(tmp_path / "again")
    assert repr((again.group_labels, again._draws.rows.given_table())) == repr(
        (draws.rows.group_labels, draws.rows.table)
    )


def test_other_labels_become_text_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="cannot hold a Fraction"):
        Posterior(random_draws(group_labels=(Fraction(1, 2), np.int8(1)))).save(tmp_path / "fit")
    assert load(tmp_path / "fit").group_labels == ("1/2", 1)


def test_the_stored_version_1_file_opens_whole():
    post = load(VERSION_1)
    draws = post._draws
    assert (draws.site, draws.observation.form, draws.run.method, post.group_labels) == (
        "y",
        "mixture",
        "BlockedGibbs",
        ("é", (1, True)),
    )
    assert (draws.encoding.columns, to_fields(draws)["normal_likelihood"]) == (("a", "b", "c"), True)
    arrays = {name: value for name, value in to_fields(draws).items() if isinstance(value, np.ndarray)}
    arrays |= post.samples | {"shift": draws.encoding.shift, "scale": draws.encoding.scale}
    sums = {name: np.sum(value, where=np.isfinite(value), dtype=float) for name, value in arrays.items()}
    assert sums == pytest.approx(VERSION_1_SUMS, rel=1e-9)
    jacobian = ~np.isnan(draws.rows.obs) @ np.log(draws.encoding.scale)
    log_cpo = exact_log_cpo(draws) - jacobian
    assert_allclose(post.log_cpo(), np.where(draws.rows.observed, log_cpo, 0), atol=1e-4)
    assert post.cluster_table().size.sum() == ROWS


def test_a_callable_is_not_kept_and_what_needs_it_says_so(tmp_path):
    post = Posterior(with_callable(random_draws(), lambda atom, _: dist.Laplace(atom)))
    post.save(tmp_path / "fit")
    loaded = load(tmp_path / "fit")
    assert_array_equal(loaded.co_clustering(), post.co_clustering())
    assert str(loaded.summary()) == str(post.summary())
    for ask in (loaded.log_cpo, loaded.impute, lambda: loaded.predict(0), lambda: loaded.density([0.0], 0)):
        with pytest.raises(ValueError, match="a file does not keep"):
            ask()


def test_cut_off_and_damaged_files_are_refused(tmp_path):
    whole = VERSION_1.read_bytes()
    inside = whole.index(load(VERSION_1)._draws.measure.atoms.tobytes())
    flipped = whole[:inside] + bytes([whole[inside] ^ 1]) + whole[inside + 1 :]
    for content in [*(whole[:length] for length in (0, 2, 100, len(whole) // 2, len(whole) - 1)), flipped]:
        (tmp_path / "fit").write_bytes(content)
        with pytest.raises(ValueError, match="cut off or damaged"):
            load(tmp_path / "fit")


def test_foreign_and_newer_files_are_refused(tmp_path):
    (tmp_path / "text").write_text("y,group\n1,0\n")
    np.savez(tmp_path / "plain.npz", atoms=np.zeros(3))
    with zipfile.ZipFile(tmp_path / "other", "w") as archive:
        archive.writestr("header.json", "[1]")
    write_archive(tmp_path / "checkpoint", "checkpoint", 1, {}, {})
    write_archive(tmp_path / "newer", "posterior", 6, {}, {})
    messages = dict.fromkeys(["text", "plain.npz", "other"], "not a posterior file")
    for name, message in (messages | {"checkpoint": "is a checkpoint file", "newer": "version 6.*Upgrade"}).items():
        with pytest.raises(ValueError, match=message):
            load(tmp_path / name)


def test_a_failed_write_leaves_the_old_file_alone(tmp_path):
    write_archive(tmp_path / "fit", "posterior", 1, {"old": True}, {"x": np.arange(3)})
    with pytest.raises(ValueError, match="allow_pickle"):
        Posterior(edited(random_draws(), samples={"odd": np.array([None])})).save(tmp_path / "fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    assert_equal(read_archive(tmp_path / "fit", "posterior", 1), (1, {"old": True}, {"x": np.arange(3)}))


def test_a_pickle_of_version_0_2_opens_whole():
    """That version loaded the two stored files, and pickled the posteriors beside what it answered."""
    stored = pickle.loads(VERSION_1.with_name("posteriors_0_2.pickle").read_bytes())
    for name, (post, answers) in stored.items():
        loaded = load(VERSION_1.with_name(name))
        # A table's scores are simulated, and that version took other points.
        assert repr(post) == repr(loaded) and post.scores() == loaded.scores()
        assert_allclose(post.atoms, answers["atoms"])
        assert post.cluster_table().to_frame().equals(answers["clusters"].to_frame())
        estimates = ["mean", "sd", "lower", "upper"]
        now, then = (each.to_frame().sort_index() for each in (post.summary(), answers["summary"]))
        assert_allclose(now[estimates], then[estimates], rtol=1e-5)
    post, answers = stored[VERSION_1.name]
    assert_allclose(post.scores().lpml, answers["scores"].lpml)
    assert_allclose(post.impute().frame(), answers["imputation"].frame(), rtol=1e-4)


def test_a_pickle_names_no_module_of_the_package():
    post = Posterior(with_units(random_draws("covariance")))
    pickled = pickle.dumps(post)
    assert b"furbi_numpyro." not in pickled
    for copied in pickle.loads(pickled), copy.deepcopy(post):
        assert_same(copied, post._draws)
