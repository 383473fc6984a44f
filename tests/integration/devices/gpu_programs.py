"""Compiles what a fit would for a described GPU, and counts what the compiled program asks of it."""

import contextlib
import dataclasses
import importlib.util
import re
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies
from jax.sharding import make_single_device_sharding

from furbi_numpyro.internals import devices, xla
from furbi_numpyro.run import chains
from furbi_numpyro.run import compile as programs

# The published limits of an H100, in the text form of XLA's description of a target.
_LIMITS = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
_CARD = " ".join(f"{name}: {value}" for name, value in _LIMITS.items()) + " cuda_compute_capability { major: 9 }"
TARGET = f'platform_name: "CUDA" gpu_device_info {{ {_CARD} }} dnn_version_info {{ major: 9 minor: 10 }}'
# These instructions only name or order buffers.
NO_KERNEL = re.compile(r"parameter|constant|tuple|get-tuple-element|bitcast|opt-barrier|after-all|.*-done")


def compiler_folder():
    """Returns the folder of CUDA's compiler, or None unless that and JAX's plugin are installed."""
    if not all(map(importlib.util.find_spec, ("jax_cuda12_plugin", "nvidia"))):
        return None
    found = importlib.util.find_spec("nvidia.cuda_nvcc")
    return found and found.submodule_search_locations[0]


def pretend_gpus(monkeypatch, count):
    """Makes the package take the accelerator's path, and returns devices for which XLA can compile but not run."""
    jax.devices()
    gpus = topologies.get_topology_desc(platform="cuda", target_config=TARGET, topology=f"1x1x{count}").devices
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(devices, "_cpu_unless_chosen", lambda: None)
    offline = {"xla_gpu_cuda_data_dir": compiler_folder(), "xla_gpu_autotune_level": 0}
    monkeypatch.setattr(xla, "ACCELERATOR_OPTIONS", xla.ACCELERATOR_OPTIONS | offline)
    return tuple(gpus)


def shapes_on(gpus, tree, num_rows):
    """Describes arrays as `fit` would place them."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)), tree)
    if len(gpus) == 1:
        return jax.tree.map(lambda x: x.update(sharding=make_single_device_sharding(gpus[0])), shapes)
    return jax.tree.map(lambda x, s: x.update(sharding=s), shapes, programs._shardings(shapes, gpus, num_rows))


class _Compiled(Exception):
    pass


def compile_fit(monkeypatch, fit, num_gpus=1):
    """Runs `fit()` as far as its compiling. Returns the kernel's name, and the programs of the start and the sweeps."""
    gpus = pretend_gpus(monkeypatch, num_gpus)

    def compile_for_gpus(chain, layout, num_warmup, *arguments):
        arguments = shapes_on(gpus, arguments, chain.structure.sites[layout.site].num_rows)
        layout = dataclasses.replace(layout, devices=gpus if num_gpus > 1 else None)
        with jax.set_mesh(programs._mesh(gpus)) if num_gpus > 1 else contextlib.nullcontext():
            raise _Compiled(chain.sampler.name, *programs._compile(chain, layout, num_warmup, *arguments))

    monkeypatch.setattr(chains, "programs_for", compile_for_gpus)
    try:
        fit()
    except _Compiled as compiled:
        return compiled.args
    raise AssertionError("The fit compiled nothing.")


def demands(program):
    """Counts launches and waits for the host, with one round of each loop of unknown length and each costlier arm."""
    computations, name = {}, None
    for line in program.as_text().splitlines():
        if heading := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            name = "entry" if heading[1] else heading[2]
            computations[name] = []
        elif name and (instruction := re.match(r"\s+(?:ROOT )?%\S+ = .*? ([a-z-]+)\(", line)):
            computations[name].append((instruction[1], line))

    def of(name):
        total = Counter()
        for opcode, line in computations[name]:
            called = [each for each in re.findall(r"%([\w.-]+)", line.partition(" = ")[2]) if each in computations]
            if opcode == "while":
                length = re.search(r"known_trip_count\W+n\W+(\d+)", line)
                one_round = of(re.search(r"body=%([\w.-]+)", line)[1])
                total += Counter({key: count * (int(length[1]) if length else 1) for key, count in one_round.items()})
                total["waits"] += length is None
            elif opcode in ("conditional", "call"):
                total += max(map(of, called), key=lambda arm: arm["launches"])
                total["waits"] += opcode == "conditional"
            elif not NO_KERNEL.fullmatch(opcode):
                total["launches"] += 1
        return total

    return of("entry")
