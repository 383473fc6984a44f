"""How often the built-in models' 95% intervals hold a known truth, with small groups, few rows and holes.

Each function yields the header and the rows of one table. The fits are of one short chain, since means and imputations
mix far sooner than partitions do.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import furbi_numpyro as furbi

SHORT = {"num_warmup": 200, "num_samples": 500, "num_chains": 1, "progress_bar": False}
SHORTER = SHORT | {"num_warmup": 100, "num_samples": 300}
TAILS = [0.025, 0.975]
GROUP_REPEATS = 30
REPEATS = 100
NUM_IMPUTATIONS = 20

FITS = {
    "`fit_groups`": lambda y, group: furbi.fit_groups(y, group, **SHORT),
    "`fit_table`": lambda y, group: furbi.fit_table(pd.DataFrame({"y": y}), group, **SHORT),
}
# The number of groups, the rows of each, the deviation of their means, and the law of a row's standard noise.
GROUPS = {
    "20 of 5 rows, alike": (20, 5, 0.0, stats.norm()),
    "20 of 5 rows, deviation 0.5": (20, 5, 0.5, stats.norm()),
    "20 of 5 rows, deviation 3": (20, 5, 3.0, stats.norm()),
    "20 of 5 skewed rows, deviation 0.5": (20, 5, 0.5, stats.gamma(2, -np.sqrt(2), np.sqrt(0.5))),
    "2 of 8 rows, deviation 0.5": (2, 8, 0.5, stats.norm()),
}


def share(hits):
    """Shows the mean over the repeats, with its standard error."""
    return f"{np.mean(hits):.0%} ± {100 * stats.sem(np.asarray(hits, float)):.1f}"


def holds(lower, upper, truth):
    return (lower <= truth) & (truth <= upper)


def group_means(post):
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        means = post.to_arviz(log_likelihood=False).posterior["y_mean"]
    return np.asarray(means).reshape(-1, len(post.group_labels))


def small_groups():
    yield "Groups", "Model", "Means covered", "Differences covered", "Width over each group's own t interval"
    for name, (num_groups, size, deviation, noise) in GROUPS.items():
        group = np.arange(num_groups).repeat(size)
        first, second = np.triu_indices(num_groups, 1)
        for model, fit in FITS.items():
            means, differences, widths = [], [], []
            for seed in range(GROUP_REPEATS if num_groups > 2 else REPEATS):
                rng = np.random.default_rng(seed)
                truth = deviation * rng.normal(size=num_groups)
                y = truth[group] + noise.rvs(len(group), random_state=rng)
                draws = group_means(fit(y, group))
                lower, upper = np.quantile(draws, TAILS, 0)
                gaps = np.quantile(draws[:, first] - draws[:, second], TAILS, 0)
                alone = 2 * stats.t.ppf(TAILS[1], size - 1) * stats.sem(y.reshape(num_groups, size), 1)
                means.append(holds(lower, upper, truth).mean())
                differences.append(holds(*gaps, truth[first] - truth[second]).mean())
                widths.append((upper - lower).mean() / alone.mean())
            yield name, model, share(means), share(differences), f"{np.mean(widths):.2f}"


def few_rows():
    """The columns' maps and scales come from the same rows, and are then treated as known."""
    yield "Column", "Rows", "Mean", "Median", "Ninth decile"
    for name, law in {"normal": stats.norm(), "gamma": stats.gamma(3.0), "log-normal": stats.lognorm(1.0)}.items():
        for num_rows in (10, 32):
            hits = []
            for seed in range(REPEATS):
                post = furbi.fit_table(pd.DataFrame({"y": law.rvs(num_rows, random_state=seed)}), **SHORT)
                deciles = post.quantile([0.5, 0.9])
                of_mean = holds(*np.quantile(group_means(post), TAILS), law.mean())
                hits.append([of_mean, *holds(deciles.lower, deciles.upper, law.ppf(deciles.grid))])
            yield name, str(num_rows), *map(share, np.transpose(hits))


def pooled_intervals(tables):
    """Returns Rubin's intervals of the first column's slope on the second, given the others, and of its mean."""
    estimates, variances = [], []
    for table in tables:
        y, x = table[:, 0], np.column_stack([table[:, 1:], np.ones(len(table))])
        beta, residual, *_ = np.linalg.lstsq(x, y)
        complete_df = len(y) - len(beta)
        estimates.append([beta[0], y.mean()])
        variances.append([residual[0] / complete_df * np.linalg.inv(x.T @ x)[0, 0], stats.sem(y) ** 2])
    added = (1 + 1 / len(tables)) * np.var(estimates, 0, ddof=1)
    total = np.mean(variances, 0) + added
    # These are Barnard and Rubin's degrees of freedom.
    observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - added / total)
    df = 1 / ((added / total) ** 2 / (len(tables) - 1) + 1 / observed_df)
    return np.mean(estimates, 0) + stats.t.ppf(np.c_[TAILS], df) * np.sqrt(total)


def holes():
    """The first column is missing in two rows of five, and more often where the second is high."""
    yield "Table", "`missing`", "Missing entries", "Pooled slope", "Pooled mean", "Width of the slope's interval"
    for num_rows, width, missing in (
        (128, 3, "at random"),
        (128, 3, "informative"),
        (32, 3, "at random"),
        (32, 6, "at random"),
    ):
        hits, widths = [], []
        for seed in range(REPEATS):
            rng = np.random.default_rng(seed)
            complete = rng.normal(size=(num_rows, width))
            complete[:, 0] = 0.7 * (complete[:, 0] + complete[:, 1])
            gone = rng.random(num_rows) < special.expit(1.5 * complete[:, 1] - 0.6)
            table = complete.copy()
            table[gone, 0] = np.nan
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*hardly ever observed")
                filled = furbi.fit_table(table, missing=missing, **SHORTER).impute(num_imputations=NUM_IMPUTATIONS)
            lower, upper = pooled_intervals(filled.draws)
            entries = holds(filled.lower, filled.upper, complete)[gone, 0].mean()
            hits.append([entries, *holds(lower, upper, np.array([0.7, 0.0]))])
            widths.append(upper[0] - lower[0])
        yield f"{num_rows} by {width}", missing, *map(share, np.transpose(hits)), f"{np.mean(widths):.2f}"
