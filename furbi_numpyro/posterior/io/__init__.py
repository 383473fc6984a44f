"""The draws in a file, in a pickle, and in the forms that NumPyro and ArviZ take."""
