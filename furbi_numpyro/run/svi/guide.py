"""The variational family, and the model's log density in the unconstrained coordinates that it describes.

An empty atom is a draw from the base and follows its parameters, so its coordinates are the base's free variates. An
atom with many rows stays where they are whatever the parameters do, so it is *centred*: its coordinates are the free
variates of the base at fixed, central parameters. The other choice would pin the parameters in either case.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from furbi_numpyro.internals.numpyro_stack import unwrap
from furbi_numpyro.numerics.noncentered import NonCentered
from furbi_numpyro.numerics.parameters import as_floats
from furbi_numpyro.numerics.passes import take_by_group
from furbi_numpyro.numerics.special import Terms, select
from furbi_numpyro.prior.atoms.base import AtomLaw
from furbi_numpyro.prior.atoms.likelihood import impossible_if_nan
from furbi_numpyro.sites.model.call import Trace, Values, central_value, site_log_prob
from furbi_numpyro.sites.model.info import ModelInfo

# The key, in a point, of all the `numpyro.param` sites as one unconstrained vector.
PARAMS = "_furbi_params"
MOST_LEADERS = 32  # More would capture more dependence, but each adds a coefficient to every entry.
# A coefficient is this times the sinh of its parameter. An optimizer's steps then barely disturb one that should be
# zero, which would otherwise force its leader's scale down to that of the best determined atom.
LEAN_UNIT = 0.01


# By FuRBI site: which atoms are centred.
Centred = dict[str, Bool[Array, " atoms"]]
# By FuRBI site: the atom that each row is held on; or `CENTRED`, for any centred atom; or `FREE`.
Labels = dict[str, Int[Array, " rows"]]
# A row with this label may be on any atom.
FREE = -1
# A row with this label may be on any centred atom.
CENTRED = -2

# An atom is centred only if its weights give it at least this many rows.
CENTRED_ROWS = 2.0
# Those rows must also narrow some coordinate to this scale.
CENTRED_SCALE = 0.25


class Guide(NamedTuple):
    """Independent deviations from `loc`, to which each entry adds a linear function of the first few, the leaders.

    Without that, the sticks of the occupied atoms would pin theta, and the atoms a regression's slopes.
    """

    loc: Float[Array, " entries"]
    log_scale: Float[Array, " entries"]
    lean: Float[Array, "leaders entries"]
    params: Float[Array, " params"]

    def draw(self, normal: Float[Array, " entries"]) -> Float[Array, " entries+params"]:
        deviation = jnp.exp(self.log_scale) * normal
        coefficients = LEAN_UNIT * jnp.sinh(jnp.triu(self.lean, 1))
        # The map is unit triangular, so it leaves the entropy alone.
        return jnp.append(self.loc + deviation + (deviation[: len(self.lean), None] * coefficients).sum(0), self.params)

    def entropy(self) -> Float[Array, ""]:
        return (self.log_scale + 0.5 * math.log(2 * math.pi * math.e)).sum()


class Layout:
    """The sites in one vector: the model's own first, and of those the smallest first."""

    def __init__(self, point: Values, own: Sequence[str]) -> None:
        names = sorted(point.keys() - {PARAMS}, key=lambda name: (name not in own, point[name].size, name))
        self.shapes = {name: point[name].shape for name in names}
        self.ends = np.cumsum([point[name].size for name in names])
        self.num_leaders = min(sum(point[name].size for name in own), MOST_LEADERS)

    def flatten(self, point: Values) -> Float[Array, " entries"]:
        return jnp.concatenate([jnp.ravel(point[name]) for name in self.shapes])

    def unflatten(self, vector: Float[Array, " entries"]) -> Values:
        """Cuts a vector into the sites' values; whatever follows their entries is the params."""
        *parts, params = jnp.split(vector, self.ends)
        sites = {name: part.reshape(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}
        return sites | {PARAMS: params}

    def guide_at(self, point: Values, scale: float) -> Guide:
        loc = self.flatten(point)
        lean = jnp.zeros((self.num_leaders, len(loc)), loc.dtype)
        return Guide(loc, jnp.full_like(loc, math.log(scale)), lean, point[PARAMS])


class Density:
    """The log density of a model whose FuRBI sites are all mixtures and whose own latent sites are all continuous."""

    def __init__(self, info: ModelInfo) -> None:
        for site in info.centre.sites.values():
            if site.plate_shape:
                raise ValueError(
                    f"fit_svi: site {site.name!r} is under a plate of measures, which it cannot take. Use `fit`."
                )
            if not site.has_likelihood:
                raise ValueError(
                    f"fit_svi: site {site.name!r} has no likelihood, so its labels cannot be summed out and it has no "
                    "gradient. Give it a likelihood, or use `fit`."
                )
        for name in info.centre.values:
            if info.centre.trace[name]["fn"].support.is_discrete:
                raise ValueError(f"fit_svi: site {name!r} is discrete and has no gradient. Sum it out, or use `fit`.")
        self.call = info.call
        self.own = tuple(info.centre.values)
        self.references: dict[str, AtomLaw] = {name: site.first.base for name, site in info.centre.sites.items()}
        self._transforms = {
            name: biject_to(info.centre.trace[name]["kwargs"].get("constraint", constraints.real))
            for name in info.centre.params()
        }
        free = {
            name: jax.tree.map(lambda x, name=name: self._transforms[name].inv(as_floats(x)), value)
            for name, value in info.centre.params().items()
        }
        self._initial_params, self._unravel = ravel_pytree(free)

    def params(self, point: Values) -> dict[str, Any]:
        """Returns the model's `numpyro.param` sites at a point; they have one value each and no prior."""
        return {name: jax.tree.map(self._transforms[name], x) for name, x in self._unravel(point[PARAMS]).items()}

    def trace(self, data: list[Any], point: Values, value_of: Callable[[dict[str, Any]], Array]) -> Trace:
        return self.call.with_params(self.params(point)).trace(data, value_of)

    def centre(self, data: list[Any]) -> tuple[Values, dict[str, Float[Array, "#groups atoms"]]]:
        """Returns a point in the middle of the prior, and each FuRBI site's log weights there."""
        point = {PARAMS: as_floats(self._initial_params)}

        def value_of(site: dict[str, Any]) -> Array:
            name = site["name"]
            transform = biject_to(site["fn"].support)
            origin = jnp.zeros(transform.inverse_shape(site["fn"].shape(site["kwargs"].get("sample_shape", ()))))
            point[name] = transform.inv(central_value(site)) if name in self.own else origin
            return transform(point[name])

        trace = self.trace(data, point, value_of)
        return point, {name: unwrap(trace[name]["fn"])[0].log_weights for name in self.references}

    def execute(self, data: list[Any], point: Values, centred: Centred) -> tuple[Trace, Values, Float[Array, ""]]:
        """Runs the model at a point, and returns its trace, the latent values and the point's log prior density."""
        values = {}
        log_priors = []
        owners = {f"{name}_atoms": name for name in self.references}

        def value_of(site: dict[str, Any]) -> Array:
            name = site["name"]
            free = point[site["name"]]
            law = unwrap(site["fn"])[0]
            if name in owners:
                value, log_prior = _atoms(law.law, self.references[owners[name]], free, centred[owners[name]])
            elif isinstance(law, NonCentered) and name not in self.own:
                value = law.from_free(free)
                log_prior = law.free_log_prob(free)
            else:
                transform = biject_to(site["fn"].support)
                value = transform(free)
                log_prior = site_log_prob(site, value).sum() + transform.log_abs_det_jacobian(free, value).sum()
            values[name] = value
            log_priors.append(log_prior.sum())
            return value

        trace = self.trace(data, point, value_of)
        return trace, values, sum(log_priors, jnp.zeros(()))

    def observed_terms(self, trace: Trace, latent: Values, centred: Centred, labels: Labels | None) -> Terms:
        """Returns the unsummed log densities of all the sites but the latent ones."""
        return {
            name: _mixture_terms(site, centred[name], None if labels is None else labels[name])
            if name in self.references
            else site_log_prob(site, site["value"])
            for name, site in trace.items()
            if site["type"] == "sample" and name not in latent
        }

    def log_joint(self, data: list[Any], point: Values, centred: Centred, labels: Labels | None) -> Float[Array, ""]:
        trace, values, log_prior = self.execute(data, point, centred)
        return log_prior + sum(term.sum() for term in self.observed_terms(trace, values, centred, labels).values())

    def recentre(self, data: list[Any], point: Values, scales: Values, centred: Centred) -> tuple[Values, Centred]:
        """Expresses the same point anew, with those atoms centred that their rows now hold in place."""
        trace, values, _ = self.execute(data, point, centred)
        point = dict(point)
        wanted = {}
        for name, reference in self.references.items():
            mixture = unwrap(trace[name]["fn"])[0]
            key = f"{name}_atoms"
            rows = take_by_group(jnp.exp(mixture.log_weights).T, mixture.group).mean(1) * len(mixture.group)
            narrow = scales[key].reshape(len(rows), -1).min(1) < CENTRED_SCALE
            occupied = (rows >= CENTRED_ROWS) & narrow
            law = unwrap(trace[key]["fn"])[0].law
            free = select(occupied, reference.to_free(values[key]), law.to_free(values[key]))
            changed = (occupied != centred[name]) & jnp.isfinite(free).reshape(len(free), -1).all(1)
            point[key] = select(changed, free, point[key])
            wanted[name] = centred[name] ^ changed
        return point, wanted


def _atoms(law: AtomLaw, reference: AtomLaw, free: Array, centred: Bool[Array, " atoms"]) -> tuple[Array, Array]:
    """Returns the atoms, and the log density of their coordinates."""
    # An empty atom may be too far out for the reference, and a NaN in the unused branch would reach the gradient.
    held = select(centred, free, 0.0)
    fixed = reference.from_free(held)
    log_jacobian = reference.free_log_prob(held) - reference.log_prob(fixed)
    return (
        select(centred, fixed, law.from_free(free)),
        jnp.where(centred, law.log_prob(fixed) + log_jacobian, law.free_log_prob(free)),
    )


def _mixture_terms(
    site: dict[str, Any], centred: Bool[Array, " atoms"], labels: Int[Array, " rows"] | None
) -> Float[Array, " rows"]:
    mixture, mask = unwrap(site["fn"])
    observed = True if mask is None else mask
    joint = impossible_if_nan(mixture.likelihood.log_probs(mixture.atoms, site["value"], mixture.group))
    joint += take_by_group(mixture.log_weights.T, mixture.group)
    if labels is not None:
        allowed = (labels == FREE) | ((labels == CENTRED) & centred[:, None])
        joint = jnp.where(allowed | (labels == jnp.arange(len(joint))[:, None]), joint, -jnp.inf)
    return jnp.where(observed, jax.nn.logsumexp(jnp.where(observed, joint, 0.0), 0), 0.0)
