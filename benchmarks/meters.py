"""How the benchmarks measure time and memory."""

import json
import os
import subprocess
import sys
import time

import jax


def timed(run):
    began = time.perf_counter()
    result = jax.block_until_ready(run())
    return time.perf_counter() - began, result


def peak_memory():
    """Returns the peak resident size in GB, on Linux. Unlike `getrusage`, it leaves out the parent's peak."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) * 1024 / 1e9 for line in status if line.startswith("VmHWM"))


def in_a_new_process(module, call, **env):
    """Returns what a call in a module of the benchmarks does: a number, or a list of them."""
    code = f"import numpy; from benchmarks.{module} import *; print(numpy.array({call}).tolist())"
    env = {name: value for name, value in os.environ.items() if "CACHE" not in name} | env
    return json.loads(subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, check=True).stdout)
