"""The fit as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x), and as NumPyro's `Predictive` takes it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from furbi_numpyro import inputs
from furbi_numpyro.posterior.draws import AnyDraws, Draws, PlateDraws, require_whole
from furbi_numpyro.posterior.fitted_model import Samples
from furbi_numpyro.posterior.measure import join_chains
from furbi_numpyro.posterior.naming import POOLED
from furbi_numpyro.posterior.observations.choice import first_draw
from furbi_numpyro.posterior.predictive import simulation
from furbi_numpyro.posterior.predictive.means import group_means
from furbi_numpyro.posterior.scores import pointwise
from furbi_numpyro.prior.atoms.named import packed

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]
DRAW: tuple[str, ...] = ("chain", "draw")


def to_arviz(draws: AnyDraws, log_likelihood: bool | str | Sequence[str]) -> Any:
    """Returns the container of the installed ArviZ."""
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError(
            "`to_arviz` needs ArviZ: install the extra with `pip install 'furbi-numpyro[arviz]'`."
        ) from error

    overall = draws.overall
    names = _scored_sites(overall, log_likelihood)
    group_names = np.array([str(label) for label in overall.rows.group_labels])
    groups = _of_rows(draws, group_names, are_scored=overall.site in names)
    groups["posterior"] = _posterior(draws)
    groups["sample_stats"] = _statistics(overall) | _by_entry(draws, _truncated_mass)
    for group, variables in _of_own_sites(overall, [name for name in names if name != overall.site]).items():
        groups[group] = groups.get(group, {}) | variables

    scored = np.concatenate([pointwise.scored_rows(entry.rows) for entry in draws.entries])
    coordinates = {"row": np.flatnonzero(scored), "group": group_names}
    if (columns := overall.encoding.columns) is not None:
        coordinates["column"] = np.array([str(column) for column in columns])
    datasets: dict[str, Any] = {}
    for name, variables in groups.items():
        dataset = xarray.Dataset(variables, attrs={"inference_library": "furbi_numpyro", "method": overall.run.method})
        ticks = {d: coordinates.get(str(d), np.arange(n)) for d, n in dataset.sizes.items()}
        datasets[name] = dataset.assign_coords(ticks)
    if overall.encoding.kinds:
        # A nominal column has no mean.
        has_mean = [overall.encoding.coding(place).is_ordered for place in range(len(overall.column_labels))]
        posterior = datasets["posterior"]
        datasets["posterior"] = posterior.isel(column=has_mean) if any(has_mean) else posterior.drop_dims("column")
    # The two generations' `from_dict` take different arguments, but both containers are made of datasets.
    return (
        arviz.InferenceData(**datasets) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(datasets)
    )


def _scored_sites(draws: Draws, wanted: bool | str | Sequence[str]) -> list[str]:
    """Names the observed sites whose log likelihoods and replicates are exported."""
    own = () if draws.sites.replay is None else draws.sites.replay.observed
    mixture = [draws.site] if draws.observation.has_density else []
    if not isinstance(wanted, str | Sequence):
        return (mixture or list(own)) if wanted else []
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if unknown := [name for name in names if name not in (*mixture, *own)]:
        draws.sites.require_replay(f"The log likelihood of {unknown[0]!r}")
        raise ValueError(f"`log_likelihood` must name observed sites among {[*mixture, *own]}; got {unknown[0]!r}.")
    return names


def _of_rows(draws: AnyDraws, group_names: np.ndarray, *, are_scored: bool) -> dict[str, Variables]:
    """Lists what has an entry for each of the FuRBI site's rows, which are counted through the entries of a plate."""

    def joined(function: Callable[[Draws], np.ndarray], axis: int) -> np.ndarray:
        parts = [function(entry).compress(pointwise.scored_rows(entry.rows), axis) for entry in draws.entries]
        return np.concatenate(parts, axis)

    overall = draws.overall
    site = overall.site
    groups: dict[str, Variables] = {}
    groups["constant_data"] = {f"{site}_group": (("row",), group_names[joined(lambda entry: entry.rows.group, 0)])}
    axes = ("row", "column")[: 1 + len(overall.row_shape)] if overall.rows.are_fixed else ()
    if overall.rows.are_fixed:
        groups["observed_data"] = {site: (axes, joined(lambda entry: entry.rows.fixed_values, 0))}
    if are_scored:
        groups["log_likelihood"] = {site: ((*DRAW, "row"), joined(_log_likelihood, 2))}
    if are_scored and overall.rows.are_fixed:
        with _if_it_can_be_drawn():
            groups["posterior_predictive"] = {site: (DRAW + axes, joined(simulation.replicate_under_each_draw, 2))}
    return groups


def _of_own_sites(draws: Draws, names: list[str]) -> dict[str, Variables]:
    """Lists the same for some of the model's own observed sites, given the draws of its random effects."""
    if not names:
        return {}
    replay = draws.sites.require_replay("`to_arviz`")
    samples = draws.sites.samples
    observations = replay.observations(names, first_draw(samples))
    shape = (draws.measure.size, sum(map(np.size, observations.values())))
    inputs.require_memory(shape, float, "The pointwise log likelihood", "Pass `log_likelihood=False`.")

    def variables(arrays: dict[str, np.ndarray], leading: tuple[str, ...]) -> Variables:
        keyed = {name.replace("/", "."): values for name, values in arrays.items()}
        return {key: (leading + _axes(key, values.ndim - len(leading)), values) for key, values in keyed.items()}

    groups = {"observed_data": variables(observations, ())}
    groups["log_likelihood"] = variables(replay.log_likelihoods(names, samples), DRAW)
    with _if_it_can_be_drawn():
        groups["posterior_predictive"] = variables(replay.replicates(names, samples), DRAW)
    return groups


