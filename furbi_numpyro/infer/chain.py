"""One chain over a whole model, as pure functions of its state and the data."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array, Bool, Int
from numpyro.distributions.transforms import biject_to
from numpyro.infer import NUTS
from numpyro.infer.mcmc import MCMCKernel

from furbi_numpyro.atoms.likelihoods import of_rows
from furbi_numpyro.handlers import take_over
from furbi_numpyro.infer import own_sites, target
from furbi_numpyro.infer.cluster_models import ClusterModel, Kept
from furbi_numpyro.infer.model import Call, Run, Values, any_atom, central_value
from furbi_numpyro.infer.plan import Plan, SitePlan
from furbi_numpyro.infer.reach import Reach, find_reach, rows_of
from furbi_numpyro.infer.start import initial_state
from furbi_numpyro.infer.state import Clock, Measure, SiteState, Table, count_blocks
from furbi_numpyro.infer.sweeps import Sweep
from furbi_numpyro.infer.target import Given
from furbi_numpyro.infer.units import UnitLikelihood
from furbi_numpyro.internals.numpyro_stack import with_handler_lock
from furbi_numpyro.numerics.special import Terms, select
from furbi_numpyro.numerics.streams import RandomStream, split_seed
from furbi_numpyro.weights.law import Counts

InnerKernel: TypeAlias = MCMCKernel | Callable[[Callable[..., Any]], MCMCKernel]
Data = list[Any]


class ChainState(NamedTuple):
    """All that a chain carries from one sweep to the next.

    Attributes:
        values: The model's own latent sites.
        tuning: The state of whatever updates the continuous ones.
        failed_at: The first sweep that gave a state that is not finite, or -1.
    """

    rng_key: Array
    values: Values
    tuning: Any
    sites: dict[str, SiteState]
    counts: dict[str, Counts]
    measures: dict[str, Measure]
    diverging: Bool[Array, ""]
    failed_at: Int[Array, ""]


class Chain:
    """A sweep updates the model's own sites with as much as possible integrated out, and then each FuRBI site."""

    def __init__(
        self, call: Call, plan: Plan, sweep: Sweep, inner_kernel: InnerKernel | None, init_clusters: int | None
    ) -> None:
        self.call, self.plan, self.sweep, self.init_clusters = call, plan, sweep, init_clusters
        self.inner_kernel, self.continuous = inner_kernel, dict(plan.continuous)
        self.inner: MCMCKernel | None = None
        if self.continuous and (
            inner_kernel is not None or own_sites.num_entries(self.continuous) > own_sites.MOST_SLICED
        ):
            self.inner = self._wrap(NUTS if inner_kernel is None else inner_kernel)
        self._reach: Reach = {}

    @with_handler_lock
    def init(self, rng_key: Array, data: Data, num_warmup: int, free: Values | None = None) -> ChainState:
        """`free` gives starting values of continuous sites, in the unconstrained space."""
        rng_key, seed = split_seed(rng_key)
        stream = RandomStream(seed, block=256)
        run = self._starting_run(stream, data, free)
        sites = {
            site.name: initial_state(stream, run.sites[site.name], site.num_atoms, self.init_clusters)
            for site in self.plan.sites
        }
        counts = self._count(run, sites)
        free = {name: biject_to(run.trace[name]["fn"].support).inv(run.values[name]) for name in self.continuous}
        given = self._given(stream, run, sites, counts, summarize=False)
        self._reach = find_reach(self.call, self.plan, data, run.values, given)
        if self.inner is None:
            tuning = own_sites.Slices.start(free)
        else:
            tuning = self.inner.init(stream.rng_key(), num_warmup, free, (data, self._discrete(run.values), given), {})
        state = ChainState(rng_key, run.values, tuning, sites, counts, {}, jnp.array(False), jnp.array(-1, jnp.int32))
        # Placeholders, which the first sweep replaces; and strong types, so that all sweeps have the same signature.
        measures = {site.name: self._placeholder(stream, run, site, state) for site in self.plan.sites}
        return jax.tree.map(lambda x: jnp.array(x, jnp.asarray(x).dtype), state._replace(measures=measures))

    @with_handler_lock
    def step(self, state: ChainState, data: Data, clock: Clock) -> ChainState:
        rng_key, seed = split_seed(state.rng_key)
        stream = RandomStream(seed)
        run = self.run(data, state.values, state.sites)
        given = self._given(stream, run, state.sites, state.counts, summarize=True)
        values, tuning, diverging = self._update_continuous(stream, state, data, given, clock)
        for name in self.plan.discrete:
            values = values | {name: self._update_discrete(stream, name, data, values, given)}

        measures, sound = {}, _is_finite(values)
        for plan in self.plan.sites:
            given[plan.name], measures[plan.name], finite = self._update_site(stream, plan, data, values, given, clock)
            sound &= finite
        # From a point with no density every proposal may be refused, and the sites would stay finite but never move.
        sound &= (clock.iteration <= clock.num_warmup) | _is_finite([term.sum() for term in run.log_terms().values()])
        failed_at = jnp.where((state.failed_at < 0) & ~sound, clock.iteration, state.failed_at).astype(jnp.int32)
        sites = {name: each.state for name, each in given.items()}
        counts = {name: each.counts for name, each in given.items()}
        return ChainState(rng_key, values, tuning, sites, counts, measures, diverging, failed_at)

    def run(self, data: Data, values: Values, sites: dict[str, SiteState], free: Values | None = None) -> Run:
        return self.call.run(data, target.latent_values(sites), values, free)

    def _update_continuous(
        self, stream: RandomStream, state: ChainState, data: Data, given: dict[str, Given], clock: Clock
    ) -> tuple[Values, Any, Bool[Array, ""]]:
        if self.inner is not None:
            args = data, self._discrete(state.values), given
            field = self.inner.sample_field
            tuning = state.tuning._replace(**{field: self._realigned(data, state, getattr(state.tuning, field))})
            tuning, values, diverging = own_sites.step_inner(self.inner, tuning, stream.rng_key(), args)
            return state.values | {name: values[name] for name in self.continuous}, tuning, diverging
        tuning = state.tuning._replace(free=self._realigned(data, state, state.tuning.free)).update(
            stream, lambda name, free: self._terms(data, given, state.values, free, name), clock
        )
        return self.run(data, state.values, state.sites, tuning.free).values, tuning, jnp.array(False)

    def _update_discrete(
        self, stream: RandomStream, name: str, data: Data, values: Values, given: dict[str, Given]
    ) -> Array:
        law = self.run(data, values, {key: each.state for key, each in given.items()}).trace[name]["fn"]
        return own_sites.update_discrete(
            stream, law, values[name], lambda value: self._terms(data, given, values | {name: value}, None, name)
        )

    def _realigned(self, data: Data, state: ChainState, free: Values) -> Values:
        """The updates of discrete sites and of latent values hold the others fixed, but may move their supports."""
        if not self.plan.discrete and all(site.form != "latent" for site in self.plan.sites):
            return free
        trace, free = self.run(data, state.values, state.sites).trace, dict(free)
        for name in self.continuous:
            transform, value = biject_to(trace[name]["fn"].support), state.values[name]
            unmoved = jnp.allclose(transform(free[name]), value, rtol=1e-6, atol=0.0)
            free[name] = jnp.where(unmoved, free[name], transform.inv(value))
        return free

    def _update_site(
        self, stream: RandomStream, plan: SitePlan, data: Data, values: Values, given: dict[str, Given], clock: Clock
    ) -> tuple[Given, Measure, Bool[Array, ""]]:
        states = {name: each.state for name, each in given.items()}
        site, (state, counts, filled, moments) = self.run(data, values, states).sites[plan.name], given[plan.name]
        model: ClusterModel = target.cluster_model(site, plan.most_missing, filled)
        sound = jnp.array(True)
        if plan.form == "latent":

            def downstream(effect: Array) -> Terms:
                others = target.latent_values(states)
                run = self.call.run(data, lambda each: effect if each.name == plan.name else others(each), values)
                return target.downstream_terms(run, given, plan.name)

            likelihood = UnitLikelihood(downstream, any_atom(site))
            model, sound = Kept(site.base, model.group, likelihood), likelihood.is_separable
        table = Table(state.labels, counts, state.latent, model.clusters(state, moments))
        state, counts, measure = self.sweep(stream.seeds(), site.prior.weights, model, table, clock)

        # A row that no atom explains has a negative label, and is then missing from the counts.
        occupied = counts.sum(1) > 0
        sound &= counts.astype(jnp.int32).sum() == plan.num_rows
        sound &= _is_finite(select(occupied, measure.atoms, 0.0)) & ~jnp.isnan(measure.log_weights).any()
        if site.observed is not None:
            seen = count_blocks(jnp.where(site.observed, state.labels, plan.num_atoms), jnp.array(0), plan.num_atoms, 1)
            measure = measure._replace(num_clusters=(seen > 0).sum(dtype=jnp.int32))
        if plan.form == "latent":
            measure = measure._replace(values=of_rows(measure.atoms, state.labels, model.group))
        return Given(state, counts), measure, sound

    def _given(
        self, stream: RandomStream, run: Run, sites: dict[str, SiteState], counts: dict[str, Counts], *, summarize: bool
    ) -> dict[str, Given]:
        given = {}
        for plan in self.plan.sites:
            site, state = run.sites[plan.name], sites[plan.name]
            filled = target.cluster_model(site, plan.most_missing).fill(stream, state)
            fixed_rows = summarize and not self._reach[rows_of(plan.name)]
            moments = target.cluster_model(site, 0, filled).moments(state) if fixed_rows else None
            given[plan.name] = Given(state, counts[plan.name], filled, moments)
        return given

    def _terms(self, data: Data, given: dict[str, Given], values: Values, free: Values | None, name: str) -> Terms:
        """The terms that one site reaches. The compiler drops the work that went into the others."""
        terms = target.collapsed_terms(
            self.run(data, values, {key: each.state for key, each in given.items()}, free), given
        )
        return {key: term for key, term in terms.items() if name in self._reach.get(key, (name,))}

    def _starting_run(self, stream: RandomStream, data: Data, free: Values | None) -> Run:
        """Near the prior means, apart for each chain; at them if that has no density."""
        offsets = {name: stream.uniform(shape) - 0.5 for name, shape in self.continuous.items()}

        def run_at(jitter: Array | float) -> Run:
            return self.call.run(
                data, any_atom, {}, free, lambda site: central_value(site, lambda _: jitter * offsets[site["name"]])
            )

        trial = run_at(1.0)
        base_terms = [site.base.from_free(jnp.zeros(site.base.free_shape)) for site in trial.sites.values()]
        return run_at(_is_finite((trial.log_terms(), base_terms)).astype(float))

    def _wrap(self, kernel: InnerKernel) -> MCMCKernel:
        # An instance's own model may be another than the one being fitted, and only its settings are wanted.
        def wrapper(_: Callable[..., Any]) -> Callable[..., None]:
            def conditional_model(data: Data, discrete: Values, given: dict[str, Given]) -> None:
                args, kwargs = self.call.arguments(data)
                handler = take_over(target.latent_values({name: each.state for name, each in given.items()}))
                with (
                    numpyro.handlers.substitute(data=self.call.params),
                    numpyro.handlers.condition(data=discrete),
                    handler,
                ):
                    self.call.model(*args, **kwargs)
                terms = target.collapsed_terms(Run(handler.sites, {}, {}, {}), given)
                # Large terms that no site reaches would only cost the energy its digits.
                numpyro.factor("_furbi", sum((term.sum() for name, term in terms.items() if self._reach[name]), 0.0))

            return conditional_model

        kernel = kernel if isinstance(kernel, MCMCKernel) else kernel(self.call.model)
        try:
            return kernel.wrap_model(wrapper)
        except ValueError as error:
            raise ValueError(f"`inner_kernel` must be made from a model: {error}") from None
        except NotImplementedError:
            raise ValueError(
                f"`inner_kernel` must have wrap_model and refresh, as NUTS has; {type(kernel).__name__} does not."
            ) from None

    def _placeholder(self, stream: RandomStream, run: Run, plan: SitePlan, state: ChainState) -> Measure:
        law, site = run.sites[plan.name].prior.weights, state.sites[plan.name]
        draw = partial(law.posterior_weights, counts=state.counts[plan.name], latent=site.latent)
        like = jax.eval_shape(
            lambda seed: draw(RandomStream(seed), representation=law.cheapest_representation).log_jumps, stream.seeds()
        )
        values = any_atom(run.sites[plan.name]) if plan.form == "latent" else None
        zero = jnp.zeros(())
        return Measure(jnp.zeros(like.shape), site.atoms, zero.astype(jnp.int32), zero, zero, values)

    def _count(self, run: Run, sites: dict[str, SiteState]) -> dict[str, Counts]:
        return {
            name: count_blocks(sites[name].labels, site.group, len(sites[name].atoms), site.prior.num_groups)
            for name, site in run.sites.items()
        }

    def _discrete(self, values: Values) -> Values:
        return {name: values[name] for name in self.plan.discrete}


def _is_finite(tree: Any) -> Bool[Array, ""]:
    return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)], bool).all()
