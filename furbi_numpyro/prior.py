"""The n-FuRBI prior."""

from collections.abc import Hashable, Iterable

import numpy as np
import numpyro.distributions as dist

from furbi_numpyro.atoms.base import AtomLaw, Base
from furbi_numpyro.atoms.shared import as_base
from furbi_numpyro.numerics.parameters import Part, require_count
from furbi_numpyro.weights.law import WeightLaw


class NFuRBI(Part):
    """Dependent random probability measures, one for each group, that share their atoms' labels.

    Atom `k` has a weight and a value in every group. Two rows of different groups on the same atom form a hyper-tie:
    their values differ, and are correlated as the base says.

    Args:
        weights: The joint law of the weights, such as `EqualJumps(GammaProcess(theta))`.
        base: The joint law of an atom's values, such as `NormalBase(0.0, 1.0, rho)`, or a NumPyro distribution whose
            first axis is the group.
        groups: How many there are, when rows carry codes from 0; or their labels, in the order of the base's values.
    """

    static = ("groups",)

    def __init__(
        self, weights: WeightLaw, base: Base | dist.Distribution, groups: int | Iterable[Hashable] = 2
    ) -> None:
        if not isinstance(weights, WeightLaw):
            raise ValueError(f"NFuRBI: `weights` must be a law such as EqualJumps(GammaProcess(1.0)), got {weights!r}.")
        self.weights, self.base, self.groups = weights, as_base("NFuRBI", base), _count_or_labels(groups)
        weights.check_groups(self.num_groups)
        self._atom_law()

    @property
    def num_groups(self) -> int:
        return self.groups if isinstance(self.groups, int) else len(self.groups)

    @property
    def group_labels(self) -> tuple[Hashable, ...]:
        return tuple(range(self.groups)) if isinstance(self.groups, int) else self.groups

    def _atom_law(self, columns: int | None = None) -> AtomLaw:
        return self.base.bind(self.num_groups, columns)


def _count_or_labels(groups: int | Iterable[Hashable]) -> int | tuple[Hashable, ...]:
    if getattr(groups, "ndim", None) == 0:
        groups = groups.item()  # type: ignore[union-attr]
    if isinstance(groups, str | set) or not isinstance(groups, Iterable):
        return require_count("NFuRBI", "groups", groups)
    labels = tuple(
        label.item() if isinstance(label, np.generic) or hasattr(label, "ndim") else label for label in groups
    )
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(f"NFuRBI: `groups` must name each group once, got {labels!r}.")
    return labels
