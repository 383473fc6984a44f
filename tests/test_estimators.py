"""The scikit-learn estimators. Tables of 57 to 64 rows and three columns share one compiled sampler."""

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from furbi_numpyro.estimators import FuRBIImputer, FuRBIMixture
from tests.built_in_cases import incomplete_table

pytestmark = pytest.mark.xdist_group("estimators")

SHORT = {"num_warmup": 60, "num_samples": 60, "num_chains": 1}
ESTIMATORS = [FuRBIImputer(**SHORT), FuRBIMixture(**SHORT)]
TABLE, COMPLETE, CLUSTER = incomplete_table()
FRAME, HALVES = (
    pd.DataFrame(TABLE, columns=list("abc"), index=np.arange(120) + 7),
    KFold(2, shuffle=True, random_state=0),
)


def test_the_imputer_serves_a_pipeline_under_cross_validation():
    pipeline, target = make_pipeline(FuRBIImputer(**SHORT), LinearRegression()), COMPLETE.sum(1)
    # The sum has a variance of 44, and an entry one of 0.29 given the others. The columns' means would leave 12.
    assert cross_val_score(pipeline, FRAME, target, cv=HALVES, error_score="raise").min() > 0.98
    imputer = clone(pipeline[0]).set_output(transform="polars").fit(FRAME[::2])
    filled = imputer.transform(FRAME[1::2])
    assert filled.columns == list("abc") and filled.null_count().sum_horizontal().item() == 0
    np.testing.assert_array_equal(np.where(np.isnan(TABLE[1::2]), np.nan, filled), TABLE[1::2])
    with pytest.raises(ValueError, match="feature names"):
        imputer.transform(FRAME.rename(columns={"a": "d"}))


def test_a_row_is_filled_alike_in_any_order_and_company_and_a_frame_may_follow_an_array():
    imputer = FuRBIImputer(**SHORT).fit(TABLE[::2])
    filled = imputer.transform(TABLE[1::2])
    np.testing.assert_allclose(imputer.transform(TABLE[1::2][::-1])[::-1], filled, rtol=1e-5)
    with pytest.warns(UserWarning, match="fitted without feature names"):
        np.testing.assert_allclose(imputer.transform(FRAME[1:4:2]), filled[:2], rtol=1e-5)


def test_the_mixture_clusters_scores_and_survives_joblib(tmp_path):
    mixture = FuRBIMixture(**SHORT)
    with pytest.raises(NotFittedError):
        mixture.predict(TABLE)
    assert adjusted_rand_score(mixture.fit_predict(TABLE[::2]), CLUSTER[::2]) == 1 and mixture.n_clusters_ == 2
    joblib.dump(mixture, tmp_path / "mixture")
    copy = joblib.load(tmp_path / "mixture")
    assert (copy.predict(TABLE[1::2]) == mixture.labels_).all()
    assert copy.score(TABLE[1::2]) == mixture.score(TABLE[1::2]) > mixture.score(TABLE[1::2] + np.array([3, -3, 0]))
    assert copy.predict_proba([[1e4, 1e4, -1e4]]).sum() == pytest.approx(1)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda estimator: type(estimator).__name__)
def test_the_checks_of_scikit_learn_that_sample_nothing(estimator):
    for name in (
        "no_attributes_set_in_init",
        "parameters_default_constructible",
        "get_params_invariance",
        "set_params",
        "estimators_empty_data_messages",
        "fit1d",
        "fit2d_1sample",
        "complex_data",
        "estimator_sparse_array",
    ):
        getattr(estimator_checks, f"check_{name}")(type(estimator).__name__, estimator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@estimator_checks.parametrize_with_checks(ESTIMATORS)
def test_every_check_of_scikit_learn(estimator, check):
    check(estimator)


@pytest.mark.slow
def test_folds_run_in_processes_of_their_own():
    here, apart = (cross_val_score(ESTIMATORS[1], TABLE, cv=HALVES, n_jobs=n, error_score="raise") for n in (1, 2))
    np.testing.assert_array_equal(here, apart)
