"""The time to compile follows the size of a program, so that is held to a tenth above what it is."""

import jax
import numpy as np
import pytest
from jax.interpreters.partial_eval import dce_jaxpr

import furbi_numpyro as furbi
from furbi_numpyro.gibbs.state import Clock
from furbi_numpyro.internals.native_kernels import operations
from furbi_numpyro.run import compile as programs

RNG = np.random.default_rng(0)
TABLE = np.where(RNG.random((200, 5)) < 0.15, np.nan, RNG.normal(size=(200, 5)))
# The same start has 1,370 operations under JAX 0.10, and 1,497 under 0.12.
MOST_TO_START_GROUPS = 1450 if jax.__version_info__[:2] == (0, 10) else 1650


class Measured(Exception):
    pass


def size_of(function, *args):
    jaxpr = jax.make_jaxpr(function)(*args).jaxpr
    return sum(1 for step in dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0].eqns for _ in operations(step))


@pytest.mark.parametrize(
    ("fit", "args", "most"),
    [
        (furbi.fit_groups, (RNG.normal(size=1000), np.arange(1000) % 2), (MOST_TO_START_GROUPS, 10_700)),
        (furbi.fit_incomplete, (TABLE,), (1700, 10_900)),
    ],
)
def test_the_start_and_the_sweep_stay_small(monkeypatch, fit, args, most):
    def measure(chain, layout, num_warmup, key, data, places):
        def init(data):
            return chain.init(jax.random.key(0), data, places, num_warmup)

        raise Measured(size_of(init, data), size_of(chain.step, jax.eval_shape(init, data), data, Clock(0, 0)))

    monkeypatch.setattr(programs, "_compile", measure)
    monkeypatch.setattr(programs, "_compiled", [])
    with pytest.raises(Measured) as sizes:
        fit(*args, progress_bar=False)
    assert np.less_equal(sizes.value.args, most).all(), sizes.value.args
