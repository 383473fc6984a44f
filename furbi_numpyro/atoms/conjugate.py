"""Clusters whose means, at least, can be integrated out."""

from typing import NamedTuple

from jaxtyping import Array, Float, Int

from furbi_numpyro.atoms.base import Atoms
from furbi_numpyro.atoms.moments import Means, Moments, summarize
from furbi_numpyro.atoms.rows import Rows
from furbi_numpyro.atoms.tallies import Tally
from furbi_numpyro.numerics.special import Terms
from furbi_numpyro.numerics.streams import RandomStream


class Clusters(NamedTuple):
    """The moments on each atom, and the Cholesky factors of the atoms' covariances where they have their own."""

    moments: Moments
    spread: Float[Array, "*atoms groups blocks width width"] | None


class Conjugate:
    """A base and a normal likelihood at given parameters, with the rows."""

    rows: Rows
    blocks: Float[Array, "rows blocks width"]
    row_weight: Float[Array, "rows blocks"] | None = None

    # Whether `tally` exists and is cheap enough to update for every row.
    collapses: bool = False
    # Whether an atom from the prior is so unlikely to suit a row that new clusters depend on split-merge moves.
    needs_splits: bool = False

    def moments(self, labels: Int[Array, " rows"], centre: Means) -> Moments:
        return summarize(self.blocks, self.row_weight, labels, self.rows.group, centre)

    def fill(self, stream: RandomStream, atoms: Atoms, labels: Int[Array, " rows"]) -> Array | None:
        """The rows with their missing entries drawn, where the moments need whole rows; otherwise None."""
        return None

    def means(self, atoms: Atoms) -> Means:
        raise NotImplementedError

    def given(self, moments: Moments, atoms: Atoms) -> Clusters:
        """The clusters, with what the atoms hold that cannot be integrated out."""
        return Clusters(moments, None)

    def propose(self, stream: RandomStream, moments: Moments) -> Clusters:
        """The clusters, with a fresh proposal of what cannot be integrated out."""
        return Clusters(moments, None)

    def log_terms(self, clusters: Clusters) -> Terms:
        """The log density of the rows and of the occupied atoms' spreads."""
        raise NotImplementedError

    def log_coupling(self, clusters: Clusters) -> Float[Array, " atoms"]:
        """The part of that density which depends on which groups' rows share an atom."""
        raise NotImplementedError

    def log_weight(self, clusters: Clusters) -> Float[Array, " atoms"]:
        """Each cluster's density over that of `propose`, up to a factor for each row."""
        raise NotImplementedError

    def tally(self, moments: Moments, centre: Means) -> Tally:
        """For a scan over the rows with the atoms integrated out."""
        raise NotImplementedError

    def estimate(self, moments: Moments) -> Atoms:
        """Rough atoms that suit the moments."""
        raise NotImplementedError

    def draw_atoms(self, stream: RandomStream, clusters: Clusters) -> Atoms:
        """All atoms given the partition; the empty ones come from the prior."""
        raise NotImplementedError
