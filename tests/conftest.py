import contextlib
import gc
import os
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
        "asrstruct.experiment.head_training.dev_errors",
        lambda *_: {"words": 1, "wer": 0.0, "smoothed_wer": next(rates) - 200.0},
    )


@pytest.fixture
def choose(monkeypatch):
    """Make the named system the best."""

    def chosen(name):
        merit = property(lambda system: float(system.name != name))
        monkeypatch.setattr("asrstruct.experiment.systems.System.merit", merit)

    return chosen
