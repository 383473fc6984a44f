"""The n-FuRBI prior."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from furbi_numpyro.inputs.labels import as_labels, label_key
from furbi_numpyro.internals.jaxprs import outside_any_trace
from furbi_numpyro.numerics.entries import Entry, plate_sizes
from furbi_numpyro.numerics.parameters import Part, require_count
from furbi_numpyro.prior import closed_forms
from furbi_numpyro.prior.atoms.base import AtomLaw
from furbi_numpyro.prior.atoms.distribution import BaseLike, as_base
from furbi_numpyro.prior.weights.law import WeightLaw

Groups = tuple[Hashable, Hashable] | None
Interval = tuple[ArrayLike, ArrayLike]
Values = float | Float[np.ndarray, "*shape"]


class NFuRBI(Part):
    """Dependent random probability measures, one for each group, that share their atoms' labels.

    Atom `k` has a weight and a value in every group. Two rows of different groups on the same atom form a hyper-tie:
    their values differ, and are correlated as the base says.

    The methods give what the prior implies before any data, in float64, and need concrete parameters. They are good
    to about six digits unless they say otherwise. A base given as a NumPyro distribution that is not normal is
    described by seeded draws, with a standard error of 0.001 in a probability and about 0.002 in a correlation.
    A method's `groups` is a pair of labels, by default the first two; name one twice for two rows of one group.

    Args:
        weights: The joint law of the weights, such as `EqualJumps(GammaProcess(theta))`.
        base: The joint law of an atom's values, such as `NormalBase(0.0, 1.0, rho)`, or a NumPyro distribution whose
            first axis is the group. A dict of those gives an atom independent parts with names, and the likelihood
            then gets a dict. The methods here count such parts' entries as columns, in the order of the sorted names.
        groups: How many there are, when rows carry codes from 0; or their labels, in the order of the base's values.

    Example:
        ```python
        prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 1.0, -0.8))
        curve = prior.measure_correlation((-np.inf, 0.0), (-np.inf, np.linspace(-3, 3, 101)))
        ```
    """

    _static = ("groups",)

    def __init__(self, weights: WeightLaw, base: BaseLike, groups: int | Iterable[Hashable] = 2) -> None:
        if not isinstance(weights, WeightLaw):
            raise ValueError(f"NFuRBI: `weights` must be a law such as EqualJumps(GammaProcess(1.0)), got {weights!r}.")
        self.weights = weights
        self.base = as_base("NFuRBI", base)
        self.groups = _count_or_labels(groups)
        weights.check_groups(self.num_groups)
        self._check_base()

    @property
    def num_groups(self) -> int:
        return self.groups if isinstance(self.groups, int) else len(self.groups)

    @property
    def group_labels(self) -> tuple[Hashable, ...]:
        return tuple(range(self.groups)) if isinstance(self.groups, int) else self.groups

    def tie_probability(self, group: Hashable = None) -> float:
        """Returns the probability that two rows of `group` share an atom, which is their latent values' correlation.

        The default is the first group. Only `FiniteWeights` makes the groups differ.
        """
        index = 0 if group is None else closed_forms.group_index(self.group_labels, "group", group)
        return self._same_atom(index, index)

    def hyper_tie_probability(self, groups: Groups = None) -> float:
        """Returns the probability that two rows, one from each of the two `groups`, share an atom (Proposition 7)."""
        return self._same_atom(*closed_forms.group_pair(self.group_labels, groups))

    def correlation(self, groups: Groups = None) -> Values:
        """Returns Pearson's correlation of the latent values of two rows from `groups` (Proposition 4).

        A vector has one for each column. Where an atom carries a variance or covariance, this is about its mean. Latent
        values with no finite variance raise a `ValueError`.
        """
        pair = closed_forms.group_pair(self.group_labels, groups)
        with closed_forms.in_float64(self._concrete_atom_law()) as law:
            of_atom = law.correlation(*closed_forms.coordinates(law, pair))
        return closed_forms.as_result(self._same_atom(*pair) * of_atom)

    def measure_correlation(
        self, a: Interval, b: Interval, *, groups: Groups = None, column: int | None = None
    ) -> Values:
        """Returns the correlation of the masses that two groups' measures give to `a` and to `b` (Proposition 8).

        It is NaN for an interval of prior probability zero or one, whose mass is not random. Where an atom carries a
        variance or covariance, the intervals are of its mean, and quasi-Monte Carlo leaves an error of about 0.001.

        Args:
            a: An interval `(low, high)`. The ends may be infinite, or arrays that broadcast, to get a curve.
            b: The second measure's interval.
            groups: The two measures' groups.
            column: The entry of a vector that the intervals are about.
        """
        first, second = pair = closed_forms.group_pair(self.group_labels, groups)
        sets = self._overlap(a, b, pair, column)
        ties = self._same_atom(first, first) * self._same_atom(second, second)
        return closed_forms.as_result(self._same_atom(*pair) / np.sqrt(ties) * sets.correlation)

    def pair_probability(self, a: Interval, b: Interval, *, groups: Groups = None, column: int | None = None) -> Values:
        """Returns the probability that one row's latent value is in `a` and another's in `b` (Proposition 5).

        The intervals, `groups` and `column` are as for `measure_correlation`.
        """
        pair = closed_forms.group_pair(self.group_labels, groups)
        return closed_forms.as_result(self._overlap(a, b, pair, column).both(self._same_atom(*pair)))

    def laplace_functional(
        self,
        a: Interval,
        b: Interval,
        rates: tuple[ArrayLike, ArrayLike] = (1.0, 1.0),
        *,
        groups: Groups = None,
        column: int | None = None,
    ) -> Values:
        """Returns the mean of `exp(-rates[0] mu(a) - rates[1] nu(b))` for two unnormalised measures (Proposition 6).

        The `rates` are zero or more and may be arrays; `a`, `b`, `groups` and `column` are as for
        `measure_correlation`. Weights that are not those of completely random measures raise a `ValueError`.
        """
        first, second = pair = closed_forms.group_pair(self.group_labels, groups)
        sets = self._overlap(a, b, pair, column)
        with closed_forms.in_float64(self._scalar_weights()) as law:
            return closed_forms.as_result(closed_forms.laplace_functional(law, sets, rates, first == second))

    def expected_num_clusters(self, sizes: Any) -> float:
        """Returns the prior mean of the number of atoms that the rows of all the groups occupy.

        The relative error is below 0.0001, but for several groups under `Additive` weights (0.001) and `Compound`
        weights (0.01), which take seeded quasi-Monte Carlo. The time does not grow with the sizes.

        Args:
            sizes: Each group's number of rows, in the groups' order or as a mapping from their labels. Zero is valid.
        """
        counts = closed_forms.group_sizes(self.group_labels, sizes)
        with closed_forms.in_float64(self._scalar_weights()) as law:
            # Where nearly every row is alone, the numerical error could otherwise exceed the number of rows.
            return min(law.expected_num_clusters(counts), float(counts.sum())) if counts.any() else 0.0

    def _check_base(self) -> None:
        """Raises unless the base suits the groups, as it stands or in the entries of some plate."""
        try:
            self._atom_law()
        except ValueError:
            if len(sizes := plate_sizes(self.base)) != 1:
                raise
            Entry(0, *sizes).of_prior(self)._atom_law()

    def _scalar_weights(self) -> WeightLaw:
        """Returns the weights' law, which must not be that of a whole plate."""
        if self.weights.num_atoms is None and (sizes := plate_sizes(self.weights)):
            raise ValueError(
                f"A parameter of the weights has the shape ({min(sizes)}, 1), which is for a site under "
                f"numpyro.plate(name, {min(sizes)}, dim=-2). Anywhere else it must be a scalar."
            )
        return self.weights

    def _same_atom(self, first: int, second: int) -> float:
        with closed_forms.in_float64(self._scalar_weights()) as law:
            return law.tie_probability(first) if first == second else law.hyper_tie_probability(first, second)

    def _overlap(self, a: Interval, b: Interval, pair: tuple[int, int], column: int | None) -> closed_forms.Overlap:
        with closed_forms.in_float64(self._concrete_atom_law()) as law:
            return closed_forms.Overlap.of(law, a, b, pair, column)

    def _concrete_atom_law(self) -> AtomLaw:
        """Binds the base in its parameters' own precision, in which a rounded singular `corr` is still singular."""
        closed_forms.require_concrete(self.base)
        with outside_any_trace():
            return self._atom_law()

    def _atom_law(self, columns: int | None = None) -> AtomLaw:
        return self.base.bind(self.num_groups, columns)


def _count_or_labels(groups: int | Iterable[Hashable]) -> int | tuple[Hashable, ...]:
    if getattr(groups, "ndim", None) == 0:
        groups = np.asarray(groups).item()
    if isinstance(groups, str | set) or not isinstance(groups, Iterable):
        return require_count("NFuRBI", "groups", groups)
    labels = as_labels(groups, "groups")
    if not labels or len(set(map(label_key, labels))) < len(labels):
        raise ValueError(f"NFuRBI: `groups` must name each group once, got {labels!r}.")
    return labels
