"""Samplers and variational inference."""
