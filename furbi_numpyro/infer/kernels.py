"""The three Gibbs samplers as NumPyro kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from furbi_numpyro.infer import sweeps
from furbi_numpyro.infer.chain import Chain, ChainState, InnerKernel
from furbi_numpyro.infer.model import Values
from furbi_numpyro.infer.plan import Inspection, Plan, inspect
from furbi_numpyro.infer.state import Clock
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.weights.law import Representation

# Under `MCMC`, whose number of draws a kernel cannot know, labels are kept up to this many rows and redrawn beyond.
MOST_LABELLED_ROWS = 20_000
_MEASURES = "_furbi_measures"


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Digest:
    """Of the data. `MCMC` caches its compiled loop by the arrays' identity, and would miss an edit in place."""

    value: str


class GibbsState(NamedTuple):
    """The state of a Gibbs kernel. Only `z`, `i`, `diverging` and `rng_key` are meant to be read."""

    z: dict[str, Any]
    i: Int[Array, ""]
    diverging: Bool[Array, ""]
    rng_key: Array
    report: dict[str, Any]
    num_warmup: Int[Array, ""]
    chain: ChainState
    digest: _Digest


class GibbsKernel(MCMCKernel):
    """What the three samplers have in common: all but the sweep."""

    _representation: ClassVar[Representation]
    _sweep: ClassVar[sweeps.Sweep]

    def __init__(
        self,
        model: Callable[..., Any],
        truncation: int | None = None,
        *,
        inner_kernel: InnerKernel | None = None,
        init_clusters: int | None = None,
    ) -> None:
        """Prepares to sample a model that calls `furbi.sample`.

        Args:
            model: A NumPyro model.
            truncation: How many atoms to hold, occupied or not. The default comes from an error bound under the prior,
                and `fit` raises it if the run presses against it.
            inner_kernel: For the model's own continuous sites: a kernel such as `NUTS(model, dense_mass=True)`, or a
                function from a model to one. By default up to six numbers get slice steps, and more get NUTS.
            init_clusters: How many clusters the chain starts from; by default up to eight, found in the data.
        """
        owner = type(self).__name__
        if not callable(model):
            raise ValueError(f"{owner}: `model` must be a function, got {model!r}.")
        self._model, self._inner_kernel = model, inner_kernel
        self._truncation = None if truncation is None else require_count(owner, "truncation", truncation, least=2)
        self._init_clusters = None if init_clusters is None else require_count(owner, "init_clusters", init_clusters)
        self._sample_fn: Callable[..., Any] | None = None

    @property
    def model(self) -> Callable[..., Any]:
        return self._model

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "diverging", "report")

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Values | None = None,
        model_args: tuple = (),
        model_kwargs: dict[str, Any] | None = None,
    ) -> GibbsState:
        found = inspect(self._model, model_args, model_kwargs or {})
        chain = self._chain = self._make_chain(found, found.plan(self._truncation))
        self._sample_fn, digest = jax.jit(chain.step), _Digest(found.fingerprint + found.data_digest())

        def start(rng_key: Array, free: Values | None, data: list[Any]) -> GibbsState:
            state = chain.init(rng_key, data, num_warmup, free)
            return self._wrap(state, jnp.zeros((), jnp.int32), jnp.array(num_warmup, jnp.int32), digest)

        return jax.jit(start if is_prng_key(rng_key) else jax.vmap(start, (0, 0, None)))(
            rng_key, init_params, found.data
        )

    def sample(self, state: GibbsState, model_args: tuple, model_kwargs: dict[str, Any] | None) -> GibbsState:
        assert self._sample_fn is not None, "`init` must be called before `sample`."
        step, data = self._sample_fn, self._chain.call.data_of(model_args, model_kwargs or {})

        def advance(state: GibbsState, clock: Clock) -> GibbsState:
            chain = step(state.chain._replace(rng_key=state.rng_key), data, clock)
            return self._wrap(chain, state.i + 1, state.num_warmup, state.digest)

        # One clock for all the chains keeps the moves that only some sweeps make behind a real branch.
        clock = Clock(state.i.ravel()[0], state.num_warmup.ravel()[0])
        return (jax.vmap(advance, (0, None)) if state.i.ndim else advance)(state, clock)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict[str, Any] | None) -> Callable[[dict], Values]:
        """Names the measure as the model's own sites do, so that `Predictive` can take the draws."""

        call = self._chain.call

        def expand(data: list[Any], z: dict[str, Any]) -> Values:
            samples = {name: value for name, value in z.items() if name != _MEASURES}
            for name, parts in z[_MEASURES].items():
                samples |= {name + suffix: value for suffix, value in parts.items()}
            run = call.run(data, lambda site: samples[site.name], z)
            for name, site in run.sites.items():
                shape = site.prior.num_groups, len(samples[f"{name}_atoms"])
                samples[f"{name}_weights"] = jnp.broadcast_to(samples[f"{name}_weights"], shape)
            return samples | run.deterministic()

        return partial(jax.jit(expand), call.data_of(model_args, model_kwargs or {}))

    def get_diagnostics_str(self, state: GibbsState) -> str:
        return ", ".join(f"{np.ravel(each.num_clusters)[0]} clusters" for each in state.chain.measures.values())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_chain"} | {"_sample_fn": None}

    def _make_chain(self, found: Inspection, plan: Plan) -> Chain:
        for name, site in found.run.sites.items():
            law = site.prior.weights
            if self._representation not in law.representations:
                able = " or ".join(
                    kernel.__name__ for kernel in KERNELS if kernel._representation in law.representations
                )
                raise ValueError(f"{type(self).__name__} cannot take the weights of site {name!r}, {law}. Use {able}.")
        return Chain(found.call, plan, type(self)._sweep, self._inner_kernel, self._init_clusters)

    def _wrap(self, state: ChainState, iteration: Array, num_warmup: Array, digest: _Digest) -> GibbsState:
        z: dict[str, Any] = {**state.values, _MEASURES: {}}
        report: dict[str, Any] = {"failed_at": state.failed_at, "sites": {}}
        for plan in self._chain.plan.sites:
            measure, labels = state.measures[plan.name], state.sites[plan.name].labels
            z[f"{plan.name}_num_clusters"] = measure.num_clusters
            z[_MEASURES][plan.name] = {"_weights": measure.log_weights, "_atoms": measure.atoms}
            if plan.form == "latent":
                z[_MEASURES][plan.name][""] = measure.values
            kept = (
                compact(labels, plan.num_atoms)
                if keeps_labels(plan.form, plan.num_rows <= MOST_LABELLED_ROWS)
                else None
            )
            report["sites"][plan.name] = measure.truncated_mass, measure.truncation_error, kept
        # `MCMC` cannot raise from its loop, so a failed chain at least gives nothing that looks like a draw.
        z = jax.tree.map(lambda x: jnp.where(state.failed_at < 0, x, jnp.nan if x.dtype.kind == "f" else x), z)
        return GibbsState(z, iteration, state.diverging, state.rng_key, report, num_warmup, state, digest)


