import os
import zlib
from pathlib import Path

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
    parser.addoption("--shard", default="1/1", help="run only this part of the tests, as in 2/8")
    parser.addoption("--journal", type=Path, help="note the tests that pass in this file, and skip those that it has")


def pytest_configure(config):
    # XLA aborts on a flag that it does not know, and later versions drop some.
    if config.getoption("--quick-xla") and jax.__version_info__[:2] == (0, 10):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
        os.environ["XLA_FLAGS"] = f"{flags} {os.environ.get('XLA_FLAGS', '')}".strip()
    if config.getoption("--journal") and not hasattr(config, "workerinput"):
        config.pluginmanager.register(Journal(config.getoption("--journal")))


def pytest_collection_modifyitems(config, items):
    number, count = map(int, config.getoption("--shard").split("/"))
    journal = config.getoption("--journal")
    passed = set(journal.read_text().splitlines()) if journal and journal.exists() else set()
    left_out = {x for x in items if x.nodeid in passed or zlib.crc32(x.nodeid.encode()) % count != number - 1}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [x for x in items if x not in left_out]


class Journal:
    """Notes each test as it passes, so that a run which was stopped can go on."""

    def __init__(self, path):
        self.path = path

    def pytest_runtest_logreport(self, report):
        if report.when == "call" and report.passed:
            with self.path.open("a") as file:
                print(report.nodeid, file=file)
