"""What a kernel learns about a model before it compiles anything."""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions.transforms import biject_to
from numpyro.ops.provenance import eval_provenance

from furbi_numpyro.infer import checks
from furbi_numpyro.infer.identity import fingerprint
from furbi_numpyro.infer.model import Call, Run, Values, any_atom, central_value, random_params
from furbi_numpyro.infer.precision import needs_64_bits
from furbi_numpyro.internals.jaxprs import bytes_of, is_traced
from furbi_numpyro.internals.numpyro_stack import with_handler_lock
from furbi_numpyro.numerics.parameters import WrongKind
from furbi_numpyro.sites import Form, Site
from furbi_numpyro.weights.truncation import default_truncation

# The default truncation suits the latent sites this far from their prior means, in the unconstrained space.
PROBE_OFFSET = 0.5
# For weights whose parameters are traced arguments, which no bound can be computed from.
BLIND_TRUNCATION = 48


@dataclass(frozen=True)
class SitePlan:
    """The static facts of one FuRBI site.

    Attributes:
        most_missing: A bound on the NaN entries of a row that has any other; 0 if there is no NaN, None if unknown.
    """

    name: str
    form: Form
    num_atoms: int
    num_rows: int
    most_missing: int | None


@dataclass(frozen=True)
class Plan:
    """The static facts of a model. Two calls with equal plans compile to the same program.

    Attributes:
        sites: Latent ones last, so that each sees the fresh atoms of the mixtures.
        continuous: The shapes of the model's own continuous sites in the unconstrained space.
        fingerprint: A digest of all that the model computes from its data and of the constants that it closes over.
        classes: The structure of each prior, since a digest cannot tell two classes of one name apart.
    """

    sites: tuple[SitePlan, ...]
    continuous: tuple[tuple[str, tuple[int, ...]], ...]
    discrete: tuple[str, ...]
    fingerprint: str
    classes: tuple[Any, ...]


