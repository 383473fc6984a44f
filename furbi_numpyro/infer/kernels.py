"""The three Gibbs samplers as NumPyro kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from furbi_numpyro.infer.gibbs import conditional, marginal
from furbi_numpyro.infer.gibbs.atom_updates import atom_model
from furbi_numpyro.infer.gibbs.initialization import Places, ranked_places
from furbi_numpyro.infer.gibbs.parameters import InnerKernel
from furbi_numpyro.infer.gibbs.state import ChainState, Clock, Record, measure_sites
from furbi_numpyro.infer.gibbs.step import Chain, Sampler
from furbi_numpyro.infer.gibbs.sweep import Update
from furbi_numpyro.infer.model.call import Values
from furbi_numpyro.infer.model.info import ModelInfo, inspect_model
from furbi_numpyro.infer.model.structure import Structure
from furbi_numpyro.internals.xla import on_cpu
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.sites import Site
from furbi_numpyro.weights.law import Representation

# Under `MCMC`, whose number of draws a kernel cannot know, labels are kept up to this many rows and redrawn beyond.
MOST_LABELLED_ROWS = 20_000
# Up to this many rows, a law that prefers the urn gets the marginal kernel, whose scan of the rows is then affordable.
MOST_MARGINAL_ROWS = 20_000
# The key in `z` of what `postprocess_fn` adds to the draws, and `print_summary` therefore leaves out.
_DERIVED = "_furbi_derived"


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Digest:
    """A hash of the model and the data, which makes `MCMC` recompile after an array is edited in place."""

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
    """What the three samplers have in common. Its `sampler` and `bind` serve `fit`, and are not public."""

    representation: ClassVar[Representation]
    updates: ClassVar[tuple[Update, ...]]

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
                and `fit` raises it if the run needs more.
            inner_kernel: For the model's continuous parameters: a kernel such as `NUTS(model, dense_mass=True)`, or a
                function from a model to one. By default up to six numbers get slice steps, and more get NUTS.
            init_clusters: How many clusters the chain starts from; by default each chain draws up to twelve.
        """
        owner = type(self).__name__
        if not callable(model):
            raise ValueError(f"{owner}: `model` must be a function, got {model!r}.")
        truncation = None if truncation is None else require_count(owner, "truncation", truncation, least=2)
        init_clusters = None if init_clusters is None else require_count(owner, "init_clusters", init_clusters)
        self.sampler = Sampler(owner, self.updates, self.representation, truncation, inner_kernel, init_clusters)
        # `MCMC` looks at `_sample_fn` to see whether a kernel has been initialised.
        self._model, self._sample_fn = model, None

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
        info = inspect_model(self._model, model_args, model_kwargs or {})
        chain, digest = (
            self.bind(info, self.sampler.structure([info])),
            info.fingerprint + info.data_digest(),
        )
        sites = info.centre.sites.values()
        labelled = [site.name for site in sites if len(site.group) <= MOST_LABELLED_ROWS or not site.has_likelihood]

        @jax.jit
        def step(state: ChainState, data: list[Any], clock: Clock) -> tuple[ChainState, dict[str, Record]]:
            state, report = chain.step(state, data, clock)
            return state, chain.record(state, report, data, labelled)

        def start(rng_key: Array, free: Values | None, data: list[Any], places: Places) -> GibbsState:
            state = chain.init(rng_key, data, places, num_warmup, free)
            clock = Clock(jnp.int32(0), jnp.int32(num_warmup))
            return _expose(
                state, jax.tree.map(jnp.zeros_like, step.eval_shape(state, data, clock)[1]), clock, _Digest(digest)
            )

        self._call, self._sample_fn = info.call, step  # type: ignore[assignment]
        every_chain = start if is_prng_key(rng_key) else jax.vmap(start, (0, 0, None, None))
        return jax.jit(every_chain)(rng_key, init_params, info.data, ranked_places(info))

    def sample(self, state: GibbsState, model_args: tuple, model_kwargs: dict[str, Any] | None) -> GibbsState:
        assert self._sample_fn is not None, "`init` must be called before `sample`."
        step, data = self._sample_fn, self._call.data_of(model_args, model_kwargs or {})

        def advance(state: GibbsState, clock: Clock) -> GibbsState:
            chain, records = step(state.chain._replace(rng_key=state.rng_key), data, clock)
            unchanged = self._call.holds_constants(model_args, model_kwargs or {})
            chain = chain._replace(failed_at=jnp.where(unchanged | (chain.failed_at >= 0), chain.failed_at, state.i))
            for name, record in records.items():
                # `MCMC` may thin, so the counts of the moves run on from the end of the warm-up.
                totals = jax.tree.map(jnp.add, record.moves, state.report["sites"][name].moves)
                records[name] = record._replace(moves=jax.tree.map(lambda x: x * ~clock.warming_up, totals))
            return _expose(chain, records, Clock(state.i + 1, state.num_warmup), state.digest)

        # One clock for all the chains keeps the moves that only some sweeps make behind a real branch.
        clock = Clock(state.i.ravel()[0], state.num_warmup.ravel()[0])
        return (jax.vmap(advance, (0, None)) if state.i.ndim else advance)(state, clock)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict[str, Any] | None) -> Callable[[dict], Values]:
        """Adds the measure, named as the model's own sites name it, so that `Predictive` can take the draws."""
        return lambda z: {name: value for name, value in z.items() if name != _DERIVED} | z[_DERIVED]

    def get_diagnostics_str(self, state: GibbsState) -> str:
        return ", ".join(f"{np.ravel(each.num_clusters)[0]} clusters" for each in state.report["sites"].values())

    def bind(self, info: ModelInfo, structure: Structure) -> Chain:
        """Returns this kernel's chain for a model, if it can represent the model's weights."""
        for name, site in info.centre.sites.items():
            law = site.prior.weights
            if self.representation not in law.representations:
                able = " or ".join(
                    kernel.__name__ for kernel in KERNELS if kernel.representation in law.representations
                )
                raise ValueError(f"{type(self).__name__} cannot take the weights of site {name!r}, {law}. Use {able}.")
        return Chain(self.sampler, info, structure)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_call"} | {"_sample_fn": None}


