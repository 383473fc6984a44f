"""`NFuRBI` and its closed forms, the laws of its weights, and the bases and likelihoods of its atoms."""
