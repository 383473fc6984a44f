"""Atoms that are pytrees get the answers of the same numbers packed into one array."""

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

from furbi_numpyro.posterior.interface import Posterior
from tests.posterior.builders import edited, random_draws, with_callable


@pytest.fixture(scope="module")
def packed_and_named():
    draws = random_draws("variance", labels=None)
    draws = edited(draws, obs=np.where(np.arange(len(draws.rows)) == 2, np.nan, draws.rows.obs))
    packed = with_callable(draws, lambda atom, _: dist.Normal(atom[:, 0], atom[:, 1]))
    named = with_callable(draws, lambda atom, _: dist.Normal(atom["level"], atom["noise"]))
    atoms = draws.measure.atoms
    return Posterior(packed), Posterior(edited(named, atoms={"level": atoms[..., 0], "noise": atoms[..., 1]}))


@pytest.mark.parametrize(
    "answer",
    [
        lambda post: post.density([-1.0, 0.5], 1).lower,
        lambda post: post.cdf([-1.0, 0.5], 0).mean,
        lambda post: post.quantile([0.3], 1).mean,
        lambda post: post.predict([0, 1], 5),
        lambda post: post.log_density([0.2, 0.4], [1, 0]),
        lambda post: post.labels,
        lambda post: post.impute(num_imputations=2).draws,
        lambda post: post.log_cpo(),
    ],
)
def test_the_answers_are_the_same(packed_and_named, answer):
    assert_allclose(*map(answer, packed_and_named), rtol=1e-5)


def test_each_part_has_its_name(packed_and_named):
    packed, named = packed_and_named
    assert_allclose(named.atoms["noise"], packed.atoms[..., 1])
    assert named.summary()["mean_atom_noise[1]"]["mean"] == pytest.approx(packed.summary()["mean_atom[1,1]"]["mean"])
