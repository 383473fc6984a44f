"""Summaries of the draws of a random measure."""
