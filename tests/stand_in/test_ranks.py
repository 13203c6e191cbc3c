"""Two ranks, each in a process of its own with a GPU of its own."""

import json
import socket
from concurrent.futures import wait

import pytest
import torch
from runs import call
from stand_in.collectives import join
from stand_in.memory import Memory
from stand_in.process import StandIn
from stand_in.recipes import on_tones, small_network, train

pytestmark = pytest.mark.stand_in


def be_rank(rank, port, overrides):
    join(rank, 2, port)
    status, _, err = call("train", *overrides, "device=cuda")
    assert status == 0, err
    return Memory.devices


def losses(run):
    (file,) = run.glob("cache/hybrid1-*/losses.json")
    head = json.loads((run / "results.json").read_text())["systems"]["hybrid+cml"]
    return [*json.loads(file.read_text()), *head["loss_by_epoch"]]


def test_the_second_rank_keeps_to_its_gpu_and_the_losses_are_those_of_one(gpu, tones, tmp_path):
    overrides = [*on_tones(tones), *small_network("hybrid"), "acoustic.gmm.tested=false"]
    overrides += ["criterion=cml", "training.batch_frames=500", "cluster.min_seconds=0"]
    overrides += ["logging.every_steps=3"]
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with StandIn() as first, StandIn() as second:
        both = [*overrides, f"out={tmp_path}/two"]
        ranks = [one.submit(be_rank, rank, port, both) for rank, one in enumerate([first, second])]
        for rank in wait(ranks, return_when="FIRST_EXCEPTION").done:
            rank.result()
    assert [rank.result() for rank in ranks] == [{torch.device("cuda", n)} for n in (0, 1)]
    gpu(train, tmp_path / "one", overrides)
    assert losses(tmp_path / "two") == pytest.approx(losses(tmp_path / "one"), rel=1e-2, abs=1e-4)