class BlockedGibbs(GibbsKernel):
    """Draws a truncated stick-breaking measure and then all the rows' labels at once (paper, S4.3).

    The fastest kernel, and the one for large data. It takes `EqualJumps` and `Additive` of a `GammaProcess`,
    `PitmanYor`, `Hierarchical` and `FiniteWeights`.

    Example:
        ```python
        kernel = furbi.BlockedGibbs(model, truncation=64)  # for numpyro.infer.MCMC
        ```
    """

    representation, updates = "sticks", conditional.updates()


class MarginalGibbs(GibbsKernel):
    """Integrates the measures out and seats the rows one by one (paper, S4.1 and S4.4).

    The partition has no truncation error as long as its clusters fit in the table, whose size is `truncation`; a sweep
    that fills the table is counted and reported. It takes every Lévy-based law and `PitmanYor`.

    Example:
        ```python
        kernel = furbi.MarginalGibbs(model)  # for numpyro.infer.MCMC
        ```
    """

    representation, updates = "urn", marginal.updates()


class FergusonKlassGibbs(GibbsKernel):
    """Draws the occupied atoms' jumps, the largest of the others, and then all the labels (Theorem 1 and S4.2).

    The mass of the jumps beyond the truncation is kept and reported. It takes every Lévy-based law.

    Example:
        ```python
        kernel = furbi.FergusonKlassGibbs(model)  # for numpyro.infer.MCMC
        ```
    """

    representation, updates = "series", conditional.updates()


KERNELS = (BlockedGibbs, MarginalGibbs, FergusonKlassGibbs)


def default_kernel(info: ModelInfo, sharded: bool) -> type[GibbsKernel]:
    """Chooses the kernel that suits the weights of all the model's FuRBI sites and its number of rows."""
    laws = [site.prior.weights for site in info.centre.sites.values()]
    few_rows = all(len(site.group) <= MOST_MARGINAL_ROWS for site in info.centre.sites.values())
    prefers_urn = any(law.prefers_urn for law in laws) or (
        on_cpu() and any(map(_prefers_urn, info.centre.sites.values()))
    )
    first = (MarginalGibbs,) if few_rows and not sharded and prefers_urn else ()
    for kernel in (*first, BlockedGibbs, FergusonKlassGibbs, MarginalGibbs):
        if all(kernel.representation in law.representations for law in laws):
            return kernel
    raise ValueError("No one Gibbs kernel takes the weights of all the model's FuRBI sites. Try sampler=NUTS.")


def _prefers_urn(site: Site) -> bool:
    """A large atom that is drawn from few rows holds on to them, and one from the base suits none."""
    answers = []

    def ask() -> None:
        pair = atom_model(site).collapsed
        answers.append(pair is not None and pair.needs_splits)

    jax.eval_shape(ask)
    return answers[0]


def _expose(state: ChainState, records: dict[str, Record], clock: Clock, digest: _Digest) -> GibbsState:
    """Lays the records out for `MCMC`: the draws in `z`, and what only `Posterior.from_mcmc` reads in `report`."""
    first = next(iter(records.values()))
    z: dict[str, Any] = state.values | {f"{name}_num_clusters": each.num_clusters for name, each in records.items()}
    z[_DERIVED] = {name: value for name, value in first.samples.items() if name not in state.values}
    for name, record in records.items():
        z[_DERIVED] |= measure_sites(name, record.log_weights, record.atoms, state.sites[name].counts.shape[1])
    # `MCMC` cannot raise from its loop, so a failed chain at least gives nothing that looks like a draw.
    z = jax.tree.map(lambda x: jnp.where(state.failed_at < 0, x, jnp.nan if x.dtype.kind == "f" else x), z)
    sites = {name: each._replace(samples=None, log_weights=None, atoms=None) for name, each in records.items()}
    report = {"failed_at": state.failed_at, "sites": sites}
    return GibbsState(z, clock.iteration, first.diverging, state.rng_key, report, clock.num_warmup, state, digest)
