"""Locks on a file system that refuses flock, which these tests imitate."""

import errno
import os
import subprocess
import sys

import pytest

from asrstruct.cluster.cache import Stages
from asrstruct.errors import InputError
from asrstruct.experiment.results.run_folder import claim
from asrstruct.io import locks
from asrstruct.io.run_marker import mark_run_folder

fcntl = pytest.importorskip("fcntl")
LEASE = 0.3
KILLED_ELSEWHERE = f"""
import contextlib, errno, fcntl, os, pathlib, socket, sys
def refuse(*_):
    raise OSError(errno.ENOSYS, "no flock")
fcntl.flock, socket.gethostname = refuse, lambda: "another-node"
from asrstruct.io import locks
locks.LEASE_SECONDS, stack = {LEASE}, contextlib.ExitStack()
assert all(stack.enter_context(locks.locked(pathlib.Path(name))) for name in sys.argv[1:])
os._exit(0)
"""


@pytest.fixture(autouse=True)
def without_flock(request, monkeypatch):
    def refuse(*_):
        code = getattr(request, "param", errno.ENOSYS)
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(locks, "LEASE_SECONDS", LEASE)
    monkeypatch.setattr("asrstruct.cluster.team._LEAST_WAIT", LEASE)


@pytest.mark.parametrize(
    "without_flock", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP], indirect=True
)
def test_a_lock_has_one_holder_and_leaves_no_lease(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 60)
    with locks.locked(tmp_path / "a.lock") as first, locks.locked(tmp_path / "a.lock", 0) as second:
        assert first and not second
    with locks.locked(tmp_path / "a.lock", 0) as later:
        assert later
    assert not [*tmp_path.glob("*.lease")]


@pytest.mark.parametrize("without_flock", [errno.EIO], indirect=True)
def test_other_errors_are_not_hidden(tmp_path):
    with pytest.raises(OSError, match=os.strerror(errno.EIO)), locks.locked(tmp_path / "a.lock"):
        pass


def test_a_run_resumes_after_one_that_was_killed_on_another_node(tmp_path):
    mark_run_folder(tmp_path)
    unfinished = tmp_path / "cache/.unfinished"
    held = [tmp_path / ".lock", unfinished / "a-key.lock", unfinished / "a-key/files/.0.lock"]
    subprocess.run([sys.executable, "-c", KILLED_ELSEWHERE, *held], check=True)
    assert all("another-node" in path.with_suffix(".lease").read_text() for path in held)
    stages = Stages(tmp_path / "cache")
    with claim(tmp_path):
        folder = stages.run("a", "key", lambda new: stages.fill("a", [new / "0"], lambda _: {}))
    assert (folder / "0").exists()


def test_a_living_run_keeps_its_folder_beyond_the_lease(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1.5)
    with claim(tmp_path), pytest.raises(InputError, match="another run"), claim(tmp_path):
        pass
