import contextlib
import gc
import os
import shutil
import subprocess
from pathlib import Path

import pytest

gc.set_threshold(50_000)  # as on the command line
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def shared_data() -> Path:
    """The folder of real corpora and sample files, which are not part of the repository."""
    root = os.environ.get("ASRSTRUCT_DATA")
    if not root:
        pytest.skip("set ASRSTRUCT_DATA to the folder that holds an4/, formats/ and lm/")
    if not Path(root).is_dir():
        pytest.fail(f"ASRSTRUCT_DATA={root} is not a folder")
    return Path(root)


@pytest.fixture
def kaldi(tmp_path, monkeypatch):
    """A function that runs one of Kaldi's programs. The test works in ``tmp_path``."""
    if folder := os.environ.get("ASRSTRUCT_KALDI"):
        if not shutil.which("copy-feats", path=folder):
            pytest.fail(f"ASRSTRUCT_KALDI={folder} does not hold Kaldi's programs")
        monkeypatch.setenv("ASRSTRUCT_KALDI", folder := str(Path(folder).absolute()))
    elif not shutil.which("copy-feats"):
        pytest.skip("put Kaldi's programs on PATH, or set ASRSTRUCT_KALDI to their folder")
    monkeypatch.chdir(tmp_path)

    def run(program, *arguments):
        command = [Path(folder or "", program), *arguments]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr

    return run


@pytest.fixture(params=["numba", "plain"])
def kernels(request):
    """Run a test once with each body of the kernels."""
    from asrstruct.kernels.dispatch import plain_kernels

    with plain_kernels() if request.param == "plain" else contextlib.nullcontext():
        yield


@pytest.fixture
def ever_better(monkeypatch):
    """Tones are too easy for a head to beat its start, so stand in for the development errors."""
    rates = iter(range(100, 0, -1))
    monkeypatch.setattr(
        "asrstruct.experiment.systems.heads.dev_errors",
        lambda *_: {"words": 1, "wer": 0.0, "smoothed_wer": next(rates) - 200.0},
    )


@pytest.fixture
def choose(monkeypatch):
    """Make the named system the best."""

    def chosen(name):
        merit = property(lambda system: float(system.name != name))
        monkeypatch.setattr("asrstruct.experiment.systems.base.TrainedSystem.merit", merit)

    return chosen
