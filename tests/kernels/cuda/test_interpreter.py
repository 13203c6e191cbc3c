import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.skipif(
    not find_spec("triton"), reason="Triton is not installed; it has wheels for Linux"
)
@pytest.mark.parametrize("file", ["test_bodies.py", "test_graph_bodies.py", "test_races.py"])
def test_the_bodies_under_the_interpreter(pytestconfig, file):
    """Triton reads the switch when it is imported, so the tests get a process of their own."""
    tests = Path(__file__).with_name(file)
    run = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-n0", "-p", "no:cacheprovider", str(tests)],
        cwd=pytestconfig.rootpath,
        env={**os.environ, "TRITON_INTERPRET": "1"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert "skipped" not in run.stdout.splitlines()[-1]
