"""All that follows a fit. `draws.py` says what a sampler hands back, and `posterior.py` what a user may ask of it.

| Folder | Answers |
|---|---|
| `observations/` | How does a row follow from its atom? |
| `encodings/` | How do the user's columns follow from the model's row? |
| `predictive/` | What is the law of a new row, or of a missing entry? |
| `partitions/` | Which rows go together? |
| `checks/` | Has the run converged, and does the model fit? |
| `io/` | How do the draws get into a file, or to another library? |
"""
