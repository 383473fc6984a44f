"""How much effort each move of a sweep gets, from the size of the problem.

No choice here changes the posterior. None may read the chain's state either, since a move is invariant only if the
number of its attempts is fixed beforehand.
"""

from typing import NamedTuple

from furbi_numpyro.internals.xla import num_shards, on_cpu

# Passes. A pass draws the atoms, the weights and the labels of a conditional sampler.

# Atoms that are not conjugate stay as they are for this many passes, which reuse their likelihoods and so cost little.
PASSES_WITH_SAME_ATOMS = 8
# With at most this many observed entries, the rest of a sweep costs far more than a pass with conjugate atoms does.
FEW_ROWS = 500
# Such a sweep makes this many passes.
CONJUGATE_PASSES_OF_FEW_ROWS = 2
# The sizes of overlapping clusters drift the slower the more rows there are. This many passes for each unit of the root
# of the rows balance that against the cost of the rest of a sweep.
PASSES_PER_ROOT = 0.2
# Overlapping clusters get at most this many passes.
MOST_PASSES = 16
# With more rows than this, one pass is most of a sweep's cost, and is not repeated.
MOST_REPEATED_ROWS = 20_000
# A regression's step also pays for its coefficients, so overlapping clusters of residuals get this many times more.
RESIDUAL_EFFORT = 3
# Those get at most this many passes.
MOST_RESIDUAL_PASSES = 24

# Splits and merges.

# A sweep makes this many attempts where an atom from the base rarely suits a row, so that clusters open only by splits.
NEEDED_SPLIT_RATE = 2.0
# It makes this many where single rows open clusters, since an attempt costs several passes over the rows.
SPARE_SPLIT_RATE = 0.25
# It makes this many where the atoms are not conjugate, and their slice steps cost more than an attempt does.
NON_CONJUGATE_SPLIT_RATE = 1.0
# Overlapping clusters of residuals get at least one attempt for this many of their passes.
PASSES_PER_SPLIT = 12
# Latent values in wide intervals favour the present clusters, so such rows get this share of the attempts.
SPLIT_SHARE_WITH_INTERVALS = 0.5
# A scan visits the rows one at a time, which does not suit more rows than this.
MOST_SCANNED_ROWS = 20_000
# One batch of attempts that scan the rows is made in place of this many single attempts.
ATTEMPTS_PER_BATCH = 2
# Where a conjugate pair needs launches, the batch of one sweep in this many starts from one.
LAUNCH_PERIOD = 16
# With wide intervals, the batch of one sweep in this many does.
LAUNCH_PERIOD_WITH_INTERVALS = 64
# A launch makes this many scans before the one that proposes.
LAUNCH_SCANS = 8

# Hyper-ties.

# An attempt costs about as much as the labels of this many rows.
ROWS_PER_RELINK = 100
# A sweep makes at least this many attempts.
FEWEST_RELINKS = 3
# It makes at most this many, since there are rarely more blocks to move.
MOST_RELINKS = 16

# Labels within intervals.

# Among many rows this move would be much of a sweep's cost, so it waits one more sweep for every so many of them.
ROWS_PER_WAIT = 2500
# It waits at most this many sweeps.
LONGEST_WAIT = 7

# Atoms that are not conjugate.

# A sweep moves each such atom along at most this many lines. Every line costs a few passes over the rows.
LINES_PER_SWEEP = 12
# The move of a correlation with the hyper-ties tries all the orders and mirrors of this many of the largest atoms.
REORDERED_ATOMS = 3
# It holds each row's likelihood under every one of those maps, which does not suit more rows than this.
MOST_ROWS_WITH_CORRELATION_MOVE = 20_000
# Among more groups than this a common correlation can hardly be negative, and one group's values would not turn it.
MOST_GROUPS_WITH_CORRELATION_MOVE = 8
# An attempt succeeds only if its draw of the weights suits the other sign too, so few rows get this many attempts.
CORRELATION_ATTEMPTS_OF_FEW_ROWS = 8


