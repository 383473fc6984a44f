"""Summaries of draws of a partition: co-clustering, a point estimate and its credible ball."""

from furbi_numpyro.posterior.partition_ball import CredibleBall, credible_ball
from furbi_numpyro.posterior.partition_loss import Loss, expected_loss
from furbi_numpyro.posterior.partition_pairs import co_clustering
from furbi_numpyro.posterior.partition_search import best_partition

__all__ = ["CredibleBall", "Loss", "best_partition", "co_clustering", "credible_ball", "expected_loss"]
