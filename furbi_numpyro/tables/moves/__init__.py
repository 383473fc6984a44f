"""The priors that the built-in models add to a mixture, each with the move that updates it."""
