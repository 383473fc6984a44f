"""`Draws` as one flat record, and that record in a file.

The file is an archive (see `storage/archive.py`). Each field of `_ARRAYS` that is not None is an array of its name. The
header has those of `_FACTS`, the "group_labels", and for those of `_TREES` a nesting of their arrays' names. It also
has the "encoding" of a built-in model, the "table" that it was given as a `StoredTable`, and the name of any "plate" of
measures. The arrays of `_BY_ENTRY` then have that plate's entries on a first axis.
"""

import dataclasses
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from furbi_numpyro import inputs
from furbi_numpyro.numerics.factors import Factor
from furbi_numpyro.posterior.angles import Periods
from furbi_numpyro.posterior.assembly import BY_ENTRY
from furbi_numpyro.posterior.draws import AnyDraws, Draws, ModelSites, PlateDraws, Run
from furbi_numpyro.posterior.encoding import Encoding, Identity
from furbi_numpyro.posterior.measure import MeasureDraws
from furbi_numpyro.posterior.observations.choice import observation_model
from furbi_numpyro.posterior.observations.normal import Normal, NormalMeans
from furbi_numpyro.posterior.observations.shifted import ShiftedNormal
from furbi_numpyro.posterior.rows import FittedRows
from furbi_numpyro.storage.archive import Arrays, File, name_of, read_archive, write_archive
from furbi_numpyro.storage.frames import StoredTable
from furbi_numpyro.storage.label_json import decode_label, encode_label
from furbi_numpyro.storage.migrations import posteriors as migrations

KIND = "posterior"
VERSION = 5

Fields = dict[str, Any]
# This makes an encoding again from what its `stored` returned.
ReadEncoding = Callable[[Any], Encoding]

_OF_THE_RUN = ("method", "thinning", "device", "waited_for", "own_atoms")
_FACTS = ("site", "form", "normal_likelihood", "other_measures", "plate_index", "signature", *_OF_THE_RUN)
_TRACES = ("entropy", "log_likelihood")
_BY_ENTRY = (*BY_ENTRY, "group", "obs", "observed", "bounds", "values", "noise_scale")
_ARRAYS = (*_BY_ENTRY, "diverging", "log_likelihood")
_TREES = ("samples", "named_atoms", "params", "moves", "other_draws", "periods", "shifts")


def save(draws: AnyDraws, file: File) -> None:
    """Writes the draws, without the model and the chains."""
    fields: Fields = to_fields(draws.entries[0]) | {"named_atoms": None}
    if isinstance(draws, PlateDraws):
        fields |= draws.gather(lambda entry: _by_entry(to_fields(entry)), axis=0) | {"plate_index": None}
    if isinstance(fields["atoms"], dict):
        fields |= {"atoms": None, "named_atoms": fields["atoms"]}
    arrays = {name: fields[name] for name in _ARRAYS if fields[name] is not None}
    header = {name: fields[name] for name in _FACTS}
    header |= {name: _nesting(fields[name], arrays) for name in _TREES}
    header["group_labels"] = encode_label(fields["group_labels"])
    header["encoding"] = fields["encoding"].stored()
    header["plate"] = draws.plate if isinstance(draws, PlateDraws) else None
    header["table"] = None
    if fields["table"] is not None:
        stored = StoredTable.of(fields["table"])
        header["table"] = stored.header
        arrays |= stored.arrays
    write_archive(file, KIND, VERSION, header, arrays)


def load(file: File, read_encoding: ReadEncoding) -> AnyDraws:
    """Reads the draws from a file of any version."""
    version, header, arrays = read_archive(file, KIND, VERSION)
    try:
        header, arrays = migrations.upgraded(version, header, arrays)
        fields = _read_fields(header, arrays, read_encoding)
    except KeyError as error:
        raise ValueError(f"{name_of(file)} is damaged: it lacks {error}. Copy it again, or write it anew.") from None
    if header["plate"] is None:
        return from_fields(fields)
    entries = (
        fields | jax.tree.map(itemgetter(index), _by_entry(fields)) | {"plate_index": index}
        for index in range(len(fields["group"]))
    )
    return PlateDraws(header["plate"], tuple(map(from_fields, entries)))


