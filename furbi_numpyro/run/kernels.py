"""The three Gibbs samplers as NumPyro kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32
from numpyro.infer import MCMC
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from furbi_numpyro.gibbs import conditional, marginal
from furbi_numpyro.gibbs.continuous import InnerKernel
from furbi_numpyro.gibbs.initialization import Places, ranked_places
from furbi_numpyro.gibbs.own_atoms import with_own_atoms_noted
from furbi_numpyro.gibbs.state import ChainState, Clock
from furbi_numpyro.gibbs.step import Chain, Sampler
from furbi_numpyro.gibbs.sweep import Update
from furbi_numpyro.internals.jaxprs import is_traced
from furbi_numpyro.numerics.parameters import require_count
from furbi_numpyro.posterior import assembly
from furbi_numpyro.posterior.assembly import Record, measure_sites
from furbi_numpyro.posterior.draws import AnyDraws
from furbi_numpyro.prior.weights.law import Representation
from furbi_numpyro.run.new_arguments import REMEDY, checksum, require_room, state_for_new_data
from furbi_numpyro.sites.model.call import Values
from furbi_numpyro.sites.model.checks import check_start, require_free_measures
from furbi_numpyro.sites.model.info import ModelInfo, inspect_model
from furbi_numpyro.sites.model.structure import Structure
from furbi_numpyro.sites.plates import AnySite, count_rows_of

# Under `MCMC`, whose number of draws a kernel cannot know, labels are kept up to this many rows and redrawn beyond.
MOST_LABELLED_ROWS = 20_000
# The key in `z` of what `postprocess_fn` adds to the draws, and `print_summary` therefore leaves out.
_DERIVED = "_furbi_derived"


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Digest:
    """A hash of the model and the data, which makes `MCMC` recompile after an array is edited in place.

    Attributes:
        has_free_atoms: Whether the state holds constrained atoms by their images on the real line, as a step needs.
    """

    value: str
    has_free_atoms: bool


class GibbsState(NamedTuple):
    """The state of a Gibbs kernel. Only `z`, `i`, `diverging` and `rng_key` are meant to be read.

    Attributes:
        checksum: That of the arguments which the state suits.
    """

    z: dict[str, Any]
    i: Int[Array, ""]
    diverging: Bool[Array, ""]
    rng_key: Array
    report: dict[str, Any]
    num_warmup: Int[Array, ""]
    chain: ChainState
    digest: _Digest
    checksum: UInt32[Array, ""]


class _Started(NamedTuple):
    """What a kernel keeps from `init`.

    Attributes:
        suit: Makes a chain's state suit other data.
    """

    info: ModelInfo
    structure: Structure
    num_warmup: int
    digest: str
    suit: Callable[[ChainState, list[Any], Int[Array, ""]], ChainState]


class GibbsKernel(MCMCKernel):
    """What the three samplers have in common. Its `sampler`, `require_able` and `draws_of` are not public."""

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
        self._model = model
        self._sample_fn = None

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
        self.require_able(info)
        chain = Chain(self.sampler, info, self.sampler.structure([info]))
        digest = info.fingerprint + info.data_digest()
        if init_params is not None:
            check_start(init_params, info.centre, () if is_prng_key(rng_key) else (len(rng_key),))
        sites = info.centre.sites.values()
        labelled = [site.name for site in sites if count_rows_of(site) <= MOST_LABELLED_ROWS or not site.has_likelihood]

        @jax.jit
        def step(state: ChainState, data: list[Any], clock: Clock) -> tuple[ChainState, dict[str, Record]]:
            state, report = chain.step(state, data, clock)
            return state, chain.record(state, report, data, labelled)

        def start(rng_key: Array, free: Values | None, data: list[Any], places: Places) -> GibbsState:
            state = chain.init(rng_key, data, places, num_warmup, free)
            clock = Clock(jnp.int32(0), jnp.int32(num_warmup))
            records = jax.tree.map(jnp.zeros_like, step.eval_shape(state, data, clock)[1])
            return _expose(state, records, clock, _Digest(digest, has_free_atoms=True), checksum(data, digest))

        self._sample_fn = step  # type: ignore[assignment]
        suit = jax.jit(partial(state_for_new_data, chain.joint))
        self._started = _Started(info, chain.structure, num_warmup, digest, suit)
        every_chain = start if is_prng_key(rng_key) else jax.vmap(start, (0, 0, None, None))
        return jax.jit(every_chain)(rng_key, init_params, info.data, ranked_places(info))

    def sample(self, state: GibbsState, model_args: tuple, model_kwargs: dict[str, Any] | None) -> GibbsState:
        assert self._sample_fn is not None, "`init` must be called before `sample`."
        if not state.digest.has_free_atoms and any(map(_has_free_atoms, self._started.info.centre.sites.values())):
            raise ValueError(f"This state holds its atoms otherwise than this version of the kernel does. {REMEDY}")
        data = self._checked_data(state, model_args, model_kwargs or {})
        step = self._sample_fn

        def advance(state: GibbsState, clock: Clock) -> GibbsState:
            chain, records = step(state.chain._replace(rng_key=state.rng_key), data, clock)
            unchanged = self._started.info.call.holds_constants(model_args, model_kwargs or {})
            chain = chain._replace(failed_at=jnp.where(unchanged | (chain.failed_at >= 0), chain.failed_at, state.i))
            for name, record in records.items():
                # `MCMC` may thin, so the counts of the moves run on from the end of the warm-up.
                totals = jax.tree.map(jnp.add, record.moves, state.report["sites"][name].moves)
                records[name] = record._replace(moves=jax.tree.map(lambda x: x * ~clock.warming_up, totals))
            return _expose(chain, records, Clock(state.i + 1, state.num_warmup), state.digest, state.checksum)

        # One clock for all the chains keeps the moves that only some sweeps make behind a real branch.
        clock = Clock(state.i.ravel()[0], state.num_warmup.ravel()[0])
        return (jax.vmap(advance, (0, None)) if state.i.ndim else advance)(self._suited(state, data), clock)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict[str, Any] | None) -> Callable[[dict], Values]:
        """Adds the measure, named as the model's own sites name it, so that `Predictive` can take the draws."""
        return lambda z: {name: value for name, value in z.items() if name != _DERIVED} | z[_DERIVED]

    def get_diagnostics_str(self, state: GibbsState) -> str:
        return ", ".join(f"{np.ravel(each.num_clusters)[0]} clusters" for each in state.report["sites"].values())

    def require_able(self, info: ModelInfo) -> None:
        """Raises unless this kernel can represent the model's weights, and may draw its whole measures."""
        require_free_measures(info.centre, type(self).__name__)
        for name, site in info.centre.sites.items():
            law = site.prior.weights
            if self.representation not in law.representations:
                able = " or ".join(
                    kernel.__name__ for kernel in KERNELS if kernel.representation in law.representations
                )
                raise ValueError(f"{type(self).__name__} cannot take the weights of site {name!r}, {law}. Use {able}.")

    def draws_of(self, mcmc: MCMC, info: ModelInfo, site: str) -> AnyDraws:
        """Reads one FuRBI site's draws from a finished run of this kernel."""
        samples = jax.device_get(mcmc.get_samples(group_by_chain=True))
        report = jax.device_get(mcmc.get_extra_fields(group_by_chain=True)["report"])
        effects = [name for name, each in info.centre.sites.items() if each.is_latent]
        measures = [f"{name}_{part}" for name in info.centre.sites for part in ("weights", "atoms")]
        assembly.require_collected([*info.centre.values, *effects, *measures], samples)
        if (report["failed_at"][:, -1] >= 0).any():
            self._require_suitable(info, mcmc.last_state)
        assembly.AS_IT_IS.require_finite(report["failed_at"][:, -1])
        record = _record_of(info, site, samples, report["sites"])
        draws = with_own_atoms_noted(assembly.assemble(info, site, self.sampler.name, record, mcmc.thinning), info)
        return assembly.check_truncation(draws, is_default=self.sampler.truncation is None)

    def _require_suitable(self, info: ModelInfo, state: GibbsState) -> None:
        """Raises if a run failed because it went on with arguments for which it was not compiled."""
        if self._sample_fn is not None:
            for name, site in info.centre.sites.items():
                num_atoms = state.chain.sites[name].counts.shape[-2]
                require_room(site, self._started.structure.sites[name].most_missing, num_atoms)

    def _checked_data(self, state: GibbsState, args: tuple, kwargs: dict[str, Any]) -> list[Any]:
        """Picks the arguments' arrays. If they are new and concrete, it checks them as `init` does."""
        first, structure, num_warmup, digest, _ = self._started
        data = first.call.data_of(args, kwargs)
        if is_traced(args, kwargs, first.data):
            return data
        with jax.ensure_compile_time_eval():
            if checksum(data, digest) == checksum(first.data, digest):
                return data
        info = inspect_model(self._model, args, kwargs)
        if info.call.positions != first.call.positions or self.sampler.structure([info]) != structure:
            # Only the step that `init` prepares is wanted, since the chain has a state already.
            jax.eval_shape(lambda: self.init(jax.random.key(0), num_warmup, None, args, kwargs))
        with jax.ensure_compile_time_eval():
            self._require_suitable(info, state)
        return info.data

    def _suited(self, state: GibbsState, data: list[Any]) -> GibbsState:
        """Makes the state suit the data, if its last step had others."""
        suit = jax.vmap(self._started.suit, (0, None, 0)) if state.i.ndim else self._started.suit
        # A new run's key is in `rng_key`.
        chain = state.chain._replace(rng_key=state.rng_key)
        present = jnp.broadcast_to(checksum(data, self._started.digest), state.checksum.shape)
        chain = lax.cond((present != state.checksum).any(), suit, _unchanged, chain, data, state.i)
        return state._replace(chain=chain, checksum=present)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_started"} | {"_sample_fn": None}


