"""Whole runs on several processes, in sweeps, under kills, and on a full disk."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from runs import GMM_ONLY, SMALL, call, results, train
from safetensors.torch import load_file
from toys import write_tone_folder

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses fork and file-size limits")
NETWORK = ["width=16", "epochs=2", "batch_frames=150", "folds=2", "realignments=1"]
EVERYTHING = [
    *(f"acoustic.hybrid.{key}" for key in NETWORK),
    "acoustic=[hybrid_mpe,gmm_mmi]",
    "acoustic.hybrid_mpe.epochs=1",
    "acoustic.gmm_mmi.epochs=1",
    "acoustic.hybrid_mpe.batch_frames=600",
    "acoustic.hybrid_mpe.heads=[]",
    "acoustic.gmm_mmi.heads=[]",
    "criterion=cml",
    "criterion.cml.boost=12",
    "combine=false",
    "training.batch_frames=300",
    "training.l1=0.01",
]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tones")
    said = write_tone_folder(folder / "train", 36, 0)
    # Some wrong transcripts leave the criteria something to learn.
    said |= {name: ["up"] * len(said[name]) for name in [*said][::5]}
    lines = (f"{name} {' '.join(words)}\n" for name, words in said.items())
    (folder / "train/text").write_text("".join(lines))
    write_tone_folder(folder / "test", 9, 1)
    return folder


def arguments(data, *overrides):
    return [
        "recipe=custom",
        f"corpus.train={data}/train",
        f"corpus.test={data}/test",
        *SMALL,
        *overrides,
    ]


@pytest.mark.slow
def test_two_ranks_train_as_one_does(data, tmp_path, monkeypatch):
    monkeypatch.setattr("asrstruct.training.head.best_epoch", lambda history, _: len(history) - 1)
    monkeypatch.setattr("asrstruct.acoustic.gmm.alignment_passes._SHARD_FRAMES", 400)
    one = results(data, tmp_path / "one", *EVERYTHING)
    two = results(data, tmp_path / "two", *EVERYTHING, "cluster.devices=2", "cluster.min_seconds=0")
    for name in ("gmm+cml", "hybrid+cml"):
        losses = [own["systems"][name]["loss_by_epoch"] for own in (one, two)]
        assert losses[0][0] > 0.1 and losses[1] == pytest.approx(losses[0], rel=1e-3)
    files = [
        "gmm-*/model",
        "hybrid1-*/network",
        "hybrid_mpe-*/members",
        "gmm_mmi-*/members",
        "hybrid+cml-*/weights",
    ]
    for file in files:
        first, second = (
            load_file(*tmp_path.glob(f"{run}/cache/{file}.*")) for run in ("one", "two")
        )
        assert any(value.any() for value in first.values())
        torch.testing.assert_close(
            first, second, rtol=1e-3, atol=1e-4, msg=lambda m, f=file: f"{f}: {m}"
        )
    for file in (tmp_path / "one/hyp").glob("*/test.txt"):
        assert (
            file.read_text() == (tmp_path / "two/hyp" / file.parent.name / "test.txt").read_text()
        )
        assert [line.split()[0] for line in file.open()] == [f"test{n}" for n in range(9)]


@pytest.mark.slow
def test_torchruns_ranks_print_one_table_and_name_what_is_sequential(data, tmp_path):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    settings = arguments(data, f"out={tmp_path}/run", "acoustic=gmm", "trainer=perceptron")
    done = subprocess.run(
        [*launcher, "-m", "asrstruct.train", *settings], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("| system") == 1
    assert "Running on 2 ranks" in done.stderr and "This trainer is sequential" in done.stderr


@pytest.mark.slow
def test_killed_runs_end_as_an_unbroken_one_and_redo_little(data, tmp_path):
    script = Path(__file__).parents[2] / "scripts/kill_and_resume.py"
    settings = arguments(
        data, *EVERYTHING[:5], "criterion=cml", "combine=false", "training.batch_frames=300"
    )
    settings += [
        "mixture=infinite_cml",
        "mixture.infinite_cml.sweeps=6",
        "mixture.infinite_cml.models=[gmm]",
    ]
    command = [sys.executable, script, tmp_path, *settings, "cluster.checkpoint_seconds=0"]
    report = json.loads(subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"}))
    assert report["kills"] == 20 and report["same_outputs"]
    assert report["most_shards_redone"] <= 1 and report["most_steps_redone"] <= 1


@pytest.mark.parametrize("trainer", ["perceptron", "lbfgs"])
def test_a_solver_goes_on_where_it_was_interrupted(data, tmp_path, monkeypatch, trainer):
    from asrstruct.learning.objective import Objective

    settings = ["acoustic=gmm", "criterion=margin", f"trainer={trainer}", "training.epochs=3"]
    settings += ["criterion.margin.margin=30", "cluster.checkpoint_seconds=0"]
    calls, stop, assess = [], [0], Objective.assess

    def counted(*arguments):
        calls.append(1)
        if len(calls) == stop[0]:
            raise KeyboardInterrupt
        return assess(*arguments)

    monkeypatch.setattr(Objective, "assess", counted)
    whole = results(data, tmp_path / "whole", *settings)
    stop[0] = 2 * (total := len(calls))
    assert train(data, tmp_path / "broken", *settings)[0] == 130
    assert results(data, tmp_path / "broken", *settings) == whole
    assert len(calls) - 2 * total == 1


def test_a_full_disk_is_a_clear_error_and_earlier_results_stay(data, tmp_path):
    import resource

    out, limits = tmp_path / "run", resource.getrlimit(resource.RLIMIT_FSIZE)
    earlier = results(data, out, *GMM_ONLY)
    outputs = {p: p.read_bytes() for p in out.rglob("*") if p.is_file() and "cache" not in p.parts}
    other = [*GMM_ONLY, "acoustic.gmm.features.deltas=1"]
    for size, settings in ((2000, GMM_ONLY), (2000, other), (50000, other)):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            status, _, err = train(data, out, *settings)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert status == 1 and f"error: {out}" in err and "resumes it once there is room" in err
        assert all(path.read_bytes() == content for path, content in outputs.items())
    assert not [*out.rglob("*.partial")]
    assert results(data, out, *GMM_ONLY) == earlier


def test_every_truncated_file_of_the_cache_is_made_again(data, tmp_path):
    earlier = results(data, out := tmp_path / "run", *GMM_ONLY)
    for path in filter(Path.is_file, (out / "cache").rglob("*")):
        if path.name != "sizes.json":
            os.truncate(path, path.stat().st_size // 2)
    assert results(data, out, *GMM_ONLY) == earlier


def test_every_damaged_file_of_the_cache_is_made_again(data, tmp_path):
    earlier = results(data, out := tmp_path / "run", *GMM_ONLY)
    files = [
        path for path in (out / "cache").rglob("[!.]*") if path.is_file() and path.suffix != ".lock"
    ]
    whole = {path: path.read_bytes() for path in files if path.name != "sizes.json"}
    for path, content in whole.items():
        path.write_bytes(content[:-2] + bytes([content[-2] ^ 1, content[-1]]))
    assert results(data, out, *GMM_ONLY) == earlier
    assert [path for path, content in whole.items() if path.read_bytes() != content] == []


@pytest.mark.parametrize("launcher", ["basic", "submitit_local"])
@pytest.mark.slow
def test_a_sweeps_jobs_share_one_cache(data, tmp_path, launcher):
    sweep = [f"out={tmp_path}", *GMM_ONLY, "training.l2=1,2", f"hydra/launcher={launcher}"]
    status, out, err = call("train", *arguments(data), "--multirun", *sweep)
    assert status == 0, err
    assert out.count("| system") == 2 and f"{tmp_path}/training.l2=2:" in out
    assert len([*tmp_path.glob("training.l2=*/results.json")]) == 2
    assert len([*tmp_path.glob("cache/gmm-*/model.safetensors")]) == 1
    assert len([*tmp_path.glob("cache/gmm+margin-*/weights.safetensors")]) == 2


def test_a_failed_job_does_not_stop_a_sweep(data, tmp_path):
    sweep = [f"out={tmp_path}", *GMM_ONLY, "training.l2=-1,2"]
    status, out, err = call("train", "-m", *arguments(data, *sweep))
    assert (status, out.count("| system")) == (1, 1)
    assert "training.l2=-1: training.l2 cannot be negative" in err
    assert "needs --multirun" in call("train", "seed=1,2")[2]


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_a_missing_gpu_fails_before_any_work(data, tmp_path):
    status, _, err = train(data, tmp_path / "run", "device=cuda", "cluster.devices=2")
    assert status == 1 and "sees no GPU" in err and not (tmp_path / "run").exists()
