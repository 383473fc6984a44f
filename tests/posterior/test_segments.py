"""Clusters as segments: their profiles, the best few of them, and a single one that hides several."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import furbi_numpyro as furbi
from furbi_numpyro import plots
from furbi_numpyro.inputs.frames import columns_of
from furbi_numpyro.posterior import partitions
from furbi_numpyro.posterior.partitions.loss import Objective, number_by_size
from furbi_numpyro.tables.columns.schema import Schema
from furbi_numpyro.tables.table_encoding import TableEncoding
from tests.posterior import builders

SEGMENT = np.repeat([0, 1, 2], 100)


def with_labels(labels, obs=None):
    labels = np.asarray(labels, np.int8)
    num_atoms = labels.max() + 1
    obs = np.zeros(labels.shape[1]) if obs is None else obs
    weights = np.full((1, num_atoms), 1 / num_atoms)
    atoms = np.zeros((num_atoms, 1, *obs.shape[1:]))
    return builders.fixed(weights, atoms, obs, num_draws=len(labels), labels=labels[None])


def as_table(frame, labels):
    columns = columns_of(frame, "table")
    schema = Schema.of(columns, None, 0 * labels, ())
    draws = with_labels([labels] * 4, schema.read(columns, "table"))
    return furbi.Posterior(replace(draws, encoding=TableEncoding(schema)))


def loans():
    rng = np.random.default_rng(0)
    place = np.arange(300) % 100
    frame = pd.DataFrame({"noise": rng.normal(size=300), "more noise": rng.normal(size=300)})
    frame["status"] = np.where(place < np.array([4, 41, 4])[SEGMENT], "bad", "good")
    frame["income"] = 1000.0 + place + 500 * (SEGMENT == 2)
    frame["age"] = 30.0 + place % 7 + 10 * (SEGMENT == 0)
    return as_table(frame, SEGMENT), frame


def test_a_rare_level_that_defines_a_cluster_is_shown():
    labels = np.arange(8).repeat(np.arange(40, 8, -4))
    profiles = as_table(pd.DataFrame({"town": [f"t{x}" for x in labels]}), labels).cluster_table(labels).profiles
    assert set(profiles.apart.values()) == {("town",)}


def test_a_tables_clusters_print_as_medians_and_shares_beside_the_whole():
    post, frame = loans()
    table = post.cluster_table(SEGMENT)
    lines = {line.split("  ")[0]: line.split()[-4:] for line in str(table).splitlines()}
    assert lines["status: bad"] == ["4%", "41%*", "4%", "16%"]
    assert len(lines) == 2 + 5 + 1
    profiles = table.profiles.to_frame()
    assert profiles.loc["income"].tolist() == [*frame.income.groupby(SEGMENT).median(), frame.income.median()]
    assert [columns[0] for columns in table.profiles.apart.values()][::2] == ["age", "income"]
    assert not {"noise", "more noise"} & set(itertools.chain(*table.profiles.apart.values()))


def test_the_pictures_of_segments_show_what_sets_them_apart():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    post, _ = loans()
    assert "41%" in [text.get_text() for text in plots.profiles(post).texts if text.get_fontweight() == "bold"]
    ax = plots.clusters(post)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("income", "age")
    pyplot.close("all")


@pytest.mark.parametrize("loss", ["vi", "binder"])
@pytest.mark.parametrize("most", [1, 2, 3])
def test_the_best_partition_of_few_clusters_is_the_best_of_all_such(loss, most):
    rng = np.random.default_rng(most)
    labels = np.where(rng.random((40, 8)) < 0.25, rng.integers(5, size=(40, 8)), [0, 0, 0, 1, 1, 2, 3, 4])
    objective = Objective.from_draws(labels, loss)

    def expected_loss(partition):
        return objective.distances(number_by_size(np.array(partition))) @ objective.repeats

    assert partitions.best_partition(labels, loss).max() >= most
    found = furbi.Posterior(with_labels(labels)).partition(loss, max_clusters=most)
    assert found.max() < most
    assert expected_loss(found) == pytest.approx(
        min(expected_loss([0, *x]) for x in itertools.product(range(most), repeat=7))
    )


def test_a_single_cluster_that_hides_several_is_pointed_out():
    overlapping = furbi.Posterior(with_labels(np.random.default_rng(0).choice(3, (50, 60), p=[0.5, 0.3, 0.2])))
    with pytest.warns(UserWarning, match="of the draws have a second cluster"):
        assert not overlapping.partition().any()
    assert overlapping.partition("binder", max_clusters=3).max() == 2
    assert not furbi.Posterior(with_labels(np.arange(60) == np.arange(50)[:, None])).partition().any()
    with pytest.raises(ValueError, match="max_clusters"):
        overlapping.partition(max_clusters=0)
