"""`fit` and `fit_many`: their options, their cache of compiled programs, and checkpoints."""

import pickle
import shutil
import warnings
from pathlib import Path

import chex
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import furbi_numpyro as furbi
from furbi_numpyro.gibbs.step import Chain
from furbi_numpyro.posterior.diagnostics import verdicts
from furbi_numpyro.run import length
from furbi_numpyro.run.chains import Chains
from furbi_numpyro.run.placement import default_kernel
from furbi_numpyro.sites.model.info import inspect_model
from furbi_numpyro.storage.archive import read_archive

pytestmark = pytest.mark.xdist_group("fit")

STORED = Path(__file__).parents[1] / "data"
Y = np.array([1.9, 2.4, 2.1, -0.7, -2.1, -1.6, -2.3, 0.9])
GROUP = np.array([0, 0, 0, 0, 1, 1, 1, 1])


def model(y, group, theta=1.0):
    rho = numpyro.sample("rho", dist.Uniform(-1, 1))
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(theta)), furbi.NormalBase(0.0, 2.0, rho))
    furbi.sample("y", prior, furbi.NormalKernel(1.0), group=group, obs=y)


def fit(y=Y, **options):
    return furbi.fit(model, y, GROUP, **({"num_warmup": 20, "num_samples": 40, "progress_bar": False} | options))


def assert_same_draws(a, b):
    for part in (lambda post: post.samples["rho"], lambda post: post.labels, lambda post: post.atoms):
        np.testing.assert_array_equal(part(a), part(b))


@pytest.fixture
def compilations():
    names = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def interrupt_after(monkeypatch):
    """Makes runs advance seven sweeps at a time, and stops the next one as Ctrl-C would."""

    def arrange(iteration):
        advance, pending = Chains.advance, [iteration]

        def interrupted(self, pool, until):
            if pending and self.progress[0] >= pending[0]:
                pending.clear()
                raise KeyboardInterrupt
            self._chunk = 7
            return advance(self, pool, until)

        monkeypatch.setattr(Chains, "advance", interrupted)

    return arrange


def test_new_data_and_new_lengths_compile_nothing(compilations):
    first = fit()
    compilations.clear()
    second = fit(Y + 0.5, num_warmup=5, num_samples=90, thinning=3, num_chains=3, seed=1)
    assert compilations == []
    assert second.labels.shape == (3, 30, 8) and first.labels.shape == (2, 40, 8)


def test_thinning_keeps_every_so_many_draws_of_the_same_chain():
    np.testing.assert_array_equal(fit(thinning=4).samples["rho"], fit().samples["rho"][:, 3::4])


def test_moves_are_counted_over_all_the_sweeps_after_the_warm_up(tmp_path):
    post, thinned = fit(num_samples=4000), fit(num_samples=4000, thinning=8)
    rates, moves = post.acceptance_rates, post._draws.run.moves
    assert rates == thinned.acceptance_rates and rates.keys() == {"latent", "split", "merge", "relink", "site_rho"}
    assert all(0 < rates[move] < 1 for move in ("split", "merge", "relink"))
    # The first draw's predecessor is not kept, so it is left out of the comparison.
    np.testing.assert_array_equal(moves["site_rho"][:, 1:, 0], np.diff(post.samples["rho"]) != 0)
    # Each chain makes a batch of as many attempts as there are rows, in every eighth sweep.
    assert (moves["split"] + moves["merge"])[..., 1].sum() == 2 * 4000 and (moves["latent"][..., 1] == 1).all()
    post.save(tmp_path / "fit.npz")
    assert furbi.load(tmp_path / "fit.npz").acceptance_rates == rates
    assert f"relink {rates['relink']:.1%}" in repr(post.summary())
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        statistics = post.to_arviz(log_likelihood=False).sample_stats
    assert statistics["split_accepted"].sum() / statistics["split_attempted"].sum() == rates["split"]


