"""Summaries of draws of a partition: co-clustering, a point estimate and its credible ball."""

from furbi_numpyro.posterior.partitions.ball import CredibleBall, credible_ball
from furbi_numpyro.posterior.partitions.few import best_with_at_most
from furbi_numpyro.posterior.partitions.loss import Loss
from furbi_numpyro.posterior.partitions.pairs import co_clustering
from furbi_numpyro.posterior.partitions.search import best_partition

__all__ = ["CredibleBall", "Loss", "best_partition", "best_with_at_most", "co_clustering", "credible_ball"]
