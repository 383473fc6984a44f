"""How the time and the memory of `fit_table` grow with the rows, each size in a process of its own."""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import furbi_numpyro as furbi
from benchmarks.meters import in_a_new_process, peak_memory, timed

SIZES, NUM_WARMUP, NUM_SAMPLES = (5_000, 25_000, 50_000), 40, 20


def simulated(num_rows):
    """Five classes. Of the columns 8 are real, 4 prices, 3 counts, 2 ratings, 2 binary, and 1 is text."""
    rng = np.random.default_rng(0)
    means, loadings, classes = rng.normal(size=(5, 20)), 0.5 * rng.normal(size=(2, 20)), np.arange(num_rows) % 5
    latent = means[classes] + rng.normal(size=(num_rows, 2)) @ loadings + 0.7 * rng.normal(size=(num_rows, 20))
    frame = pd.DataFrame(latent)
    frame.iloc[:, 8:12] = np.exp(3 + 0.5 * latent[:, 8:12])
    frame.iloc[:, 12:15] = np.floor(np.exp(1 + 0.5 * latent[:, 12:15]))
    frame.iloc[:, 15:17] = np.clip(np.round(3 + latent[:, 15:17]), 1, 5)
    frame.iloc[:, 17:19] = 1.0 * (latent[:, 17:19] > 0)
    frame[19] = np.array(["north", "middle", "south"])[np.digitize(latent[:, 19], [-0.5, 0.5])]
    return frame.mask(rng.random(frame.shape) < 0.05), classes


def measure(num_rows):
    """Returns the seconds a sweep, the peak memory in GB, and the adjusted Rand index of a short run."""
    (frame, classes), seconds = simulated(num_rows), []
    fit = partial(furbi.fit_table, frame, num_chains=1, progress_bar=False)
    for num_warmup, num_samples in ((0, 4), (0, 4), (NUM_WARMUP, NUM_SAMPLES)):
        taken, post = timed(partial(fit, num_warmup=num_warmup, num_samples=num_samples))
        seconds.append(taken)
    rand = adjusted_rand_score(classes, post.partition())
    return (seconds[2] - seconds[1]) / (NUM_WARMUP + NUM_SAMPLES - 4), peak_memory(), rand


def large():
    yield "Rows", "Time a sweep", "For each row", "Peak memory", "Adjusted Rand index"
    for size in SIZES:
        seconds, peak, rand = in_a_new_process("large_table", f"measure({size})")
        yield f"{size:,}", f"{seconds:.2f} s", f"{1e6 * seconds / size:.0f} µs", f"{peak:.1f} GB", f"{rand:.3f}"
