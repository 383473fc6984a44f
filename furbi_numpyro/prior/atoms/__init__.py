"""Bases, likelihoods, and what the rows of a cluster say about its atom."""
