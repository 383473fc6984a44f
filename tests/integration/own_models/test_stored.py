"""Files of a model with constrained atoms, angles and many groups. Users keep theirs, so never rewrite these."""

import shutil
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import furbi_numpyro as furbi
from furbi_numpyro.run.checkpoints import Checkpoint
from furbi_numpyro.storage.archive import read_archive

STORED = Path(__file__).parents[2] / "data"
GROUP = np.arange(10) % 5
Y = np.array([3.0, -3.0, 2.9, -2.8, 3.1, 3.0, -3.1, 2.7, -3.0, 2.8])
OPTIONS = {"num_warmup": 10, "num_samples": 30, "num_chains": 1, "progress_bar": False}


def headings(y):
    base = {"centre": dist.VonMises(0.0, 0.1).expand([5]), "focus": dist.Gamma(8.0, 1.0).expand([5])}
    prior = furbi.NFuRBI(furbi.Additive(furbi.GammaProcess(0.5), 0.5), base, 5)
    furbi.sample("y", prior, lambda atom: dist.VonMises(atom["centre"], atom["focus"]), group=GROUP, obs=y)


@pytest.mark.parametrize("version", [3, 4])
def test_a_checkpoint_resumes_from_the_atoms_that_it_had(tmp_path, monkeypatch, version):
    path = shutil.copy(STORED / f"checkpoint_v{version}_headings.npz", tmp_path)
    stored = read_archive(path, "checkpoint", version)[2]["draws/atoms"]
    resumed = []
    resume = Checkpoint.resume
    monkeypatch.setattr(
        Checkpoint, "resume", lambda *args: resumed.append((chains := resume(*args)).progress) or chains
    )
    focus = furbi.fit(headings, Y, checkpoint=path, **OPTIONS).atoms["focus"]
    num_draws, num_slots = stored.shape[1:3]
    assert 0 < num_draws < 30 == focus.shape[1]
    assert_array_equal(focus[:, :num_draws, :num_slots], stored[..., 1])
    held = resumed[0][1][0].sites["y"].atoms
    assert_allclose(np.exp(held[..., 1]), stored[0, -1, : len(held), :, 1], rtol=1e-5)


def test_a_saved_fit_keeps_its_angles_and_its_groups_own_atoms():
    assert read_archive(STORED / "posterior_v5.npz", "posterior", 5)[0] == 5
    post = furbi.load(STORED / "posterior_v5.npz")
    assert post._draws.num_common_atoms == post.log_weights.shape[-1] * 4 // 5
    table = post.cluster_table(np.zeros(10, int))
    assert table.overall_mean[0] == pytest.approx(np.angle(np.exp(1j * Y).sum()))
    with pytest.raises(ValueError, match="fitted"):
        post.with_model(headings, -Y)
    assert np.isfinite(post.with_model(headings, Y).log_cpo()).all()
