"""No GPU is needed to see that a sweep lowers for one, and what the lowered program would ask of it."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import furbi_numpyro as furbi
from furbi_numpyro.numerics.passes import CPU_CHUNK

ROWS, ATOMS = 20_000, 16


def returns(y, group):
    theta, z = numpyro.sample("theta", dist.Gamma(3, 3)), numpyro.sample("z", dist.Uniform(0, 1))
    base = furbi.NormalInverseGammaBase(0.0, 1.0, 2.0, 4.0, numpyro.sample("rho", dist.Uniform(-1, 1)))
    prior = furbi.NFuRBI(furbi.Additive(furbi.GammaProcess(theta), z), base)
    furbi.sample("y", prior, furbi.NormalKernel(), group=group, obs=y[:, 0])


def wide_table(y, group):
    base = furbi.NormalInverseWishartBase(0.0, 1.0, 9.0, np.eye(6), 0.5)
    furbi.sample("y", furbi.NFuRBI(furbi.Compound(1.0, 2.0), base), furbi.NormalKernel(), group=group, obs=y)


def collapsed(y, group):
    base = furbi.SharedBase(furbi.MultivariateNormalBase(0.0, np.eye(6)))
    prior = furbi.NFuRBI(furbi.Additive(furbi.StableProcess(0.3), 0.5), base)
    furbi.sample("y", prior, furbi.NormalKernel(1.0), group=group, obs=y)


def shared_covariances(y, group):
    base = furbi.NormalInverseWishartBase(0.0, 1.0, 9.0, numpyro.sample("spread", dist.LogNormal()) * np.eye(6))
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.SharedBase(base))
    furbi.sample("y", prior, furbi.NormalKernel(), group=group, obs=y)


def rounded(y, group):
    base = furbi.SharedBase(furbi.NormalInverseWishartBase(0.0, 1.0, 9.0, np.eye(6)))
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), base)
    furbi.sample("y", prior, furbi.NormalKernel(), group=group, obs=furbi.Intervals(y - 0.5, y + 0.5))


def regression(y, group):
    y, beta = jnp.nan_to_num(y), numpyro.sample("beta", dist.Normal().expand([2]).to_event(1))
    prior = furbi.NFuRBI(furbi.EqualJumps(furbi.GammaProcess(1.0)), furbi.NormalBase(0.0, 1.0, 0.5))
    numpyro.sample(
        "rows", dist.Normal(furbi.sample("y", prior, group=group) + beta[0] + beta[1] * y[:, 1]), obs=y[:, 0]
    )


@pytest.mark.parametrize(
    ("kernel", "model"),
    [
        *((furbi.BlockedGibbs, model) for model in (returns, regression, rounded)),
        *((furbi.MarginalGibbs, model) for model in (collapsed, shared_covariances)),
        (furbi.FergusonKlassGibbs, wide_table),
    ],
)
def test_every_move_lowers_for_cuda_in_float32_with_no_callback_no_tf32_and_bounded_arrays(kernel, model):
    rng = np.random.default_rng(0)
    y = np.where(rng.random((ROWS, 6)) < 0.05, np.nan, rng.normal(size=(ROWS, 6)))
    args = jnp.asarray(y), jnp.arange(ROWS) % 2
    sampler = kernel(model, truncation=ATOMS)
    leaves, structure = jax.tree.flatten(jax.eval_shape(lambda: sampler.init(jax.random.PRNGKey(0), 10, None, args)))

    def sweep(leaves, args):
        return jax.tree.leaves(sampler.sample(jax.tree.unflatten(structure, leaves), args, {}))

    text = jax.export.export(jax.jit(sweep), platforms=["cuda"])(leaves, args).mlir_module()
    assert "f64" not in re.findall(r"[x<](f\d\d)>", text)
    assert all(name.startswith("cu") for name in re.findall(r"custom_call @(\w+)", text))
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    assert f"tensor<{ATOMS}x{CPU_CHUNK // ATOMS}x" not in text and "xla_cpu" not in text
    # The largest is a matrix of the missing entries for each row and atom.
    sizes = [math.prod(map(int, shape.split("x"))) for shape in set(re.findall(r"tensor<(\d+(?:x\d+)*)x[a-z]", text))]
    assert max(sizes) <= ROWS * ATOMS * 6 * 6
