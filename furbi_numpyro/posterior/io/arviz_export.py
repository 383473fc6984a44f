"""The fit as ArviZ's `InferenceData` (0.x) or as an xarray `DataTree` (1.x)."""

from typing import Any

import numpy as np
from jaxtyping import Float

from furbi_numpyro import inputs
from furbi_numpyro.posterior.checks import scores
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.groups import POOLED
from furbi_numpyro.posterior.predictive.means import group_means

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]

DRAW: tuple[str, ...] = ("chain", "draw")


def to_arviz(draws: Draws, log_likelihood: bool) -> Any:
    """Returns the container of the installed ArviZ."""
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError(
            "`to_arviz` needs ArviZ: install the extra with `pip install 'furbi-numpyro[arviz]'`."
        ) from error

    rows = draws.rows
    scored = scores.scored_rows(rows)
    group_names = np.array([str(label) for label in rows.group_labels])
    groups: dict[str, Variables] = {
        "posterior": _posterior(draws),
        "sample_stats": _statistics(draws),
        "constant_data": {f"{draws.site}_group": (("row",), group_names[rows.group[scored]])},
    }
    if rows.are_fixed:
        values = rows.fixed_values[scored]
        groups["observed_data"] = {draws.site: (("row", "column")[: values.ndim], values)}
    if log_likelihood and draws.observation.has_density:
        groups["log_likelihood"] = {draws.site: ((*DRAW, "row"), _log_likelihood(draws))}

    coordinates = {"row": np.flatnonzero(scored), "group": group_names}
    if (columns := draws.encoding.columns) is not None:
        coordinates["column"] = np.array([str(column) for column in columns])
    datasets: dict[str, Any] = {}
    for name, variables in groups.items():
        dataset = xarray.Dataset(variables, attrs={"inference_library": "furbi_numpyro", "method": draws.run.method})
        ticks = {d: coordinates.get(str(d), np.arange(n)) for d, n in dataset.sizes.items()}
        datasets[name] = dataset.assign_coords(ticks)
    # The two generations' `from_dict` take different arguments, but both containers are made of datasets.
    return (
        arviz.InferenceData(**datasets) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(datasets)
    )


def _statistics(draws: Draws) -> Variables:
    statistics = {"diverging": draws.run.diverging, "truncated_mass": draws.measure.truncated_mass}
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


def _posterior(draws: Draws) -> Variables:
    variables: Variables = {f"{draws.site}_num_clusters": (DRAW, draws.measure.num_clusters)} | _means(draws)
    sites: Variables = {}
    for site, values in draws.sites.samples.items():
        taken = site in (*DRAW, "group", "column") or site in variables
        # xarray identifies a variable with the axis of the same name, and reads a slash as a path.
        key = (f"{site}_site" if taken else site).replace("/", ".")
        sites[key] = (DRAW + _axes(key, values.ndim - 2), values)
    return sites | variables


def _axes(name: str, count: int) -> tuple[str, ...]:
    return tuple(f"{name}_dim_{axis}" for axis in range(count))


def _log_likelihood(draws: Draws) -> Float[np.ndarray, "chains draws scored"]:
    scored = scores.scored_rows(draws.rows)
    shape = (draws.measure.size, int(scored.sum()))
    alternative = "Pass `log_likelihood=False`; `scores` needs no such array."
    inputs.require_memory(shape, float, "The pointwise log likelihood", alternative)
    result = np.empty(shape)
    place = np.cumsum(scored) - 1
    for some_draws, some_rows, values in scores.log_density_blocks(draws, "`to_arviz(log_likelihood=True)`"):
        result[some_draws, place[some_rows][scored[some_rows]]] = values[:, scored[some_rows], 0]
    return result.reshape(*draws.measure.shape, -1)
