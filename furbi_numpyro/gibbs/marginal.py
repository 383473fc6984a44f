"""The marginal sampler, which integrates the measures out and seats the rows one by one (paper, S4.1 and S4.4)."""

from furbi_numpyro.gibbs.interval_labels import relabel_within_intervals
from furbi_numpyro.gibbs.missing_column import redraw_column
from furbi_numpyro.gibbs.relink import relink
from furbi_numpyro.gibbs.seating import seat_rows_collapsed, seat_rows_given_atoms
from furbi_numpyro.gibbs.split_merge import split_merge
from furbi_numpyro.gibbs.sweep import Update, draw_weights, redraw_empty_atoms, update_atoms, update_latent


def updates() -> tuple[Update, ...]:
    """Lists the updates of a sweep, in order. Of the two ways to seat the rows, a site takes one."""
    return (
        update_latent,  # u | partition
        redraw_empty_atoms,  # from the base
        split_merge,  # partition, u | rows
        relink,  # hyper-ties, u | rows
        redraw_column,  # its missing entries | partition, the other entries
        seat_rows_collapsed,  # each label | the others, u, rows
        update_atoms,  # atoms | partition, rows
        seat_rows_given_atoms,  # each label | the others, u, atoms, rows
        draw_weights,  # weights | partition, u
        relabel_within_intervals,  # labels, latent values | weights, atoms, intervals
    )