def to_fields(draws: Draws) -> Fields:
    """Lists all that `from_fields` needs to make these draws again."""
    fields: Fields = {"site": draws.site} | vars(draws.measure) | vars(draws.rows) | vars(draws.sites) | vars(draws.run)
    fields |= dict.fromkeys(_TRACES) | fields.pop("traces")
    return fields | {
        "periods": None if draws.sites.periods is None else tuple(draws.sites.periods),
        "form": draws.observation.form,
        "normal_likelihood": isinstance(draws.observation, Normal),
        "shifts": _shifts(draws),
        "noise_scale": _noise_scale(draws),
        "encoding": draws.encoding,
        # A linear encoding gives the values back from `obs`.
        "values": None if draws.encoding.is_linear else draws.rows.values,
    }


def from_fields(fields: Fields) -> Draws:
    """Puts the parts of `Draws` together."""

    def part(kind: Any, **others: Any) -> Any:
        return kind(**{each.name: (fields | others)[each.name] for each in dataclasses.fields(kind)})

    encoding = fields["encoding"]
    obs = fields["obs"]
    measure = part(MeasureDraws)
    rows = part(FittedRows, values=encoding.decode(obs) if encoding.is_linear and obs is not None else fields["values"])
    periods = None if fields["periods"] is None else Periods(*fields["periods"])
    sites = part(ModelSites, other_measures=tuple(fields["other_measures"]), periods=periods)
    run = part(Run, traces={name: fields[name] for name in _TRACES if fields[name] is not None}, extend=None)
    observation = observation_model(
        fields["form"],
        measure,
        sites.samples,
        is_normal=fields["normal_likelihood"],
        scale=fields["noise_scale"],
        replay=sites.replay,
    )
    if (shifts := fields["shifts"]) is not None:
        observation = ShiftedNormal(**shifts | {"factors": [Factor(*each) for each in shifts["factors"]]})
    return Draws(fields["site"], measure, observation, rows, sites, run, encoding)


def _by_entry(fields: Fields) -> Fields:
    return {name: fields[name] for name in _BY_ENTRY}


def _read_fields(header: dict[str, Any], arrays: Arrays, read_encoding: ReadEncoding) -> Fields:
    fields: Fields = {name: header[name] for name in _FACTS} | {name: arrays.get(name) for name in _ARRAYS}
    fields |= {name: _nested(header[name], arrays) for name in _TREES}
    fields["atoms"] = fields["named_atoms"] or arrays["atoms"]
    fields["group_labels"] = decode_label(header["group_labels"])
    fields["encoding"] = Identity() if header["encoding"] is None else read_encoding(header["encoding"])
    of_table = {name: values for name, values in arrays.items() if name.startswith("table_")}
    fields["table"] = header["table"] and StoredTable(header["table"], of_table)
    return fields | {"replay": None}


def _nesting(tree: Any, arrays: dict[str, Any]) -> Any:
    """Describes a pytree for the header, and adds its leaves to `arrays`, where the description names them."""
    if tree is None:
        return None
    if isinstance(tree, np.ndarray | np.generic | int | float):
        arrays[name := f"leaf_{len(arrays)}"] = tree
        return name
    if type(tree) is dict:
        return {"dict": [[encode_label(key), _nesting(part, arrays)] for key, part in tree.items()]}
    if type(tree) not in (list, tuple):
        inputs.warn(f"A file cannot hold a {type(tree).__name__}: such a param is saved as the list of its arrays.")
        tree = jax.tree.leaves(tree)
    return {type(tree).__name__: [_nesting(part, arrays) for part in tree]}


def _nested(nesting: Any, arrays: Arrays) -> Any:
    if not isinstance(nesting, dict):
        return None if nesting is None else arrays[nesting]
    ((kind, parts),) = nesting.items()
    if kind == "dict":
        return {decode_label(key): _nested(part, arrays) for key, part in parts}
    return (tuple if kind == "tuple" else list)(_nested(part, arrays) for part in parts)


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
