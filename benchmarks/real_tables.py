"""Clustering with missing entries: `fit_incomplete` beside imputation followed by scikit-learn's mixture.

    python -m benchmarks.real_tables            # real tables with known classes
    python -m benchmarks.real_tables --large    # 5,000 simulated rows of 20 columns, over a thousand patterns

All methods see the same entries removed, completely at random, and none is told the number of classes. The adjusted
Rand index is against the classes. The imputation error is the root mean square over the removed entries, in standard
deviations of their columns. The default priors were chosen on iris, wine and cancer; penguins and digits had no part.
The method "groups" is `fit_groups` on the odd and the even rows, which must also link each class across the two.
"""

import argparse
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
from sklearn import datasets
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture
from sklearn.preprocessing import StandardScaler

import furbi_numpyro as furbi

RIVAL = "impute + BGM"
METHODS = ("full", "diagonal", "groups", RIVAL)
HEADER = ("Table", "Removed", "Method", "Adjusted Rand", "Clusters", "Imputation error", "CPU seconds")


class Answer(NamedTuple):
    cluster: np.ndarray
    completed: np.ndarray


def penguins():
    birds = furbi.datasets.load_penguins()
    table = np.column_stack([birds.bill_length_mm, birds.bill_depth_mm, birds.flipper_length_mm, birds.body_mass_g])
    measured = ~np.isnan(table).any(1)
    return table[measured], birds.species[measured]


def digits():
    pixels, digit = datasets.load_digits(return_X_y=True)
    return PCA(10, svd_solver="full").fit_transform(pixels), digit


TABLES = {
    "iris": lambda: datasets.load_iris(return_X_y=True),
    "wine": lambda: datasets.load_wine(return_X_y=True),
    "cancer": lambda: datasets.load_breast_cancer(return_X_y=True),
    "penguins": penguins,
    "digits": digits,
}


def simulated(num_rows=5000, num_columns=20, num_clusters=5):
    """Normal clusters, each with its own correlations."""
    rng = np.random.default_rng(0)
    cluster = rng.integers(num_clusters, size=num_rows)
    means = rng.normal(size=(num_clusters, num_columns))
    loadings = 0.5 * rng.normal(size=(num_clusters, num_columns, 3))
    shared = np.einsum("rcf,rf->rc", loadings[cluster], rng.normal(size=(num_rows, 3)))
    return means[cluster] + shared + 0.7 * rng.normal(size=(num_rows, num_columns)), cluster


def remove(complete, share, seed):
    return np.where(np.random.default_rng(seed).random(complete.shape) < share, np.nan, complete)


def impute_then_cluster(table, seed, max_clusters):
    scaler = StandardScaler().fit(table)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        completed = IterativeImputer(random_state=seed).fit_transform(scaler.transform(table))
        mixture = BayesianGaussianMixture(n_components=max_clusters, max_iter=500, n_init=3, random_state=seed)
        return Answer(mixture.fit_predict(completed), scaler.inverse_transform(completed))


def run_furbi(table, method, seed, sweeps):
    options = {"num_warmup": sweeps // 2, "num_samples": sweeps // 2, "num_chains": 1, "progress_bar": False}
    if method == "groups":
        return furbi.fit_groups(table, np.arange(len(table)) % 2, seed=seed, **options)
    return furbi.fit_incomplete(table, method, seed=seed, **options)


def answer_of(post):
    return Answer(post.partition(max_draws=200), post.impute(num_imputations=1, max_draws=100).mean)


def score(answer, table, complete, classes):
    errors = ((answer.completed - complete) / complete.std(0))[np.isnan(table)]
    return adjusted_rand_score(classes, answer.cluster), len(set(answer.cluster)), np.sqrt(np.mean(errors**2))


def print_row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def print_header(*cells):
    print_row(*cells)
    print("|" + "---|" * len(cells))


def compare(names, shares, methods, num_masks, sweeps):
    """Each line is a mean over the masks. Its seconds include compilation and the summaries."""
    print_header(*HEADER)
    for name in names:
        complete, classes = TABLES[name]()
        for share in shares:
            for method in methods:
                began, scores = time.process_time(), []
                for seed in range(num_masks):
                    table = remove(complete, share, seed)
                    if method == RIVAL:
                        answer = impute_then_cluster(table, seed, max(10, 2 * len(set(classes))))
                    else:
                        answer = answer_of(run_furbi(table, method, seed, sweeps))
                    scores.append(score(answer, table, complete, classes))
                (rand, clusters, error), seconds = np.mean(scores, 0), (time.process_time() - began) / num_masks
                title = f"{name} ({len(complete)} x {complete.shape[1]})"
                print_row(
                    title, f"{share:.0%}", method, f"{rand:.2f}", f"{clusters:.3g}", f"{error:.2f}", f"{seconds:.0f}"
                )


def large(sweeps):
    """A sweep's time is the difference between a long and a short fit, after one that compiles."""
    import resource  # Windows has none, and can still run the comparison.

    complete, classes = simulated()
    table, seconds = remove(complete, 0.1, 0), []
    for length in (2, 2, sweeps):
        began = time.process_time()
        post = run_furbi(table, "full", 0, length)
        seconds.append(time.process_time() - began)
    rand, clusters, error = score(answer_of(post), table, complete, classes)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    cost = f"{1000 * (seconds[2] - seconds[1]) / (sweeps - 2):.0f}", f"{peak:.1f}"
    print_header("Patterns", "Sweeps", "CPU ms a sweep", "Peak memory of the process, GB", *HEADER[3:6])
    print_row(str(len(post.group_labels)), str(sweeps), *cost, f"{rand:.2f}", f"{clusters} of 5", f"{error:.2f}")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--removed", nargs="+", type=float, default=[0.1, 0.3], help="shares of the entries")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--masks", type=int, default=3, help="how many removals to average over")
    parser.add_argument("--sweeps", type=int, default=2000, help="of one chain; the first half is warm-up")
    parser.add_argument("--large", action="store_true", help="time the large simulated table instead")
    args = parser.parse_args(argv)
    if args.large:
        large(args.sweeps)
    else:
        compare(args.tables, args.removed, args.methods, args.masks, args.sweeps)


if __name__ == "__main__":
    main()
