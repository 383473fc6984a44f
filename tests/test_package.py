"""What holds of the package as a whole."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import furbi_numpyro as furbi

# A module imports only from its own entry and the earlier ones. The longest name that fits decides its entry.
LAYERS = [
    "internals",
    "numerics inputs",
    "prior",
    "sites",
    "storage",
    "posterior",
    "gibbs",
    "run",
    "tables",
    "storage.migrations.pickles loading distributions plots datasets",
    "estimators __init__ __main__",
]
ROOT = Path(furbi.__file__).parent
PATHS = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.rglob("*.py")}


def imports_of(module):
    """The package's modules that one imports anywhere, in a function or behind TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(PATHS[module].read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{module} has a relative import"
            for alias in node.names:
                package, *parts = ".".join(filter(None, [getattr(node, "module", None), alias.name])).split(".")
                options = [[*parts, "__init__"], parts, parts[:-1], [*parts[:-1], "__init__"]]
                if package == "furbi_numpyro":
                    yield next(name for name in map(".".join, options) if name in PATHS)


def level_of(module):
    fitting = [(name, level) for level, names in enumerate(LAYERS) for name in names.split() if module.startswith(name)]
    return max(fitting)[1]


def test_imports_run_one_way():
    graph = {module: set(imports_of(module)) for module in PATHS}
    upward = [(a, b) for a in graph for b in graph[a] if level_of(b) > level_of(a)]
    assert upward == []
    # This raises on a cycle.
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(PATHS)


def test_only_the_internals_lean_on_the_insides_of_jax_and_numpyro():
    insides = re.compile(r"jax\.(_src|core|extend|interpreters)|_PYRO_STACK|xla_cpu|philox|\._mask\b")
    outside = [name for name in PATHS if not name.startswith("internals.")]
    assert [name for name in outside if insides.search(PATHS[name].read_text("utf-8"))] == []


def test_importing_needs_no_extra_and_changes_no_setting():
    code = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "arviz", "pandas", "polars", "pooch", "openpyxl", "rdata"]))
sys.modules["sklearn"] = None
import jax, numpyro
before = dict(jax.config.values)
import furbi_numpyro
print([name for name, value in before.items() if jax.config.values[name] != value])
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
