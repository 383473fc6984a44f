"""Run in a process of its own, since devices are fixed when JAX starts: `sharded_fit.py OUTPUT [PORT PROCESS]`."""

import json
import math
import re
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size

import furbi_numpyro as furbi
from furbi_numpyro.run import compile as programs


def model(y, group):
    rho, noise = numpyro.sample("rho", dist.Uniform(-1, 1)), numpyro.sample("noise", dist.LogNormal(0, 1))
    prior = furbi.NFuRBI(furbi.Additive(furbi.GammaProcess(0.5), 0.3), furbi.NormalBase(0.0, 4.0, rho))
    furbi.sample("y", prior, furbi.NormalKernel(noise), group=group, obs=y)


def fit(rows, num_samples, devices):
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=rows)
    y = rng.normal(rng.choice([-5.0, 5.0], rows, p=[0.3, 0.7]) * np.where(group, -0.8, 1.0))
    options = {"num_warmup": num_samples // 3, "num_samples": num_samples, "num_chains": 1, "progress_bar": False}
    return furbi.fit(model, y, group, sampler=lambda m: furbi.BlockedGibbs(m, 16), devices=devices, **options)


def estimates(post):
    """Posterior means and their Monte Carlo errors."""
    mean = (np.exp(post.log_weights[:, :, 1]) * post.atoms[..., 1]).sum(-1)
    traces = {"rho": post.samples["rho"], "noise": post.samples["noise"], "mean": mean}
    return {
        name: [float(x.mean()), float(x.std() / np.sqrt(effective_sample_size(x.astype(float))))]
        for name, x in traces.items()
    }


def traffic():
    """The numbers that the latest compiled run's collectives carry, counting each instruction once."""
    text = programs._compiled[0][1].advance.as_text()
    results = re.findall(r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)\S*\(", text)
    shapes = [shape for result in results for shape in re.findall(r"\[([\d,]*)\]", result)]
    return sum(math.prod(int(size) for size in shape.split(",") if size) for shape in shapes)


if __name__ == "__main__":
    output, *cluster = sys.argv[1:]
    if cluster:
        port, process = cluster
        jax.distributed.initialize(f"127.0.0.1:{port}", 2, int(process), coordinator_bind_address=f"127.0.0.1:{port}")
        result = {"estimates": estimates(fit(400, 900, jax.devices()))}
    else:
        jax.config.update("jax_num_cpu_devices", 4)
        result = {"estimates": estimates(fit(400, 900, jax.devices())), "traffic": [traffic()]}
        fit(400_000, 3, jax.devices())
        result["traffic"].append(traffic())
    Path(output).write_text(json.dumps(result | {"devices": jax.device_count()}))