def _if_it_can_be_drawn() -> AbstractContextManager[None]:
    """A distribution of the user's may have only `log_prob`, and its site then has no replicates."""
    return suppress(NotImplementedError)


def _by_entry(draws: AnyDraws, function: Callable[[Draws], Variables]) -> Variables:
    """Lists the variables of each entry, with a dimension for any plate after those of the draws."""
    if not isinstance(draws, PlateDraws):
        return function(draws)
    by_entry = list(map(function, draws.entries))
    return {
        name: ((*DRAW, draws.plate, *axes[len(DRAW) :]), np.stack([each[name][1] for each in by_entry], 2))
        for name, (axes, _) in by_entry[0].items()
    }


def _truncated_mass(draws: Draws) -> Variables:
    return {"truncated_mass": (DRAW, draws.measure.truncated_mass)}


def _statistics(draws: Draws) -> Variables:
    statistics = {"diverging": draws.run.diverging}
    statistics |= {f"{draws.site}_{name}": trace for name, trace in draws.run.traces.items()}
    for move, counts in draws.run.moves.items():
        statistics |= {f"{move}_accepted": counts[..., 0], f"{move}_attempted": counts[..., 1]}
    return {name.replace("/", "."): (DRAW, values) for name, values in statistics.items()}


def _means(draws: Draws) -> Variables:
    if draws.groups_are_patterns:
        means = group_means(draws, POOLED)
        leading = DRAW
    else:
        by_group = [group_means(draws, code) for code in range(len(draws.rows.group_labels))]
        means = {name: np.stack([each[name] for each in by_group], 2) for name in by_group[0]}
        leading = (*DRAW, "group")
    variables: Variables = {}
    for name, values in means.items():
        key = f"{draws.site}_{name}"
        num_axes = values.ndim - len(leading)
        # The entries of an atom are the columns only where the atom is a row's mean.
        axes = ("column",) if num_axes == 1 and name == "mean" else _axes(key, num_axes)
        variables[key] = (leading + axes, values)
    return variables


def _of_measure(draws: Draws) -> Variables:
    return {f"{draws.site}_num_clusters": (DRAW, draws.measure.num_clusters)} | _means(draws)


def _posterior(draws: AnyDraws) -> Variables:
    variables = _by_entry(draws, _of_measure)
    sites: Variables = {}
    for site, values in draws.overall.sites.samples.items():
        taken = site in (*DRAW, "group", "column") or site in variables
        # xarray identifies a variable with the axis of the same name, and reads a slash as a path.
        key = (f"{site}_site" if taken else site).replace("/", ".")
        sites[key] = (DRAW + _axes(key, values.ndim - 2), values)
    return sites | variables


def _axes(name: str, count: int) -> tuple[str, ...]:
    return tuple(f"{name}_dim_{axis}" for axis in range(count))


def _log_likelihood(draws: Draws) -> Float[np.ndarray, "chains draws rows"]:
    shape = (draws.measure.size, len(draws.rows))
    alternative = "Pass `log_likelihood=False`; `scores` needs no such array."
    inputs.require_memory(shape, float, "The pointwise log likelihood", alternative)
    result = np.empty(shape)
    for some_draws, some_rows, values in pointwise.log_density_blocks(draws, "`to_arviz(log_likelihood=True)`"):
        result[some_draws, some_rows] = values[..., 0]
    return result.reshape(*draws.measure.shape, -1)


def numpyro_samples(draws: AnyDraws) -> dict[str, Shaped[np.ndarray, "all_draws ..."]]:
    """Returns copies of the model's sites and of every FuRBI site's measure, with the chains joined."""
    if draws.overall.is_built_in:
        raise ValueError(
            "`get_samples` is for a model of your own. After `fit_table` and its like, use `predict` or `samples`."
        )
    require_whole(draws, "`get_samples`")
    measures = {name: x for name, x in all_measures(draws, "`get_samples`").items() if not name.endswith("_mass")}
    return {name: join_chains(values).copy() for name, values in (draws.overall.sites.samples | measures).items()}


def all_measures(draws: AnyDraws, what: str) -> Samples:
    """Returns the weights, the atoms and the truncated mass of every FuRBI site, as NumPyro's sites hold them."""
    sites = draws.overall.sites
    if sites.other_measures and not sites.other_draws:
        raise ValueError(
            f"{what} needs the measure of every FuRBI site, and this fit has none of {sites.other_measures[0]!r}"
            ", which NumPyro would draw from its prior. Fit it again."
        )
    return draws.gather(_own_measure) | sites.other_draws


def _own_measure(draws: Draws) -> Samples:
    measure = draws.measure
    shape = (*measure.shape, len(draws.rows.group_labels), measure.num_atoms)
    return {
        f"{draws.site}_weights": np.broadcast_to(measure.log_weights, shape),
        f"{draws.site}_atoms": packed(measure.atoms, 4),
        f"{draws.site}_truncated_mass": measure.truncated_mass,
    }
