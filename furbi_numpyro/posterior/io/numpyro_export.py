"""The draws as NumPyro's `Predictive` and `log_likelihood` take them."""

import numpy as np
from jaxtyping import Shaped

from furbi_numpyro.atoms.named import packed
from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.measure import join_chains
from furbi_numpyro.posterior.plates import AnyDraws
from furbi_numpyro.posterior.replay import Samples
from furbi_numpyro.posterior.sources import require_whole


def numpyro_samples(draws: AnyDraws) -> dict[str, Shaped[np.ndarray, "all_draws ..."]]:
    """Returns copies of the model's sites and of every FuRBI site's measure, with the chains joined."""
    if draws.overall.encoding.is_of_ready_model:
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
            ", which NumPyro would draw from its prior. It was saved or begun by version 0.1; fit it again."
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