def test_a_short_run_warns_and_an_automatic_one_doubles_until_it_converges(monkeypatch, tmp_path, interrupt_after):
    with pytest.warns(UserWarning, match="fit of 'y' has not converged.*`num_samples`, now 40"):
        fit()
    monkeypatch.setattr(length, "AUTO", length.AUTO._replace(num_draws=150))
    post = fit(num_samples="auto")
    thinning, summary = post._draws.run.thinning, post.summary()
    assert thinning > 1 and min(summary[name]["n_eff"] for name in ("rho", "num_clusters", "entropy")) >= 200
    fixed = fit(num_samples=150 * thinning, thinning=thinning)
    assert_same_draws(post, fixed)
    assert post.acceptance_rates == fixed.acceptance_rates

    interrupt_after(150)
    with pytest.raises(KeyboardInterrupt):
        fit(num_samples="auto", checkpoint=tmp_path / "run.npz")
    assert_same_draws(fit(num_samples="auto", checkpoint=tmp_path / "run.npz"), post)
    monkeypatch.setattr(length, "AUTO", length.AUTO._replace(budget=299 * 2008))
    assert fit(num_samples="auto")._draws.run.thinning == 1


def test_a_predictive_run_starts_short_keeps_more_draws_as_it_doubles_and_resumes(
    monkeypatch, tmp_path, interrupt_after
):
    monkeypatch.setattr(length, "FEWEST_FIRST_DRAWS", 10)
    monkeypatch.setattr(length, "PREDICTIVE", length.PREDICTIVE._replace(num_draws=40, first_budget=0))
    post = fit(num_samples="predictive", num_warmup=None)
    run, answers = post._draws.run, verdicts.of_the_answers(post._draws)
    assert post.num_clusters.shape == (2, 40) and run.thinning > 1 and run.waited_for == "predictive"
    assert {"rho", "mean[0]", "spread[1]", "quantile[1,0.25]"} <= answers.keys() and "entropy" not in answers

    monkeypatch.setattr(length, "PREDICTIVE", length.PREDICTIVE._replace(num_draws=1000))
    post = fit(num_samples="predictive", num_warmup=None)
    assert verdicts.has_converged(verdicts.worst(verdicts.of_the_answers(post._draws)))
    interrupt_after(length.SHORTEST_WARMUP + 25)
    with pytest.raises(KeyboardInterrupt):
        fit(num_samples="predictive", num_warmup=None, checkpoint=tmp_path / "run.npz")
    assert_same_draws(fit(num_samples="predictive", num_warmup=None, checkpoint=tmp_path / "run.npz"), post)


def test_a_finished_fit_goes_on_from_where_it_ended(tmp_path):
    short = fit()
    labels = short.labels.copy()
    assert_same_draws(short.extend(30, progress_bar=False), fit(num_samples=70))
    converged = short.extend(progress_bar=False)
    assert not converged.summary().warnings and converged._draws.run.waited_for == "auto"
    np.testing.assert_array_equal(converged.labels[:, :40], labels)
    np.testing.assert_array_equal(short._draws.measure.labels, labels)
    assert converged.extend(progress_bar=False).labels.shape == converged.labels.shape

    short.save(tmp_path / "fit")
    for lost in furbi.load(tmp_path / "fit"), pickle.loads(pickle.dumps(short)):
        with pytest.raises(ValueError, match="fit with a `checkpoint`"):
            lost.extend()
    with pytest.raises(ValueError, match='"auto" or "predictive"; got \'more\''):
        short.extend("more")


def test_an_interruption_carries_the_draws_so_far_and_they_can_go_on(interrupt_after):
    interrupt_after(35)
    with pytest.raises(KeyboardInterrupt, match=r"sys\.last_value\.posterior") as interruption:
        fit(num_samples="auto")
    so_far = interruption.value.posterior
    num_draws = so_far.labels.shape[1]
    assert 0 < num_draws < 40
    assert_same_draws(so_far, fit(num_samples=num_draws))
    assert_same_draws(so_far.extend(40 - num_draws, progress_bar=False), fit())


def test_the_progress_bar_gives_the_longest_that_a_run_can_be(capsys):
    fit(num_samples="auto", progress_bar=True)
    # Five doublings of 2,000 draws stay within the budget, at a work of 2,008 for each sweep.
    assert f"of at most {20 + 32 * 2000} sweeps" in capsys.readouterr().err


def test_the_entropy_and_the_log_likelihood_are_those_of_each_draw():
    post = fit()
    shares = (post.labels[..., None] == np.arange(post.atoms.shape[2])).mean(2)
    np.testing.assert_allclose(post._draws.run.traces["entropy"], special.entr(shares).sum(-1), atol=1e-5)
    means = np.take_along_axis(post.atoms[..., GROUP], post.labels[:, :, None].astype(int), 2)[:, :, 0]
    np.testing.assert_allclose(post._draws.run.traces["log_likelihood"], stats.norm(means).logpdf(Y).sum(-1), rtol=1e-5)


