"""How well a few normal classes of one variance explain a column."""

import numpy as np
from jaxtyping import Float
from scipy import special

# Other columns' classes overlap in any one column, so few are ever apart in it.
MOST_CLASSES = 4
# Classes that lie apart are found in fewer rounds of EM than this, and only those matter here.
EM_ROUNDS = 20
# Fewer values than this, far out, are the end of a long tail and no class. A straight map would leave them so many
# deviations away that the other columns of their rows would be imputed far beyond anything seen.
SMALLEST_CLASS = 3


def best_mixture_score(values: Float[np.ndarray, " values"]) -> float:
    """Returns the highest log likelihood less the penalty of BIC, over the numbers of classes, up to a constant."""
    deviation = values.std() + 1e-300
    standard = (values - values.mean()) / deviation
    scores = [-0.5 * len(values)]
    for size in range(2, MOST_CLASSES + 1):
        places = (np.arange(size) + 0.5) / size
        # Even shares of the rows find large classes, and even stretches of the range find small ones far out.
        starts = np.quantile(standard, places), standard.min() + places * np.ptp(standard)
        scores += [_fitted(standard, means) - (size - 1) * np.log(len(values)) for means in starts]
    return float(max(scores) - len(values) * np.log(deviation))


def _fitted(values: Float[np.ndarray, " values"], means: Float[np.ndarray, " classes"]) -> float:
    """Runs EM from the partition by the nearest of these means, and returns the log likelihood.

    That is minus infinity if some class ends with too few values.
    """
    shares = 1.0 * (np.abs(values - means[:, None]).argmin(0) == np.arange(len(means))[:, None])
    for _ in range(EM_ROUNDS):
        sizes = shares.sum(1, keepdims=True) + 1e-9
        squares = (values - (shares * values).sum(1, keepdims=True) / sizes) ** 2
        variance = (shares * squares).sum() / len(values) + 1e-12
        joint = np.log(sizes / len(values)) - 0.5 * (squares / variance + np.log(variance))
        log_density = special.logsumexp(joint, 0)
        shares = np.exp(joint - log_density)
    return float(log_density.sum()) if sizes.min().round() >= SMALLEST_CLASS else -np.inf
