"""Reading the user's model: running it, checking it, and telling it apart from others."""
