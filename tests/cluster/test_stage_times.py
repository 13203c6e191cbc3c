import os
import time

import pytest
import torch

from asrstruct.cluster import stage_times
from asrstruct.cluster.cache import Stages
from asrstruct.cluster.cpu_time import cpu_seconds
from asrstruct.cluster.ranks import RankInfo
from asrstruct.cluster.settings import ClusterSettings
from asrstruct.cluster.stage_times import RECORD
from asrstruct.cluster.team import lead


@pytest.fixture
def spend(monkeypatch):
    spent = []
    monkeypatch.setattr(stage_times, "cpu_seconds", lambda: float(sum(spent)))
    return spent.append


def times_of_a_model(cache, spend):
    stages = Stages(cache)

    def build(_):
        spend(1)
        stages.run("graph", "a", lambda _: spend(10))
        stages.run("graph", "a", lambda _: spend(10))
        spend(2)

    with stages.times.counted_as("lda"):
        stages.run("lda-matrix", "a", lambda _: spend(4))
        stages.run("lda", "a", build)
    spend(1000)
    stages.run("lda+mbr", "a", lambda _: spend(100))
    return stages.times.by_entry()


def test_each_stage_counts_once_and_a_cached_run_reports_the_same(tmp_path, spend):
    for _ in range(2):
        assert times_of_a_model(tmp_path, spend) == {"graph": 10, "lda": 7, "lda+mbr": 100}


@pytest.mark.parametrize("content", [None, "{", "[]", '{"seconds": "x", "used": {}}'])
def test_a_stage_without_its_record_is_still_used(tmp_path, spend, content):
    times_of_a_model(tmp_path, spend)
    record = tmp_path / "lda+mbr-a" / RECORD
    record.unlink() if content is None else record.write_text(content)
    assert times_of_a_model(tmp_path, spend) == {"graph": 10, "lda": 7}


def test_a_resumed_stage_keeps_the_time_that_was_saved_before_a_kill(tmp_path, spend, monkeypatch):
    monkeypatch.setattr(stage_times, "_SAVING_SECONDS", 0.01)
    record, deadline = tmp_path / ".unfinished/gmm-a" / RECORD, time.monotonic() + 60

    def killed(_):
        spend(5)
        while not (record.exists() and "5.0" in record.read_text()):
            assert time.monotonic() < deadline
            time.sleep(0.01)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Stages(tmp_path).run("gmm", "a", killed)
    (stages := Stages(tmp_path)).run("gmm", "a", lambda _: spend(2))
    assert stages.times.by_entry() == {"gmm": 7}


def test_a_worker_s_time_counts_once(tmp_path):
    caller, deadline = os.getpid(), time.monotonic() + 300
    files = [tmp_path / str(number) for number in range(3)]

    def write(number, path):
        while number == 1 and os.getpid() == caller and not files[2].exists():
            assert time.monotonic() < deadline
            time.sleep(0.05)
        path.write_text(str(time.process_time() * (os.getpid() != caller)))

    before = cpu_seconds() - time.process_time()
    with lead(
        ClusterSettings(workers=2, min_seconds=0), RankInfo(), torch.device("cpu"), tmp_path
    ) as team:
        team.make(files, write)
    of_worker = max(float(file.read_text()) for file in files)
    counted = cpu_seconds() - time.process_time() - before
    assert 0 < of_worker <= counted + 0.02 < 1.5 * of_worker
