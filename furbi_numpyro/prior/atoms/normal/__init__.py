"""The normal likelihood, the bases that are conjugate to it, and their statistics and densities."""