class BlockedGibbs(GibbsKernel):
    """Draws a truncated stick-breaking measure and then all the rows' labels at once (paper, S4.3).

    The fastest kernel, and the one for large data. It takes `EqualJumps` and `Additive` of a `GammaProcess`,
    `PitmanYor`, `Hierarchical` and `FiniteWeights`.

    Example:
        ```python
        kernel = furbi.BlockedGibbs(model, truncation=64)  # for numpyro.infer.MCMC
        ```
    """

    representation = "sticks"
    updates = conditional.updates()


class MarginalGibbs(GibbsKernel):
    """Integrates the measures out and seats the rows one by one (paper, S4.1 and S4.4).

    The partition has no truncation error as long as its clusters fit in the table, whose size is `truncation`; a sweep
    that fills the table is counted and reported. It takes every Lévy-based law and `PitmanYor`.

    Example:
        ```python
        kernel = furbi.MarginalGibbs(model)  # for numpyro.infer.MCMC
        ```
    """

    representation = "urn"
    updates = marginal.updates()


class FergusonKlassGibbs(GibbsKernel):
    """Draws the occupied atoms' jumps, the largest of the others, and then all the labels (Theorem 1 and S4.2).

    The mass of the jumps beyond the truncation is kept and reported. It takes every Lévy-based law.

    Example:
        ```python
        kernel = furbi.FergusonKlassGibbs(model)  # for numpyro.infer.MCMC
        ```
    """

    representation = "series"
    updates = conditional.updates()


