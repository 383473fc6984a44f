"""The built-in models' cache of compiled programs: where it is used, and that nothing depends on it."""

import os
import pickle
import subprocess
import sys
import zlib
from collections import deque
from functools import partial

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from numpyro.infer import NUTS

import furbi_numpyro as furbi
from furbi_numpyro.gibbs.step import Chain
from furbi_numpyro.internals import disk_cache
from furbi_numpyro.run import compile as programs

posix_only = pytest.mark.skipif(os.name != "posix", reason="It needs the permissions or the cache folder of POSIX.")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache.platformdirs, "user_cache_path", lambda name: tmp_path / name)
    jax.config.update("jax_enable_compilation_cache", True)
    yield tmp_path / "furbi_numpyro" / "programs"
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_compilation_cache_dir", None)
    reset_cache()


def is_loaded(factor=3.0):
    """Asks for a program as a later process would, and tells whether it was spared the compiling."""
    compiled = []

    def compile_them():
        compiled.append(jax.jit(lambda x: {"product": x * factor}).lower(np.float32(2)).compile())
        return compiled

    (program,) = disk_cache.load_or_compile(f"times {factor}", jax.devices()[0], compile_them)
    assert program(np.float32(2)) == {"product": 2 * factor}
    return not compiled


def in_a_new_process(code, cache):
    env = os.environ | {"HOME": str(cache), "XDG_CACHE_HOME": str(cache), "JAX_ENABLE_COMPILATION_CACHE": "true"}
    return subprocess.run([sys.executable, "-c", code], env=env, stdout=subprocess.PIPE, text=True, check=True).stdout


def test_a_program_is_kept_and_no_setting_changes(folder):
    before = dict(jax.config.values)
    assert [is_loaded(), is_loaded(), is_loaded(4.0)] == [False, True, False]
    assert jax.config.values == before and len(list(folder.iterdir())) == 2


def test_the_program_of_an_answer_is_kept_for_its_own_shapes_and_functions(folder, monkeypatch):
    traced = []

    @partial(jax.jit, static_argnums=0)
    def apply(function, arrays):
        traced.append(function)
        return function(arrays["x"])

    for function, size in [(np.sum, 2), (np.sum, 2), (np.max, 2), (np.sum, 3)]:
        monkeypatch.setattr(disk_cache, "_loaded", {})
        values = np.arange(1.0, size + 1)
        assert disk_cache.call_compiled(apply, {}, (function,), {"x": values}) == function(values)
    assert traced == [np.sum, np.max, np.sum]


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(disk_cache, "_SOURCE", [*disk_cache._SOURCE[1:], "edited"]),
        lambda patch: patch.setattr(disk_cache.numpyro, "__version__", "99.0"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false"),
    ],
    ids=["source", "library", "flags"],
)
def test_a_program_is_not_taken_from_another_installation(folder, monkeypatch, change):
    is_loaded()
    change(monkeypatch)
    assert [is_loaded(), is_loaded()] == [False, True]


@pytest.mark.parametrize("setting", ["jax_enable_compilation_cache", "jax_compilation_cache_dir"])
def test_the_users_own_choice_is_left_to_jax(folder, tmp_path, setting):
    jax.config.update(setting, str(tmp_path / "theirs") if setting.endswith("dir") else False)
    assert not is_loaded() and not folder.exists()


def test_the_programs_that_were_used_longest_ago_make_room(folder, monkeypatch):
    is_loaded(3.0), is_loaded(4.0)
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 1.25 * sum(file.stat().st_size for file in folder.iterdir()))
    for file in folder.iterdir():
        os.utime(file, (0, 0))
    assert [is_loaded(factor) for factor in (3.0, 5.0, 3.0, 5.0, 4.0)] == [True, False, True, True, False]


@posix_only
def test_the_users_files_are_neither_removed_nor_counted(folder, tmp_path, monkeypatch):
    (mine := tmp_path / "mine").mkdir(0o700)
    folder.parent.mkdir()
    folder.symlink_to(mine)
    is_loaded(3.0)
    (program,) = mine.iterdir()
    content = program.read_bytes()
    (mine / "survey.csv").write_bytes(bytes(10 * len(content)))
    (mine / "backup").write_bytes(content)
    (mine / ("a" * 64)).write_bytes(bytes(10 * len(content)))
    (mine / ("b" * 64)).write_bytes(zlib.compress(pickle.dumps([(b"rows", 1, 2)])))
    (mine / ("c" * 64 + "." + "c" * 32)).write_text("notes")
    (mine / ("d" * 64)).mkdir()
    (mine / ("d" * 64) / program.name).write_bytes(content)
    (mine / ("e" * 64)).symlink_to(mine / "backup")
    (mine / ("f" * 64)).symlink_to(mine / "nowhere")
    os.mkfifo(mine / ("0" * 64))
    theirs = set(mine.rglob("*")) - {program}

    monkeypatch.setattr(disk_cache, "MOST_BYTES", 2.5 * len(content))
    assert [is_loaded(factor) for factor in (4.0, 4.0, 3.0)] == [False, True, True]
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 0)
    is_loaded(5.0)
    assert set(mine.rglob("*")) == theirs


