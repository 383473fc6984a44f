"""Versioned files. All that knows of an older layout is in `migrations/`."""
