"""The Gibbs samplers. `step.py` lists the updates of a step, and `conditional.py` and `marginal.py` those of a sweep.

A *step* updates the model's own sites, and then makes a *sweep* of each FuRBI site. `step_state.py` and `sweep.py`
state the laws that their updates leave invariant, and how to add one. `effort.py` decides how often each move is made.
"""
