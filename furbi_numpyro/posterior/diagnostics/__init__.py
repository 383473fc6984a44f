"""Whether a run has converged, and how well its model fits."""
