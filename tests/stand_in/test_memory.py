"""A batch that does not fit the GPU is taken in pieces, with the same results."""

import gc
from collections import Counter
from unittest import mock

import pytest
import torch
from runs import call
from stand_in.memory import bytes_needed, room_for
from stand_in.recipes import EVERY_KIND_OF_STEP, on_tones, small_gmms, train

from asrstruct.kernels import halving
from asrstruct.training import gradient_descent

pytestmark = pytest.mark.stand_in


def with_too_little(attempt, rows, needed, real=halving.halving):
    """The result with a little less memory than the whole batch needs, and the attempts made."""
    tried = []
    with room_for(needed - 1):
        return real(lambda pieces: attempt(tried.append(pieces) or pieces), rows), tried


def compare_gradients(out, overrides):
    """The second step of each stage is taken whole, and then with too little memory."""
    compared = Counter()

    def both_ways(attempt, rows, pieces):
        module = attempt.func.__self__
        if module.done != 1 or rows < 2:
            return attempt(1)
        whole = {}
        gc.collect()
        module.zero_grad()
        needed = bytes_needed(lambda: whole.update(attempt(1)))
        wanted = {name: x.grad.cpu() for name, x in module.named_parameters() if x.grad is not None}
        module.zero_grad()
        sums, tried = with_too_little(attempt, rows, needed)
        assert len(tried) > 1
        largest = max(float(gradient.abs().max()) for gradient in wanted.values())
        for name, gradient in wanted.items():
            found = module.get_parameter(name).grad.cpu()
            torch.testing.assert_close(found, gradient, atol=1e-4 * largest, rtol=1e-3)
        assert {k: float(v) for k, v in sums.items()} == pytest.approx(
            {k: float(v) for k, v in whole.items()}, rel=1e-4
        )
        compared[type(module).__name__] += largest > 0
        return sums

    with mock.patch.object(gradient_descent, "halving", both_ways):
        train(out, overrides)
    return compared


def test_every_kind_of_descent_gets_the_same_gradient(gpu, tones, tmp_path):
    overrides = [*on_tones(tones), *EVERY_KIND_OF_STEP, "acoustic.tdnnf.precision=32-true"]
    overrides += ["scorespace=[likelihood,bias,derivatives,neural_lm]", "acoustic.gmm.scale=0.01"]
    overrides += ["scorespace.neural_lm.epochs=2", "criterion.mbr.cost=exact_words"]
    overrides += ["acoustic.hybrid.width=64", "acoustic.tdnnf.width=128"]
    compared = gpu(compare_gradients, tmp_path, overrides)
    kinds = {"FrameClassifier": 2, "ChunkLearner": 1, "_Module": 1, "LstmTraining": 1, "_ByAdam": 2}
    assert compared == kinds


def train_in_pieces(out, overrides):
    """No batch that is searched, decoded or given to a solver has the memory that it needs."""
    cut = []

    def squeezed(attempt, rows):
        attempt(1)  # so that constants are on the device already
        if rows < 2 or not (needed := bytes_needed(lambda: attempt(1))):
            return attempt(1)
        found, tried = with_too_little(attempt, rows, needed)
        cut.append(len(tried) > 1)
        return found

    with mock.patch.object(halving, "halving", squeezed):
        return train(out, overrides), cut


@pytest.mark.parametrize(
    "overrides",
    [
        ["acoustic=gmm", "space=pruned", "trainer=cutting_plane", "trainer.passes=2"],
        [
            *("acoustic=triphone", *small_gmms("triphone"), "acoustic.gmm.tested=false"),
            *("space=lattice", "trainer=lbfgs", "trainer.passes=1", "criterion=cml"),
        ],
    ],
    ids=["pruned", "lattice"],
)
def test_searches_solvers_and_decoding_give_the_same_results(gpu, tones, tmp_path, overrides):
    overrides = [*on_tones(tones), *overrides, "++criterion.margin.margin=30"]
    whole = gpu(train, tmp_path / "whole", overrides)["systems"]
    found, cut = gpu(train_in_pieces, tmp_path / "cut", overrides)
    assert len(cut) > 8 and all(cut)
    for name, system in found["systems"].items():
        for record, wanted in zip(
            *(s.pop("solver", []) for s in (system, whole[name])), strict=True
        ):
            assert record == pytest.approx(wanted, rel=1e-3, abs=1e-4)
        assert system == whole[name]
        said = ((tmp_path / run / f"hyp/{name}/test.txt").read_text() for run in ("whole", "cut"))
        assert len({*said}) == 1


def train_with_next_to_no_memory(overrides):
    with room_for(200_000):
        return call("train", *overrides, "device=cuda")


def test_an_utterance_that_cannot_fit_is_an_error_with_advice(gpu, tones, tmp_path):
    overrides = [*on_tones(tones), "acoustic=gmm", f"out={tmp_path}"]
    status, _, err = gpu(train_with_next_to_no_memory, overrides)
    assert status == 1 and "device=cuda has too little memory" in err and "Traceback" not in err
