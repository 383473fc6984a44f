"""What each release pickled of the objects that users hold, beside its own answers. Never rewrite those files."""

import pickle
from pathlib import Path

import jax
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import furbi_numpyro as furbi
from tests import pickled_models
from tests.pickled_models import ASK, GROUP, PARTS, Y

STORED = {
    f"{version}, {name}": each
    for version in ("0_1", "0_2", "0_3")
    for name, each in pickle.loads(
        (Path(__file__).parents[1] / "data" / f"objects_{version}.pickle").read_bytes()
    ).items()
}


@pytest.mark.parametrize("name", STORED)
def test_an_old_pickle_gives_its_answers_and_so_does_todays_pickle_of_it(name):
    pickled, question, answers = STORED[name]
    opened = pickle.loads(pickled)
    if question is None:
        fresh = eval(PARTS[int(name.split()[-1])], vars(pickled_models))
        assert type(opened) is type(fresh) and all(hasattr(opened, name) for name in vars(fresh))
        assert_equal(*(jax.device_get(jax.tree.leaves(each)) for each in (opened, fresh)))
        return
    for each in opened, pickle.loads(pickle.dumps(opened)):
        for now, then in zip(jax.tree.leaves(ASK[question](each)), jax.tree.leaves(answers), strict=True):
            assert_allclose(now, then, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("version", ["0_2", "0_3"])
def test_a_pickled_run_goes_on(version):
    mcmc = pickle.loads(STORED[f"{version}, mcmc"][0])
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.sampler.init(jax.random.key(0), 10, None, (Y, GROUP))
    mcmc.run(jax.random.key(1), Y, GROUP)
    assert_array_equal(mcmc.last_state.i, 26)
    assert furbi.Posterior.from_mcmc(mcmc, Y, GROUP).num_clusters.min() >= 1
