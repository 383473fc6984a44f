"""Mixtures of linear regressions: their likelihood, a base with a variance, and the conjugate pairs."""