class Problem(NamedTuple):
    """All that the effort on one FuRBI site depends on.

    Attributes:
        num_entries: The numbers in all the rows together.
        is_conjugate: Whether the atoms are integrated out, and drawn exactly.
        relabels: Whether rows may change their atoms, which they cannot where they are the atoms themselves.
        fills: Whether the clusters' statistics need the rows' missing entries to be drawn.
        has_tally: Whether clusters can be split row by row.
        needs_splits: Whether new clusters depend on splits.
        overlap: How far clusters tend to overlap, from zero to one.
        has_residuals: Whether the rows depend on the model's parameters.
        has_wide_intervals: Whether the rows' latent values should move with their labels.
        is_coupled: Whether the rows' labels must be drawn in turn, each by a pass over the model.
    """

    num_rows: int
    num_entries: int
    num_atoms: int
    is_conjugate: bool
    relabels: bool
    fills: bool
    has_tally: bool
    needs_splits: bool
    overlap: float
    has_residuals: bool
    has_wide_intervals: bool
    is_coupled: bool


class Effort(NamedTuple):
    """How often a sweep makes each move. A period is the number of sweeps for each that makes it.

    Attributes:
        passes: The draws of the atoms, the weights and the labels.
        scans_rows: Whether splits and merges are proposed row by row, in batches.
        split_rate: The attempts at a split or a merge, or the batches of them. It may be a fraction.
        launch_period: The period of the batches that start from a launch.
        relinks: The attempts to change a hyper-tie.
        interval_period: The period of the move of the labels within intervals.
        may_skip_seating: Whether that move relabels the rows in every sweep, so that their seating can wait.
    """

    passes: int
    scans_rows: bool
    split_rate: float
    launch_period: int
    relinks: int
    interval_period: int
    may_skip_seating: bool


def effort_for(problem: Problem) -> Effort:
    """Decides the effort of every move, on the present devices."""
    scans_rows = problem.has_tally and 1 < problem.num_rows <= MOST_SCANNED_ROWS and on_cpu() and num_shards() == 1
    return Effort(
        passes=_passes(problem),
        scans_rows=scans_rows,
        split_rate=_split_rate(problem) / (ATTEMPTS_PER_BATCH if scans_rows else 1),
        launch_period=LAUNCH_PERIOD_WITH_INTERVALS if problem.has_wide_intervals else LAUNCH_PERIOD,
        relinks=_relinks(problem),
        interval_period=1 + min(problem.num_rows // ROWS_PER_WAIT, LONGEST_WAIT),
        may_skip_seating=problem.has_wide_intervals and problem.num_rows < ROWS_PER_WAIT,
    )


def correlation_attempts(num_rows: int) -> int:
    """Decides how often a step tries to change the sign of a correlation."""
    return CORRELATION_ATTEMPTS_OF_FEW_ROWS if num_rows <= FEW_ROWS else 1


def _passes(problem: Problem) -> int:
    # Entries that were drawn for one partition do not hold for the next, so a pass cannot be repeated with them.
    if problem.fills or not problem.relabels or problem.is_coupled:
        return 1
    if not problem.is_conjugate:
        return PASSES_WITH_SAME_ATOMS if problem.num_rows <= MOST_REPEATED_ROWS else 1
    if _has_overlapping_residuals(problem):
        return min(RESIDUAL_EFFORT * _passes_for_overlap(problem), MOST_RESIDUAL_PASSES)
    return max(_passes_for_overlap(problem), CONJUGATE_PASSES_OF_FEW_ROWS if problem.num_entries <= FEW_ROWS else 1)


def _passes_for_overlap(problem: Problem) -> int:
    if problem.num_rows > MOST_REPEATED_ROWS:
        return 1
    return max(int(min(PASSES_PER_ROOT * problem.num_rows**0.5, MOST_PASSES) * problem.overlap), 1)


def _has_overlapping_residuals(problem: Problem) -> bool:
    return problem.has_residuals and not problem.fills and _passes_for_overlap(problem) > 1


def _split_rate(problem: Problem) -> float:
    if problem.is_coupled:
        # A division is proposed from each row's own likelihood, which coupled rows lack.
        return 0.0
    rate = NON_CONJUGATE_SPLIT_RATE
    if problem.is_conjugate:
        rate = NEEDED_SPLIT_RATE if problem.needs_splits else SPARE_SPLIT_RATE
    if _has_overlapping_residuals(problem):
        rate = max(rate, _passes(problem) / PASSES_PER_SPLIT)
    return rate * SPLIT_SHARE_WITH_INTERVALS if problem.has_wide_intervals else rate


def _relinks(problem: Problem) -> int:
    if not problem.relabels:
        # Where the data fix the blocks, this is the only move of the partition.
        return problem.num_atoms
    if not problem.is_conjugate:
        # Beside the atoms' slice steps, an attempt costs next to nothing.
        return MOST_RELINKS
    return min(max(problem.num_rows // ROWS_PER_RELINK, FEWEST_RELINKS), MOST_RELINKS)