@pytest.mark.slow
def test_only_the_data_set_that_needs_more_atoms_gets_them_and_keeps_its_warm_up(monkeypatch):
    starts, advance = [], Chains.advance
    monkeypatch.setattr(Chains, "advance", lambda self, *more: (starts.append(self.progress[0]), advance(self, *more)))
    group, apart = np.repeat([0, 1], 20), 6.0 * (np.arange(40) % 20 - 10)

    def wide(y, group):
        prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(0.5)), furbi.SharedBase(dist.Normal(0.0, 40.0)))
        furbi.sample("y", prior, furbi.NormalKernel(0.3), group=group, obs=y)

    few, many = furbi.fit_many(wide, [(0 * apart, group), (apart, group)], num_samples=300, progress_bar=False)
    assert (few.atoms.shape[2], many.atoms.shape[2], starts.count(0)) == (16, 32, 1)
    assert np.median(few.num_clusters) == 1 and np.median(many.num_clusters) == 20


def test_a_step_is_traced_once_whichever_way_it_is_run(monkeypatch):
    chex.clear_trace_counter()
    monkeypatch.setattr(Chain, "step", chex.assert_max_traces(Chain.step, n=1))
    kernel = furbi.BlockedGibbs(model)
    state = kernel.init(jax.random.key(0), 10, None, (Y, GROUP), {})
    jax.eval_shape(lambda state: kernel.sample(state, (Y, GROUP), {}), state)
    chex.clear_trace_counter()
    assert fit(theta=1.5).acceptance_rates


def test_threads_and_the_progress_bar_do_not_change_the_draws(capsys):
    assert_same_draws(fit(), fit(chain_method="sequential", progress_bar=True))
    assert "60/60" in capsys.readouterr().err


def test_chains_differ_and_do_not_depend_on_their_number():
    two, three = fit().samples["rho"], fit(num_chains=3).samples["rho"]
    np.testing.assert_array_equal(two, three[:2])
    assert len(np.unique(three[:, -1])) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_warmup": -1}, "num_warmup"),
        ({"num_samples": 2, "thinning": 3}, "num_samples"),
        ({"num_chains": 1.5}, "num_chains"),
        ({"chain_method": "fast"}, "chain_method"),
        ({"sampler": "blocked"}, "sampler"),
        ({"num_samples": "long"}, "num_samples"),
        ({"site": "x"}, r"FuRBI sites, \['y'\]"),
        ({"num_samples": 10**9, "num_chains": 100}, "thinning"),
        ({"sampler": furbi.MarginalGibbs, "devices": jax.devices()}, "MarginalGibbs"),
        ({"checkpoint": "no/such/folder/run.npz"}, "does not exist"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


@pytest.mark.parametrize(
    ("weights", "rows", "kernel"),
    [
        (furbi.Additive(furbi.GammaProcess(1.0), 0.5), 10, furbi.BlockedGibbs),
        (furbi.Hierarchical(1.0, 1.0), 10, furbi.BlockedGibbs),
        (furbi.PitmanYor(1.0, 0.3), 10, furbi.MarginalGibbs),
        (furbi.PitmanYor(1.0, 0.3), 30_000, furbi.BlockedGibbs),
        (furbi.EqualJumps(furbi.StableProcess(0.3)), 10, furbi.MarginalGibbs),
        (furbi.Compound(1.0, 2.0), 30_000, furbi.FergusonKlassGibbs),
    ],
)
def test_the_default_kernel_suits_the_weights_and_the_size(weights, rows, kernel):
    def weighted(y):
        prior = furbi.NFuRBI(weights, furbi.NormalBase(0.0, 1.0))
        furbi.sample("y", prior, furbi.NormalKernel(1.0), group=np.arange(rows) % 2, obs=y)

    assert default_kernel(inspect_model(weighted, (np.linspace(-1, 1, rows),), {}), sharded=False) is kernel


@pytest.mark.parametrize("iteration", [10, 35], ids=["in the warm-up", "while sampling"])
def test_an_interrupted_run_resumes_to_the_draws_of_an_unbroken_one(tmp_path, interrupt_after, iteration):
    unbroken, path = fit(), tmp_path / "run.npz"
    interrupt_after(iteration)
    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=path)
    assert iteration <= read_archive(path, "checkpoint", 4)[1]["iteration"] < 60
    assert_same_draws(fit(checkpoint=path), unbroken)


