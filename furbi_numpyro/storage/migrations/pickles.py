"""The pickles of versions 0.1 to 0.3, such as a fitted estimator that joblib stored.

A pickle finds a class by the name of its module, and fills in the attributes that the class had then. So each old name
leads to today's class, or to a stand-in that turns into it. This module therefore imports from every layer, and only
the package's entry points import it. Today's pickle of a `Posterior` holds the saved file, and needs none of this.
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

from furbi_numpyro.gibbs import conditional, marginal
from furbi_numpyro.gibbs.coefficients import Directions
from furbi_numpyro.gibbs.continuous import Slices
from furbi_numpyro.gibbs.state import ChainState, SiteState
from furbi_numpyro.posterior import files
from furbi_numpyro.posterior.again.new_laws import RowsOfNewUnits
from furbi_numpyro.posterior.again.replay import ModelReplay
from furbi_numpyro.posterior.assembly import Record
from furbi_numpyro.posterior.coding import Line
from furbi_numpyro.posterior.diagnostics.summary import Summary
from furbi_numpyro.posterior.draws import Draws, PlateDraws
from furbi_numpyro.posterior.encoding import Identity
from furbi_numpyro.posterior.fitted_model import OtherRows
from furbi_numpyro.posterior.interface import Posterior
from furbi_numpyro.posterior.partitions.cluster_table import ClusterTable
from furbi_numpyro.posterior.partitions.search import CredibleBall
from furbi_numpyro.posterior.predictive.at import RowsAt
from furbi_numpyro.posterior.predictive.imputed import Imputation, Layout
from furbi_numpyro.posterior.scores.pointwise import Scores
from furbi_numpyro.posterior.tabular import Band, Table
from furbi_numpyro.prior.atoms.copula import CopulaBase
from furbi_numpyro.prior.atoms.distribution import SharedBase, _DistributionBase
from furbi_numpyro.prior.atoms.linear.linear_kernel import LinearKernel, _AsGiven
from furbi_numpyro.prior.atoms.linear.regression_base import RegressionBase
from furbi_numpyro.prior.atoms.mixed_columns import Columns
from furbi_numpyro.prior.atoms.named import NamedBase
from furbi_numpyro.prior.atoms.normal.intervals import Intervals
from furbi_numpyro.prior.atoms.normal.known_variance import MultivariateNormalBase, NormalBase
from furbi_numpyro.prior.atoms.normal.normal_kernel import NormalKernel
from furbi_numpyro.prior.atoms.normal.unknown_covariance import NormalInverseGammaBase, NormalInverseWishartBase
from furbi_numpyro.prior.nfurbi import NFuRBI
from furbi_numpyro.prior.weights.additive import Additive
from furbi_numpyro.prior.weights.compound import Compound
from furbi_numpyro.prior.weights.equal import EqualJumps
from furbi_numpyro.prior.weights.finite import FiniteWeights
from furbi_numpyro.prior.weights.hierarchical import Hierarchical, Root
from furbi_numpyro.prior.weights.levy import (
    GammaProcess,
    GeneralizedGammaProcess,
    InverseGaussianProcess,
    LevyIntensity,
    StableProcess,
)
from furbi_numpyro.prior.weights.pitman_yor import PitmanYor
from furbi_numpyro.prior.weights.series import FergusonKlass
from furbi_numpyro.prior.weights.sticks import StickBreaking
from furbi_numpyro.run.kernels import KERNELS, GibbsState, _Digest
from furbi_numpyro.sites.model.call import ModelCall
from furbi_numpyro.storage.frames import StoredTable
from furbi_numpyro.storage.migrations import posteriors
from furbi_numpyro.tables.affine import Affine
from furbi_numpyro.tables.columns.levels import Levels
from furbi_numpyro.tables.columns.maps import Map
from furbi_numpyro.tables.columns.nesting import NestedLevels
from furbi_numpyro.tables.columns.numeric import Numeric
from furbi_numpyro.tables.columns.schema import Schema
from furbi_numpyro.tables.table_encoding import TableEncoding

State = dict[str, Any]


def provide_old_names() -> None:
    """Puts each old name where a pickle will look for it."""
    for old_module, contents in _OLD_NAMES.items():
        parts = ["furbi_numpyro", *old_module.split(".")]
        for end in range(2, len(parts) + 1):
            module = sys.modules.setdefault(name := ".".join(parts[:end]), ModuleType(name))
        vars(module).update(contents)
    # A pytree's structure names its class, so a stand-in cannot add these attributes to kernels that lacked them.
    NormalKernel.offset = None
    LinearKernel._as_given = _AsGiven(None)


def upgraded_estimator(state: State) -> State:
    """Adds the options that an estimator of version 0.2 lacked."""
    return {"missing": "at random", "bounds": None} | state


def _named(*things: Any) -> State:
    return {each.__name__: each for each in things}


def _becoming(kind: type, upgrade: Callable[[State], State] = dict, **absent: Any) -> type:
    """Makes a class whose instances turn into this `kind` as they are unpickled, with the attributes that they lack."""

    def turn(self: Any, state: State) -> None:
        vars(self).update(upgrade(absent | state))
        object.__setattr__(self, "__class__", kind)

    return type(kind.__name__, (kind,), {"__setstate__": turn})


def _made_by(name: str, make: Callable[..., Any]) -> type:
    """Makes a class that stands for a named tuple, whose fields go to a function."""
    return type(name, (), {"__new__": lambda _, *fields: make(*fields)})


def _as_tuple(name: str) -> type:
    return _made_by(name, lambda *fields: fields)


def _draws(old: Draws) -> Draws:
    """Versions 0.1 and 0.2 had one flat record, and 0.3 had today's parts with fewer fields."""
    flat = vars(old)
    if "log_weights" in flat:
        absent = dict.fromkeys(["entropy", "log_likelihood", "bounds", "values", "table"]) | posteriors.ABSENT
        encoding = TableEncoding(flat["schema"]) if flat.get("schema") else flat["units"] or Identity()
        by_name = {name: flat.get(name) or {} for name in ("params", "moves", "other_draws")}
        fields: State = absent | flat | by_name | {"encoding": encoding}
    else:
        vars(old.sites).update(signature=None, periods=None)
        fields = posteriors.ABSENT | files.to_fields(old)
    lacking = posteriors.lacking_masses(fields["other_measures"], fields["other_draws"])
    masses = dict.fromkeys(lacking, np.full(fields["diverging"].shape, np.nan))
    return files.from_fields(fields | {"other_draws": fields["other_draws"] | masses})


