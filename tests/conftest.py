import os

import jax

# The tests, and the processes that they start, must neither fill the user's cache nor depend on what is in it.
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
jax.config.update("jax_enable_compilation_cache", False)


def pytest_addoption(parser):
    parser.addoption(
        "--quick-xla",
        action="store_true",
        help="compile every program with the options that `fit` gives a small model's, which takes a third less time",
    )


def pytest_configure(config):
    # XLA aborts on a flag that it does not know, and later versions drop some.
    if config.getoption("--quick-xla") and jax.__version_info__[:2] == (0, 10):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
        os.environ["XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}".strip()
