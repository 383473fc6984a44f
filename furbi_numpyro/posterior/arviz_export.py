"""The fit as ArviZ's `InferenceData` (0.x) or as an xarray `DataTree` (1.x)."""

from typing import Any

import numpy as np
from jaxtyping import Float

from furbi_numpyro import inputs
from furbi_numpyro.posterior import arguments, functionals, scores, units
from furbi_numpyro.posterior.draws import Draws

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]

DRAW: tuple[str, ...] = ("chain", "draw")


def to_arviz(draws: Draws, log_likelihood: bool) -> Any:
    try:
        import arviz
        import xarray
    except ImportError as error:
        raise ImportError(
            "`to_arviz` needs ArviZ: install the extra with `pip install 'furbi-numpyro[arviz]'`."
        ) from error

    scored, group_names = scores.scored_rows(draws), np.array([str(label) for label in draws.group_labels])
    statistics = {"diverging": draws.diverging, "truncated_mass": draws.truncated_mass}
    for name, trace in (("entropy", draws.entropy), ("log_likelihood", draws.log_likelihood)):
        statistics |= {} if trace is None else {f"{draws.site}_{name}".replace("/", "."): trace}
    for move, counts in (draws.moves or {}).items():
        name = move.replace("/", ".")
        statistics |= {f"{name}_accepted": counts[..., 0], f"{name}_attempted": counts[..., 1]}
    groups: dict[str, Variables] = {
        "posterior": _posterior(draws),
        "sample_stats": {name: (DRAW, values) for name, values in statistics.items()},
        "constant_data": {f"{draws.site}_group": (("row",), group_names[draws.group[scored]])},
    }
    if draws.obs is not None:
        groups["observed_data"] = {draws.site: (("row", "column")[: draws.obs.ndim], units.user_rows(draws)[scored])}
    if log_likelihood and draws.has_likelihood:
        groups["log_likelihood"] = {draws.site: ((*DRAW, "row"), _log_likelihood(draws))}

    coordinates = {"row": np.flatnonzero(scored), "group": group_names}
    if (columns := units.known_columns(draws)) is not None:
        coordinates["column"] = np.array([str(column) for column in columns])
    datasets: dict[str, Any] = {}
    for name, variables in groups.items():
        dataset = xarray.Dataset(variables, attrs={"inference_library": "furbi_numpyro", "method": draws.method})
        ticks = {d: coordinates.get(str(d), np.arange(n)) for d, n in dataset.sizes.items()}
        datasets[name] = dataset.assign_coords(ticks)
    # The two generations' `from_dict` take different arguments, but both containers are made of datasets.
    return (
        arviz.InferenceData(**datasets) if arviz.__version__.startswith("0.") else xarray.DataTree.from_dict(datasets)
    )


def _posterior(draws: Draws) -> Variables:
    variables: Variables = {f"{draws.site}_num_clusters": (DRAW, draws.num_clusters)}
    if arguments.groups_are_patterns(draws):
        means, by = functionals.group_mean(draws, arguments.POOLED), DRAW
    else:
        means = np.stack([functionals.group_mean(draws, code) for code in range(len(draws.group_labels))], 2)
        by = (*DRAW, "group")
    name, extra = f"{draws.site}_{functionals.mean_name(draws)}", means.ndim - len(by)
    # The entries of an atom are the columns only where the atom is a row's mean.
    axes = ("column",) if extra == 1 and name.endswith("_mean") else _axes(name, extra)
    variables[name] = (by + axes, means if draws.units is None else units.to_user(draws, means))

    sites: Variables = {}
    for site, values in draws.samples.items():
        taken = site in (*DRAW, "group", "column") or site in variables
        # xarray identifies a variable with the axis of the same name, and reads a slash as a path.
        key = (f"{site}_site" if taken else site).replace("/", ".")
        sites[key] = (DRAW + _axes(key, values.ndim - 2), values)
    return sites | variables


def _axes(name: str, count: int) -> tuple[str, ...]:
    return tuple(f"{name}_dim_{axis}" for axis in range(count))


def _log_likelihood(draws: Draws) -> Float[np.ndarray, "chains draws scored"]:
    scored = scores.scored_rows(draws)
    shape = (draws.num_clusters.size, int(scored.sum()))
    alternative = "Pass `log_likelihood=False`; `scores` needs no such array."
    inputs.require_memory(shape, float, "The pointwise log likelihood", alternative)
    result, place = np.empty(shape), np.cumsum(scored) - 1
    for some_draws, some_rows, values in scores.log_density_blocks(draws, "`to_arviz(log_likelihood=True)`"):
        result[some_draws, place[some_rows][scored[some_rows]]] = values[:, scored[some_rows], 0]
    return result.reshape(*draws.num_clusters.shape, -1)
