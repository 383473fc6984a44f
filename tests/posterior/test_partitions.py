"""The partition summaries against their definitions and against full enumeration."""

import functools
import tracemalloc

import numpy as np
import pytest

from furbi_numpyro.posterior.partitions import best_partition, co_clustering, credible_ball
from furbi_numpyro.posterior.partitions import loss as partition_loss
from furbi_numpyro.posterior.partitions import moves as partition_moves
from furbi_numpyro.posterior.partitions.loss import number_by_size

both_losses = pytest.mark.parametrize("loss", ["vi", "binder"])


@functools.cache
def all_partitions(num_rows):
    partitions = [[0]]
    for _ in range(num_rows - 1):
        partitions = [[*start, label] for start in partitions for label in range(max(start) + 2)]
    return np.array(partitions)


def together(labels):
    return labels[..., :, None] == labels[..., None, :]


def distance(a, b, loss):
    """From the definitions, by way of rows-by-rows matrices; leading axes broadcast."""
    a, b = together(a), together(b)
    if loss == "binder":
        return (a != b).mean(axis=(-1, -2))
    return np.log2(a.sum(-1) * b.sum(-1) / (a & b).sum(-1) ** 2).mean(-1)


def expected_loss(labels, partition, loss="vi"):
    """As the search computes it."""
    objective = partition_loss.Objective.from_draws(labels, loss)
    return np.average(objective.distances(number_by_size(partition)), weights=objective.repeats)


def noisy_draws(seed, num_rows, num_draws):
    """Three modes, each with a share of its labels drawn afresh."""
    rng = np.random.default_rng(seed)
    num_labels, shape = rng.integers(2, 6), (num_draws, num_rows)
    modes = rng.integers(num_labels, size=(3, num_rows))[rng.integers(3, size=num_draws)]
    return np.where(rng.random(shape) < rng.uniform(0.1, 0.8), rng.integers(num_labels, size=shape), modes)


def mixture_draws(num_rows, num_draws, num_clusters, gap):
    """Labels of a normal mixture on a line, switched in every draw, and each row's likeliest component."""
    rng = np.random.default_rng(0)
    means = gap * np.arange(num_clusters)
    y = rng.choice(means, num_rows) + rng.normal(size=num_rows)
    density = np.exp(-0.5 * (y - means[:, None]) ** 2)
    cdf = density.cumsum(0) / density.sum(0)
    draws = [rng.permutation(256)[(cdf < rng.random(num_rows)).sum(0)] for _ in range(num_draws)]
    return np.array(draws, dtype=np.uint8), density.argmax(0)


@pytest.mark.parametrize(("num_draws", "num_rows"), [(1, 1), (1000, 6), (300, 90)])
def test_co_clustering_is_the_share_of_matches(num_draws, num_rows):
    labels = noisy_draws(0, num_rows, num_draws).astype(np.uint8)
    expected = together(labels).mean(0)
    np.testing.assert_array_equal(co_clustering(labels, labels), expected)
    np.testing.assert_array_equal(co_clustering(labels[:, 2:], labels[:, :5].astype(np.int64)), expected[2:, :5])


@both_losses
def test_expected_loss_follows_the_definition(loss):
    for seed, num_rows in enumerate([1, 3, 7, 80]):
        labels, partition = noisy_draws(seed, num_rows, 60), noisy_draws(seed + 9, num_rows, 1)[0]
        assert expected_loss(labels, partition, loss) == pytest.approx(distance(labels, partition, loss).mean())


def test_the_losses_have_their_documented_scales():
    assert expected_loss([[0, 0, 0, 0]], [0, 0, 1, 1], "vi") == pytest.approx(1.0)
    assert expected_loss([[0, 0, 0, 0]], [0, 0, 1, 1], "binder") == pytest.approx(4 * 2 / 16)


@both_losses
def test_the_search_finds_the_enumerated_optimum(loss):
    beyond_the_draws = 0
    for seed in range(80):
        num_rows = 2 + seed % 7
        labels = noisy_draws(seed, num_rows, 3 + seed % 11)
        least = distance(all_partitions(num_rows)[:, None], labels, loss).mean(1).min()
        assert distance(best_partition(labels, loss), labels, loss).mean() == pytest.approx(least), seed
        beyond_the_draws += distance(labels[:, None], labels, loss).mean(1).min() > least + 1e-9
    assert beyond_the_draws >= 20


@both_losses
def test_no_single_move_or_merge_improves_the_answer(loss):
    labels, _ = mixture_draws(40, 30, 4, gap=2.5)
    found = best_partition(labels, loss)
    clusters = range(found.max() + 2)
    rivals = [np.where(np.arange(40) == row, cluster, found) for row in range(40) for cluster in clusters]
    rivals += [np.where(found == a, b, found) for a in clusters for b in range(a)]
    least = min(distance(rival, labels, loss).mean() for rival in rivals)
    assert distance(found, labels, loss).mean() == pytest.approx(least)