@dataclass(frozen=True)
class Inspection:
    """A model that has run once on its arguments, at the centre of its priors, and passed the checks."""

    call: Call
    data: list[Any]
    run: Run
    probes: list[Run]
    fingerprint: str
    needs_64_bits: bool = False
    _varies: dict[str, tuple[bool, bool]] = field(default_factory=dict)

    def plan(self, truncation: int | dict[str, int] | None) -> Plan:
        sites = [self._site_plan(site, truncation) for site in self.run.sites.values()]
        supports = {name: self.run.trace[name]["fn"].support for name in self.run.values}
        continuous = tuple(
            (name, biject_to(support).inverse_shape(jnp.shape(self.run.values[name])))
            for name, support in supports.items()
            if not support.is_discrete
        )
        discrete = tuple(name for name, support in supports.items() if support.is_discrete)
        classes = tuple(jax.tree.structure(site.prior) for site in self.run.sites.values())
        sites.sort(key=lambda site: site.form == "latent")
        return Plan(tuple(sites), continuous, discrete, self.fingerprint, classes)

    @with_handler_lock
    def with_arguments(self, args: tuple) -> "Inspection":
        """The same model on other arrays of the same shapes, checked but not traced again."""
        if self.needs_64_bits or needs_64_bits(self.call, data := self.call.data_of(args, {})):
            raise ValueError(
                "the model computes from its NumPy arrays in steps that need 64 bits. Take those steps before the "
                "call, or call numpyro.enable_x64()."
            )
        if (shapes := list(map(np.shape, data))) != (expected := list(map(np.shape, self.data))):
            raise ValueError(f"its arrays have shapes {shapes}, but those of the first have {expected}.")
        return Inspection(self.call, data, *_run_checked(self.call, data), self.fingerprint, False, self._varies)

    def varies(self, name: str) -> tuple[bool, bool]:
        """Whether a site's rows depend on latent sites, and whether the scale of its `NormalKernel` does."""
        effects = {key: any_atom(site) for key, site in self.run.sites.items() if site.form == "latent"}

        def parts(**inputs: Any) -> list[Any]:
            site = self.call.run(self.data, lambda site: inputs[site.name], inputs).sites[name]
            return [0.0 if part is None else part for part in (site.obs, getattr(site.likelihood, "scale", None))]

        if name not in self._varies:
            rows, scale = eval_provenance(parts, **self.run.values, **effects)
            self._varies[name] = bool(rows), bool(scale)
        return self._varies[name]

    def data_digest(self) -> str:
        """Of the array arguments and the FuRBI sites' rows, wherever those came from."""
        digest = hashlib.sha256()
        rows = [(site.group, site.obs if type(site.obs) is np.ndarray else None) for site in self.run.sites.values()]
        for array in jax.tree.leaves((self.data, rows)):
            digest.update(bytes_of(array))
        return digest.hexdigest()

    def _site_plan(self, site: Site, truncation: int | dict[str, int] | None) -> SitePlan:
        num_atoms = truncation.get(site.name) if isinstance(truncation, dict) else truncation
        law, num_rows, least = site.prior.weights, len(site.group), checks.fewest_atoms(site)
        if law.num_atoms is not None:
            num_atoms = law.num_atoms
        elif num_atoms is None:
            laws = [run.sites[site.name].prior.weights for run in (self.run, *self.probes)]
            sizes = (default_truncation(law, num_rows, site.prior.num_groups) for law in laws)
            num_atoms = (BLIND_TRUNCATION if is_traced(laws) else max(sizes)) + 8 * (least // 8)
        if num_atoms < least:
            raise ValueError(f"Site {site.name!r}: its rows need {least} atoms, but the truncation is {num_atoms}.")
        return SitePlan(site.name, site.form, num_atoms, num_rows, _most_missing(site))


@with_handler_lock
def inspect(model: Callable[..., Any], args: tuple, kwargs: dict[str, Any], params: Values | None = None) -> Inspection:
    """Runs the model on its arguments as they are, which raises on bad input, and then traces it."""
    concrete, given = Call.split(model, args, kwargs, arrays_as_data=False)
    try:
        concrete = concrete.with_params(random_params(concrete, given) if params is None else params)
        run, probes = _run_checked(concrete, given)
        call, data = Call.split(model, args, kwargs)
        call, wide = call.with_params(concrete.params), False
        # The model has just run, so if this fails it only needs its arguments concrete; new ones will compile again.
        with contextlib.suppress(Exception):
            if not (wide := needs_64_bits(call, data)):
                return Inspection(call, data, run, probes, fingerprint(call, data))
        return Inspection(concrete, given, run, probes, fingerprint(concrete, given), wide)
    except jax.errors.TracerArrayConversionError as error:
        raise ValueError(
            "The model hands a latent value to NumPy or pandas, which JAX cannot follow. Use jax.numpy, and pass "
            "covariates as arrays, as by `.to_numpy()`; only `obs` and `group` may be series or frames."
        ) from error


def common_plan(datasets: list[Inspection], truncation: int | dict[str, int] | None) -> Plan:
    """A plan that suits several data sets of one model."""
    plans = [found.plan(truncation) for found in datasets]

    def widest(sites: tuple[SitePlan, ...]) -> SitePlan:
        bounds = [site.most_missing for site in sites]
        most_missing = None if None in bounds else max(bound or 0 for bound in bounds)
        return replace(sites[0], num_atoms=max(site.num_atoms for site in sites), most_missing=most_missing)

    return replace(plans[0], sites=tuple(map(widest, zip(*(plan.sites for plan in plans), strict=True))))


def _run_checked(call: Call, data: list[Any]) -> tuple[Run, list[Run]]:
    # Concrete arguments can be checked even inside `pmap` or `jit`.
    with jax.ensure_compile_time_eval():
        run = call.run(data, any_atom, {}, otherwise=central_value)
        if not run.sites:
            raise ValueError("The model has no FuRBI site: it never calls furbi.sample.")
        probes = list(_probes(call, data)) if run.values else []
        checks.check_run(call, data, run, probes)
    return run, probes


def _probes(call: Call, data: list[Any]) -> Iterator[Run]:
    for offset in (-PROBE_OFFSET, PROBE_OFFSET):
        try:
            yield call.run(
                data, any_atom, {}, otherwise=partial(central_value, offset=partial(np.full, fill_value=offset))
            )
        except WrongKind:
            # At the centre of its prior a Cholesky factor is the identity, and passes for a correlation matrix.
            raise
        except ValueError:
            # A prior may reach beyond a parameter's domain, where the sampler finds no density.
            continue


def _most_missing(site: Site) -> int | None:
    """Only full covariances use it; any other site keeps one plan whatever is missing."""
    if site.obs is None or is_traced(site.obs) or site.observed is not None:
        return None
    if not (site.base.has_covariance and site.base.shape[-1] > 2):
        return None
    missing = np.isnan(site.obs).sum(1)
    most = int(missing[missing < site.obs.shape[1]].max(initial=1))
    return 0 if not missing.any() else most + most % 2
