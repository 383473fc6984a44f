"""Slips that JAX lets through are refused with their cause, and the right models that resemble them are not."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import furbi_numpyro as furbi
from tests.integration.own_models.common import GROUP, NOISE, UNIT, X, checked, dirichlet, one_group


def pupils(y, x, unit, pick=lambda effect, unit: effect[unit]):
    effect = furbi.sample("effect", dirichlet(furbi.NormalBase(0.0, 2.0)), group=np.zeros(12, int))
    numpyro.sample("y", dist.Normal(pick(effect, unit) + numpyro.sample("slope", dist.Normal()) * x), obs=y)


def wards(y, unit):
    offset = numpyro.sample("wards", dist.Normal().expand([12]).to_event())[unit]
    kernel = furbi.NormalKernel(1.0, offset=offset)
    furbi.sample("y", dirichlet(furbi.NormalBase(0.0, 2.0)), kernel, group=one_group(y), obs=y)


def levels_of_an_atom(y, unit):
    base = furbi.MultivariateNormalBase(0.0, np.eye(12))
    furbi.sample(
        "y", dirichlet(base), lambda atom: dist.Normal(atom[np.arange(len(y)), unit]), group=one_group(y), obs=y
    )


ONE_MISSING = np.where(np.arange(48) == 7, -1, UNIT)


@pytest.mark.parametrize(("unit", "index"), [(UNIT + 1, 12), (ONE_MISSING, -1), (jnp.asarray(UNIT + 1), 12)])
@pytest.mark.parametrize(
    "model",
    [
        lambda y, unit: pupils(y, X, unit),
        lambda y, unit: pupils(y, X, unit, lambda effect, unit: jnp.outer(effect, X[:2])[unit, 1]),
        wards,
        levels_of_an_atom,
    ],
)
def test_a_bad_index_is_named(model, unit, index):
    with pytest.raises(ValueError, match=f"index {index} on an axis of 12"):
        checked(model, NOISE, unit)


@pytest.mark.parametrize(
    ("unit", "pick"),
    [
        (UNIT + 1, lambda effect, unit: effect[unit - 1]),
        (ONE_MISSING, lambda effect, unit: jnp.where(unit >= 0, effect[unit], 0.0)),
        (ONE_MISSING, lambda effect, unit: jnp.append(effect, 0.0)[unit]),
        (UNIT + 1, lambda effect, unit: jnp.take(effect, unit, mode="clip")),
        (UNIT - 5, lambda effect, unit: effect[jnp.mod(unit, 12)]),
        (UNIT, lambda effect, unit: effect[unit] - effect[np.array([0, -1])].mean()),
    ],
)
def test_an_index_that_is_meant_is_accepted(unit, pick):
    assert "effect" in checked(lambda: pupils(NOISE, X, unit, pick)).centre.sites


@pytest.mark.parametrize("args", [(NOISE[:, None], X, UNIT), (NOISE, X[:, None], UNIT), (NOISE, X, UNIT[:, None])])
def test_a_column_that_would_be_broadcast_is_refused(args):
    with pytest.raises(ValueError, match="every observation would count 48 times"):
        checked(pupils, *args)


def test_a_plate_that_gives_each_row_a_measure_is_refused():
    def model():
        with numpyro.plate("persons", 48, dim=-2):
            ability = furbi.sample("ability", dirichlet(furbi.NormalBase(0.0, 1.0, 0.3), 2), group=GROUP[:, None])
            numpyro.sample("answers", dist.Bernoulli(logits=ability), obs=np.ones((48, 5)))

    with pytest.raises(ValueError, match="each of its 48 entries a measure"):
        checked(model)


@pytest.mark.parametrize(
    ("likelihood", "y", "cause"),
    [
        (furbi.NormalKernel(2.0), 3e9 + 100 * NOISE, "`obs`"),
        (lambda atom: dist.Laplace(atom), 3e9 + 100 * NOISE, "`obs`"),
        (lambda atom: dist.Poisson(jnp.exp(atom)), 10**7 + UNIT, "a count of 10,000,011"),
    ],
)
def test_rows_that_float32_cannot_resolve_are_refused(likelihood, y, cause):
    with pytest.raises(ValueError, match=f"float32 cannot resolve.*{cause}.*enable_x64"):
        checked(lambda: furbi.sample("y", dirichlet(furbi.NormalBase(0.0, 1.0)), likelihood, group=one_group(y), obs=y))


def test_a_covariate_that_float32_cannot_resolve_is_refused():
    kernel = furbi.LinearKernel(np.column_stack([np.ones(48), 1.7e9 + 100 * X]), 1.0)
    prior = dirichlet(furbi.MultivariateNormalBase(0.0, np.eye(2)))
    with pytest.raises(ValueError, match="column 1 of `design`"):
        checked(lambda: furbi.sample("y", prior, kernel, group=one_group(X), obs=NOISE))
