"""The move that redraws one column's missing entries, all at once, with the atoms integrated out.

Where most rows of a cluster lack a column, the entries that were drawn for them pin the atom from which the next ones
are drawn, for about as many sweeps as there are rows. No diagnostic shows that, yet the imputations come out too
narrow. This move draws from `p(missing entries of the column | partition, all other entries)`.
"""

from furbi_numpyro.gibbs.sweep import SiteModel, SweepState
from furbi_numpyro.numerics.streams import RandomStream


def redraw_column(stream: RandomStream, model: SiteModel, state: SweepState) -> SweepState:
    """Redraws the missing entries of one column, which changes from sweep to sweep."""
    if model.atoms.collapsed is None or not model.atoms.fills:
        return state
    labels, _, _, clusters = state.partition
    pair = model.atoms.collapsed.with_obs(state.filled)
    centres = pair.estimate(clusters.statistics)
    column = model.clock.iteration % pair.rows.obs.shape[1]
    filled = pair.redraw_column(stream, labels, centres, model.atoms.rows, column)
    clusters = clusters._replace(statistics=pair.with_obs(filled).summarize(labels, centres))
    return state._replace(partition=state.partition._replace(clusters=clusters), filled=filled)
