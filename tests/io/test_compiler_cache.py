"""A file in a folder's place stands for a read-only one, since permissions do not bind root."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import asrstruct
from asrstruct.io import compiler_cache

KERNEL = "from numba import njit\n\n@njit(cache=True)\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def read_only(tmp_path, monkeypatch):
    """An install with one kernel. Gives the folder that kernels should fall back on."""
    package, source = tmp_path / "asrstruct", Path(asrstruct.__file__).parent
    (package / "kernels/cpu").mkdir(parents=True)
    (package / "io").mkdir()
    for name in ("__init__.py", "io/compiler_cache.py"):
        shutil.copy(source / name, package / name)
    (package / "kernels/cpu/one.py").write_text(KERNEL)
    for blocked in (package / "kernels/cpu/__pycache__", tmp_path / "home"):
        blocked.touch()
    (tmp_path / "tmp").mkdir()
    kept = {k: v for k, v in os.environ.items() if "CACHE" not in k and k != "PYTHONPATH"}
    folders = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "tmp")}
    monkeypatch.setattr(os, "environ", kept | folders)
    monkeypatch.setattr(compiler_cache, "_PACKAGE", package)
    monkeypatch.setattr("tempfile.tempdir", folders["TMPDIR"])
    monkeypatch.delitem(sys.modules, "numba", raising=False)
    return tmp_path / f"tmp/asrstruct-kernels-{os.getuid()}"


@pytest.mark.parametrize(
    ("first", "is_cached"),
    [("import numba", True), ("import tempfile; tempfile.tempdir = 'home'", False)],
    ids=["numba imported first", "no temporary folder"],
)
def test_a_kernel_runs(tmp_path, read_only, first, is_cached):
    script = f"{first}\nfrom asrstruct.kernels.cpu.one import double\nprint(double(2))"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("4\n", "")
    assert any(read_only.rglob("*.nbi")) == is_cached


def test_a_chosen_folder_is_kept_only_if_it_can_be_written(tmp_path, read_only):
    for chosen, used in ((tmp_path / "mine",) * 2, (tmp_path / "home/mine", read_only)):
        os.environ["NUMBA_CACHE_DIR"] = str(chosen)
        compiler_cache.find_room_for_kernels()
        assert os.environ["NUMBA_CACHE_DIR"] == str(used)


def test_a_folder_that_others_can_write_is_not_used(read_only):
    read_only.mkdir()
    read_only.chmod(0o777)
    compiler_cache.find_room_for_kernels()
    used = Path(os.environ["NUMBA_CACHE_DIR"])
    assert used != read_only and used.parent == read_only.parent