@both_losses
def test_the_search_beats_the_draws_and_the_true_classifier(loss):
    labels, likeliest = mixture_draws(1500, 60, 5, gap=3.5)
    least = min(expected_loss(labels, rival, loss) for rival in [likeliest, *labels[::6]])
    assert expected_loss(labels, best_partition(labels, loss), loss) < least


@both_losses
def test_small_clusters_are_found_among_many_rows_in_little_memory(loss):
    num_rows, rng = 100_000, np.random.default_rng(0)
    truth = np.repeat([0, 1, 2, 3], [60_000, 39_992, 5, 3])
    noise = (rng.random((16, num_rows)) < 0.02) & (truth < 2)
    labels = np.where(noise, 1 - truth, truth).astype(np.uint8)
    tracemalloc.start()
    found = best_partition(labels, loss)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    np.testing.assert_array_equal(found, truth)
    assert peak < 100e6


@both_losses
def test_lone_rows_pair_up_even_when_they_are_many(loss):
    pairs = np.arange(120) // 2
    objective = partition_loss.Objective.from_draws(np.array([pairs, pairs, np.arange(120)]), loss)
    found = partition_moves.descend(partition_moves.Clustering(objective, np.arange(120)))
    np.testing.assert_array_equal(found.partition, pairs)


@both_losses
def test_the_answer_does_not_depend_on_the_memory_limits(loss, monkeypatch):
    labels, _ = mixture_draws(30, 20, 4, gap=4)
    expected = expected_loss(labels, best_partition(labels, loss), loss)
    monkeypatch.setattr(partition_loss, "_BLOCK_SIZE", 100)
    monkeypatch.setattr(partition_moves, "_TABLE_SIZE", 100)
    assert expected_loss(labels, best_partition(labels, loss), loss) == pytest.approx(expected)


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32, np.int64, np.uint64])
def test_label_values_and_dtypes_do_not_matter(dtype):
    labels, limits = noisy_draws(3, 12, 20), np.iinfo(dtype)
    values = np.array([limits.max, limits.min, limits.max - 1, 7, 3], dtype=dtype)
    switched = values[(labels + np.arange(20)[:, None]) % 5]
    np.testing.assert_array_equal(best_partition(switched, "binder"), best_partition(labels, "binder"))
    assert expected_loss(switched, switched[0]) == pytest.approx(expected_loss(labels, labels[0]))


def test_more_clusters_than_a_byte_can_number():
    labels = np.concatenate([np.arange(300), [299]])[None]
    assert expected_loss(labels, labels[0]) == 0
    assert best_partition(labels).max() == 299


def test_clusters_are_numbered_by_size_and_then_by_first_row():
    np.testing.assert_array_equal(best_partition([[9, 4, 2, 4, 7, 7, 7, 2]]), [3, 1, 2, 1, 0, 0, 0, 2])
    np.testing.assert_array_equal(best_partition([[5], [6]]), [0])


@both_losses
@pytest.mark.parametrize("prob", [0.07, 0.5, 0.95, 1.0])
def test_the_credible_ball_follows_the_definition(loss, prob):
    labels = noisy_draws(1, 7, 100)
    center = best_partition(labels, loss)
    ball = credible_ball(labels, 5 - center, loss, prob)
    distances = distance(labels, center, loss)
    np.testing.assert_array_equal(ball.center, center)
    assert ball.radius == pytest.approx(np.sort(distances)[round(100 * prob) - 1])

    inside = distances <= ball.radius + 1e-9
    num_clusters = np.array([len(set(draw)) for draw in labels])
    fewest, most = num_clusters == num_clusters[inside].min(), num_clusters == num_clusters[inside].max()
    for bound, among in [(ball.upper, inside & fewest), (ball.lower, inside & most), (ball.horizontal, inside)]:
        assert distance(labels[among], bound, "binder").min() == 0
        assert distance(bound, center, loss) == pytest.approx(distances[among].max())


def test_a_certain_partition_has_a_ball_of_radius_zero():
    labels = np.tile(np.arange(1000) % 7, (3, 1))
    assert credible_ball(labels, labels[0]).radius == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: best_partition([0, 1]), r"shape \(draws, rows\)"),
        (lambda: best_partition([[0.0, 1.0]]), "integers"),
        (lambda: best_partition(np.zeros((0, 2), int)), "no draws"),
        (lambda: best_partition(np.zeros((2, 0), int)), "no rows"),
        (lambda: best_partition([[0, 1]], "rand"), "'vi' or 'binder'"),
        (lambda: co_clustering([[0]], [[0], [1]]), "labels_a has 1 draws and labels_b has 2"),
        (lambda: credible_ball([[0, 1]], [0]), "each of 2 rows"),
        (lambda: credible_ball([[0, 1]], [0.0, 1.0]), "center must hold integers"),
        (lambda: credible_ball([[0, 1]], [0, 1], prob=95), "prob must be"),
        (lambda: credible_ball([[0, 1]], [0, 1], prob=np.nan), "prob must be"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