class BlockedGibbs(GibbsKernel):
    """Draws a truncated stick-breaking measure and then all the rows' labels at once (paper, S4.3).

    The fastest kernel, and the one for large data. It takes `EqualJumps` and `Additive` of a `GammaProcess`,
    `PitmanYor`, `Hierarchical` and `FiniteWeights`.
    """

    _representation = "sticks"
    _sweep = partial(sweeps.conditional, "sticks")


class MarginalGibbs(GibbsKernel):
    """Integrates the measures out and seats the rows one by one (paper, S4.1 and S4.4).

    The partition has no truncation error as long as its clusters fit in the table, whose size is `truncation`; a sweep
    that fills the table is counted and reported. It takes every Lévy-based law and `PitmanYor`.
    """

    _representation = "urn"
    _sweep = sweeps.marginal


class FergusonKlassGibbs(GibbsKernel):
    """Draws the occupied atoms' jumps, the largest of the others, and then all the labels (Theorem 1 and S4.2).

    The mass of the jumps beyond the truncation is kept and reported. It takes every Lévy-based law.
    """

    _representation = "series"
    _sweep = partial(sweeps.conditional, "series")


KERNELS = (BlockedGibbs, MarginalGibbs, FergusonKlassGibbs)


def keeps_labels(form: str, affordable: bool) -> bool:
    """Only a mixture's labels can be redrawn from its measure."""
    return affordable or form != "mixture"


def compact(labels: Int[Array, " rows"], num_atoms: int) -> Int[Array, " rows"]:
    return labels.astype(jnp.int8 if num_atoms <= 128 else jnp.int16 if num_atoms <= 2**15 else jnp.int32)
