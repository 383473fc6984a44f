"""How well a fit predicts each of its own rows when that row is left out."""
