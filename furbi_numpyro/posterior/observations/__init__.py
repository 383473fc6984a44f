"""The law of a row given its atom, in each draw. `model.py` has the interface, and each other file a kind of law."""
