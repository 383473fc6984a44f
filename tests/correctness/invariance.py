"""The one-step test: a step applied to independent draws from the exact joint law must leave that law unchanged.

Each statistic is compared with its own value before the step, draw by draw. The differences are independent, so their
mean has a plain standard error, and no autocorrelation can hide a bias. A move that did nothing would pass that, so
`movement.py` also counts the draws that each one moved.
"""

from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions.transforms import biject_to

import furbi_numpyro as furbi
from furbi_numpyro.gibbs.state import Clock, SiteState, count_blocks
from furbi_numpyro.gibbs.step import Chain, Sampler
from furbi_numpyro.internals.devices import full_precision
from furbi_numpyro.internals.native_kernels import in_native_kernels
from furbi_numpyro.internals.xla import compiler_options
from furbi_numpyro.prior.weights.hierarchical import Root
from furbi_numpyro.prior.weights.jumps import NO_ROWS
from furbi_numpyro.sites.model.info import inspect_model
from furbi_numpyro.sites.model.structure import structure_of
from tests.correctness import movement
from tests.correctness.cases import Piece
from tests.oracle import joint_draws

# A normal statistic exceeds 4.5 once in 150,000 comparisons. A trial makes at most 100, so a right step fails it under
# about one seed in 1,500.
MOST_ERRORS = 4.5
PROPOSED_AT_ONCE, LANES = 2**15, 128
# One call steps so many batches of draws. A GPU takes hardly longer for many than for one.
BATCHES_AT_ONCE = 1 if jax.default_backend() == "cpu" else 32


@dataclass(frozen=True)
class Joint:
    """A model of three rows, for the package and for the exact draws.

    Attributes:
        atoms: Gives the package a base and a likelihood. Without a likelihood the rows are the atoms themselves.
        rows: Fixed rows of one column; by default each draw has its own, from the model.
        group: That of the three rows, and then that of the new one.
        missing: The entries that the sampler does not see.
        as_effect: Writes the site as a random effect, with the likelihood as a site of the model's own.
        completed: Adds the noise that the sampler carries in the second group's value under a singular correlation.
        in_intervals: Shows the sampler only the first column's sign and the second's whole part.
        scan_period: The steps for each that scans the rows.
    """

    weights: Piece
    atoms: Piece
    rows: tuple[float, ...] | None = None
    group: tuple[int, ...] = (0, 0, 1, 0)
    num_groups: int = 2
    num_atoms: int | None = 24
    missing: Any = False
    as_effect: bool = False
    completed: bool = False
    in_intervals: bool = False
    scan_period: int = 1

    def model(self, y):
        base, likelihood = self.atoms.sample()
        prior, group = furbi.NFuRBI(self.weights.sample(), base, self.num_groups), np.array(self.group[:-1])
        if self.as_effect:
            numpyro.sample("rows", likelihood(furbi.sample("y", prior, group=group)), obs=y)
        else:
            furbi.sample("y", prior, likelihood, group=group, obs=_intervals_of(y) if self.in_intervals else y)

    def atoms_of(self, draw):
        """Lays one draw's atoms out as the package does, but for axes of length one."""
        return jnp.concatenate([draw.means[..., None]] + ([] if draw.covariances is None else [draw.covariances]), -1)

    def held(self, atoms):
        """Returns those atoms as a Gibbs kernel holds them."""
        return atoms

    def compared(self, atoms):
        """Returns the package's atoms on the scale of the exact means."""
        return atoms

    def each(self, function, *by_entry):
        """Applies a function to each entry of a plate, or to the only one."""
        return function(*by_entry)

    def entry(self, by_entry):
        """Picks the entry whose statistics are compared."""
        return by_entry

    def hyperparameters(self, rng, law):
        return law.scipy.rvs(PROPOSED_AT_ONCE, random_state=rng)

    def draws(self, rng, scattered):
        """Yields batches of `LANES` exact draws without end."""
        group, rows = np.array(self.group), None if self.rows is None else np.array(self.rows)
        while True:
            weights, atoms = (
                {name: self.hyperparameters(rng, law) for name, law in part.hyperpriors.items()}
                for part in (self.weights, self.atoms)
            )
            seating = self.weights.oracle(rng, PROPOSED_AT_ONCE, group, **weights)
            draws = joint_draws.draw(
                rng,
                weights | atoms,
                seating,
                self.atoms.oracle(**atoms),
                group,
                self.num_groups,
                self.num_atoms,
                rows,
                scattered,
            )
            y = np.where(self.missing, np.nan, draws.y)
            draws = draws._replace(y=y[..., 0] if y.shape[-1] == 1 else y)
            for start in range(0, len(y) - LANES + 1, LANES):
                yield jax.tree.map(lambda x, start=start: x[start : start + LANES], draws)


