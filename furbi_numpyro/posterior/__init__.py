"""All that follows a fit. `draws.py` says what a sampler hands back, and `interface.py` what a user may ask of it.

| Folder | Answers |
|---|---|
| `observations/` | How does a row follow from its atom? |
| `again/` | What does the model give for other rows, or without one of its own? |
| `predictive/` | What is the law of a new row, or of a missing entry? |
| `partitions/` | Which rows go together? |
| `scores/` | How well does the fit predict a row that is left out? |
| `diagnostics/` | Has the run converged? |
"""
