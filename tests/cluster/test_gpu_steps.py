"""On the stand-in GPU: which steps of a recipe would have their jobs ask for a GPU."""

from unittest import mock

import pytest
from stand_in.process import StandIn, why_not
from stand_in.recipes import SMALL_TDNNF, on_tones, small_gmms, train, write_tones

from asrstruct.cluster import cache
from asrstruct.cluster.task_files import task_file

pytestmark = pytest.mark.stand_in


def asking_by_step(folder, overrides):
    asks, make_files = {}, cache.make_files

    def watched(label, files, write):
        with task_file(folder, write) as task:
            asks[label] = task.uses_gpu
        make_files(label, files, write)

    with mock.patch.object(cache, "make_files", watched):
        train(folder / "run", overrides)
    return asks


def test_only_the_steps_that_search_ask_for_a_gpu(tmp_path):
    if reason := why_not():
        pytest.skip(reason)
    overrides = [*on_tones(write_tones(tmp_path)), *small_gmms("lda"), *SMALL_TDNNF]
    overrides += ["acoustic=[lda,sat,tdnnf]", "acoustic.sat.start=lda", "acoustic.sat.rounds=1"]
    overrides += ["acoustic.tdnnf.alignments=sat", "acoustic.tdnnf.append=sat", "criterion=cml"]
    overrides += [f"acoustic.{name}.tested=false" for name in ("gmm", "lda", "sat")]
    with StandIn() as gpu:
        asks = gpu(asking_by_step, tmp_path, overrides)
    without = {step for step in asks if "features of" in step or ", pass " in step}
    assert {"adapted features of train", "sat, pass 1", "lda covariances, pass 1"} <= without
    assert {step for step in asks if not asks[step]} == without
    assert asks["tdnnf lattices of train"] and asks["tdnnf on the test sets"]
