import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

from furbi_numpyro.loading import load
from furbi_numpyro.posterior.diagnostics.faults import truncation_warning
from furbi_numpyro.posterior.diagnostics.verdicts import mixing_warning
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.tables.affine import Affine
from tests.posterior.builders import build, components, edited, random_draws, with_units

SHAPE = (2, 1000)
NOISE = np.random.default_rng(0).normal(size=SHAPE)


def switching(**fields):
    """Two fixed atoms that sit in opposite slots in the two chains."""
    order = np.broadcast_to(np.array([[0, 1], [1, 0]])[:, None], (*SHAPE, 2))
    log_weights, atoms = np.log([0.3, 0.7])[order][:, :, None], np.array([-1.0, 4.0])[order][..., None]
    return build(log_weights, atoms, [0.0], noise_scale=np.ones((1, 1, 1)), **fields)


def test_label_switching_and_constants_raise_no_warning():
    rounded_one = (1 + np.finfo(np.float32).eps * np.arange(2)[:, None] * np.ones(SHAPE)).astype(np.float32)
    summary = Posterior(switching(samples={"rho": NOISE, "diagonal": rounded_one})).summary(prob=0.5)
    assert summary.warnings == []
    assert_allclose([summary["mean"]["mean"], summary["tie_probability"]["mean"]], [2.5, 0.58], rtol=1e-6)
    assert summary["diagonal"]["r_hat"] is None
    estimates = [NOISE.mean(), NOISE.std(ddof=1), *np.quantile(NOISE, [0.25, 0.75])]
    assert_allclose([summary["rho"][name] for name in ("mean", "sd", "lower", "upper")], estimates)
    assert summary["rho"]["r_hat"] < 1.01 and summary["rho"]["n_eff"] > 1500


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (dict(samples={"rho": NOISE + np.arange(2)[:, None]}), "R-hat is above 1.05 for rho"),
        (dict(samples={"rho": NOISE * np.array([[1], [4]])}), "R-hat is above 1.05 for rho"),
        (dict(samples={"rho": np.tan(4 * NOISE) + np.array([[0], [3]])}), "R-hat is above 1.05 for rho"),
        (dict(entropy=NOISE + np.arange(2)[:, None]), "R-hat is above 1.05 for entropy"),
        (dict(num_clusters=np.repeat([[2], [3]], 1000, 1)), "R-hat is above 1.05 for num_clusters"),
        (dict(samples={"rho": np.repeat(NOISE[:, :20], 50, 1)}), "fewer than 100 effective draws of rho"),
        (dict(samples={"rho": np.where(NOISE > 2, np.inf, NOISE)}), "rho are NaN or infinite"),
        (dict(truncation_error=np.full(SHAPE, 0.5)), "truncation of 2 atoms"),
        (dict(diverging=np.eye(*SHAPE, dtype=bool)), "diverged in 2 of 2,000 draws"),
    ],
)
def test_problems_are_named(fields, message):
    summary = Posterior(switching(**fields)).summary()
    assert any(message in warning for warning in summary.warnings)
    assert message in str(summary) and message in summary._repr_html_()


def latent(**samples):
    """Draws in which these samples are those of latent sites, which `moves` records."""
    return switching(samples=samples, moves={f"site_{name}": np.ones((*SHAPE, 2), int) for name in samples})


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.full(SHAPE, 7), "draws of k never moved within a chain, so their mixing cannot be judged"),
        (np.full(SHAPE, 0.5), "draws of k never moved"),
        (np.repeat([[7], [9]], 1000, 1), "k never moved within a chain, and the chains are stuck at different values"),
        ((NOISE[..., None] > 0) * (np.arange(30) != 25), "draws of k[25] never moved"),
    ],
)
def test_a_latent_site_that_never_moved_is_named(values, message):
    draws = latent(k=values)
    assert any(message in warning for warning in Posterior(draws).summary().warnings)
    assert message in mixing_warning(draws) and mixing_warning(draws).startswith("The fit of 'y' has not converged")


def test_what_is_constant_by_construction_is_not_said_to_be_stuck():
    draws = latent(factor=NOISE[..., None] * np.array([0.0, 1.0]))
    draws = edited(draws, samples=draws.sites.samples | {"z": np.zeros(SHAPE), "count": np.ones(SHAPE, int)})
    assert mixing_warning(draws) is None and not Posterior(draws).summary().warnings