def _posterior(state: State) -> State:
    """Drops the answers that a posterior had kept, which today's code computes otherwise."""
    old = state.get("_fit") or state["_draws"]
    return vars(Posterior(old.map(_draws)))


def _rows_at(state: State) -> State:
    fitted = _draws(state["fitted"])
    of_draw, group, unit, obs, are_computed = state["other"]
    codes = np.arange(len(fitted.rows.group_labels))
    return {"fitted": fitted, "other": OtherRows(of_draw, group, unit, obs, are_computed, codes, None, False)}


def _rows_of_effect(state: State) -> State:
    return {"model": state["replay"], "name": state["name"], "fresh": {}, "first_row": state["first_row"]}


def _imputation(state: State) -> State:
    """Version 0.1 kept no table, and 0.2 no codings of plain numbers."""
    places = list(range(state["mean"][0].size))
    layout = state.get("_layout") or Layout(None, places, (), None)
    codings = layout.codings or tuple(map(Line, places))
    return {"_best": state["mean"]} | state | {"_layout": replace(layout, codings=codings)}


def _kernel(kind: type) -> type:
    """A kernel is made anew from its arguments, since its sampler names the updates of its own time."""

    def upgrade(state: State) -> State:
        of_version_1 = [state.get(name) for name in ("_truncation", "_inner_kernel", "_init_clusters")]
        truncation, inner_kernel, init_clusters = state["sampler"][3:] if "sampler" in state else of_version_1
        return vars(kind(state["_model"], truncation, inner_kernel=inner_kernel, init_clusters=init_clusters))

    return _becoming(kind, upgrade)


def _gibbs_state(*fields: Any) -> GibbsState:
    """Version 0.2 had no checksum. One that matches no data makes the next step look at the data again."""
    return GibbsState._make((*fields, jnp.zeros(np.shape(fields[1]), jnp.uint32))[: len(GibbsState._fields)])


_REPLAY = _becoming(
    ModelReplay,
    lambda state: state | {"found": {}},
    index=None,
    observed=(),
    is_coupled=False,
    has_computed_rows=False,
    signed_draws=(),
    signature=None,
)
_CLUSTER_TABLE = _becoming(ClusterTable, commonest={}, atom=None, profiles=None, _prints_profiles=False, _periods=None)
_BAND = _becoming(Band, given=())
_IMPUTATION = _named(_becoming(Imputation, _imputation), _becoming(Layout, fitted_table=None))
_SCORES = _named(Scores, _as_tuple("Pointwise"))
_LEVY = GammaProcess, GeneralizedGammaProcess, InverseGaussianProcess, LevyIntensity, StableProcess
_UPDATES = _named(*conditional.updates(), *marginal.updates())

