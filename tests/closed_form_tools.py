"""What the tests of the prior's closed forms and distributions share."""

import jax
import jax.numpy as jnp
import numpy as np

import furbi_numpyro as furbi


class OwnGeneralizedGamma(furbi.LevyIntensity):
    """What a user would write: the intensity and nothing else."""

    def __init__(self, theta, sigma, tilt):
        self.theta, self.sigma, self.tilt = theta, sigma, tilt

    def log_intensity(self, log_jump):
        constant = jnp.log(self.theta) - jax.scipy.special.gammaln(1 - self.sigma)
        return constant - self.sigma * log_jump - self.tilt * jnp.exp(log_jump)


def run(function, *args):
    """As one program, with NumPy results. Compiling takes far longer than running, so it is not optimised."""
    return jax.device_get(jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})(*args))


def assert_mean(draws, expected):
    """Four and a half standard errors: a false alarm once in 150,000."""
    draws = np.asarray(draws, float)
    assert np.all(np.abs(draws.mean(0) - expected) <= 4.5 * draws.std(0) / np.sqrt(len(draws)) + 1e-7)
