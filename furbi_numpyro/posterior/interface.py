"""The result of a fit, and everything that can be asked of it."""

import io
import os
import pkgutil
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree, Shaped
from numpyro.infer import MCMC

from furbi_numpyro.internals.devices import cpu_first
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.posterior import exports, files, labels, partitions, sources
from furbi_numpyro.posterior.again.replay import ModelReplay
from furbi_numpyro.posterior.diagnostics import verdicts
from furbi_numpyro.posterior.diagnostics.summary import Summary, summary
from furbi_numpyro.posterior.draws import AnyDraws, Draws, PlateDraws
from furbi_numpyro.posterior.partitions import strays, ties
from furbi_numpyro.posterior.partitions.cluster_table import ClusterTable, cluster_table, read_partition
from furbi_numpyro.posterior.partitions.strays import warn_if_lumped
from furbi_numpyro.posterior.predictions import Predictions
from furbi_numpyro.posterior.predictive import functionals, imputation, new_rows
from furbi_numpyro.posterior.predictive.at import RowsAt
from furbi_numpyro.posterior.predictive.imputed import Imputation
from furbi_numpyro.posterior.predictive.new_rows import NewRows
from furbi_numpyro.posterior.scores import pointwise
from furbi_numpyro.posterior.scores.pointwise import Pointwise, Scores
from furbi_numpyro.posterior.tabular import Band, Table

T = TypeVar("T")


class _Load:
    """Stands in a pickle for `furbi_numpyro.load`, by that public name, so that no module's name is in it."""

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, ("furbi_numpyro:load",)

    def __call__(self, file: io.BytesIO) -> Any:
        """Serves `copy`, which calls this in place of pickling it."""
        find, name = self.__reduce__()
        return find(*name)(file)