_OLD_NAMES: dict[str, State] = {
    "prior": _named(NFuRBI),
    "weights.additive": _named(Additive),
    "weights.compound": _named(Compound),
    "weights.equal": _named(EqualJumps),
    "weights.finite": _named(FiniteWeights),
    "weights.hierarchical": _named(Hierarchical, Root),
    "weights.levy": _named(*_LEVY),
    "weights.pitman_yor": _named(PitmanYor),
    "weights.series": _named(FergusonKlass),
    "weights.sticks": _named(StickBreaking),
    "atoms.columns": _named(Columns),
    "atoms.copula": _named(CopulaBase),
    "atoms.likelihoods": _named(NormalKernel),
    "atoms.linear.base": _named(RegressionBase),
    "atoms.linear.kernel": _named(LinearKernel),
    "atoms.location_scale": _named(NormalInverseGammaBase, NormalInverseWishartBase),
    "atoms.named": _named(NamedBase),
    "atoms.normal": _named(NormalBase, MultivariateNormalBase),
    "atoms.normal.intervals": _named(Intervals),
    "atoms.normal.inverse_gamma": _named(NormalInverseGammaBase),
    "atoms.normal.inverse_wishart": _named(NormalInverseWishartBase),
    "atoms.normal.kernel": _named(NormalKernel),
    "atoms.normal.known_variance": _named(NormalBase, MultivariateNormalBase),
    "atoms.shared": _named(SharedBase, _DistributionBase),
    "columns.levels": _named(Levels),
    "columns.line": _named(Line),
    "columns.maps": _named(Map),
    "columns.nesting": _named(NestedLevels),
    "columns.numeric": _named(_becoming(Numeric, dict, **posteriors.ABSENT_IN_COLUMN)),
    "columns.schema": _named(_becoming(Schema, dict, **posteriors.ABSENT_IN_SCHEMA)),
    "inputs.frame_storage": _named(
        _becoming(StoredTable, lambda x: x | {"header": posteriors.upgraded_table(x["header"])})
    ),
    "posterior.checks.diagnostics": _named(Summary),
    "posterior.checks.scores": _SCORES,
    "posterior.clusters": _named(_CLUSTER_TABLE),
    "posterior.densities": _named(_BAND),
    "posterior.diagnostics": _named(Summary),
    "posterior.draws": {"Units": Affine},
    "posterior.encodings.affine": _named(Affine),
    "posterior.encodings.identity": _named(Identity),
    "posterior.encodings.table": _named(TableEncoding),
    "posterior.imputation": _IMPUTATION | {"_Layout": _IMPUTATION["Layout"]},
    "posterior.partitions.ball": _named(CredibleBall),
    "posterior.partitions.clusters": _named(_CLUSTER_TABLE),
    "posterior.plates": _named(_becoming(PlateDraws, lambda x: {"plate": x["plate"], "entries": x["entries"]})),
    "posterior.posterior": _named(_becoming(Posterior, _posterior)),
    "posterior.predictive.rows_at": _named(_becoming(RowsAt, _rows_at)),
    "posterior.replay": _named(_as_tuple("OtherRows")),
    "posterior.scores": _SCORES,
    "posterior.tables": _named(_BAND, Table),
    "infer.chain": _named(_as_tuple("ChainState")),
    "infer.own_sites": _named(Slices),
    "infer.state": _named(_as_tuple("Measure"), _as_tuple("SiteState")),
    "infer.gibbs.coefficients": _named(Directions),
    "infer.gibbs.parameters": _named(Slices),
    "infer.gibbs.state": _named(ChainState, Record, SiteState),
    "infer.gibbs.step": _named(_as_tuple("Sampler")),
    "infer.kernels": _named(
        *map(_kernel, KERNELS), _made_by("GibbsState", _gibbs_state), _becoming(_Digest, has_free_atoms=False)
    ),
    "infer.model.call": _named(_becoming(ModelCall, row_shapes=None)),
    "infer.replay": {"ModelReplay": _REPLAY, "_ObservationsOfEffect": _becoming(RowsOfNewUnits, _rows_of_effect)},
    "infer.results": {"_Replay": _REPLAY},
}
_MOVES = "conditional", "interval_labels", "missing_column", "relink", "seating", "split_merge", "sweep"
_OLD_NAMES |= {f"infer.gibbs.{name}": _UPDATES for name in _MOVES}
