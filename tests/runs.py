"""Small runs through the command line."""

import contextlib
import io
import json

from asrstruct.cli.main import main

SMALL = [
    "acoustic.gmm.model.gaussians=1",
    "acoustic.gmm.model.passes=1",
    "acoustic.gmm.model.min_word_count=5",
    "training.epochs=1",
    "cluster.workers=1",
]
SMALL_NETWORK = [
    "acoustic.hybrid.width=32",
    "acoustic.hybrid.epochs=8",
    "acoustic.hybrid.batch_frames=200",
    "acoustic.hybrid.folds=2",
]
SMALL_TDNNF = [
    f"acoustic.tdnnf.{setting}"
    for setting in (
        *("width=48", "rank=16", "layers=2", "output_rank=16", "epochs=10", "batch_chunks=8"),
        *("learning_rate=0.02", "copies.speeds=[1.1]", "folds=2"),
    )
]
GMM_ONLY = ["acoustic=gmm", "criterion=margin"]


def call(*arguments):
    """(status, stdout, stderr)"""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([str(argument) for argument in arguments])
    return status, out.getvalue(), err.getvalue()


def train(data, out, *overrides, command="train"):
    corpus = [f"corpus.train={data}/train", f"corpus.test={data}/test"]
    return call(command, "recipe=custom", *corpus, f"out={out}", *SMALL, *overrides)


def results(data, out, *overrides):
    status, _, err = train(data, out, *overrides)
    assert status == 0 and (out / "report.html").exists(), err
    found = json.loads((out / "results.json").read_text())
    del found["cpu_seconds"]  # the one part that two runs need not agree on
    return found


def stages(out):
    return {path.name for path in (out / "cache").iterdir()}


def kinds(names):
    return {name.rpartition("-")[0] for name in names}
