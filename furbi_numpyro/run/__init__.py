"""Inference. `fit` and the `kernels` are the two ways into `gibbs/`, and `svi/` approximates; all read a `model/`."""
