"""A column of numbers as a straight line in one coordinate."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from furbi_numpyro.columns.coding import Coding


@dataclass(frozen=True)
class Line(Coding):
    """The value is `shift + scale * coordinate`. Every fit but that of a table describes its columns so."""

    name: Hashable
    shift: float = 0.0
    scale: float = 1.0
    kind: str = "real"

    is_linear: ClassVar[bool] = True

    @property
    def origin(self) -> float:
        return self.shift

    def decode(self, latent: Float[np.ndarray, "*batch 1"]) -> Float[np.ndarray, "*batch"]:
        return self.shift + self.scale * latent[..., 0]
