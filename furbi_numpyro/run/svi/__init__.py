"""Stochastic variational inference, with the labels summed out."""
