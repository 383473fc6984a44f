import os

import jax

# The tests, and the processes that they start, must neither fill the user's cache nor depend on what is in it.
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
jax.config.update("jax_enable_compilation_cache", False)
