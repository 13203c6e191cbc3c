"""Tiny runs for the stand-in."""

import itertools
import json
import os
import statistics
from pathlib import Path
from unittest import mock

import numpy as np
import soundfile
from runs import SMALL, call
from stand_in.counts import KINDS, counting_steps
from toys import TONES, write_tone_folder

from asrstruct.experiment import pipeline
from asrstruct.system.storage import save_system


def options(group):
    return sorted(path.stem for path in (Path(__file__).parents[2] / "conf" / group).glob("*.yaml"))


OF_SENTENCES = ["causal_lm", "attention_model"]
# The others need the second-order search, imported lattices, and pretrained networks.
SCORESPACES = sorted(
    {*options("scorespace")} - {"speaking_rate", "lattice_posteriors", *OF_SENTENCES}
)


def write_tones(folder, repeats=1):
    """Each utterance is said so many times over."""
    for seed, (name, count) in enumerate({"train": 24, "dev": 3, "test": 3}.items()):
        said = write_tone_folder(folder / name, count, seed, speakers=min(count, 4))
        for key in said:
            samples, rate = soundfile.read(file := folder / name / f"{key}.wav")
            soundfile.write(file, np.tile(samples, repeats), rate)
        lines = (" ".join([key, *words * repeats]) for key, words in said.items())
        (folder / name / "text").write_text("".join(f"{line}\n" for line in lines))
    (folder / "lexicon").write_text("".join(f"{w} t{a} t{b}\n" for w, (a, b) in TONES.items()))
    return folder


def on_tones(tones):
    parts = [f"corpus.{part}={tones}/{part}" for part in ("train", "dev", "test", "lexicon")]
    return ["recipe=custom", *parts, *SMALL, "combine=false", "report.examples=1"]


def keys(prefix, *settings):
    return [f"{prefix}.{setting}" for setting in settings]


def small_gmms(*names):
    return [
        key for name in names for key in keys(f"acoustic.{name}.model", "gaussians=1", "passes=1")
    ]


def small_network(name, epochs=3):
    sizes = ("width=16", "layers=1", "folds=2", "batch_frames=300", f"epochs={epochs}")
    return keys(f"acoustic.{name}", *sizes)


SMALL_TDNNF = keys(
    "acoustic.tdnnf",
    *("width=16", "rank=8", "layers=2", "output_rank=8", "epochs=3", "batch_chunks=6"),
    *("learning_rate=0.03", "copies.speeds=[]", "folds=2"),
)


def train_and_save_all(out, overrides):
    """Run a recipe on the GPU, and save each of its systems under ``out/systems``.

    Tones are too easy for a head to beat its start, so each epoch is made to look better.
    """
    from asrstruct.experiment.systems import heads

    decode_tests, dev_errors, gains = pipeline.decode_tests, heads.dev_errors, itertools.count(1)

    def save_and_decode(work, systems, *rest):
        for system in systems:
            assert system.models.base.model.centre.is_cuda
            save_system(out / "systems" / system.name, system.decoder(work))
        return decode_tests(work, systems, *rest)

    def ever_better(*arguments):
        return dev_errors(*arguments) | {"smoothed_wer": -float(next(gains))}

    with (
        mock.patch.object(pipeline, "decode_tests", save_and_decode),
        mock.patch.object(heads, "dev_errors", ever_better),
    ):
        status, _, err = call("train", *overrides, "device=cuda", f"out={out}/run")
    assert status == 0, err
    return err


def train(out, overrides):
    """The results of a run on the GPU."""
    status, _, err = call("train", "device=cuda", *overrides, f"out={out}")
    assert status == 0, err
    return json.loads((out / "results.json").read_text())


EVERY_KIND_OF_STEP = [
    *("acoustic=[hybrid,tdnnf,gmm_mmi]", *small_network("hybrid"), *SMALL_TDNNF),
    *(f"acoustic.{name}.heads=[]" for name in ("hybrid", "tdnnf", "gmm_mmi")),
    *("acoustic.tdnnf.epochs=2", "acoustic.gmm_mmi.epochs=1", "criterion=[cml,mbr]"),
    *("acoustic.gmm_mmi.batch_frames=500", "training.batch_frames=500", "grammar.kind=loop"),
]


def counts_by_stage(out, overrides):
    """For each stage that uses the GPU: its steps, and their lower median count of each kind."""
    os.environ["TORCH_DISABLE_NATIVE_JIT"] = "1"  # or an earlier commit could not be counted
    with counting_steps() as stages:
        train(out, overrides)
    return {
        stage: {"steps": len(steps)}
        | {kind: statistics.median_low(step[kind] for step in steps) for kind in KINDS}
        for stage, steps in stages.items()
        if any(step["bytes to device"] for step in steps)
    }
