"""All the modelled columns of a table, and their place in the latent row."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from furbi_numpyro.inputs.frames import Column
from furbi_numpyro.inputs.limits import require_few_coordinates
from furbi_numpyro.inputs.messages import show_labels, warn
from furbi_numpyro.posterior.coding import Box, Coding, Vector
from furbi_numpyro.prior.atoms.normal.intervals import points_within
from furbi_numpyro.storage.label_json import decode_label, encode_label
from furbi_numpyro.tables.columns.kinds import KINDS, coding_of
from furbi_numpyro.tables.columns.levels import Levels
from furbi_numpyro.tables.columns.maps import Map
from furbi_numpyro.tables.columns.nesting import (
    NestedLevels,
    disagreements,
    fixed_places,
    places_of_values,
    with_nesting,
)
from furbi_numpyro.tables.columns.numeric import Numeric
from furbi_numpyro.tables.columns.ranges import NO_LIMITS, Limits, read_limits
from furbi_numpyro.tables.columns.suspects import refuse_suspects

Values = Float[np.ndarray, "rows columns"]

# These fields of a coding have fields of their own, and all the others are stored as labels are.
PARTS = ("map", "outer")
# These fields of a schema are stored as labels are.
FACTS = ("table_names", "group_name", "group_constants", "slip_share")


@dataclass(frozen=True)
class Schema:
    """The codings of the modelled columns, in the table's order.

    Attributes:
        table_names: Those of all the table's columns, among them the ignored ones and the group's.
        group_name: That of the group's column, in a tuple; empty if the group was given apart, or not at all.
        group_constants: The names of the columns that are constant within the groups.
        slip_share: The share of the fitted rows whose nested columns disagree.
    """

    codings: tuple[Coding, ...]
    table_names: tuple[Hashable, ...]
    group_name: tuple[Hashable, ...]
    group_constants: tuple[Hashable, ...]
    slip_share: float

    @classmethod
    def of(
        cls,
        columns: list[Column],
        kinds: Any,
        group: Int[np.ndarray, " rows"],
        group_name: tuple[Hashable, ...],
        bounds: Any = None,
    ) -> Self:
        """Codes a table's columns, with the `kinds` and `bounds` that the user gives and otherwise inferred ones."""
        names = tuple(column.name for column in columns)
        kinds = {} if kinds is None else kinds
        if not isinstance(kinds, Mapping):
            raise ValueError(f"`kinds` must be a dict from columns' names to kinds, got {kinds!r}.")
        for name, kind in kinds.items():
            if name not in names:
                raise ValueError(f"`kinds` names {name!r}, which is no column. The table has {show_labels(names)}.")
            if kind not in KINDS:
                raise ValueError(f"`kinds` gives {name!r} the kind {kind!r}. The kinds are {show_labels(KINDS)}.")
            if name in group_name and kind != "ignore":
                raise ValueError(f"Column {name!r} is the group, so it takes no kind.")
        modelled = [each for each in columns if each.name not in group_name and kinds.get(each.name) != "ignore"]
        limits = _limits_by_name(bounds, [each.name for each in modelled])
        require_few_coordinates(len(modelled), "table")
        refuse_suspects(modelled, kinds)
        codings = [coding_of(each, kinds.get(each.name), group, limits[each.name]) for each in modelled]
        schema = cls(tuple(with_nesting(codings, modelled)), names, group_name, (), 0.0)
        if not schema.width:
            raise ValueError("The table has nothing to model: every column is constant, ignored or the group.")
        require_few_coordinates(schema.width, "table")
        values = np.column_stack([x.read(column, any_number=True) for x, column in zip(codings, modelled, strict=True)])
        constants = tuple(
            coding.name
            for coding, column in zip(codings, values.T, strict=True)
            if group.any() and fixed_places(group, places_of_values(column)[1], group.max() + 1) is not None
        )
        return replace(schema, group_constants=constants, slip_share=float(schema.disagreeing(values).mean()))

    @property
    def names(self) -> tuple[Hashable, ...]:
        return tuple(coding.name for coding in self.codings)

    @property
    def kinds(self) -> dict[Hashable, str]:
        modelled = {coding.name: coding.kind for coding in self.codings}
        return {name: modelled.get(name, "ignore") for name in self.table_names if name not in self.group_name}

    @cached_property
    def coordinates(self) -> list[Int[np.ndarray, " width"]]:
        """Each column's coordinates of the latent row."""
        return [np.array([self._places[key] for key in coding.coordinate_keys], int) for coding in self.codings]

    @property
    def width(self) -> int:
        """The number of coordinates of the latent row."""
        return len(self._places)

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        """Numbers the coordinates in the order in which the columns first use them."""
        keys = dict.fromkeys(key for coding in self.codings for key in coding.coordinate_keys)
        return {key: place for place, key in enumerate(keys)}

    def margin(self, chosen: Sequence[int] | None) -> Self:
        """Keeps the chosen columns, or all of them for None."""
        return self if chosen is None else replace(self, codings=tuple(self.codings[place] for place in chosen))

    def read(self, columns: list[Column], name: str, *, any_number: bool = False) -> Values:
        """Finds the modelled columns among a table's, and refuses entries that they cannot have."""
        by_name = {column.name: column for column in columns}
        if absent := [each for each in self.names if each not in by_name]:
            raise ValueError(
                f"`{name}` lacks the column {absent[0]!r}. It needs {show_labels(self.names)}, and has "
                f"{show_labels(list(by_name))}."
            )
        values = np.column_stack([coding.read(by_name[coding.name], any_number=any_number) for coding in self.codings])
        if not any_number:
            self._warn_of_disagreements(values, by_name)
        return values

    def disagreeing(self, values: Values) -> Bool[np.ndarray, " rows"]:
        """Marks the rows that have entries which cannot go together, such as a town and another town's region."""
        return np.any([np.zeros(len(values), bool), *self._disagreements(values).values()], 0)

    def encode(self, values: Values) -> tuple[Box, Vector]:
        """Returns each row's latent box, and what its log density gains on the data's own scale.

        A row whose entries disagree has the box of its innermost column, and its density times the share of slips.
        """
        bounds = np.tile([-np.inf, np.inf], (len(values), self.width, 1))
        gain = np.where(self.disagreeing(values), np.log(self.slip_share) if self.slip_share else -np.inf, 0.0)
        for place in sorted(range(len(self.codings)), key=lambda place: self.codings[place].width):
            seen = np.flatnonzero(~np.isnan(values[:, place]))
            entries = seen[:, None], self.coordinates[place]
            boxes, gains = self.codings[place].encode(values[seen, place])
            # A coordinate that this column leaves free may be one that another column has bounded.
            is_free = (boxes == [-np.inf, np.inf]).all(-1, keepdims=True)
            bounds[entries] = np.where(is_free, bounds[entries], boxes)
            gain[seen] += gains
        return bounds, gain

    def coarsened(self, values: Values, boxes: Box) -> Box:
        """Widens the fitted rows' boxes to those that the sampler sees, with rounded and heaped values as intervals."""
        bounds = boxes.copy()
        for coding, column, coordinates in zip(self.codings, values.T, self.coordinates, strict=True):
            seen = np.flatnonzero(~np.isnan(column))
            entries = seen[:, None], coordinates
            bounds[entries] = coding.coarsened(column[seen], boxes[entries])
        return bounds

    def decode(self, latent: Float[np.ndarray, "*batch coordinates"]) -> Float[np.ndarray, "*batch columns"]:
        pairs = zip(self.codings, self.coordinates, strict=True)
        return np.stack([coding.decode(latent[..., coordinates]) for coding, coordinates in pairs], -1)

    def to_json(self) -> dict[str, Any]:
        def plain(fields: dict[str, Any]) -> dict[str, Any]:
            stored = {key: x if key in PARTS else encode_label(x) for key, x in fields.items()}
            return stored | {"outer": plain(fields["outer"])} if "outer" in fields else stored

        names = plain({name: value for name, value in vars(self).items() if name in FACTS})
        return names | {"codings": [plain(asdict(coding)) for coding in self.codings]}  # type: ignore[call-overload]

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        def coding(fields: dict[str, Any]) -> Any:
            labels = {key: decode_label(x) for key, x in fields.items() if key not in PARTS}
            if "map" in fields:
                return Numeric(**labels, map=Map(**fields["map"]))
            return NestedLevels(**labels, outer=coding(fields["outer"])) if "outer" in fields else Levels(**labels)

        facts = {name: decode_label(value) for name, value in stored.items() if name in FACTS}
        return cls(tuple(map(coding, stored["codings"])), **facts)

    def _disagreements(self, values: Values) -> dict[tuple[Hashable, Hashable], Bool[np.ndarray, " rows"]]:
        """Marks, for each two columns that share a coordinate, the rows in which they disagree."""
        return {
            (first.name, second.name): disagreements(first, values[:, one], second, values[:, other])
            for (one, first), (other, second) in combinations(enumerate(self.codings), 2)
            if not set(first.coordinate_keys).isdisjoint(second.coordinate_keys)
        }

    def _warn_of_disagreements(self, values: Values, columns: Mapping[Hashable, Column]) -> None:
        for names, disagree in self._disagreements(values).items():
            if disagree.any():
                row = int(disagree.argmax())
                first, second = (f"{columns[name].entry(row)!r} in {name!r}" for name in names)
                warn(
                    f"Row {row} has {first} and {second}. In the fitted rows these columns are nested, as towns are in "
                    "regions, and those levels do not go together. Such a row is read by its finer column, and has "
                    "little or no density. Correct an entry, or mark it as missing."
                )


