"""The Gibbs samplers. Begin with `conditional.py` or `marginal.py`, each of which lists the updates of its sweep.

`step.py` runs such a sweep for every FuRBI site, after `parameters.py` has updated the model's own sites.
"""
