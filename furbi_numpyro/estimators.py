"""`fit_table` as scikit-learn estimators. This module needs the extra `sklearn`, and must be imported by name."""

import numbers
from collections.abc import Hashable, Mapping
from typing import Any, ClassVar, Literal, Self

import numpy as np
from jaxtyping import Float, Int

from furbi_numpyro.inputs.frames import is_frame
from furbi_numpyro.run.length import AFFORDABLE_AUTO, PREDICTIVE, Goal
from furbi_numpyro.storage.migrations import pickles
from furbi_numpyro.tables.fits import fit_table

try:
    from sklearn.base import BaseEstimator, ClusterMixin, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("The estimators need scikit-learn 1.6 or later: pip install 'furbi-numpyro[sklearn]'.") from error

__all__ = ["FuRBIImputer", "FuRBIMixture"]


class _TableEstimator(BaseEstimator):
    # A fit waits for this, unless `num_samples` says otherwise.
    _goal: ClassVar[Goal] = PREDICTIVE

    def __init__(
        self,
        *,
        group: Hashable = None,
        kinds: Mapping[Hashable, str] | None = None,
        missing: Literal["at random", "informative"] = "at random",
        bounds: Mapping[Hashable, tuple[float | None, float | None]] | None = None,
        num_warmup: int | None = None,
        num_samples: int | Literal["auto", "predictive"] | None = None,
        num_chains: int = 2,
        random_state: Any = 0,
    ) -> None:
        """Keeps the options of `fit_table`.

        Args:
            group: The name of the column that has each row's group, or its position in an array.
            kinds: The kinds of any columns, in place of the inferred ones.
            missing: Whether the holes depend only on what was observed, or each pattern of them has its own clusters.
            bounds: The lowest and the highest possible value of any columns.
            num_warmup: The sweeps to discard; None leaves it to `fit_table`.
            num_samples: The sweeps after those. With None the imputer waits until its answers have converged, and the
                mixture until its partition has.
            num_chains: Independent chains.
            random_state: A seed, a `RandomState`, or None for NumPy's global one.
        """
        self.group = group
        self.kinds = kinds
        self.missing = missing
        self.bounds = bounds
        self.num_warmup = num_warmup
        self.num_samples = num_samples
        self.num_chains = num_chains
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Samples the posterior, and keeps it as `posterior_`. `y` is ignored."""
        table = self._read(X, reset=True)
        seed = self.random_state
        self.seed_ = int(seed if isinstance(seed, numbers.Integral) else check_random_state(seed).randint(2**31 - 1))
        num_samples = self._goal if self.num_samples is None else self.num_samples
        lengths = {"num_warmup": self.num_warmup, "num_samples": num_samples}
        options = {"num_chains": self.num_chains, "seed": self.seed_, "progress_bar": False}
        self.posterior_ = fit_table(
            table, self.group, self.kinds, missing=self.missing, bounds=self.bounds, **lengths, **options
        )
        return self

    def _read(self, X: Any, *, reset: bool = False) -> Any:
        """A frame keeps its types, which say what its columns are. Anything else must be numbers."""
        if not reset:
            check_is_fitted(self, "posterior_")
        # After a fit to an array, a frame's columns count by their positions.
        if is_frame(X) and (reset or self.posterior_._draws.rows.is_of_a_frame):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(
            self, X, reset=reset, dtype=float, ensure_all_finite="allow-nan", ensure_min_samples=1 + reset
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickles.upgraded_estimator(state))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class FuRBIImputer(OneToOneFeatureMixin, TransformerMixin, _TableEstimator):
    """Fills each missing entry with its posterior median, or its likeliest level. A frame comes back as a frame.

    Attributes:
        posterior_: The `Posterior`, whose `impute` gives intervals and multiple imputations too.

    Example:
        ```python
        from furbi_numpyro.estimators import FuRBIImputer

        table = furbi.datasets.missing_entries(2).table[::10]
        completed = FuRBIImputer(num_warmup=100, num_samples=100).fit_transform(table)
        ```
    """

    def transform(self, X: Any) -> Any:
        """Returns new rows with their holes filled, each row on its own."""
        table = self._read(X)
        return self.posterior_._best_table(table, self.seed_)

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fits, and returns the fitted rows with their holes filled. `transform` would count each of them twice."""
        return self.fit(X).posterior_.impute(num_imputations=1, seed=self.seed_).frame()


class FuRBIMixture(ClusterMixin, _TableEstimator):
    """Clusters a table that may have holes, choosing the number of clusters, and scores new rows by their density.

    Attributes:
        posterior_: The `Posterior`.
        labels_: Its `partition()` of the fitted rows, numbered from the largest cluster.
        n_clusters_: The number of those clusters.

    Example:
        ```python
        from furbi_numpyro.estimators import FuRBIMixture

        table = furbi.datasets.missing_entries(2).table[::10]
        labels = FuRBIMixture(num_warmup=100, num_samples=100).fit_predict(table)
        ```
    """

    _goal = AFFORDABLE_AUTO

    def fit(self, X: Any, y: Any = None) -> Self:
        """Samples the posterior, and finds its best partition. `y` is ignored."""
        self.labels_ = super().fit(X).posterior_.partition().astype(np.int64)
        self.n_clusters_ = int(self.labels_.max()) + 1
        return self

    def predict_proba(self, X: Any) -> Float[np.ndarray, "rows clusters"]:
        """Returns each new row's probability of each cluster, given that it belongs to one of them."""
        table = self._read(X)
        # A row that is too far from them all to compare gets their shares.
        odds = self.posterior_.classify(table, partition=self.labels_)[:, :-1] + 1e-300 * np.bincount(self.labels_)
        return odds / odds.sum(1, keepdims=True)

    def predict(self, X: Any) -> Int[np.ndarray, " rows"]:
        """Returns each new row's likeliest cluster."""
        return self.predict_proba(X).argmax(1)

    def score_samples(self, X: Any) -> Float[np.ndarray, " rows"]:
        """Returns each new row's log predictive density."""
        table = self._read(X)
        return self.posterior_.log_density(table)

    def score(self, X: Any, y: Any = None) -> float:
        """Returns the mean of those. `y` is ignored."""
        return float(self.score_samples(X).mean())
