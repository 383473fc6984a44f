"""Dependent Bayesian nonparametric mixtures (n-FuRBI priors) for NumPyro."""
