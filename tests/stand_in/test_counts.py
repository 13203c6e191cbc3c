"""What a step asks of the GPU does not grow with its frames or its arcs."""

import threading
from unittest import mock

import pytest
import torch
from stand_in import counts
from stand_in.recipes import (
    EVERY_KIND_OF_STEP,
    SCORESPACES,
    counts_by_stage,
    on_tones,
    small_network,
    train,
    write_tones,
)

from asrstruct.experiment.acoustic.hybrid_training import FrameClassifier
from asrstruct.search.first_pass import FirstPass
from asrstruct.training.muon import Muon

pytestmark = pytest.mark.stand_in
# A few steps choose between two ways by the data, such as whether any beam must be narrowed.
SLACK = {"launches": 40, "synchronisations": 3}
SPACES = {
    "pruned": EVERY_KIND_OF_STEP,
    "lattice": [
        *("acoustic=gmm", "criterion=margin", "training.batch_frames=500", "grammar.kind=loop"),
        f"scorespace=[{','.join(name for name in SCORESPACES if name != 'neural_lm')}]",
    ],
    "dense": ["acoustic=gmm", "criterion=margin", "training.batch_frames=500", "grammar.kind=loop"],
}


def three_times(override):
    """As many utterances are then in a batch."""
    key, _, value = override.partition("=")
    return f"{key}={3 * int(value)}" if key.endswith("_frames") else override


@pytest.mark.parametrize("space", SPACES)
def test_three_times_the_speech_takes_no_more_launches_or_waits(gpu, tones, tmp_path, space):
    overrides, long_tones = [*SPACES[space], f"space={space}"], write_tones(tmp_path / "long", 3)
    overrides += ["acoustic.tdnnf.chunk_frames=20"] * (space == "pruned")
    short = gpu(counts_by_stage, tmp_path / "a", [*on_tones(tones), *overrides])
    long = gpu(
        counts_by_stage, tmp_path / "b", [*on_tones(long_tones), *map(three_times, overrides)]
    )
    assert short.keys() == long.keys() and any("training" in stage for stage in short)
    for stage, counted in short.items():
        assert long[stage]["bytes to device"] > 1.5 * counted["bytes to device"], stage
        for kind, slack in SLACK.items():
            assert long[stage][kind] <= counted[kind] + slack, (stage, kind)
    if space == "pruned":
        assert short["hybrid network: training"]["synchronisations"] == 0
        assert short["tdnnf network: training"]["synchronisations"] <= 1
    if space != "dense":  # The CPU tries all the rules on one copy of the lattices.
        assert short["gmm LM weight and penalty"]["synchronisations"] == 1


def count_a_little():
    values = torch.ones(4, device="cuda")
    with counts.counting() as counted:
        values = values[:2] + torch.ones(2).to("cuda")
        torch.ones(3).pin_memory().to("cuda", non_blocking=True)
        values[values > 0].sum().item()
    return dict(counted)


def test_the_counts_of_a_few_operations(gpu):
    expected = {"launches": 4, "synchronisations": 3, "bytes to device": 20, "bytes to host": 4}
    assert gpu(count_a_little) == expected


def readers(out, overrides):
    read, seen = FrameClassifier.read, []

    def watched(module, *arguments):
        found = read(module, *arguments)
        is_ahead = threading.current_thread() is not threading.main_thread()
        seen.append((is_ahead, all(x.is_pinned() for x in found), torch.cuda.current_device()))
        return found

    with mock.patch.object(FrameClassifier, "read", watched):
        train(out, [*overrides, "device=cuda:1"])
    return seen


def test_batches_are_read_ahead_into_pinned_memory(gpu, tones, tmp_path):
    overrides = [*on_tones(tones), *small_network("hybrid", 1), "criterion=[]"]
    seen = gpu(readers, tmp_path, [*overrides, "acoustic.gmm.tested=false", "grammar.kind=loop"])
    assert len(seen) > 4 and {*seen} == {(False, True, 1), (True, True, 1)}
    assert seen.count((False, True, 1)) == 2  # the first step of each of the two networks


def copies_under_way_at_each_search(out, overrides):
    searched, seen = FirstPass._searched, []

    def watched(*arguments):
        seen.append(len(counts.queued_so_far()))
        return searched(*arguments)

    with mock.patch.object(FirstPass, "_searched", watched):
        train(out, overrides)
    return seen


def test_the_search_starts_while_the_gpu_has_later_utterances_to_do(gpu, tones, tmp_path):
    overrides = [*on_tones(tones), "acoustic=gmm", "space=lattice", "criterion=[]"]
    assert gpu(copies_under_way_at_each_search, tmp_path, overrides)[:3] == [2, 1, 0]


def muon_steps(device, layers):
    """The weights after two steps, and the launches of the second."""
    random = torch.Generator().manual_seed(0)
    shapes = [(2, 3, 5)] * layers + [(5,)] * layers
    weights = [torch.randn(shape, generator=random).to(device) for shape in shapes]
    optimizer = Muon(weights[:layers], weights[layers:], 0.1, 0.1)
    for _ in range(2):
        for weight in weights:
            weight.grad = torch.randn(weight.shape, generator=random).to(device)
        with counts.counting() as counted:
            optimizer.step()
    return [weight.tolist() for weight in weights], counted["launches"]


def test_muon_takes_all_layers_at_once_to_the_weights_that_a_cpu_gets(gpu):
    (weights, launches), (_, fewer) = (gpu(muon_steps, "cuda", layers) for layers in (6, 2))
    assert launches == fewer
    for found, wanted in zip(weights, muon_steps("cpu", 6)[0], strict=True):
        torch.testing.assert_close(torch.tensor(found), torch.tensor(wanted))
