"""Running a sampler. `fit.py` and `kernels.py` are the two ways into `gibbs/`, and `svi/` approximates."""
