"""Prints the measured tables of the manual: `python -m benchmarks [--device gpu] [SECTION ...]`."""

import argparse
import importlib
import itertools
import os
import warnings

# Each section is a function of that name, in one of these modules.
MODULES = {
    "waits": ("first", "answers", "sharded"),
    "speed": ("mixing", "weights", "tables", "scale", "memory", "many"),
    "convergence": ("convergence",),
    "peers": ("clusters", "imputation", "whole_wait", "densities"),
    "large_table": ("large",),
    "many_groups": ("many_groups",),
    "coverage": ("small_groups", "few_rows", "holes", "adjusted_contrasts"),
}
SECTIONS = {section: module for module, sections in MODULES.items() for section in sections}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", help=f"some of {', '.join(SECTIONS)}; all by default")
parser.add_argument("--device", default="cpu", help="a JAX platform, such as cpu or cuda")
options = parser.parse_args()
if unknown := set(options.sections) - set(SECTIONS):
    parser.error(f"no section {unknown.pop()!r}")

# The platform must be chosen before JAX starts, and the subprocesses inherit it.
os.environ["JAX_PLATFORMS"] = {"gpu": "cuda"}.get(options.device, options.device)

import jax  # noqa: E402

warnings.filterwarnings("ignore", "The fit of .* has not converged")
print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
for section in options.sections or SECTIONS:
    rows = getattr(importlib.import_module(f"benchmarks.{SECTIONS[section]}"), section)()
    header = next(rows)
    print(f"\n### {section}\n")
    for cells in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(cells) + " |", flush=True)