def _limits_by_name(bounds: Any, names: list[Hashable]) -> dict[Hashable, Limits]:
    bounds = {} if bounds is None else bounds
    if not isinstance(bounds, Mapping):
        raise ValueError(f"`bounds` must be a dict from columns' names to pairs such as (0, 100), got {bounds!r}.")
    if unknown := [name for name in bounds if name not in names]:
        raise ValueError(f"`bounds` names {unknown[0]!r}, which is no modelled column. Those are {show_labels(names)}.")
    return {name: read_limits(name, bounds[name]) if name in bounds else NO_LIMITS for name in names}


class Coded(NamedTuple):
    """A table's rows as the sampler sees them.

    Attributes:
        boxes: Each row's latent box, in which a rounded value is the interval that rounds to it.
        group: Each row's place in `labels`.
    """

    schema: Schema
    boxes: Box
    group: Int[np.ndarray, " rows"]
    labels: tuple[Hashable, ...]

    @classmethod
    def of(cls, schema: Schema, values: Values, group: Int[np.ndarray, " rows"], labels: tuple[Hashable, ...]) -> Self:
        return cls(schema, schema.coarsened(values, schema.encode(values)[0]), group, labels)

    @property
    def points(self) -> Float[np.ndarray, "rows coordinates"]:
        """A point within each box, with NaN where it is unbounded."""
        return points_within(self.boxes)
