"""Models of three rows with covariates, coupled effects or a plate, each made from the exact draws of a plainer one."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr, logit, ndtri

import furbi_numpyro as furbi
from tests.correctness.invariance import LANES, Joint
from tests.oracle import joint_draws

# These rows have length one, so a projection on one keeps the deviation of the noise.
DESIGN = np.array([[1.0, 0.0], [0.6, -0.8], [0.8, 0.6]])
COVARIATE = np.array([1.2, -0.7, 0.9])
# An observation also gets this share of the effect before its own.
SPILL = 0.7
# A share of this first shape is below 1e-7 once in 125 draws.
SMALL_SHAPE = 0.3


class Projected(Joint):
    """Each row of two columns is projected on its row of `DESIGN`, which makes an atom's means its coefficients."""

    def atoms_of(self, draw):
        if draw.covariances is None:
            return draw.means
        return jnp.concatenate([draw.means, draw.covariances[..., 0, :1]], -1)

    def draws(self, rng, scattered):
        for batch in super().draws(rng, scattered):
            yield batch._replace(y=(batch.y * DESIGN).sum(-1))


class Isotropic(joint_draws.Normal):
    """Two columns that have one inverse gamma variance."""

    def factors(self, rng, shape):
        return joint_draws.Normal(self.factor[:1, :1], *self[1:]).factors(rng, shape) * np.eye(2)


class WithOffset(Joint):
    """The site "slope" times `COVARIATE` is added to every column."""

    def draws(self, rng, scattered):
        for batch in super().draws(rng, scattered):
            offset = batch.parameters["slope"][:, None] * COVARIATE
            yield batch._replace(y=batch.y + offset.reshape(offset.shape + (1,) * (batch.y.ndim - 2)))


class Exponentiated(Joint):
    """The package's atoms are the exponentials of the means."""

    def atoms_of(self, draw):
        return jnp.exp(draw.means)

    def held(self, atoms):
        return jnp.log(atoms)

    def compared(self, atoms):
        return jnp.log(atoms)


class Waits(Exponentiated):
    """The package's atoms are exponential variables, of which the means are the normal scores."""

    def atoms_of(self, draw):
        return -log_ndtr(-draw.means)

    def compared(self, atoms):
        return score_of_wait(atoms)


class Shares(Joint):
    """The package's atoms are Beta(`SMALL_SHAPE`, 1) variables, alone or first in a Dirichlet vector."""

    def atoms_of(self, draw):
        return jnp.exp(log_ndtr(draw.means) / SMALL_SHAPE)

    def held(self, atoms):
        return logit(atoms)

    def compared(self, atoms):
        return score_of_share(atoms[..., :1] if atoms.ndim > 2 else atoms)


def score_of_wait(wait):
    return jnp.where(wait < 1, ndtri(-jnp.expm1(-wait)), -ndtri(jnp.exp(-wait)))


def score_of_share(share):
    return -score_of_wait(-SMALL_SHAPE * jnp.log(share))


class Spilled(Joint):
    """Each observation depends on two rows' random effects."""

    def model(self, y):
        base, likelihood = self.atoms.sample()
        prior = furbi.NFuRBI(self.weights.sample(), base, self.num_groups)
        effect = furbi.sample("y", prior, group=np.array(self.group[:-1]))
        numpyro.sample("rows", likelihood(effect + SPILL * jnp.roll(effect, 1)), obs=y)

    def draws(self, rng, scattered):
        for batch in super().draws(rng, scattered):
            effect = batch.means[np.arange(LANES)[:, None], batch.labels[:, :-1], np.array(self.group[:-1]), 0]
            yield batch._replace(y=batch.y + SPILL * np.roll(effect, 1, 1))


class Plated(Joint):
    """Two entries that share their hyperparameters. The second one's statistics are compared."""

    def model(self, y):
        base, likelihood = self.atoms.sample()
        prior = furbi.NFuRBI(self.weights.sample(), base, self.num_groups)
        group = np.array(self.group[:-1])
        with numpyro.plate("entries", 2, dim=-2):
            if self.as_effect:
                numpyro.sample("rows", likelihood(furbi.sample("y", prior, group=group)), obs=y)
            else:
                furbi.sample("y", prior, likelihood, group=group, obs=y)

    def each(self, function, *by_entry):
        return jax.vmap(function)(*by_entry)

    def entry(self, by_entry):
        return jax.tree.map(lambda x: x[1], by_entry)

    def hyperparameters(self, rng, law):
        return super().hyperparameters(rng, law)[::2].repeat(2)

    def draws(self, rng, scattered):
        batches = super().draws(rng, scattered)
        for two in zip(batches, batches, strict=True):
            pairs = jax.tree.map(lambda *x: np.concatenate(x).reshape(LANES, 2, *x[0].shape[1:]), *two)
            yield pairs._replace(parameters={name: value[:, 0] for name, value in pairs.parameters.items()})


def with_plate_axis(noise):
    """A likelihood that computes with all the entries' atoms at once."""
    return lambda atom: dist.Normal(atom, noise * np.ones((2, 1)))
