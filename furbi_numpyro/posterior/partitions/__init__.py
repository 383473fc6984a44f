"""Summaries of draws of a partition: co-clustering, a point estimate and its credible ball."""

from furbi_numpyro.posterior.partitions.loss import Loss, co_clustering
from furbi_numpyro.posterior.partitions.search import CredibleBall, best_partition, best_with_at_most, credible_ball

__all__ = ["CredibleBall", "Loss", "best_partition", "best_with_at_most", "co_clustering", "credible_ball"]