def test_a_finished_run_is_read_back_without_a_sweep(tmp_path, monkeypatch):
    finished = fit(checkpoint=tmp_path / "run.npz")
    monkeypatch.delattr(Chains, "advance")
    assert_same_draws(fit(checkpoint=tmp_path / "run.npz"), finished)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"y": Y + 0.1}, "other data"),
        ({"seed": 1}, "seed=0, not 1"),
        ({"num_samples": 80}, "num_samples=40, not 80"),
        ({"sampler": furbi.MarginalGibbs}, "sampler='BlockedGibbs'"),
        ({"theta": 2.0}, "other priors"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_left(tmp_path, options, cause):
    path = tmp_path / "run.npz"
    fit(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        fit(checkpoint=path, **options)
    assert path.read_bytes() == before


def test_a_resumed_run_keeps_the_kernel_and_the_length_that_the_call_leaves_open(tmp_path):
    path = tmp_path / "run.npz"
    begun = fit(sampler=furbi.FergusonKlassGibbs, thinning=2, checkpoint=path)
    assert_same_draws(fit(num_samples=length.AFFORDABLE_AUTO, checkpoint=path), begun)
    asked_for_more = fit(num_samples="auto", checkpoint=path)
    assert_same_draws(asked_for_more, begun.extend(progress_bar=False))
    assert asked_for_more.labels.shape[1] > 20 and not asked_for_more.summary().warnings


@pytest.mark.parametrize(
    ("columns", "shared", "kernel"), [(3, True, "MarginalGibbs"), (1, True, "BlockedGibbs"), (3, False, "BlockedGibbs")]
)
def test_covariances_are_integrated_out_by_default_where_that_pays(columns, shared, kernel):
    def table(y):
        base = furbi.NormalInverseWishartBase(0.0, 1.0, 5.0, np.eye(columns), 0.5)
        prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.SharedBase(base) if shared else base)
        furbi.sample("y", prior, furbi.NormalKernel(), group=GROUP, obs=y)

    assert default_kernel(inspect_model(table, (np.tile(Y[:, None], columns),), {}), False).__name__ == kernel


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_checkpoint_resumes_for_its_own_model_only(tmp_path, version):
    path = shutil.copy(STORED / f"checkpoint_v{version}.npz", tmp_path)
    stored = read_archive(path, "checkpoint", version)[2]["draws/samples/rho"]
    with pytest.raises(ValueError, match="other priors"):
        fit(checkpoint=path, theta=2.0)
    rho = fit(checkpoint=path).samples["rho"]
    assert 0 < stored.shape[1] < 40 and rho.shape == (2, 40)
    np.testing.assert_array_equal(rho[:, : stored.shape[1]], stored)
    assert np.all((rho != 0) & (np.abs(rho) < 1))
    np.testing.assert_array_equal(furbi.read_checkpoint(STORED / f"checkpoint_v{version}.npz")["rho"], stored)
    np.testing.assert_array_equal(furbi.read_checkpoint(path)["rho"], rho)


def test_fit_many_gives_each_data_set_its_own_posterior():
    # Seventeen data sets make two batches, of which the second is filled up.
    signs = np.resize([1, -1, -1], 17)
    group = np.repeat([0, 1], 20)
    noise = np.random.default_rng(0).normal(size=40)
    datasets = [(noise + np.where(group, 5 * sign, 5), group) for sign in signs]
    posts = furbi.fit_many(model, datasets, num_warmup=200, num_samples=400, progress_bar=False)
    assert len(posts) == 17
    for sign, (y, _), post in zip(signs, datasets, posts, strict=True):
        # The posterior of rho has its mean beyond 0.8 and a deviation near 0.15; the atom's is 1 / sqrt(20).
        assert sign * post.samples["rho"].mean() > 0.5
        assert abs(np.median(post.predict(1, 4000)) - y[20:].mean()) < 2 / np.sqrt(20)


@pytest.mark.parametrize(
    ("second", "message"),
    [((Y[:6], GROUP[:6]), "data set 1: its arrays have shapes"), ((Y, GROUP + 1), "data set 1: .*group")],
)
def test_fit_many_names_the_bad_data_set(second, message):
    with pytest.raises(ValueError, match=message):
        furbi.fit_many(model, [(Y, GROUP), second])
