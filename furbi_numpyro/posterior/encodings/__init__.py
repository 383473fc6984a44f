"""The user's columns as the model's coordinates, and back. `encoding.py` has the interface."""
