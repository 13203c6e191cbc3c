"""Ranks that hang end the run, and ranks that only wait do not."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest
import torch

from asrstruct.cluster import ranks
from asrstruct.cluster.settings import ClusterSettings
from asrstruct.cluster.team import lead
from asrstruct.errors import InputError

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="uses SIGSTOP")]
SECONDS = 4
SETTINGS = ClusterSettings(devices=2, timeout_minutes=SECONDS / 60)


@contextmanager
def two_ranks(folder):
    with lead(SETTINGS, ranks.RankInfo(), torch.device("cpu"), folder) as team:
        yield team


def test_ranks_wait_beyond_the_timeout_while_the_first_works_alone(tmp_path):
    found = []
    with two_ranks(tmp_path) as team:
        time.sleep(2 * SECONDS)
        team.together(lambda: found.extend(ranks.all_gather(os.getpid(), 2)), tmp_path)
    assert len({*found}) == 2


@pytest.mark.parametrize("when", ["in a step", "while it waits"])
def test_a_hung_rank_ends_the_run_and_is_killed(tmp_path, when):
    first, found = os.getpid(), []

    def step():
        found.extend(ranks.all_gather(os.getpid(), 2))
        if when == "in a step" and os.getpid() != first:
            time.sleep(600)

    with pytest.raises(InputError, match="timeout_minutes"), two_ranks(tmp_path) as team:
        team.together(step, tmp_path)
        os.kill(found[1], signal.SIGSTOP)
        time.sleep(2 * SECONDS)
    with pytest.raises(ProcessLookupError):
        os.kill(found[1], 0)


def test_the_others_stop_when_the_first_is_frozen():
    code = f"""
import os, signal, torch
from asrstruct.cluster import ranks
from asrstruct.cluster.settings import ClusterSettings
from asrstruct.cluster.team import lead
with lead({SETTINGS!r}, ranks.RankInfo(), torch.device("cpu"), None):
    os.kill(os.getpid(), signal.SIGSTOP)
"""
    first = subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE, text=True)
    try:
        assert any("rank 1 stops, as another has not answered" in line for line in first.stderr)
    finally:
        first.kill()
        first.wait()
