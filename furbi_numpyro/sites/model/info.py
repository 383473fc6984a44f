"""What a sampler learns about a model before it compiles anything."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.ops.provenance import eval_provenance

from furbi_numpyro.internals.jaxprs import bytes_of, outside_any_trace
from furbi_numpyro.internals.numpyro_stack import with_handler_lock
from furbi_numpyro.numerics.parameters import WrongKind
from furbi_numpyro.sites.handlers import ONE_CALL
from furbi_numpyro.sites.model import checks
from furbi_numpyro.sites.model.call import Execution, ModelCall, Values, any_atom, central_value, random_params
from furbi_numpyro.sites.model.identity import fingerprint
from furbi_numpyro.sites.model.masked_entries import padded_sites
from furbi_numpyro.sites.model.precision import needs_64_bits
from furbi_numpyro.sites.plates import AnySite

# The model is also run this far from its prior means, in the unconstrained space: half a typical prior's deviation.
PROBE_OFFSET = 0.5
# This explains the error that JAX raises when NumPy is given a traced value.
LATENT_IN_NUMPY = (
    "The model hands a latent value to NumPy or pandas, which JAX cannot follow. Use jax.numpy, and pass covariates as "
    "arrays, as by `.to_numpy()`; only `obs` and `group` may be series or frames."
)


@dataclass(frozen=True)
class ModelInfo:
    """A model that has run on its arguments and passed the checks.

    Attributes:
        centre: Its execution with every latent site at its prior mean.
        probes: Executions to either side of that, where the model allows them.
        fingerprint: A hash of all that the model computes from its data.
        coupled: The random effects whose labels must be drawn in turn.
        padded: The latent sites that have masked entries, which nothing uses.
        needs_64_bits: Whether its arrays are constants, and not data, because tracing would change the results.
    """

    call: ModelCall
    data: list[Any]
    centre: Execution
    probes: list[Execution]
    coupled: frozenset[str]
    padded: frozenset[str]
    fingerprint: str
    needs_64_bits: bool = False
    _varies: dict[str, tuple[bool, bool]] = field(default_factory=dict)

    def site(self, name: str | None) -> AnySite:
        """Finds the FuRBI site that the user asks for; None stands for the only one."""
        sites = self.centre.sites
        if name is None and len(sites) == 1:
            return next(iter(sites.values()))
        if name not in sites:
            raise ValueError(f"`site` must name one of the model's FuRBI sites, {list(sites)}; got {name!r}.")
        return sites[name]

    @with_handler_lock
    def with_arguments(self, args: tuple) -> "ModelInfo":
        """Checks the same model on other arrays of the same shapes, without tracing it again unless it must be."""
        if self.needs_64_bits or needs_64_bits(self.call, data := self.call.data_of(args, {})):
            return replace(inspect_model(self.call.model, args, {}), needs_64_bits=True)
        if (shapes := list(map(np.shape, data))) != (expected := list(map(np.shape, self.data))):
            raise ValueError(f"its arrays have shapes {shapes}, but those of the first have {expected}.")
        return replace(self, data=data, **_run_checked(self.call, data, check_data=True)._asdict())

    def varies(self, name: str) -> tuple[bool, bool]:
        """Tells whether a site's rows depend on latent sites, and whether its likelihood's own parameters do."""
        effects = {key: any_atom(site) for key, site in self.centre.sites.items() if site.is_latent}

        def parts(**inputs: Any) -> list[Any]:
            site = self.call.execute(self.data, lambda site: inputs[site.name], inputs).sites[name]
            return [jax.tree.leaves(site.obs), jax.tree.leaves(site.map(lambda entry: entry.likelihood_parameters))]

        if not (self.centre.values or effects):
            return False, False
        if name not in self._varies:
            rows, parameters = map(any, eval_provenance(parts, **self.centre.values, **effects))
            self._varies[name] = rows, parameters
        return self._varies[name]

    def data_digest(self) -> str:
        """Hashes the array arguments and the FuRBI sites' rows, wherever those came from."""
        sites = self.centre.sites.values()
        digest = hashlib.sha256()
        rows = [(site.group, site.obs if type(site.obs) is np.ndarray else None) for site in sites]
        for array in jax.tree.leaves((self.data, rows)):
            digest.update(bytes_of(array))
        return digest.hexdigest()


@with_handler_lock
def inspect_model(
    model: Callable[..., Any],
    args: tuple,
    kwargs: dict[str, Any],
    params: Values | None = None,
    *,
    check_data: bool = True,
) -> ModelInfo:
    """Runs the model on its arguments as they are, which raises on bad input, and then traces it.

    A caller that has itself checked and scaled the rows and the indices can do without `check_data`.
    """
    concrete, given = ModelCall.split(model, args, kwargs, arrays_as_data=False)
    try:
        concrete = concrete.with_params(random_params(concrete, given) if params is None else params)
        findings = _run_checked(concrete, given, check_data=check_data)
        call, data = ModelCall.split(model, args, kwargs)
        call = call.with_params(concrete.params)
        wide = False
        # The model has just run, so if this fails it only needs its arguments concrete; new ones will compile again.
        with contextlib.suppress(Exception):
            if not (wide := needs_64_bits(call, data)):
                return ModelInfo(call, data, *findings, fingerprint(call, data))
        return ModelInfo(concrete, given, *findings, fingerprint(concrete, given), wide)
    except jax.errors.TracerArrayConversionError as error:
        raise ValueError(LATENT_IN_NUMPY) from error


class _Findings(NamedTuple):
    """The fields of `ModelInfo` that follow from running the model on its data."""

    centre: Execution
    probes: list[Execution]
    coupled: frozenset[str]
    padded: frozenset[str]


def _run_checked(call: ModelCall, data: list[Any], *, check_data: bool) -> _Findings:
    # Concrete arguments can be checked even inside `pmap` or `jit`.
    with jax.ensure_compile_time_eval():
        execution = call.execute(data, any_atom, {}, otherwise=central_value)
        if execution.hidden and not execution.sites:
            raise ValueError(
                f"Site {execution.hidden[0]!r}: furbi.sample is called inside `scan`, `cond` or `block`, so a Gibbs "
                f"kernel and a Posterior see no FuRBI site. {ONE_CALL} Plain MCMC(NUTS(model)) takes the model as it "
                "is."
            )
        if not execution.sites:
            raise ValueError("The model has no FuRBI site: it never calls furbi.sample.")
        probes = list(_probes(call, data)) if execution.values else []
        checks.check_model(execution)
        if check_data:
            checks.check_rows(data, execution, probes)
        coupled = checks.coupled_effects(call, data, execution)
        padded = padded_sites(call, data, execution)
    # In that context, a negative index would be wrapped before any trace could show it.
    if check_data:
        with outside_any_trace():
            checks.check_indices(call, data, execution)
    return _Findings(execution, probes, coupled, padded)


def _probes(call: ModelCall, data: list[Any]) -> Iterator[Execution]:
    for offset in (-PROBE_OFFSET, PROBE_OFFSET):
        try:
            yield call.execute(
                data, any_atom, {}, otherwise=partial(central_value, offset=partial(np.full, fill_value=offset))
            )
        except WrongKind:
            # At the centre of its prior a Cholesky factor is the identity, and passes for a correlation matrix.
            raise
        except ValueError:
            # A prior may reach beyond a parameter's domain, where the sampler finds no density.
            continue
