"""Random streams and rare labels, against exact odds."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import furbi_numpyro as furbi
from furbi_numpyro.numerics import passes
from furbi_numpyro.numerics.streams import RandomStream


def tickets_of(label, logits, as_list):
    """How many of the 2^32 values of the bits give a label, by bisection: the labels rise with the bits."""
    column = jnp.asarray(logits, jnp.float32)[:, None]
    draw = jax.jit(lambda bits: passes.draw_labels(list(column) if as_list else column, bits))

    def first_beyond(label):
        low, high = 0, 2**32
        while low < high:
            middle = (low + high) // 2
            low, high = (low, middle) if draw(np.array([middle], np.uint32))[0] > label else (middle + 1, high)
        return low

    return first_beyond(label) - first_beyond(label - 1)


@pytest.mark.parametrize(("num_atoms", "form"), [(3, "list"), (3, "array"), (70, "array"), (11, "long rows")])
@pytest.mark.parametrize("place", [0, 1, -1])
@pytest.mark.parametrize("odds", [1e-6, 1e-7, 1e-8, 0.0])
def test_a_rare_atom_is_drawn_at_its_odds_wherever_it_stands(monkeypatch, num_atoms, form, place, odds):
    monkeypatch.setattr(passes, "LONG_ROWS", 1 if form == "long rows" else 2)
    as_list = form == "list"
    probabilities = np.full(num_atoms, (1 - odds) / (num_atoms - 1))
    probabilities[place] = odds
    with np.errstate(divide="ignore"):
        tickets = tickets_of(place % num_atoms, np.log(probabilities), as_list)
    # A share is rounded to 2^-31, and the last one may get one more.
    assert abs(tickets - odds * 2**32) <= 1e-4 * odds * 2**32 + 4 * (odds > 0)


def test_the_gumbel_tail_reaches_odds_of_one_in_a_billion(monkeypatch):
    bits = np.array([0, 4, 430, 2**22 - 1, 2**22, 2**31], np.uint32)
    monkeypatch.setattr(RandomStream, "bits", lambda self, shape: jnp.asarray(bits))
    tail = stats.gumbel_r.sf(np.asarray(RandomStream(None).gumbel(bits.shape), float))
    np.testing.assert_allclose(tail, (bits + 0.5) / 2**32, rtol=1e-4)


@pytest.mark.parametrize("size", [5, 70])
def test_a_shuffle_is_uniform_and_moves_only_what_may_move(size):
    movable = np.isin(np.arange(size), [0, 2, size - 1])
    seeds = np.random.default_rng(0).integers(2**32, size=(60_000, 2), dtype=np.uint32)
    orders = np.asarray(jax.vmap(lambda seed: RandomStream(seed).shuffle(jnp.asarray(movable)))(seeds))
    assert (orders[:, ~movable] == np.flatnonzero(~movable)).all()
    counts = [(orders[:, movable] == each).all(1).sum() for each in itertools.permutations(np.flatnonzero(movable))]
    assert sum(counts) == len(seeds) and stats.chisquare(counts).pvalue > 1e-4


PRIOR = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalInverseGammaBase(0.0, 1.0, 3.0, 1.0))


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
@pytest.mark.parametrize(
    "law", [furbi.distributions.Atoms(PRIOR, batch_shape=(32,)), furbi.distributions.StickBreaking(2.0, truncation=64)]
)
def test_neighbouring_keys_give_independent_draws(law, make_key):
    draws = np.asarray(jax.vmap(lambda i: law.sample(make_key(i)))(jnp.arange(4000))).reshape(4000, -1)
    ranks = stats.zscore(draws.argsort(0).argsort(0))
    for lag in (1, 2, 3):
        # Of 200,000 independent correlations, one exceeds 5.8 standard errors under about one seed in 750.
        assert np.abs(ranks[:-lag].T @ ranks[lag:]).max() / np.sqrt(len(ranks)) < 5.8


def test_chunks_of_rows_give_the_labels_of_one_pass(monkeypatch):
    rng = np.random.default_rng(0)
    logits, bits = rng.normal(size=(1000, 5)), rng.integers(2**32, size=1000, dtype=np.uint32)

    def labels(kind=None):
        return passes.map_rows(
            lambda chunk: passes.draw_labels(chunk[0].T, chunk[1]), (jnp.array(logits), bits), 5, kind
        )

    whole = labels()
    monkeypatch.setattr(passes, "CPU_CHUNK", 1)
    np.testing.assert_array_equal(labels(), whole)
    np.testing.assert_array_equal(labels(jnp.arange(1000) % 3), whole)


@pytest.mark.parametrize("axes", [(0, None), (None, 0), (0, 0)])
def test_batches_of_sums_by_bin_match_each_one_alone(axes):
    rng = np.random.default_rng(0)
    values, bins = rng.normal(size=(3, 300)).astype(np.float32), rng.integers(9, size=(3, 300))
    arguments = [x if axis == 0 else x[0] for x, axis in zip((values, bins), axes, strict=True)]
    expected = [np.bincount(b, v)[:8] for v, b in zip(*(np.broadcast_to(x, (3, 300)) for x in arguments), strict=True)]
    summed = jax.vmap(lambda values, bins: passes.sum_batches_by(values, bins, 8), axes)(*arguments)
    np.testing.assert_allclose(summed, expected, atol=1e-5)