def _intervals_of(y):
    column = np.arange(y.size // len(y)).reshape(y.shape[1:])
    sign = jnp.where(y > 0, 0.0, -jnp.inf), jnp.where(y > 0, jnp.inf, 0.0)
    ends = (jnp.select([column == 0, column == 1], each, y) for each in zip(sign, (y // 1, y // 1 + 1), strict=True))
    return furbi.Intervals(*(jnp.where(jnp.isnan(y), jnp.nan, end) for end in ends))


class Outcome(NamedTuple):
    """The statistic whose mean changed by the most standard errors, and the share of the draws that each move moved."""

    name: str
    change: float
    errors: float
    moved: dict[str, float]


def one_step(joint: Joint, sampler: Sampler, num_draws: int, num_steps: int) -> Outcome:
    """Applies some steps to each of many exact draws."""
    # The marginal sampler treats all slots alike. The others open clusters in the first empty ones, and a slot that is
    # emptied there, with its atom left in it, is what would bias them.
    batches = joint.draws(np.random.default_rng(0), scattered=sampler.name == "MarginalGibbs")
    info = inspect_model(joint.model, (next(batches).y[0],), {})
    watched = sampler._replace(updates=movement.of_sweep(sampler.updates), step=movement.of_step(sampler.step))
    chain = Chain(watched, info, structure_of([info], joint.num_atoms))

    def changes(rng_key, draw):
        state = _state_of(joint, chain, rng_key, draw)
        own = joint.entry(draw._replace(parameters=None))
        start = _of_entry(joint, state)
        before = _statistics(joint, start, joint.compared(_atoms_of(joint, own, start.sites["y"])), own.y)
        before |= _of_new_row(joint, own)

        def step(state, iteration):
            regrouped = in_native_kernels(chain.step, under_vmap=True)
            state, report = regrouped(state, [draw.y], Clock(iteration, jnp.array(0), joint.scan_period))
            end, measure = _of_entry(joint, state), joint.entry(report.measures["y"])
            measure = measure._replace(atoms=joint.compared(measure.atoms))
            y = jnp.where(jnp.isnan(own.y), jnp.nan, end.sites["y"].rows) if joint.in_intervals else own.y
            in_slots = measure.atoms[: len(end.sites["y"].counts), : start.sites["y"].atoms.shape[1]]
            after = _statistics(joint, end, in_slots, y) | _predicted(joint, end, measure, y)
            others = {"failed": state.failed_at + 1, "moved": movement.found_in(report.moves["y"])}
            return state, {name: after[name] - before[name] for name in after} | others

        return jax.lax.scan(step, state, jnp.arange(num_steps))[1]

    def sums(index, draws):
        keys = jax.random.split(jax.random.key(index), BATCHES_AT_ONCE * LANES)
        return jax.tree.map(lambda x: jnp.stack([x.sum(0), (x * x).sum(0)]), jax.vmap(changes)(keys, draws))

    compiled = jax.jit(sums, compiler_options=compiler_options(threaded=False))
    calls = range(num_draws // (BATCHES_AT_ONCE * LANES))
    with full_precision():
        totals = [compiled(index, jax.tree.map(_joined, *islice(batches, BATCHES_AT_ONCE))) for index in calls]
    totals = jax.tree.map(lambda *x: np.sum(x, 0, float) / num_draws, *jax.device_get(totals))
    assert not totals.pop("failed").any(), "Some step reached a state that is not finite."
    moved = {name: float(mean.max()) for name, (mean, _) in totals.pop("moved").items()}
    results = []
    for name, (mean, square) in totals.items():
        # A statistic that the step leaves alone changes only by rounding.
        errors = np.abs(mean) / (np.sqrt((square - mean**2) / num_draws) + 1e-6)
        results += [(f"{name}{list(at)}", mean[at], errors[at]) for at in np.ndindex(mean.shape)]
    return Outcome(*max(results, key=lambda result: np.nan_to_num(result[2], nan=np.inf)), moved)


def _joined(*batches):
    return np.concatenate(batches)


def _state_of(joint, chain, rng_key, draw):
    supports = {
        name: law.numpyro().support for name, law in (joint.weights.hyperpriors | joint.atoms.hyperpriors).items()
    }
    free = {name: biject_to(supports[name]).inv(draw.parameters[name]) for name in chain.structure.continuous}
    state = chain.init(rng_key, [draw.y], {}, 0, free)
    if state.directions is not None:
        # Long and oblique lines, as a warm-up might leave them, which must not depend on the draw.
        size = len(state.directions.stretch)
        state = state._replace(
            directions=state.directions._replace(lines=0.5 * (np.eye(size) - 0.5 * np.tri(size, k=-1).T))
        )
    site = joint.each(partial(_site_of, joint, rng_key), draw._replace(parameters=None), state.sites["y"])
    return state._replace(values=draw.parameters, sites={"y": site})


def _site_of(joint, rng_key, draw, like):
    labels, atoms, latent = draw.labels[:-1], joint.held(_atoms_of(joint, draw, like)), like.latent
    if joint.completed:
        atoms = atoms.at[:, 1].add(jax.random.normal(jax.random.fold_in(rng_key, 7), atoms.shape[:1]))
    if draw.log_root is not None:
        latent = Root(draw.log_root[:-1], draw.log_root[-1])
    elif latent is not None:
        latent = jnp.maximum(draw.log_u, NO_ROWS) if latent.ndim else jax.nn.logsumexp(draw.log_u)
    counts = count_blocks(labels, np.array(joint.group[:-1]), len(atoms), joint.num_groups)
    return SiteState(labels, counts, atoms, latent, draw.y if joint.in_intervals else None)


def _atoms_of(joint, draw, like):
    return joint.atoms_of(draw).reshape(like.atoms.shape)


def _of_entry(joint, state):
    return state._replace(sites=joint.entry(state.sites))


def _statistics(joint, state, atoms, y):
    """Functions of the state that lie between -1 and 1, and that do not depend on which slot holds which atom."""
    labels, counts, _, latent, _ = state.sites["y"]
    first, second = np.triu_indices(len(labels), 1)
    tied, empty = labels[first] == labels[second], counts.sum(1) == 0
    clusters = ((~empty).sum() == np.arange(1, 4)).astype(float)
    by_group = atoms.reshape(len(atoms), atoms.shape[1], -1)
    coordinate = np.array(joint.group[:-1]) * (atoms.shape[1] > 1)
    own, other = by_group[labels, coordinate], by_group[labels, (coordinate + 1) % atoms.shape[1]]
    row = jnp.nan_to_num(y.reshape(len(y), -1)[:, 0])
    in_tail = jnp.abs(row).min() > 1
    statistics = {
        "ties": tied.astype(float),
        "ties in the tail": tied * in_tail * 1.0,
        "clusters": clusters,
        "own values": jnp.tanh(own[::2] / 2),
        "residuals": jnp.tanh((own[:, 0] - row) ** 2),
        "shrinkage": jnp.tanh((own[:, 0] - row) * row),
        "other values": jnp.tanh(other[:, 0] * own[:, 0] / 2),
        "spreads": jnp.tanh(jnp.log(jnp.abs(own[:, -1]) + 1e-3)) * jnp.tanh(row**2),
        "last means": jnp.tanh((own[:, -atoms.shape[-1] if atoms.ndim > 3 else 0]) ** 2 / 4),
        "values of two groups": jnp.tanh(own[0, 0] * own[2, 0] / 2) * jnp.array([tied[1], ~tied[1]]),
        "empty atoms": jnp.where(empty, jnp.tanh(by_group[:, 0, 0] * row[0]), 0.0).sum() / jnp.maximum(empty.sum(), 1),
    }
    if joint.in_intervals:
        entries = jnp.nan_to_num(y.reshape(len(y), -1))
        statistics["latent values"] = jnp.tanh(entries * entries[:, :1] / 2).ravel()
    others = dict(state.values)
    if isinstance(latent, Root):
        others["root"] = latent.log_weights[labels[0]] + 1
    elif latent is not None:
        others |= {
            "log u": latent.ravel()[0] / 3,
            "ratio of u": (latent.ravel()[0] - latent.ravel()[joint.group[2] * latent.ndim]) / 3,
        }
    features = jnp.concatenate([clusters, tied[1:2], statistics["residuals"][:1], statistics["other values"][:1]])
    for name, value in others.items():
        bounded = jnp.tanh(jnp.mean(value) * 0.7)
        statistics[name] = jnp.concatenate([bounded[None], bounded[None] ** 2, bounded * features])
    return statistics


def _of_new_row(joint, draw):
    value = draw.means[draw.labels[-1], joint.group[-1] * (draw.means.shape[1] > 1), 0]
    return {"new row": _new_row_features(value, draw.labels[-1] == draw.labels[:-1], draw.y)}


def _predicted(joint, state, measure, y):
    labels = state.sites["y"].labels
    weights = jnp.exp(measure.log_weights[joint.group[-1] * (len(measure.log_weights) > 1)])
    values = measure.atoms.reshape(*measure.atoms.shape[:2], -1)[:, joint.group[-1] * (measure.atoms.shape[1] > 1), 0]
    ties = jnp.arange(len(weights))[:, None] == labels
    return {"new row": weights @ jax.vmap(_new_row_features, (0, 0, None))(values, ties, y)}


def _new_row_features(value, ties, y):
    return jnp.append(ties, jnp.tanh(value * jnp.nan_to_num(y.ravel()[0])) * jnp.array([ties.any(), ~ties.any()]))
