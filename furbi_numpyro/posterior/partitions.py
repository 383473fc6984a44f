"""Summaries of draws of a partition."""

from furbi_numpyro.posterior.partition_pairs import co_clustering

__all__ = ["co_clustering"]
