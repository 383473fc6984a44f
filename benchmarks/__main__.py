"""Prints the tables of docs/speed.md: `python -m benchmarks [--device gpu] [SECTION ...]`."""

import argparse
import itertools
import os
import warnings

SECTIONS = ("first", "mixing", "convergence", "weights", "tables", "answers", "scale", "memory", "many", "sharded")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", help=f"some of {', '.join(SECTIONS)}; all by default")
parser.add_argument("--device", default="cpu", help="a JAX platform, such as cpu or cuda")
options = parser.parse_args()
if unknown := set(options.sections) - set(SECTIONS):
    parser.error(f"no section {unknown.pop()!r}")

# The platform must be chosen before JAX starts, and the subprocesses inherit it.
os.environ["JAX_PLATFORMS"] = {"gpu": "cuda"}.get(options.device, options.device)

import jax  # noqa: E402

from benchmarks import convergence, speed, waits  # noqa: E402

warnings.filterwarnings("ignore", "The fit of .* has not converged")
print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
for section in options.sections or SECTIONS:
    rows = convergence.rows() if section == "convergence" else (vars(speed) | vars(waits))[section]()
    header = next(rows)
    print(f"\n### {section}\n")
    for cells in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(cells) + " |", flush=True)
