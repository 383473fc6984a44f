"""Labels, codes and partitions at the ends of small integer types give what 32-bit ones give."""

from dataclasses import asdict, is_dataclass

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal, assert_equal
from scipy.special import log_softmax

import furbi_numpyro as furbi
from furbi_numpyro import inputs, plots
from furbi_numpyro.distributions import DiscreteMeasure, Mixture
from furbi_numpyro.loading import load
from furbi_numpyro.posterior.interface import Posterior
from tests.posterior.builders import build, edited, fixed

FULL_TYPES = [(128, np.int8), (256, np.uint8)]


def crowded(num_atoms, num_groups=2, num_rows=6):
    """Row 0 is missing, and sits on the last atom in the last group. Atom `k` is at `k`."""
    rng = np.random.default_rng(0)
    labels = rng.choice([0, 1, num_atoms - 2, num_atoms - 1], (1, 4, num_rows)).astype(np.int32)
    labels[..., 0] = num_atoms - 1
    atoms = np.broadcast_to(np.arange(num_atoms)[:, None], (1, 4, num_atoms, num_groups))
    obs, group = np.r_[np.nan, labels[0, 0, 1:]], (np.arange(num_rows, dtype=np.int32) - 1) % num_groups
    log_weights = log_softmax(rng.normal(size=(1, 4, num_groups, num_atoms)), -1)
    return build(log_weights, atoms, obs, group, labels=labels, noise_scale=np.ones((1, 1, 1), np.float32))


def answers(post):
    last = post.group_labels[-1]
    results = [
        *(post.labels, post.impute(), post.co_clustering(), post.hyper_ties(0, last), post.credible_ball()),
        *(post.partition(), post.partition("binder"), post.cluster_table(), post.log_cpo(), post.scores()),
        *(post.classify([0.0, 127.0], last), post.log_density([1.0], last), post.predict(last, 5)),
        *(post.density([1.0], last), post.cdf([1.0], last), dict(post.summary()), post.get_samples()),
        plots.co_clustering(post, ax=Figure().subplots()).images[0].get_array().data,
        plots.hyper_ties(post, 0, last, ax=Figure().subplots()).images[0].get_array().data,
        [each.get_offsets().data for each in plots.clusters(post, ax=Figure().subplots()).collections],
    ]
    return [asdict(result) if is_dataclass(result) else result for result in results]


@pytest.mark.parametrize(
    ("num_atoms", "dtype"), [(127, np.int8), (129, np.int16), (256, np.int16), (32768, np.int16), *FULL_TYPES]
)
def test_narrow_labels_give_the_same_answers(num_atoms, dtype, tmp_path):
    wide = crowded(num_atoms)
    Posterior(edited(wide, labels=wide.measure.labels.astype(dtype))).save(tmp_path / "fit")
    narrow = load(tmp_path / "fit")
    assert narrow.impute().mean[0] == num_atoms - 1
    assert_equal(answers(narrow), answers(Posterior(wide)))


@pytest.mark.parametrize("num_atoms", [128, 129])
def test_redrawn_labels_reach_the_last_atom(num_atoms):
    weights = np.eye(num_atoms)[-1:]
    post = Posterior(fixed(weights, np.arange(num_atoms)[:, None], [np.nan, num_atoms - 1.0], num_draws=4))
    assert np.all(post.labels == num_atoms - 1)
    assert post.impute().mean[0] == num_atoms - 1


# The labels are drawn at random, so the best guess is one cluster.
@pytest.mark.filterwarnings("ignore:`partition` puts nearly all the rows in one cluster")
@pytest.mark.parametrize(("size", "dtype"), FULL_TYPES)
def test_narrow_codes_and_partitions_give_the_same_answers(size, dtype):
    draws, codes = crowded(4, size, size), np.arange(size)
    wide, narrow = Posterior(draws), Posterior(edited(draws, group=draws.rows.group.astype(dtype)))
    assert_equal(answers(narrow), answers(wide))
    small, y = codes.astype(dtype), np.zeros(size)
    assert_equal(asdict(narrow.cluster_table(small)), asdict(wide.cluster_table(codes)))
    assert_array_equal(narrow.classify(y, small, partition=small), wide.classify(y, codes, partition=codes))


@pytest.mark.parametrize(("size", "dtype"), [(127, np.int8), *FULL_TYPES])
def test_narrow_codes_are_read_whole(size, dtype):
    codes = np.arange(size).astype(dtype)
    for group in (codes, pd.Series(codes), pd.Categorical(codes), pd.Series(codes, dtype="category").cat.codes):
        assert_array_equal(inputs.encode_groups(group, size), np.arange(size))
        assert_equal(inputs.discover_groups(group), (np.arange(size), tuple(range(size))))
    assert inputs.discover_groups(np.array([127, -128], np.int8))[1] == (-128, 127)


@pytest.mark.parametrize(("size", "dtype"), FULL_TYPES)
@pytest.mark.parametrize("law", [DiscreteMeasure, lambda w, a, g: Mixture(w, a, furbi.NormalKernel(1.0), g)])
def test_distributions_take_narrow_codes(law, size, dtype):
    log_weights, atoms = np.log(np.full((size, 2), 0.5)), np.arange(2.0 * size).reshape(2, size)
    narrow, wide = (law(log_weights, atoms, np.array([0, size - 1], kind)) for kind in (dtype, np.int32))
    rows = wide.sample(jax.random.key(0))
    assert_array_equal(narrow.sample(jax.random.key(0)), rows)
    assert_array_equal(narrow.log_prob(rows), wide.log_prob(rows))
