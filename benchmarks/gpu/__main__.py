"""Checks some exact posteriors on JAX's default device, and times sweeps there and on the CPU, within eight minutes.

With no accelerator it runs at small sizes. Each measurement has a process of its own, so that several can compile at
once; they are then timed one by one.
"""

import argparse
import contextlib
import os
import sys
import time

import jax

from benchmarks.gpu import exact, sweeps, workers
from benchmarks.gpu.sweeps import Case
from furbi_numpyro.run.placement import num_cores

# In the order of their interest, since a slow machine may not reach the last.
LARGE = [
    Case("Two densities", 1_000_000),
    Case("Eight columns with holes", 1_000_000),
    Case("Random effects", 1_000_000),
    Case("Two densities", 100, num_fits=1000),
    Case("Two densities", 10_000_000),
    Case("Two densities", 100_000),
    Case("Two densities", 10_000),
]
SMALL = [Case("Two densities", 1000), Case("Two densities", 50, num_fits=4)]
# What has not been measured after so many seconds is given up.
MOST_SECONDS = 460


def print_row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def time_of(result):
    return result.reason if isinstance(result, workers.Failure) else f"{1e3 * result.sweep:,.2f} ms"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run only the rows whose names have this text")
    only = parser.parse_args().only
    # The processes share the accelerator's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    deadline = time.monotonic() + MOST_SECONDS
    is_accelerated = jax.default_backend() != "cpu"
    names = [name for name in exact.CASES if only in name]
    cases = [case for case in (LARGE if is_accelerated else SMALL) if only in str(case)]
    bandwidth = sweeps.bandwidth(2**30 if is_accelerated else 2**26)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, which moves {bandwidth / 1e9:,.0f} GB/s,", end=" ")
    print(f"beside {num_cores()} CPU cores\n")
    print_row("Case", "Device", "CPU", "Ratio", "Reading the data once", "Compiling: device, CPU")
    print_row(*["---"] * 6)

    tasks = [workers.Comparison(name, *((512, 1000) if is_accelerated else (64, 200))) for name in names]
    tasks += [workers.Sweeps(case, on_cpu) for case in cases for on_cpu in (False, True)[: 1 + is_accelerated]]
    are_exact = True
    with contextlib.closing(workers.results(tasks, deadline)) as results:
        for name in names:
            if isinstance(result := next(results), workers.Failure):
                print_row(name, result.reason, *[""] * 4)
                are_exact = False
                continue
            error, errors = result
            are_exact &= errors < exact.MOST_ERRORS
            verdict = "right" if errors < exact.MOST_ERRORS else "WRONG"
            print_row(name, f"{verdict}: within {error:.4f}, or {errors:.1f} standard errors", *[""] * 4)
        for case in cases:
            device = next(results)
            cpu = next(results) if is_accelerated else device
            if isinstance(device, workers.Failure) or isinstance(cpu, workers.Failure):
                print_row(str(case), time_of(device), time_of(cpu), *[""] * 3)
                continue
            print_row(
                str(case),
                time_of(device),
                time_of(cpu),
                f"{cpu.sweep / device.sweep:,.1f}",
                f"{1e6 * device.data_bytes / bandwidth:,.2f} µs",
                f"{device.compiling:.0f} s, {cpu.compiling:.0f} s",
            )
    return are_exact


if __name__ == "__main__":
    sys.exit(not main())
