"""Who may read a file while and after it is written."""

import os
import stat
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from furbi_numpyro.storage.archive import read_archive, write_archive

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
root = pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="gives a file to another user")


class Midway:
    """An array that calls a function when it is written."""

    def __init__(self, action):
        self.action = action

    def __array__(self, *args, **kwargs):
        self.action()
        return np.array(7)


def write(path, x=0):
    write_archive(path, "test", 1, {}, {"x": x})


def read(path):
    return read_archive(path, "test", 1)[2]["x"]


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


@pytest.fixture
def path(tmp_path):
    before = os.umask(0o022)
    yield tmp_path / "fit"
    os.umask(before)


@posix
@pytest.mark.parametrize("wanted", [0o600, 0o640, 0o400, 0o666], ids=oct)
def test_permissions_are_kept_and_never_exceeded(wanted, path):
    path.touch()
    path.chmod(wanted)
    seen = []
    write(path, Midway(lambda: seen.extend(mode(each) for each in path.parent.iterdir() if each != path)))
    # Meanwhile the new file is in a folder that only its owner can enter.
    assert (mode(path), seen) == (wanted, [0o700])


@posix
@pytest.mark.parametrize("umask", [0o022, 0o077, 0o002], ids=oct)
def test_a_new_file_follows_the_umask(umask, path):
    os.umask(umask)
    write(path)
    assert mode(path) == 0o666 & ~umask


@posix
def test_a_link_is_written_through(path):
    path.touch(0o600)
    (link := path.with_name("link")).symlink_to(path)
    write(link, 3)
    assert (link.is_symlink(), mode(path), read(path)) == (True, 0o600, 3)


def test_threads_leave_one_whole_file(path):
    together = threading.Barrier(4)

    def work(number):
        together.wait()
        for _ in range(50):
            write(path, np.full(1000, number))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert (os.listdir(path.parent), len(set(read(path)))) == (["fit"], 1)


@root
def test_another_group_gains_nothing(path):
    path.touch(0o640)
    os.chown(path, 1234, 5678)
    write(path)
    assert mode(path) == 0o600
