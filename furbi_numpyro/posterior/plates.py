"""The draws of a plate of measures."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

from furbi_numpyro.posterior.draws import Draws

T = TypeVar("T")


@dataclass(frozen=True)
class PlateDraws:
    """The draws of each entry's measure, which are joint, and share those of the model's sites.

    Its methods are those of `Draws`, which explains them.

    Attributes:
        plate: The plate's name.
    """

    plate: str
    entries: tuple[Draws, ...]

    @cached_property
    def overall(self) -> Draws:
        """The entry whose truncation was the worst, with the traces of the partition averaged over all the entries."""
        worst = max(self.entries, key=lambda entry: entry.run.truncation_error.mean())
        measure = replace(worst.measure, num_clusters=self.gather(lambda entry: entry.measure.num_clusters).mean(2))
        traces = {name: trace.mean(2) for name, trace in self.gather(lambda entry: entry.run.traces).items()}
        return replace(worst, measure=measure, run=replace(worst.run, traces=traces))

    def single(self) -> Draws:
        raise ValueError(
            f"Site {self.overall.site!r} has a measure for each entry of the plate {self.plate!r}, "
            "and this question is about one. Choose it with `post.select(index=...)`."
        )

    def gather(self, function: Callable[[Draws], T], axis: int = 2) -> T:
        return jax.tree.map(lambda *leaves: np.stack(leaves, axis), *map(function, self.entries))

    def map(self, function: Callable[[Draws], Draws]) -> "PlateDraws":
        return replace(self, entries=tuple(map(function, self.entries)))

    def entry(self, index: Any) -> Draws:
        """Returns the entry that the user asks for."""
        size = len(self.entries)
        if isinstance(index, bool) or not isinstance(index, int | np.integer) or not -size <= index < size:
            raise ValueError(
                f"`index` must be an integer from 0 to {size - 1}, in the plate {self.plate!r}; got {index!r}."
            )
        return self.entries[index]


AnyDraws: TypeAlias = Draws | PlateDraws