class Posterior:
    """Draws of one FuRBI site's random measure and partition, and of the model's other latent sites.

    `fit`, `fit_svi`, `fit_table`, `fit_groups`, `fit_incomplete`, `load` and `Posterior.from_mcmc` make one. Answers
    are NumPy arrays or small records of them. Arguments and answers are in the units of the data.

    A `group` is a label from `group_labels`, and may be left out where there is only one. Under
    missing="informative" the groups are the patterns of holes, and it may be left out too: a row then takes its own
    pattern if the fit has seen it, and everything else takes the mixture of all groups, by their shares of the rows.

    Every band, score and summary of the partition checks the draws that it rests on, and warns if those have not
    converged. `extend` then runs the chains further.

    Under a plate of measures, the arrays of the measure have the plate's axis after that of the draws. The summary, the
    scores and the exports are of the whole plate, and any other question is for one entry: see `select`.

    Example:
        ```python
        post = furbi.fit(model, y, group)
        print(post.summary())
        band = post.density(np.linspace(5, 15, 200), group=0)
        ```
    """

    def __init__(self, draws: AnyDraws) -> None:
        if not isinstance(draws, AnyDraws):
            raise TypeError("A Posterior comes from `fit` and its siblings, `load` or `Posterior.from_mcmc`.")
        self._fit = draws
        self._labels: np.ndarray | None = None
        self._partitions: dict[tuple[str, int | None], np.ndarray] = {}
        self._pointwise: Pointwise | None = None

    @classmethod
    @cpu_first
    def from_mcmc(cls, mcmc: MCMC, *model_args: Any, site: str | None = None, **model_kwargs: Any) -> Self:
        """Returns the posterior of an `mcmc` that has run one of the Gibbs kernels, or NUTS on a mixture.

        The `model_args` and `model_kwargs` are those given to `mcmc.run`. If the model has several FuRBI sites, `site`
        names the one to report.
        """
        return cls(sources.from_mcmc(mcmc, model_args, model_kwargs, site))

    def __repr__(self) -> str:
        draws = self._fit.overall
        num_chains, num_draws = draws.measure.shape
        plate = f"{self._fit.plate}={len(self._fit.entries)}, " if isinstance(self._fit, PlateDraws) else ""
        return (
            f"Posterior(site={draws.site!r}, method={draws.run.method!r}, chains={num_chains}, draws={num_draws}, "
            f"{plate}rows={len(draws.rows)}, groups={len(self.group_labels)})"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the saved file, and the model too if the rows' density needs it."""
        files.save(self._fit, file := io.BytesIO())
        file.seek(0)
        draws = self._fit.entries[0]
        needs_model = draws.observation.runs_model or (draws.observation.has_density and not draws.rows.are_fixed)
        replay = draws.sites.replay if needs_model else None
        return _Load(), (file,), None if replay is None else replay.as_plain()

    def __setstate__(self, model: dict[str, Any]) -> None:
        replay = ModelReplay.from_plain(model)

        def with_replay(draws: Draws) -> Draws:
            return files.from_fields(
                files.to_fields(draws) | {"replay": replace(replay, index=draws.sites.plate_index)}
            )

        self._fit = self._fit.map(with_replay)

    @property
    def _draws(self) -> Draws:
        """The draws of the one measure that a question is about."""
        return self._fit.single()

    # Other parts of the same run.

    @cpu_first
    def select(self, *, site: str | None = None, index: int | None = None) -> "Posterior":
        """Returns the posterior of another FuRBI `site` of the run, or of the entry `index` of a plate of measures.

        The draws are joint with this fit's. The labels of another mixture are redrawn from its measure.
        """
        return Posterior(sources.select(self._fit, site, index))

    @cpu_first
    def with_model(self, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> "Posterior":
        """Returns this fit with its `model`, which files and most pickles lack, and the fitted `args` and `kwargs`.

        `at`, `select(site=...)`, and all that needs a likelihood with covariates then answer as before. A model or
        arguments that give some site another law are refused. Of a fit from version 0.3 or earlier, only the rows and
        the sites' names can be checked.
        """
        return Posterior(sources.with_model(self._fit, model, args, kwargs))

    @cpu_first
    def extend(
        self, num_samples: int | Literal["auto", "predictive"] = "auto", *, progress_bar: bool = True
    ) -> "Posterior":
        """Returns the fit after its chains have run further, from where they ended. This one stays as it is.

        `num_samples` is a number of further sweeps, or as for `fit` what to wait for, with a fresh budget. The draws so
        far are kept, though they may be thinned, unless a default truncation has to grow. `progress_bar` shows one.

        Only the process that ran a Gibbs kernel holds its chains. In a later one, repeat the call with its
        `checkpoint`, and with num_samples="auto".
        """
        return Posterior(verdicts.with_warnings(sources.extended(self._fit, num_samples, progress_bar)))

    # The draws. The arrays are read-only views, since every summary is computed from them.

    @property
    def samples(self) -> dict[str, Shaped[np.ndarray, "chains draws ..."]]:
        """The model's parameters and random effects. After `fit_table` and its like, they have no units."""
        return {name: _read_only(values) for name, values in self._fit.overall.sites.samples.items()}

    @property
    def params(self) -> dict[str, Any]:
        """The model's `numpyro.param` sites and modules: trained by `fit_svi`, and held at their start by MCMC.

        Pass them on as NumPyro's own are, in `Predictive(model, post.get_samples(), params=post.params)`.
        """
        return jax.tree.map(lambda value: _read_only(np.asarray(value)), self._fit.overall.sites.params)

    @property
    @cpu_first
    def labels(self) -> Int[np.ndarray, "chains draws rows"]:
        """Each row's atom; hyper-tied rows share a label. A label means nothing from one draw to the next.

        Where a large fit has not kept them they are redrawn from the measure, the same every time. They then have the
        same law, but their number in a draw need not be that draw's `num_clusters`.
        """
        if self._labels is None:
            self._labels = _read_only(self._fit.gather(labels.all_labels))
        return self._labels

    @property
    def num_clusters(self) -> Int[np.ndarray, "chains draws"]:
        """The number of atoms that have rows."""
        return _read_only(self._fit.gather(lambda draws: draws.measure.num_clusters))

    @property
    def group_labels(self) -> tuple[Hashable, ...]:
        """The groups, in the order of every groups axis; `(0, 1, ...)` for plain codes."""
        return self._fit.overall.rows.group_labels

    @property
    def kinds(self) -> dict[Hashable, str]:
        """After `fit_table`, the kind of every column but the group's, given or inferred. Otherwise it is empty."""
        return self._fit.overall.encoding.kinds

    @property
    def atoms(self) -> PyTree[Float[np.ndarray, "chains draws atoms groups *atom"]]:
        """Each atom's value in each group. Under a dict of bases it is a dict of such arrays.

        Where a `NormalKernel` has no scale of its own, the last axis holds a mean and then its variance or its
        row of the covariance matrix. After `fit_table` they describe the latent rows, not the table's columns,
        without the effects of the levels or the centres of groups that share their clusters.
        Under `Additive` weights with more than four groups, the last fifth of the atoms are the groups' own.
        """

        def of_entry(draws: Draws) -> Any:
            atoms = draws.encoding.atoms_for_user(draws.measure.atoms, draws.observation)
            return jax.tree.map(lambda leaf: self._for_each_group(leaf, axis=3), atoms)

        return jax.tree.map(_read_only, self._fit.gather(of_entry))

    @property
    def log_weights(self) -> Float[np.ndarray, "chains draws groups atoms"]:
        """Each group's normalised log weights; minus infinity for an atom that the group cannot use."""
        return _read_only(self._fit.gather(lambda draws: self._for_each_group(draws.measure.log_weights, axis=2)))

    @property
    def truncated_mass(self) -> Float[np.ndarray, "chains draws"]:
        """The largest share of a group's weight that stands in for the jumps beyond the truncation."""
        return _read_only(self._fit.gather(lambda draws: draws.measure.truncated_mass))

    @property
    def acceptance_rates(self) -> dict[str, float]:
        """The share of each move's attempts that changed the state, after the warm-up and over all the chains.

        The moves are "split", "merge", "relink" for hyper-ties, "latent" for the weights' latent variables, "atoms"
        where those are not drawn exactly, "interval_labels" for the rows that change clusters together with their
        values in intervals, "coefficients" for their joint move, "correlation" for a change of its sign, and
        "site_rho" for a parameter "rho". It is empty unless a Gibbs kernel made the draws.
        """
        return self._fit.overall.run.acceptance_rates

    def get_samples(self) -> dict[str, Shaped[np.ndarray, "all_draws ..."]]:
        """Returns the draws for NumPyro's `Predictive` and `log_likelihood`: `samples` and the measures, chains joined.

        With `samples` alone those would draw a new measure from the prior. To draw new values of a random effect,
        remove its own entry. It raises a `ValueError` after `fit_table`, `fit_groups` and `fit_incomplete`.
        """
        return exports.numpyro_samples(self._fit)

    # Densities and new rows.

    @cpu_first
    def at(self, /, *args: Any, site: str | None = None, **kwargs: Any) -> Predictions:
        """Returns the laws of new rows that have covariates, from the model's own `args` and `kwargs` for them.

        Give None for the rows themselves, unless you want their `log_density`. For a random effect the rows are those
        of the observed site that uses it, and every unit is a new one; `site` names that site if there are several.
        Groups are matched by label. Sites that have an entry for each unit are drawn from their prior, and the others
        keep their draws. A model that computes across its rows, as in `x - x.mean()`, is refused.
        """
        return Predictions(RowsAt.read(self._draws, args, kwargs, site))

    @cpu_first
    def density(
        self,
        grid: Any,
        group: Any = None,
        prob: float = 0.95,
        *,
        column: Any = None,
        given: Any = None,
        columns: Any = None,
    ) -> Band:
        """Returns a group's density, or for counts its probabilities, as a `Band` with pointwise credible intervals.

        Args:
            grid: The points: `(points,)` in one dimension and `(points, columns)` in several.
            group: One label.
            prob: The probability inside the band.
            column: The column or columns of a margin, by name or else by position, in the order of the grid's. By
                default they are all that are not given.
            given: Values of other columns: one row as a dict such as `{"age": 40}`, or a frame of rows. The answer is
                then the law given each of those rows, averaged over them.
            columns: Another spelling of `column`.

        Raises:
            ValueError: If the site has no likelihood, or one that needs a covariate or a scale for each row; see `at`.
        """
        return functionals.density(self._draws, grid, group, prob, _either(column, columns), given)

    @cpu_first
    def cdf(
        self,
        grid: Any,
        group: Any = None,
        prob: float = 0.95,
        *,
        column: Any = None,
        given: Any = None,
        columns: Any = None,
    ) -> Band:
        """Returns a group's distribution function, with `grid`, `group`, `prob`, `column` and `given` as for `density`.

        Without a likelihood it is that of the discrete measure. Under full covariances, choose one or two `columns`.
        """
        return functionals.cdf(self._draws, grid, group, prob, _either(column, columns), given)

    @cpu_first
    def quantile(
        self, levels: Any, group: Any = None, prob: float = 0.95, *, column: Hashable = None, given: Any = None
    ) -> Band:
        """Returns the quantiles of a `group`'s rows or random effects at some `levels`, such as `[0.1, 0.5, 0.9]`.

        The `Band` has each quantile's posterior mean, and an interval that holds `prob`. A table needs a `column`, by
        name or position. Ordered levels that are no numbers count from 0. With `given`, as for `density`, they are
        the quantiles that the group would have with those values of other columns.
        """
        return functionals.quantile(self._draws, levels, group, prob, column, given)

    @cpu_first
    def contrast(
        self,
        a: Hashable,
        b: Hashable,
        quantiles: Any = (0.1, 0.25, 0.5, 0.75, 0.9),
        prob: float = 0.95,
        *,
        column: Hashable = None,
        given: Any = None,
    ) -> Summary:
        """Returns how the rows or random effects of group `a` differ from those of `b`, in rows like a summary's.

        "mean" and "quantile[0.5]" are a's less b's. "superiority" is the chance that a new row of `a` exceeds one of
        `b`. If the two can be equal, as counts can, "equality" is the chance of that. Under a likelihood that is a
        function, those two come from 4,096 simulated rows for each draw, and at most 1,000 draws are used.

        Args:
            quantiles: The levels to compare.
            prob: The probability inside the intervals.
            column: Of a table, by name or position.
            given: Values of other columns to adjust for, as for `density`. A column of groups in it is passed over.
                Without it the contrast is unadjusted, and includes whatever else differs between the groups.
        """
        return functionals.contrast_of_groups(self._draws, (a, b), quantiles, prob, column, given)

    @cpu_first
    def group_table(self, prob: float = 0.95, *, column: Hashable = None) -> Table:
        """Returns every group's mean of a `column`, or of its random effects, in the order of `group_labels`.

        A row has the group's "size", its "mean" with an "sd" and an interval from "lower" to "upper" that holds `prob`,
        and its "rank". The highest mean has rank 1, and "rank_lower" to "rank_upper" is an interval of the true rank.
        """
        return functionals.group_table(self._draws, column, prob)

    @cpu_first
    def predict(self, group: Any = None, num_draws: int = 1000, *, seed: int = 0, given: Any = None) -> Any:
        """Returns `num_draws` draws of a new row of `group`; without a likelihood, of a new value of the measure.

        Each comes from a posterior draw chosen at random, and the same `seed` gives the same ones. The shape is
        `(num_draws, *columns)`. If `group` has one label for each of several rows it is `(num_draws, rows, *columns)`,
        and the rows of one draw come from the same draw of the measure. After `fit_table` they are the rows of a table
        like the fitted one, one draw after another, without the ignored columns, or for one label the group's. With
        `given`, as for `density`, the rows are of one group, and each has the entries of one of the given rows.
        """
        return functionals.predict(self._draws, group, num_draws, seed, given)

    @cpu_first
    def log_density(self, y: Any, group: Any = None) -> Float[np.ndarray, " rows"]:
        """Returns the log posterior predictive density of new rows, each on its own.

        A discrete column or an interval counts by its probability. Where a row has several of those under a full
        covariance, that is estimated by simulation, without bias, from eight points for each atom and draw.

        Args:
            y: The rows; NaN entries are integrated out. If the fit knows its columns' names, a frame's are matched.
                Where a row has several columns, a pandas series such as `frame.iloc[3]` is one row.
            group: One label, or one per row. After `fit_table` a frame may carry it in its own column.
        """
        return new_rows.log_density(self._draws, NewRows.read(self._draws, y, group, "`log_density`"))

    @cpu_first
    def classify(
        self, y: Any, group: Any = None, *, partition: Any = None, max_draws: int | None = None
    ) -> Float[np.ndarray, "rows clusters+1"]:
        """Returns the probabilities that new rows belong to the clusters of a partition of the fitted rows.

        There is a column for each of the partition's labels in increasing order, and a last for a cluster of its own. A
        new row belongs where a fitted row chosen at random from its own atom does, so label switching has no effect.
        `y` and `group` are as for `log_density`, `partition` as for `cluster_table`, and `max_draws` as for
        `partition()`.
        """
        new = NewRows.read(self._draws, y, group, "`classify`")
        _, place = read_partition(self._draws, self._best_partition() if partition is None else partition)
        return self._checked("`classify`", new_rows.classify(self._draws, new, place, max_draws))

    @cpu_first
    def impute(
        self,
        y: Any = None,
        group: Any = None,
        *,
        prob: float = 0.95,
        num_imputations: int = 20,
        seed: int = 0,
        max_draws: int | None = None,
    ) -> Imputation:
        """Returns an `Imputation` of the fitted rows' missing entries, masked rows among them, or of new rows' ones.

        Args:
            y: New rows, as for `log_density`. Each is filled in on its own, and tells nothing of the others.
            group: Theirs: one label, or one per row.
            prob: The probability inside the intervals.
            num_imputations: The number of completed tables.
            seed: The same one gives the same answer.
            max_draws: The most posterior draws to use, evenly spaced: by default 2,000, and down to 200 for many rows.
        """
        return imputation.impute(self._draws, y, group, prob, imputation.Effort(num_imputations, seed, max_draws))

    # The partition.

    @cpu_first
    def co_clustering(self, *, max_draws: int | None = None) -> Float[np.ndarray, "rows rows"]:
        """Returns the probability that two rows share an atom, from all draws or `max_draws` evenly spaced ones."""
        return self._checked("`co_clustering`", ties.co_clustering(self._draws, max_draws))

    @cpu_first
    def hyper_ties(
        self, a: Hashable, b: Hashable, *, max_draws: int | None = None
    ) -> Float[np.ndarray, "rows_a rows_b"]:
        """Returns the block of `co_clustering(max_draws=...)` for the rows of groups `a` and `b`, in fitted order."""
        return self._checked("`hyper_ties`", ties.hyper_ties(self._draws, a, b, max_draws))

    @cpu_first
    def partition(
        self,
        loss: Literal["vi", "binder"] = "vi",
        *,
        max_draws: int | None = None,
        min_size: int | None = None,
        max_clusters: int | None = None,
    ) -> Int[np.ndarray, " rows"]:
        """Returns one label per row: the partition of least expected loss that a greedy search finds.

        Args:
            loss: The variation of information, or Binder's count of misjudged pairs, which favours more clusters.
            max_draws: The most draws to use, evenly spaced: by default 1,000, and fewer beyond 20,000 rows.
            min_size: The rows of a smaller cluster then join the nearest of the others. After `fit_table` it is a third
                of the root of the number of rows, and a smaller cluster stays if it hardly ever mixes with the others.
                Otherwise it is 1, which shows each stray row as a cluster of its own.
            max_clusters: The most clusters that the answer may have. It is the best with so few, and may have fewer.

        Warns:
            UserWarning: If the answer is all but one cluster, though most of the draws have several large ones.
        """
        best = self._best_partition(loss, max_draws, min_size, max_clusters)
        if loss == "vi" and max_clusters != 1:
            warn_if_lumped(self._draws, best)
        return self._checked("`partition`", best)

    @cpu_first
    def credible_ball(
        self, loss: Literal["vi", "binder"] = "vi", *, prob: float = 0.95, max_draws: int | None = None
    ) -> partitions.CredibleBall:
        """Returns the smallest ball around `partition(loss, max_draws=...)` that holds `prob` of the posterior."""
        center = self._best_partition(loss, max_draws)
        ball = partitions.credible_ball(self._thinned_labels(max_draws), center, loss, prob)
        return self._checked("`credible_ball`", ball)

    @cpu_first
    def cluster_table(self, partition: Any = None) -> ClusterTable:
        """Returns each cluster's size, count, mean and atom by group, for labels `partition` or `partition()`.

        Its `profiles` have medians and shares of levels. After `fit_table` and `fit_incomplete` it prints as those.
        """
        if partition is None:
            partition = self._best_partition()
            warn_if_lumped(self._draws, partition)
        table = cluster_table(self._draws, partition)
        return self._checked("`cluster_table`", table)

    # Scores, diagnostics and files.

    @cpu_first
    def log_cpo(self) -> Float[np.ndarray, " rows"]:
        """Returns each row's log density given the others: the harmonic mean of its mixture density over the draws.

        Where the labels were kept, the atoms that no other row occupies are averaged, which steadies that mean.
        It is zero for a row that was masked or has nothing observed. Where the model computes the rows from its
        latent sites, it is the density of those computed rows. For a random effect it is the density of all of a
        unit's observations, with its label summed out. Latent sites that are the row's own are integrated out.
        """
        return self._reduced("`log_cpo`").log_cpo.copy()

    @cpu_first
    def scores(self) -> Scores:
        """Returns ALCPO, MLCPO, LPML and WAIC with standard errors, without rows that are masked or wholly missing."""
        return pointwise.scores(self._reduced("`scores`"))

    @cpu_first
    def summary(self, prob: float = 0.95) -> Summary:
        """Returns estimates, R-hat and effective sample sizes, with `.warnings` on mixing, truncation and divergences.

        The rows are the model's parameters and what no relabelling of the atoms changes: the number of clusters, each
        group's mean, and the chance that two new rows are tied or hyper-tied. `prob` is that of the intervals.
        """
        return summary(self._fit, prob)

    @cpu_first
    def to_arviz(self, *, log_likelihood: bool | str | Sequence[str] = True) -> Any:
        """Returns an `InferenceData` under ArviZ 0.x and a `DataTree` under 1.x; it needs the extra `arviz`.

        Beside the model's parameters, the posterior group of a site "y" has "y_num_clusters" and "y_mean". The
        dimension "row" numbers the rows that `scores` counts. The sample statistics count each move's successes and
        attempts, as in "split_accepted" and "split_attempted".

        Args:
            log_likelihood: The observed sites that get a pointwise log likelihood and a posterior predictive group, as
                `arviz.loo`, `compare` and `plot_ppc` need. True is a mixture's own rows, with their labels summed out.
                For a random effect it is the model's own observed sites, given the effects, unless the fit has lost
                its model. Names choose among both.
        """
        return exports.to_arviz(self._fit, log_likelihood)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes one file, atomically and exactly at `path`, for `load`. It is a NumPy `.npz` with no pickle.

        The file holds the fitted rows. It cannot hold the model, which `with_model` gives back to a loaded fit for
        the answers that need it. A file that is overwritten keeps its permissions.
        """
        files.save(self._fit, path)

    @cpu_first
    def _best_table(self, y: Any, seed: int) -> Any:
        """Fills new rows for scikit-learn, whose contract is that no row depends on the others."""
        return imputation.best_table(self._draws, y, seed)

    def _for_each_group(self, values: np.ndarray, axis: int) -> np.ndarray:
        return np.broadcast_to(values, (*values.shape[:axis], len(self.group_labels), *values.shape[axis + 1 :]))

    def _best_partition(
        self,
        loss: Literal["vi", "binder"] = "vi",
        max_draws: int | None = None,
        min_size: int | None = None,
        max_clusters: int | None = None,
    ) -> Int[np.ndarray, " rows"]:
        least = strays.least_size(self._draws, min_size)
        if (loss, max_draws) not in self._partitions:
            self._partitions[loss, max_draws] = partitions.best_partition(self._thinned_labels(max_draws), loss)
        best = np.array(self._partitions[loss, max_draws])
        if max_clusters is not None:
            max_clusters = require_count("partition", "max_clusters", max_clusters)
            best = partitions.best_with_at_most(self._thinned_labels(max_draws), loss, best, max_clusters)
        return strays.without_strays(self._draws, best, least, keeps_isolated=min_size is None and max_clusters is None)

    def _checked(self, what: str, answer: T) -> T:
        """Hands on an answer that rests on the partition, with a warning if that has not converged."""
        verdicts.check_partition(self._draws, what)
        return answer

    def _thinned_labels(self, max_draws: int | None) -> Int[np.ndarray, "kept rows"]:
        drawn = labels.labels_of(self._draws, labels.thinned(self._draws, max_draws))
        return labels.as_partitions(self._draws, drawn)

    def _reduced(self, what: str) -> Pointwise:
        if self._pointwise is None:
            self._pointwise = pointwise.pointwise(self._fit, what)
        by_draw = np.atleast_2d(self._pointwise.by_draw).sum(0)
        verdicts.check_scores(self._fit.overall, what, by_draw, np.atleast_2d(self._pointwise.effective_draws).min(0))
        return self._pointwise


@cpu_first
def compare(fits: Mapping[Any, Posterior]) -> Table:
    """Ranks fits of the same rows by LPML, best first.

    Args:
        fits: The posteriors by name. Their groups may differ.

    Returns:
        For each name "alcpo", "mlcpo", "lpml" and "waic", and "lpml_diff" and "waic_diff" from the best fit. Their
        standard errors, "lpml_diff_se" and "waic_diff_se", are those of the row-by-row differences.

    Raises:
        ValueError: If the rows differ. Of rows that a model computes from its latent sites, only the number is checked.

    Example:
        ```python
        print(furbi.compare({"by group": post, "pooled": furbi.fit(model, y, 0 * group)}))
        ```
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Posterior) for fit in fits.values()):
        raise ValueError("`compare` takes a dict from names to posteriors, such as {'furbi': a, 'independent': b}.")
    pointwise.require_same_data({name: [entry.rows for entry in fit._fit.entries] for name, fit in fits.items()})
    return pointwise.comparison({name: fit._reduced(f"`compare`, for {name!r},") for name, fit in fits.items()})


def _read_only(values: np.ndarray) -> np.ndarray:
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view


def _either(column: Any, columns: Any) -> Any:
    if column is not None and columns is not None:
        raise TypeError("`column` and `columns` are two spellings of one keyword. Give only one.")
    return columns if column is None else column
