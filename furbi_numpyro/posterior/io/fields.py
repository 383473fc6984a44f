"""`Draws` as one flat record, which is how files hold them, and how pickles of versions 0.1 and 0.2 do."""

from typing import Any

import numpy as np

from furbi_numpyro.numerics.factors import Factor
from furbi_numpyro.posterior.angles import Periods
from furbi_numpyro.posterior.draws import Draws, ModelSites, Run
from furbi_numpyro.posterior.encodings.affine import Affine
from furbi_numpyro.posterior.encodings.encoding import Encoding
from furbi_numpyro.posterior.encodings.identity import Identity
from furbi_numpyro.posterior.encodings.table import TableEncoding
from furbi_numpyro.posterior.measure import MeasureDraws
from furbi_numpyro.posterior.observations.choice import observation_model
from furbi_numpyro.posterior.observations.normal import Normal, NormalMeans
from furbi_numpyro.posterior.observations.shifted import ShiftedNormal
from furbi_numpyro.posterior.rows import FittedRows

Fields = dict[str, Any]

_TRACES = ("entropy", "log_likelihood")


def from_fields(fields: Fields) -> Draws:
    """Puts the parts of `Draws` together. A field that may be None may also be absent."""
    measure = MeasureDraws(
        fields["log_weights"], fields["atoms"], fields.get("labels"), fields["num_clusters"], fields["truncated_mass"]
    )
    sites = ModelSites(
        fields["samples"],
        fields.get("params") or {},
        tuple(fields.get("other_measures", ())),
        fields.get("other_draws") or {},
        fields.get("replay"),
        fields.get("plate_index"),
        fields.get("signature"),
        None if fields.get("periods") is None else Periods(*fields["periods"]),
    )
    observation = observation_model(
        fields["form"],
        measure,
        sites.samples,
        is_normal=fields["normal_likelihood"],
        scale=fields.get("noise_scale"),
        replay=sites.replay,
    )
    if (shifts := fields.get("shifts")) is not None:
        observation = ShiftedNormal(**shifts | {"factors": [Factor(*each) for each in shifts["factors"]]})
    run = Run(
        fields["method"],
        fields["truncation_error"],
        fields["diverging"],
        fields.get("thinning", 1),
        fields.get("moves") or {},
        {name: fields[name] for name in _TRACES if fields.get(name) is not None},
        fields.get("device"),
        fields.get("waited_for"),
        own_atoms=fields.get("own_atoms"),
    )
    encoding = _encoding(fields)
    return Draws(fields["site"], measure, observation, _rows(fields, encoding), sites, run, encoding)


def to_fields(draws: Draws) -> Fields:
    """Lists all that `from_fields` needs to make these draws again."""
    encoding = draws.encoding
    fields: Fields = {"site": draws.site} | vars(draws.measure) | vars(draws.rows) | vars(draws.sites) | vars(draws.run)
    fields |= dict.fromkeys(_TRACES) | fields.pop("traces")
    fields |= {name: fields[name] or None for name in ("params", "moves", "other_draws")}
    return fields | {
        "periods": None if draws.sites.periods is None else tuple(draws.sites.periods),
        "form": draws.observation.form,
        "normal_likelihood": isinstance(draws.observation, Normal),
        "shifts": _shifts(draws),
        "noise_scale": _noise_scale(draws),
        "units": encoding if isinstance(encoding, Affine) else None,
        "schema": encoding.schema if isinstance(encoding, TableEncoding) else None,
        # A linear encoding gives the values back from `obs`.
        "values": None if encoding.is_linear else draws.rows.values,
    }


def _encoding(fields: Fields) -> Encoding:
    if fields.get("schema") is not None:
        return TableEncoding(fields["schema"])
    return fields.get("units") or Identity()


def _rows(fields: Fields, encoding: Encoding) -> FittedRows:
    obs = fields.get("obs")
    values = encoding.decode(obs) if encoding.is_linear and obs is not None else fields.get("values")
    optional = {name: fields.get(name) for name in ("bounds", "observed", "table")}
    return FittedRows(fields["group"], fields["group_labels"], values, obs, **optional)


def _shifts(draws: Draws) -> dict[str, Any] | None:
    model = draws.observation
    if not isinstance(model, ShiftedNormal):
        return None
    factors = list(map(tuple, model.plain_factors()))
    return {"centres": model.centres, "factors": factors, "effects": model.effects, "shifts": model.shifts}


def _noise_scale(draws: Draws) -> np.ndarray | None:
    """Returns a normal likelihood's own scale with axes for chains and draws, of length one if it is constant."""
    if not isinstance(draws.observation, NormalMeans):
        return None
    scale = draws.observation.scale
    return scale.reshape((draws.measure.shape if len(scale) > 1 else (1, 1)) + scale.shape[1:])