def test_abandoned_drafts_are_removed(folder):
    is_loaded(3.0)
    (program,) = folder.iterdir()
    abandoned, recent = (program.with_suffix("." + digit * 32) for digit in "01")
    for draft in abandoned, recent:
        draft.write_bytes(program.read_bytes()[:100])
    os.utime(abandoned, (0, 0))
    is_loaded(4.0)
    assert (abandoned.exists(), recent.exists()) == (False, True)


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:100], lambda x: x[:200] + bytes(8) + x[208:]])
def test_a_damaged_file_is_written_afresh(folder, damage):
    is_loaded()
    (file,) = folder.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [is_loaded(), is_loaded()] == [False, True]


def test_a_folder_that_cannot_be_made_or_written_is_done_without(folder, monkeypatch):
    def refuse(*_):
        raise OSError("No space left on device")

    folder.parent.write_text("A file is in the way.")
    assert [is_loaded(), is_loaded()] == [False, False]
    folder.parent.unlink()
    monkeypatch.setattr(disk_cache.Path, "replace", refuse)
    assert [is_loaded(), is_loaded()] == [False, False] and not any(folder.iterdir())


@posix_only
def test_nothing_is_loaded_from_a_folder_that_others_can_write(folder):
    is_loaded()
    folder.chmod(0o777)
    assert not is_loaded()


class WithOwnMove(furbi.BlockedGibbs):
    updates = (*furbi.BlockedGibbs.updates, partial(lambda stream, model, state: state))


@pytest.mark.parametrize("sampler", [partial(furbi.BlockedGibbs, inner_kernel=NUTS), WithOwnMove])
def test_a_sampler_that_may_run_the_users_code_is_not_kept(folder, monkeypatch, sampler):
    def stop(*_):
        raise InterruptedError

    monkeypatch.setattr(programs, "_compile", stop)
    with pytest.raises(InterruptedError):
        furbi.fit_groups(*furbi.datasets.two_means(-10.0), sampler=sampler)
    assert not folder.exists()


@posix_only
def test_a_loaded_program_can_call_lapack(tmp_path):
    code = """
import jax, numpy as np
from furbi_numpyro.internals.disk_cache import load_or_compile
matrix = 4 * np.eye(40, dtype="float32")
def compile_them():
    print("compiling")
    return [jax.jit(jax.numpy.linalg.inv).lower(matrix).compile()]
print(np.trace(load_or_compile("inverse", jax.devices()[0], compile_them)[0](matrix)))
"""
    assert [in_a_new_process(code, tmp_path).split() for _ in range(2)] == [["compiling", "10.0"], ["10.0"]]


def test_a_fit_from_the_disk_traces_no_sweep_and_gives_the_same_draws(folder, monkeypatch):
    def fit():
        monkeypatch.setattr(programs, "_compiled", deque())
        return furbi.fit_groups(np.sin(np.arange(12)), np.zeros(12), num_warmup=20, num_samples=20, progress_bar=False)

    compiled = fit()
    monkeypatch.delattr(Chain, "init")
    monkeypatch.delattr(Chain, "step")
    np.testing.assert_array_equal(fit().atoms, compiled.atoms)


@pytest.mark.slow
@posix_only
def test_a_later_process_traces_no_sweep_and_gives_the_same_draws(tmp_path):
    fit = """
import furbi_numpyro as furbi
post = furbi.fit_groups(*furbi.datasets.two_means(-10.0), num_warmup=20, num_samples=20, progress_bar=False)
print(post.samples["rho"].tolist(), post.labels.sum())
"""
    unable = "from furbi_numpyro.gibbs.step import Chain\ndel Chain.init, Chain.step"
    assert in_a_new_process(fit, tmp_path) == in_a_new_process(unable + fit, tmp_path)
