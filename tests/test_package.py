"""What holds of the package as a whole."""

import ast
import subprocess
import sys
from pathlib import Path

import furbi_numpyro as furbi

LAYERS = [
    {"internals"},
    {"numerics", "inputs", "archive"},
    {"weights", "atoms"},
    {"prior", "closed_forms", "calibration"},
    {"sites", "distributions", "handlers", "primitives"},
    {"infer", "posterior"},
    {"models", "plots", "datasets"},
    {"__init__", "__main__"},
]


def test_imports_run_one_way():
    level = {name: index for index, names in enumerate(LAYERS) for name in names}
    root, upward = Path(furbi.__file__).parent, []
    for path in root.rglob("*.py"):
        own = level[path.relative_to(root).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("furbi_numpyro"):
                names = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upward += [(path.name, name) for name in names if level.get(name, len(LAYERS) - 1) > own]
    assert upward == []


def test_importing_needs_no_extra_and_changes_no_setting():
    code = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "arviz", "pandas", "polars", "pooch", "openpyxl", "rdata"]))
import jax, numpyro
before = dict(jax.config.values)
import furbi_numpyro
print([name for name, value in before.items() if jax.config.values[name] != value])
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