def test_a_ready_model_speaks_of_no_site_and_of_no_change_to_the_model():
    draws = switching(samples={"rho": np.sort(NOISE)}, truncation_error=NOISE**2, diverging=NOISE > 0)
    built_in = edited(draws, encoding=Affine(np.zeros(()), np.ones(())))
    during = [
        mixing_warning(built_in),
        truncation_warning(built_in),
        truncation_warning(edited(built_in, method="NUTS")),
    ]
    after = Posterior(built_in).summary().warnings
    assert during[0].startswith("The fit of the data has not converged") and len(after) == 4
    assert not any(word in text for text in during + after for word in ("'y'", "furbi.sample", "Reparameterise"))
    assert "'y'" in mixing_warning(draws)


def test_the_diagnostics_are_those_of_arviz():
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
    values = np.exp(signal.lfilter([1.0], [1.0, -0.7], NOISE))
    row = Posterior(switching(samples={"rho": values})).summary()["rho"]
    assert row["r_hat"] == pytest.approx(float(arviz.rhat(values)), abs=1e-3)
    # The two cut the sum of the autocorrelations off in slightly different ways.
    expected = float(arviz.ess(values, method="bulk")), float(arviz.ess(values, method="tail", prob=(0.05, 0.95)))
    assert_allclose([row["n_eff"], row["n_eff_tail"]], expected, rtol=0.05)


def test_variational_draws_have_no_diagnostics():
    summary = Posterior(switching(method="SVI", samples={"rho": np.sort(NOISE)})).summary()
    assert list(summary["rho"]) == ["mean", "sd", "lower", "upper"] and not summary.warnings


def test_functionals_are_named_by_group_and_column_in_the_users_units():
    draws = with_units(random_draws("covariance", group_labels=("f", "<m>")))
    summary = Posterior(draws).summary()
    mean = sum(weight * mean for at in np.ndindex(2, 6) for weight, mean, _ in components(draws, *at, 1)) / 12
    assert_allclose(summary["mean[<m>,a]"]["mean"] - 1.7e9, 250 * mean[0], rtol=1e-6)
    assert_allclose(
        summary["hyper_tie_probability[f,<m>]"]["mean"], np.exp(draws.measure.log_weights.sum(2)).sum() / 12, 1e-5
    )
    assert "&lt;m&gt;" in summary._repr_html_()
    assert pd.DataFrame(summary).T.loc["num_clusters", "mean"] == 2


def test_long_sites_and_many_groups_are_capped_and_say_so():
    samples = {"effect": np.zeros((2, 6, 500)), "num_clusters": NOISE[:, :6]}
    draws = random_draws("scales", shared_atoms=True, samples=samples)
    draws = edited(draws, obs=np.where(draws.rows.group[:, None] == np.arange(draws.rows.obs.shape[1]), np.nan, 0.0))
    patterns = ((0,), (1,), *[(0, 1)] * 1498)
    summary = Posterior(
        edited(draws, log_weights=np.tile(draws.measure.log_weights, (750, 1)), group_labels=patterns)
    ).summary()
    assert len(summary) < 32 and summary["y.num_clusters"]["mean"] == 2
    assert "first 20 of the 500 entries of effect" in str(summary) and "2 largest of 1,500 groups" in str(summary)
    assert "hyper_tie_probability[no 0,no 1]" in summary


def test_a_symmetric_matrix_shows_each_entry_once():
    skew = NOISE[..., None, None] * np.array([[0.0, 1.0], [0.0, 0.0]])
    samples = {"corr": np.eye(2) + skew + skew.mT, "cov": 2 * np.eye(2) + skew + skew.mT, "skew": skew}
    names = [name for name in Posterior(switching(samples=samples)).summary() if "[" in name]
    assert names == [
        "corr[0,1]",
        "cov[0,0]",
        "cov[0,1]",
        "cov[1,1]",
        "skew[0,0]",
        "skew[0,1]",
        "skew[1,0]",
        "skew[1,1]",
    ]


def test_a_thinned_run_says_how_long_it_was_even_from_a_file(tmp_path):
    Posterior(switching(samples={"rho": np.sort(NOISE)}, thinning=10)).save(tmp_path / "fit")
    text = str(load(tmp_path / "fit").summary())
    assert "2 x 1,000 draws, one in 10 of 10,000 sweeps" in text and "`num_samples`, now 10,000" in text
