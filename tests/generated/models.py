"""Small models as a NumPyro user might write them, each made from a seed."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer.reparam import LocScaleReparam

import furbi_numpyro as furbi
from tests.generated.families import FAMILIES

STICKS = (furbi.BlockedGibbs,)
SERIES = (furbi.FergusonKlassGibbs, furbi.MarginalGibbs)


def _computed(theta, num_groups):
    logits = numpyro.sample("logits", dist.Normal().expand([2]).to_event())
    return furbi.FiniteWeights(jnp.append(logits, 0.0) * theta)


# Each law of weights, from a concentration and the number of groups, with the kernels that take it.
WEIGHTS = {
    "dirichlet": (lambda theta, _: furbi.EqualJumps(furbi.GammaProcess(theta)), STICKS + SERIES),
    "additive": (lambda theta, _: furbi.Additive(furbi.GammaProcess(theta), 0.6), STICKS + SERIES),
    "independent": (lambda theta, _: furbi.Additive(furbi.GammaProcess(theta), 1.0), STICKS + SERIES),
    "generalized": (lambda theta, _: furbi.Additive(furbi.GeneralizedGammaProcess(theta, 0.2), 0.5), SERIES),
    "pitman-yor": (lambda theta, _: furbi.PitmanYor(theta, 0.2), (*STICKS, furbi.MarginalGibbs)),
    "hierarchical": (lambda theta, _: furbi.Hierarchical(2 * theta, 1.5), STICKS),
    "compound": (lambda theta, _: furbi.Compound(theta, 1.5), SERIES),
    "computed": (_computed, STICKS),
}
NAMES = np.array(["a", "b", "c", "d", "e", "f"])
# The first models have many parts at once. The later ones have fewer, and compile sooner.
NUM_RICH = 24
NUM_UNITS, ROWS_PER_UNIT, NUM_WARDS, NUM_ENTRIES = 8, 2, 3, 2


class Data(NamedTuple):
    """The model's arguments. A mixture's rows are its units, and a random effect's units have several."""

    y: Any
    x: np.ndarray
    ward: np.ndarray
    unit: np.ndarray
    group: np.ndarray
    seen: np.ndarray

    def of_units(self, units):
        """Picks some units, in this order, with their rows."""
        rows = np.concatenate([np.flatnonzero(self.unit == each) for each in units])
        by_row = (slice(None),) * (self.seen.ndim - 1) + (rows,)
        unit = np.repeat(np.arange(len(units)), len(rows) // len(units))
        return Data(self.y[by_row], self.x[rows], self.ward[rows], unit, self.group[units], self.seen[by_row]), rows


@dataclass(frozen=True)
class Recipe:
    """The choices that make one model."""

    seed: int
    family: str
    weights: str
    kernel: type
    num_groups: int
    is_effect: bool
    learns_theta: bool
    learns_corr: bool
    covariates: str
    labels: str
    plate: str
    handler: str
    num_others: int

    @classmethod
    def of(cls, seed):
        rng = np.random.default_rng(seed)

        def pick(*options):
            return options[rng.integers(len(options))]

        def sometimes(plain, *options):
            return pick(plain, *options) if seed < NUM_RICH or rng.random() < 0.45 else plain

        # These two take turns, so that a few seeds in a row cover them.
        family = list(FAMILIES)[seed % len(FAMILIES)]
        weights = list(WEIGHTS)[(seed + seed // len(FAMILIES)) % len(WEIGHTS)]
        # Slice steps along the axes cannot follow the ridge of a line on the year.
        is_effect = pick(False, False, True) and family != "lines on years"
        plates = (
            ("none", "none", "rows")
            if is_effect or family.startswith("lines")
            else ("none", "none", "rows", "measures")
        )
        plate = pick(*plates)
        covariates = sometimes("none", "slope", "wards", "own") if family != "lines with variances" else "none"
        return cls(
            seed=seed,
            family=family,
            weights=weights,
            kernel=pick(*WEIGHTS[weights][1]),
            num_groups=pick(1, 2, 2, 3, 6),
            is_effect=is_effect,
            learns_theta=sometimes(False, True),
            learns_corr=sometimes(False, True),
            covariates=covariates,
            labels=pick("codes", "names", "from the data"),
            plate=plate,
            handler=sometimes("none", "none", "scope", "condition", "scale", "obs_mask", "reparam"),
            num_others=sometimes(0, 0, 2, 7),
        )

    def name(self, site):
        return f"ward.{site}" if self.handler == "scope" else site

    @property
    def site(self):
        return self.name("effect" if self.is_effect else "y")

    def data(self, draw=0):
        rng = np.random.default_rng([self.seed, draw])
        unit = np.repeat(np.arange(NUM_UNITS), ROWS_PER_UNIT if self.is_effect else 1)
        shape = ((NUM_ENTRIES,) if self.plate == "measures" else ()) + unit.shape
        score = np.broadcast_to(rng.choice([-1.0, 1.0], NUM_UNITS)[unit], shape)
        group = rng.permutation(NUM_UNITS) % self.num_groups
        group = group if self.labels == "codes" else NAMES[group]
        y = FAMILIES[self.family].rows(rng, score)
        return Data(
            y, rng.normal(size=len(unit)).round(1), np.arange(len(unit)) % NUM_WARDS, unit, group, np.ones(shape, bool)
        )

    def prior(self, group):
        def corr():
            lowest = -0.8 / max(self.num_groups - 1, 1)
            return numpyro.sample("rho", dist.Uniform(lowest, 0.9)) if self.learns_corr else 0.6 * lowest

        theta = numpyro.sample("theta", dist.Gamma(6.0, 6.0)) if self.learns_theta else 1.0
        groups = {"codes": self.num_groups, "names": NAMES[: self.num_groups][::-1], "from the data": np.unique(group)}
        groups = groups[self.labels]
        size = groups if self.labels == "codes" else len(groups)
        return furbi.NFuRBI(WEIGHTS[self.weights][0](theta, size), FAMILIES[self.family].base(size, corr), groups)

    def latent_values(self, group):
        """The prior alone, with the rows' values as a random effect."""
        furbi.sample("values", self.prior(group), group=group)

    def model(self, num_unrelated=0):
        def model(y, x, ward, unit, group, seen):
            shift = self._other_sites(x, ward, unit, group)
            if num_unrelated:
                numpyro.sample("unrelated", dist.Gamma(3.0, 1.0).expand([num_unrelated]).to_event())
            (self._effects if self.is_effect else self._mixture)(self.prior(group), y, x, shift, unit, group, seen)

        handlers = numpyro.handlers
        return {
            "scope": handlers.scope(model, "ward", divider="."),
            "condition": handlers.condition(model, {"level": 0.3}),
            "reparam": handlers.reparam(model, {"level": LocScaleReparam(0.0)}),
        }.get(self.handler, model)

    def _other_sites(self, x, ward, unit, group):
        shift = jnp.zeros(len(x))
        if self.handler in ("condition", "reparam"):
            shift += numpyro.sample("level", dist.Normal(0.1, 0.3))
        if self.handler == "scale":
            with numpyro.handlers.scale(scale=2.0):
                numpyro.sample("scaled", dist.Gamma(2.0, 1.0))
        if self.handler == "obs_mask":
            assays = dist.LogNormal(numpyro.sample("assay_centre", dist.Normal()), 1.0)
            with numpyro.plate("assays", 3):
                numpyro.sample("assay", assays, obs=jnp.array([1.0, 2.0, 1.0]), obs_mask=np.array([True, True, False]))
        if self.num_others:
            numpyro.sample("others", dist.Normal().expand([self.num_others]).to_event())
        if self.covariates != "none":
            shift += numpyro.sample("slope", dist.Normal(0.0, 0.4)) * x
        if self.covariates == "wards":
            shift += numpyro.sample("wards", dist.Normal(0.0, 0.4).expand([NUM_WARDS]).to_event())[ward]
        if self.covariates == "own":
            shift += numpyro.sample("own", dist.Normal(0.0, 0.6).expand([len(group)]).to_event())[unit]
        return shift

    def _mixture(self, prior, y, x, shift, unit, group, seen):
        family = FAMILIES[self.family]
        likelihood = family.kernel(shift, x) if family.kernel else lambda atom: family.law(atom, shift, x)
        plate = {"rows": ("rows", len(x), None, -1), "measures": ("entries", NUM_ENTRIES, None, -2)}.get(self.plate)
        with nullcontext() if plate is None else numpyro.plate(*plate), numpyro.handlers.mask(mask=seen):
            furbi.sample("y", prior, likelihood, group=group, obs=y)

    def _effects(self, prior, y, x, shift, unit, group, seen):
        with numpyro.plate("units", len(group)) if self.plate == "rows" else nullcontext():
            effect = furbi.sample("effect", prior, group=group)
        by_row = {name: part[unit] for name, part in effect.items()} if isinstance(effect, dict) else effect[unit]
        with numpyro.plate("rows", len(x)), numpyro.handlers.mask(mask=seen):
            numpyro.sample("y", FAMILIES[self.family].law(by_row, shift, x), obs=y)
