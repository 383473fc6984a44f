"""The ready models' cache of compiled programs: where it is used, and that nothing depends on it."""

import warnings

import jax
import numpy as np
import pytest

from furbi_numpyro.internals import disk_cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache.platformdirs, "user_cache_path", lambda name: tmp_path / name)
    jax.config.update("jax_enable_compilation_cache", True)
    yield tmp_path / "furbi_numpyro" / "programs"
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_compilation_cache_dir", None)
    disk_cache.reset_cache()


def hits_of_a_call(constant=3.0):
    """Compiles a new function, as a later process would, and counts the programs that came from a cache."""
    events = []

    def listen(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    with disk_cache.keeping_programs():
        result = disk_cache.cached_on_disk(jax.jit(lambda x: x * constant + 1))(np.float32(2))
    jax.monitoring.unregister_event_listener(listen)
    assert result == 2 * constant + 1
    return events.count("/jax/compilation_cache/cache_hits")


def test_a_program_is_kept_and_every_setting_is_put_back(folder):
    before = dict(jax.config.values)
    assert [hits_of_a_call(), hits_of_a_call(), hits_of_a_call(4.0)] == [0, 1, 0]
    files = set(folder.iterdir())
    disk_cache.cached_on_disk(jax.jit(lambda x: x - 7))(np.float32(2))
    assert jax.config.values == before and set(folder.iterdir()) == files


@pytest.mark.parametrize("setting", ["jax_enable_compilation_cache", "jax_compilation_cache_dir"])
def test_the_users_own_choice_is_left_to_jax(folder, tmp_path, setting):
    jax.config.update(setting, str(tmp_path / "theirs") if setting.endswith("dir") else False)
    hits_of_a_call()
    assert not folder.exists()


def test_the_size_is_bounded(folder, monkeypatch):
    hits_of_a_call()
    size = max(file.stat().st_size for file in folder.iterdir())
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 3 * size)
    for constant in range(4, 12):
        hits_of_a_call(float(constant))
    assert 1 < len(list(folder.glob("*-cache"))) <= 3


def test_a_damaged_cache_is_started_afresh(folder):
    hits_of_a_call()
    for file in folder.glob("*-cache"):
        file.write_bytes(file.read_bytes()[:100])
    with warnings.catch_warnings(record=True, action="always") as given:
        assert [hits_of_a_call(), hits_of_a_call(), hits_of_a_call()] == [0, 0, 1]
    assert not given


def test_a_folder_that_cannot_be_made_or_written_is_done_without(folder, monkeypatch):
    folder.parent.write_text("A file is in the way.")
    assert [hits_of_a_call(), hits_of_a_call()] == [0, 0]
    folder.parent.unlink()
    monkeypatch.setattr(disk_cache.os, "access", lambda *_: False)
    assert [hits_of_a_call(), hits_of_a_call()] == [0, 0] and not any(folder.iterdir())
