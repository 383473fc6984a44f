"""The built-in models: from a table to a posterior, as a client of the core. Start from `fits.py`."""
