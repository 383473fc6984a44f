"""Laws of the jumps."""
