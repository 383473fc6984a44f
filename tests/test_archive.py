"""Who may read a file while and after it is written, and what writers leave behind."""

import errno
import os
import stat
import struct
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from furbi_numpyro import archive
from furbi_numpyro.archive import read_archive, write_archive

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
root = pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="gives a file to another user")

# The module is run from its file, since importing the package would take seconds.
STALLED_WRITER = """
import runpy, sys
class Stall:
    def __array__(self, *args, **kwargs):
        print(flush=True)
        sys.stdin.readline()
        return __import__("numpy").array(7)
runpy.run_path(sys.argv[1])["write_archive"](sys.argv[2], "test", 1, {}, {"x": Stall()})
"""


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


@contextmanager
def stalled_writer(path):
    command = [sys.executable, "-P", "-c", STALLED_WRITER, archive.__file__, str(path)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline()
        yield process


@pytest.fixture
def path(tmp_path):
    before = os.umask(0o022)
    yield tmp_path / "fit"
    os.umask(before)


@posix
@pytest.mark.parametrize("wanted", [0o600, 0o640, 0o400, 0o666], ids=oct)
def test_permissions_are_kept_and_never_exceeded(wanted, path, monkeypatch):
    path.touch()
    path.chmod(wanted)
    seen, real_open = [], os.open

    def watched_open(*args, **kwargs):
        descriptor = real_open(*args, **kwargs)
        seen.append(mode(descriptor))
        return descriptor

    monkeypatch.setattr(os, "open", watched_open)
    write(path, Midway(lambda: seen.extend(map(mode, path.parent.iterdir()))))
    assert mode(path) == wanted
    assert not any(each & ~wanted for each in seen)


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


@root
def test_the_owner_and_the_group_are_kept(path):
    path.touch(0o640)
    os.chown(path, 1234, 5678)
    write(path)
    assert (path.stat().st_uid, path.stat().st_gid, mode(path)) == (1234, 5678, 0o640)


@root
@pytest.mark.parametrize(("before", "after"), [(0o640, 0o600), (0o664, 0o644), (0o604, 0o600)], ids=oct)
def test_another_group_gains_nothing(before, after, path, monkeypatch):
    def refuse(*args):
        raise PermissionError

    path.touch()
    path.chmod(before)
    os.chown(path, 1234, 5678)
    monkeypatch.setattr(os, "fchown", refuse)
    write(path)
    assert mode(path) == after


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's access control lists")
def test_an_access_list_is_kept_and_none_is_inherited(path):
    # The owner and user 1234 may read, and the file's group may not.
    entries = [(1, 6, -1), (2, 4, 1234), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    listed = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    path.touch()
    (plain := path.with_name("plain")).touch(0o640)
    try:
        os.setxattr(path, "system.posix_acl_access", listed)
    except OSError:
        pytest.skip("the file system has no access control lists")
    write(path)
    assert os.getxattr(path, "system.posix_acl_access") == listed
    os.setxattr(path.parent, "system.posix_acl_default", listed)
    write(plain)
    assert "system.posix_acl_access" not in os.listxattr(plain)


@pytest.mark.parametrize("name", ["fit", "[a]*" * 20, "é" * 127] if os.name == "posix" else ["fit"], ids=len)
def test_the_next_write_clears_up_after_a_killed_one(name, tmp_path):
    write(path := tmp_path / name, 1)
    with stalled_writer(path) as process:
        process.kill()
    assert read(path) == 1 and len(os.listdir(tmp_path)) > 1
    write(path, 2)
    assert (os.listdir(tmp_path), read(path)) == ([name], 2)


def test_a_live_process_keeps_its_temporary_file(path):
    with stalled_writer(path) as process:
        live = set(path.parent.iterdir())
        write(path, 2)
        assert set(path.parent.iterdir()) == live | {path}
        process.communicate(b"\n")
    assert (process.returncode, os.listdir(path.parent), read(path)) == (0, ["fit"], 7)


def test_threads_leave_one_whole_file(path):
    together = threading.Barrier(4)

    def work(number):
        together.wait()
        for _ in range(50):
            write(path, np.full(1000, number))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert (os.listdir(path.parent), len(set(read(path)))) == (["fit"], 1)


@posix
def test_without_locks_only_old_litter_is_removed(path, monkeypatch):
    def unsupported(*args):
        raise OSError(errno.ENOLCK, "No locks available")

    with stalled_writer(path) as process:
        process.kill()
    litter = set(path.parent.iterdir())
    monkeypatch.setattr("fcntl.flock", unsupported)
    write(path)
    assert set(path.parent.iterdir()) == litter | {path}
    for each in litter:
        os.utime(each, (0, 0))
    write(path)
    assert os.listdir(path.parent) == ["fit"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads the open files from /proc")
def test_under_the_rules_of_windows(path, monkeypatch):
    """There an open file can be neither removed nor renamed, and the POSIX calls do not exist."""

    def unless_open(function):
        def guarded(self, *args, **kwargs):
            if self in {each.resolve() for each in Path("/proc/self/fd").iterdir()}:
                raise PermissionError
            return function(self, *args, **kwargs)

        return guarded

    with stalled_writer(path) as process:
        process.kill()
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.setitem(sys.modules, "fcntl", None)
        for name in ("fchown", "fchmod", "getxattr"):
            patch.delattr(os, name)
        for name in ("unlink", "replace"):
            patch.setattr(Path, name, unless_open(getattr(Path, name)))
        write(path, Midway(lambda: write(path, 2)))
    assert (os.listdir(path.parent), read(path)) == (["fit"], 7)
