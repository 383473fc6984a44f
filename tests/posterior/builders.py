"""Hand-made `Draws`, and slow float64 formulas to hold their summaries against."""

import numpy as np
from scipy import stats
from scipy.special import log_softmax

from furbi_numpyro.posterior.encoding import Identity
from furbi_numpyro.posterior.files import from_fields, to_fields
from furbi_numpyro.storage.migrations.posteriors import ABSENT
from furbi_numpyro.tables.affine import Affine

CHAINS, DRAWS, ATOMS, ROWS, COLUMNS = 2, 6, 4, 7, 3
KINDS = ["scale", "variance", "scales", "variances", "covariance"]


def build(log_weights, atoms, obs, group=None, **fields):
    """A normal mixture from weights and atoms that have their axes of chains and draws."""
    shape = np.shape(log_weights)[:2]
    group = np.zeros(len(obs), int) if group is None else np.asarray(group)
    defaults = dict(
        site="y",
        form="mixture",
        method="BlockedGibbs",
        samples={},
        labels=None,
        num_clusters=np.full(shape, 2),
        truncated_mass=np.zeros(shape, np.float32),
        truncation_error=np.zeros(shape, np.float32),
        diverging=np.zeros(shape, bool),
        group_labels=tuple(range(max(np.shape(log_weights)[2], np.shape(atoms)[3], group.max() + 1))),
        normal_likelihood=True,
        encoding=Identity(),
        params={},
        moves={},
        other_draws={},
    )
    defaults |= ABSENT | dict.fromkeys(
        ["noise_scale", "values", "bounds", "observed", "table", "replay", "entropy", "log_likelihood"]
    )
    arrays = dict(log_weights=np.asarray(log_weights, np.float32), atoms=np.asarray(atoms, np.float32))
    return from_fields(arrays | dict(obs=None if obs is None else np.asarray(obs), group=group) | defaults | fields)


def edited(draws, **fields):
    """The same draws with other values of some fields, which are named as in a file."""
    return from_fields(to_fields(draws) | fields)


def fixed(weights, atoms, obs, group=None, num_draws=2000, scale=1.0, **fields):
    """One measure, with weights `(groups, atoms)` and atoms `(atoms, groups, ...)`, in every draw of one chain."""
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights)
    repeated = (np.broadcast_to(x, (1, num_draws, *np.shape(x))) for x in (log_weights, atoms))
    noise_scale = None if scale is None else np.full((1, 1, 1, *np.shape(atoms)[2:]), scale, np.float32)
    return build(*repeated, obs, group, noise_scale=noise_scale, **fields)


def random_draws(kind="scale", shared_atoms=False, seed=0, **fields):
    """Two groups with weights of their own; rows of several columns have missing entries."""
    rng = np.random.default_rng(seed)
    columns = () if kind in ("scale", "variance") else (COLUMNS,)
    means = rng.normal(size=(CHAINS, DRAWS, ATOMS, 1 if shared_atoms else 2, *columns))
    atoms, noise_scale = means, None
    if kind in ("scale", "scales"):
        noise_scale = rng.uniform(0.6, 1.4, (CHAINS, DRAWS, 1, *columns)).astype(np.float32)
    elif kind == "covariance":
        root = rng.normal(size=(*means.shape, COLUMNS))
        atoms = np.concatenate([means[..., None], 0.4 * root @ root.mT + 0.3 * np.eye(COLUMNS)], -1)
    else:
        atoms = np.stack([means, rng.uniform(0.4, 2, means.shape)], -1)
    logits = rng.normal(size=(CHAINS, DRAWS, 2, ATOMS))
    logits[:, :, 0, -1] = -np.inf
    obs = np.random.default_rng(99).normal(size=(ROWS, *columns))
    if columns:
        obs[1, 0] = obs[2, 1:] = np.nan
    labels = rng.integers(ATOMS - 1, size=(CHAINS, DRAWS, ROWS)).astype(np.int8)
    samples = {"rho": rng.uniform(-1, 1, (CHAINS, DRAWS)).astype(np.float32)}
    fields = dict(noise_scale=noise_scale, labels=labels, samples=samples) | fields
    return build(log_softmax(logits, -1), atoms, obs, np.arange(ROWS) % 2, **fields)


