"""The draws as NumPyro's `Predictive` and `log_likelihood` take them."""

import jax
import numpy as np
from jaxtyping import Shaped

from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.measure import join_chains


def numpyro_samples(draws: Draws) -> dict[str, Shaped[np.ndarray, "all_draws ..."]]:
    """Returns copies of the model's sites and of every FuRBI site's measure, with the chains joined."""
    if draws.encoding.is_of_ready_model:
        raise ValueError(
            "`get_samples` is for a model of your own. After `fit_table` and its like, use `predict` or `samples`."
        )
    sites = draws.sites
    if sites.other_measures and not sites.other_draws:
        raise ValueError(
            f"`get_samples` needs the measure of every FuRBI site, and this fit has none of {sites.other_measures[0]!r}"
            ", which NumPyro would draw from its prior. It was saved or begun by version 0.1; fit it again."
        )
    measure = draws.measure
    shape = (*measure.shape, len(draws.rows.group_labels), measure.num_atoms)
    own = {f"{draws.site}_weights": np.broadcast_to(measure.log_weights, shape), f"{draws.site}_atoms": measure.atoms}
    samples = sites.samples | own | sites.other_draws
    return {name: jax.tree.map(lambda leaf: join_chains(leaf).copy(), values) for name, values in samples.items()}
