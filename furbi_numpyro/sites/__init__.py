"""`furbi.sample` and its handlers and distributions, and in `model/` the reading of a model that calls it."""
