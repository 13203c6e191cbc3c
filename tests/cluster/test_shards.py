import os
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from filelock import FileLock

from asrstruct.cluster.ranks import RankInfo
from asrstruct.cluster.settings import ClusterSettings, JobSettings
from asrstruct.cluster.shards import Shards, run_shards
from asrstruct.cluster.task_files import task_file, unpack
from asrstruct.cluster.team import lead
from asrstruct.errors import InputError
from asrstruct.io.sharding import cut

CPU = torch.device("cpu")


def signed_by_several(folder, patience=120):
    """Each shard holds its process's id. The caller dawdles until another has made one."""
    caller, deadline = os.getpid(), time.monotonic() + patience

    def write(number, path):
        path.write_text(str(os.getpid()))
        while os.getpid() == caller and number == 1 and time.monotonic() < deadline:
            if (folder / "5").exists():
                break
            time.sleep(0.05)

    return [folder / str(number) for number in range(6)], write


@pytest.mark.parametrize(
    "settings",
    [ClusterSettings(workers=2), ClusterSettings(jobs=JobSettings("local", 1, 0.0))],
    ids=["pool", "submitit"],
)
def test_helpers_make_shards_and_leave_nothing_else(tmp_path, settings):
    files, write = signed_by_several(tmp_path / "shards")
    with lead(settings, RankInfo(), CPU, tmp_path / "logs") as team:
        team.make(files, write)
    assert len({file.read_text() for file in files}) == 2
    assert {*(tmp_path / "shards").iterdir()} == {*files}


def test_the_caller_meets_an_error_itself_and_keeps_the_other_shards(tmp_path):
    def write(number, path):
        path.write_text("half")
        if number == 2:
            raise InputError("a.wav: damaged")

    with lead(ClusterSettings(), RankInfo(), CPU, tmp_path) as team, pytest.raises(InputError):
        team.make([tmp_path / str(number) for number in range(4)], write)
    assert sorted(path.name for path in tmp_path.glob("[0-9]")) == ["0", "1"]


def test_a_helper_leaves_what_is_made_or_claimed_and_stops_when_the_task_is_gone(tmp_path):
    files = [tmp_path / name for name in "abc"]
    files[0].write_text("earlier")
    shards = Shards(files, lambda number, path: path.write_text("new"), 1)
    with task_file(tmp_path, shards) as sent, FileLock(tmp_path / ".b.lock"):
        assert run_shards(sent.path) == 1
    assert [file.exists() and file.read_text() for file in files] == ["earlier", False, "new"]
    assert run_shards(sent.path) == 0


def test_cuts_keep_every_item_once_and_in_order():
    sizes = [5, 0, 9, 1, 1, 30, 2, 2, 7, 0]
    divide = partial(cut, range(10), sizes)
    for least, most, count in ((100, 9, 1), (10, 2, 2), (10, 9, 4)):
        shards = divide(least, most)
        assert [item for shard in shards for item in shard] == [*range(10)]
        assert len(shards) == count


def test_a_batch_script_that_starts_one_process_is_one_rank(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "8")
    assert RankInfo.given().size == 1
    step = {"STEP_NUM_TASKS": 8, "STEP_NUM_NODES": 2, "STEP_NODELIST": "gpu[07-08]", "PROCID": 5}
    for name, value in {**step, "LOCALID": 1, "JOB_ID": 123456}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert RankInfo.given() == RankInfo(5, 8, 1, 4, "gpu07", 18456)


def test_the_caller_makes_a_shard_that_a_hung_helper_holds(tmp_path, monkeypatch):
    monkeypatch.setattr("asrstruct.cluster.team._LEAST_WAIT", 0.1)
    with lead(ClusterSettings(), RankInfo(), CPU, tmp_path) as team, FileLock(tmp_path / ".b.lock"):
        team.make([tmp_path / "a", tmp_path / "b"], lambda _, path: path.write_text("made"))
        assert (tmp_path / "b").read_text() == "made"


@pytest.mark.parametrize("is_mapped", [False, True])
def test_a_task_files_arrays_arrive_whole_and_are_copies(tmp_path, monkeypatch, is_mapped):
    if is_mapped:
        monkeypatch.setattr("asrstruct.cluster.task_files._MAPPED_BYTES", 0)
    table, pdfs = np.arange(6.0).reshape(2, 3), torch.arange(100_000)
    arrays = [table, table, table.T, table[:0], np.array(3), np.array([None]), np.ones(3, "i1,f4")]
    tensors = [pdfs, pdfs[5:9].int(), pdfs[:6].clone()[::2], torch.ones(2).bfloat16()]
    with task_file(tmp_path, (arrays, tensors)) as sent:
        found, tensors_found = unpack(sent.path)
        np.testing.assert_equal(found, arrays)
        torch.testing.assert_close(tensors_found, tensors)
        assert found[0] is found[1] and sent.path.stat().st_size < pdfs.nbytes / 10
        found[0][0] = tensors_found[0][0] = 7
        assert unpack(sent.path)[0][0][0, 0] == unpack(sent.path)[1][0][0] == 0
        if sys.platform == "linux":
            assert (str(tmp_path) in Path("/proc/self/maps").read_text()) == is_mapped
    assert not [*tmp_path.iterdir()]