def as_patterns(draws, name=0):
    """The same measures, with the rows of the second group lacking the first column, which has this name."""
    obs = np.nan_to_num(draws.rows.obs)
    obs.reshape(len(obs), -1)[draws.rows.group == 1, 0] = np.nan
    return edited(draws, obs=obs, group_labels=((), (name,)))


def with_units(draws, shift=1.7e9, scale=250.0):
    """The same fit, as if a built-in model had standardised data the size of a Unix time."""
    if draws.rows.obs.ndim == 1:
        return edited(draws, encoding=Affine(np.array(shift), np.array(scale)))
    return edited(
        draws, encoding=Affine(shift * np.array([1, 0, -1e-3]), scale * np.array([1, 1e-8, 3]), ("a", "b", "c"))
    )


class Replayed:
    """Stands for a model whose rows have no sites of their own, and no closed form under the base."""

    def __init__(self, of_draw):
        self.of_draw = of_draw

    def __call__(self, sample):
        return self.of_draw(sample)

    def require_unchanged(self):
        pass

    def left_out(self, samples):
        return None

    def log_densities_given_others(self, rows, labels, samples):
        return np.full((1, 1, len(rows)), np.nan)


def with_callable(draws, likelihood):
    """The same measure under `likelihood(atom, one draw of the sites)`."""
    replay = Replayed(lambda sample: (draws.rows.obs, lambda atom: likelihood(atom, sample)))
    return edited(draws, normal_likelihood=False, noise_scale=None, replay=replay)


def components(draws, chain, draw, group):
    """The weight, mean vector and covariance matrix of each of a group's atoms."""
    log_weights, atoms = draws.measure.log_weights[chain, draw], draws.measure.atoms[chain, draw].astype(float)
    scales = to_fields(draws)["noise_scale"]
    for log_weight, atom in zip(log_weights[group % len(log_weights)], atoms[:, group % atoms.shape[1]], strict=True):
        if scales is not None:
            scale = scales[chain % len(scales), draw % scales.shape[1], 0]
            mean, covariance = np.atleast_1d(atom), np.diag(np.atleast_1d(scale).astype(float) ** 2)
        else:
            atom = np.atleast_2d(atom)
            mean, covariance = atom[:, 0], np.diag(atom[:, 1]) if atom.shape[1] == 2 else atom[:, 1:]
        yield np.exp(float(log_weight)), mean, covariance


def exact(draws, rows, group, function="pdf"):
    """The mixture's density or distribution function at each row's observed entries, as `(all draws, rows)`."""
    result = np.zeros((*draws.measure.num_clusters.shape, len(rows)))
    for chain, draw, i in np.ndindex(result.shape):
        row = np.atleast_1d(rows[i])
        seen = ~np.isnan(row)
        for weight, mean, covariance in components(draws, chain, draw, np.broadcast_to(group, len(rows))[i]):
            law = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)], seed=0) if seen.any() else None
            result[chain, draw, i] += weight * (1.0 if law is None else getattr(law, function)(row[seen]))
    return result.reshape(-1, len(rows))


def exact_log_cpo(draws, densities=None):
    """With labels, the atoms that no other row is on share their weight equally. `densities` are by atom and row."""
    inverse = np.zeros((*draws.measure.num_clusters.shape, len(draws.rows.group)))
    for chain, draw, i in np.ndindex(inverse.shape):
        weights, means, covariances = map(
            np.array, zip(*components(draws, chain, draw, draws.rows.group[i]), strict=True)
        )
        if draws.measure.labels is not None:
            free = ~np.isin(np.arange(len(weights)), np.delete(draws.measure.labels[chain, draw], i))
            weights = np.where(free, weights @ free / max(free.sum(), 1), weights)
        if densities is None:
            row = np.atleast_1d(draws.rows.obs[i])
            seen = ~np.isnan(row)
            laws = zip(means[:, seen], covariances[:, seen][:, :, seen], strict=True)
            by_atom = [stats.multivariate_normal.pdf(row[seen], *law) if seen.any() else 1.0 for law in laws]
        else:
            by_atom = densities[chain, draw, :, i]
        inverse[chain, draw, i] = 1 / (weights @ by_atom)
    return -np.log(inverse.mean((0, 1)))
