"""How often the built-in models' 95% intervals hold a known truth, with small groups, few rows, holes and confounding.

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

CONTRAST_REPEATS = 60
# The rows, and the mean outcome of a row from its treatment, its age and whether it smokes. Age is standard normal.
OUTCOMES = {
    "linear, 80 rows": (80, lambda treated, age, smokes: treated - 2 * age - 1.5 * smokes),
    "linear, 320 rows": (320, lambda treated, age, smokes: treated - 2 * age - 1.5 * smokes),
    "curved, with an effect that grows with age, 320 rows": (
        320,
        lambda treated, age, smokes: treated * (1 + age) + np.exp(0.7 * age) - 1.5 * smokes,
    ),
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


def least_squares(y, *columns):
    """Returns the slope on the first column, given the others and an intercept, its variance and degrees of freedom."""
    x = np.column_stack([*columns, np.ones(len(y))])
    beta, residual, *_ = np.linalg.lstsq(x, y)
    df = len(y) - len(beta)
    return beta[0], residual[0] / df * np.linalg.inv(x.T @ x)[0, 0], df


def slope_and_mean(table):
    slope, variance, _ = least_squares(*table.T)
    return [slope, table[:, 0].mean()], [variance, stats.sem(table[:, 0]) ** 2]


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
            pooled = filled.pool(slope_and_mean, df=num_rows - width).to_frame()
            lower, upper = pooled[["lower", "upper"]].to_numpy().T
            entries = holds(filled.lower, filled.upper, complete)[gone, 0].mean()
            hits.append([entries, *holds(lower, upper, np.array([0.7, 0.0]))])
            widths.append(upper[0] - lower[0])
        yield f"{num_rows} by {width}", missing, *map(share, np.transpose(hits)), f"{np.mean(widths):.2f}"


def adjusted_contrasts():
    """Older rows and smokers are treated more often. The truth is the mean effect over all the rows."""
    yield "Outcome", "Method", "Covered", "Bias", "Root mean squared error", "Width"
    for name, (num_rows, outcome) in OUTCOMES.items():
        errors = {"`contrast(given=)`": [], "least squares": []}
        for seed in range(CONTRAST_REPEATS):
            rng = np.random.default_rng(seed)
            age = rng.normal(size=num_rows)
            smokes = rng.random(num_rows) < 0.4
            treated = rng.random(num_rows) < special.expit(age + smokes - 0.6)
            y = outcome(treated, age, smokes) + rng.normal(size=num_rows)
            truth = (outcome(1, age, smokes) - outcome(0, age, smokes)).mean()
            covariates = pd.DataFrame({"age": age, "smokes": smokes})
            post = furbi.fit_table(covariates.assign(y=y), treated, **SHORTER)
            effect = post.contrast(True, False, [], column="y", given=covariates)["mean"]
            errors["`contrast(given=)`"].append(np.array([effect[key] for key in ("mean", "lower", "upper")]) - truth)
            slope, variance, df = least_squares(y, treated, age, smokes)
            errors["least squares"].append(slope + stats.t.ppf([0.5, *TAILS], df) * np.sqrt(variance) - truth)
        for method, each in errors.items():
            error, lower, upper = np.transpose(each)
            sizes = f"{error.mean():+.2f}", f"{np.sqrt(np.mean(error**2)):.2f}", f"{np.mean(upper - lower):.2f}"
            yield name, method, share(holds(lower, upper, 0)), *sizes
