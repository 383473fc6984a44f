"""Every group's mean, and its rank among the groups."""

from typing import Any

import numpy as np
from scipy import stats

from furbi_numpyro.posterior.draws import Draws
from furbi_numpyro.posterior.mixtures import thinned_to
from furbi_numpyro.posterior.predictive import bands
from furbi_numpyro.posterior.predictive.adjustment import FEWEST_DRAWS
from furbi_numpyro.posterior.predictive.column_laws import read_column
from furbi_numpyro.posterior.predictive.row_law import RowLaw, require_new_rows
from furbi_numpyro.posterior.predictive.watched import watched_band
from furbi_numpyro.posterior.tables import Table

WHAT = "`group_table`"
# Where the effects of levels are simulated, the groups times the draws come to about this many.
GROUP_DRAWS = 8000


def group_table(draws: Draws, column: Any, prob: float) -> Table:
    """Describes each group's mean of one column. The groups are ranked within each draw, and by their estimates."""
    low, high = bands.tails(prob)
    require_new_rows(draws, WHAT, needs_density=False)
    labels = draws.rows.group_labels
    if draws.groups_are_patterns and draws.measure.groups_share_weights:
        raise ValueError(f"{WHAT} needs groups, and this fit has none. Give `fit_table` a `group`.")
    kept = thinned_to(draws, max(GROUP_DRAWS // len(labels), FEWEST_DRAWS)) if draws.observation.num_factors else draws
    means = np.stack([read_column(RowLaw(kept, code, WHAT), column).mean() for code in range(len(labels))], 1)
    mean, lower, upper = watched_band(draws, WHAT, [(slice(None), means)], len(labels), prob)
    columns = {"size": draws.rows.group_sizes, "mean": mean, "sd": means.std(0), "lower": lower, "upper": upper}
    # Groups that have one mean in a draw could each take any of their ranks.
    columns |= {
        "rank": stats.rankdata(-mean, "min"),
        "rank_lower": np.quantile(stats.rankdata(-means, "min", axis=1), low, 0, method="lower"),
        "rank_upper": np.quantile(stats.rankdata(-means, "max", axis=1), high, 0, method="higher"),
    }
    return Table({label: {key: x[code].item() for key, x in columns.items()} for code, label in enumerate(labels)})
