"""The Gibbs samplers. `conditional.py` and `marginal.py` each list the updates of a sweep.

`sweep.py` states the law that they leave invariant, and how to add one; `relink.py` is the hyper-tie move.
`step.py` runs such a sweep for every FuRBI site, after `parameters.py` has updated the model's own sites.
"""