KERNELS = (BlockedGibbs, MarginalGibbs, FergusonKlassGibbs)


def _has_free_atoms(site: AnySite) -> bool:
    return len({jax.tree.structure(base) for base in (site.first.sampled_base, site.first.base)}) > 1


def _unchanged(state: ChainState, data: list[Any], iteration: Int[Array, ""]) -> ChainState:
    return state


def _expose(
    state: ChainState, records: dict[str, Record], clock: Clock, digest: _Digest, of_data: UInt32[Array, ""]
) -> GibbsState:
    """Lays the records out for `MCMC`: the draws in `z`, and what only `Posterior.from_mcmc` reads in `report`."""
    first = next(iter(records.values()))
    z: dict[str, Any] = state.values | {f"{name}_num_clusters": each.num_clusters for name, each in records.items()}
    z[_DERIVED] = {name: value for name, value in first.samples.items() if name not in state.values}
    for name, record in records.items():
        z[_DERIVED] |= measure_sites(name, record.log_weights, record.atoms, state.sites[name].counts.shape[-1])
    # `MCMC` cannot raise from its loop, so a failed chain at least gives nothing that looks like a draw.
    z = jax.tree.map(lambda x: jnp.where(state.failed_at < 0, x, jnp.nan if x.dtype.kind == "f" else x), z)
    sites = {name: each._replace(samples=None, log_weights=None, atoms=None) for name, each in records.items()}
    report = {"failed_at": state.failed_at, "sites": sites}
    return GibbsState(
        z, clock.iteration, first.diverging, state.rng_key, report, clock.num_warmup, state, digest, of_data
    )


def _record_of(info: ModelInfo, site: str, samples: Values, reported: dict[str, Record]) -> Record:
    """Puts together again what `_expose` has parted, for all the draws of one FuRBI site."""
    record = reported[site]
    if record.labels is not None and record.labels.shape[-1] != (num_rows := info.site(site).group.shape[-1]):
        raise ValueError(f"The run had {record.labels.shape[-1]} rows, but these arguments give {num_rows}.")
    others: dict[str, Any] = {}
    for other in info.centre.sites.keys() - {site}:
        others |= {key: samples[key] for key in (f"{other}_weights", f"{other}_atoms")}
        others[f"{other}_truncated_mass"] = reported[other].truncated_mass
    return record._replace(
        samples=assembly.own_samples(info, samples),
        log_weights=samples[f"{site}_weights"],
        atoms=samples[f"{site}_atoms"],
        other_draws=others or None,
        # The totals may include an earlier run, so the first draw's sweeps are not counted.
        moves={move: np.diff(totals, axis=1, prepend=totals[:, :1]) for move, totals in record.moves.items()},
    )
