"""Time an alignment pass and lattice decoding against Kaldi's programs, on one thread.

The settings are those of `asrstruct train`, and name the corpus. A GMM is trained, or taken from
`cache=`, and Kaldi gets the same Gaussians, graphs, frames and beams. Training utterances are
aligned, and development utterances are decoded.
"""

from __future__ import annotations

import argparse
import os
import random
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from kaldi_export import write_decoding_graph, write_model, write_transcript_graphs
from torch import Tensor

from asrstruct.acoustic.gmm.baum_welch import BaumWelch
from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.hmm.transcript_graphs import TranscriptGraphs, lexicon_name
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.evaluation.word_errors import ErrorCounts, count_errors
from asrstruct.experiment.config.composition import compose_config
from asrstruct.experiment.plan import Plan
from asrstruct.experiment.preparation import prepare
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.lattice.io.kaldi_matrices import write_matrices
from asrstruct.scorespace.base import Basis
from asrstruct.search.beam_search import search
from asrstruct.search.settings import DecisionRule
from asrstruct.system.searchers import FirstPassLattices

_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "MKL", "OPENBLAS")}
_KALDI_BEAMS = (100.0, 400.0)  # of its training scripts: 10 and 40, at an acoustic scale of 0.1
_REPEATS = 3


@dataclass(frozen=True)
class Kaldi:
    """Kaldi's ``programs``, run in ``folder``. ``{}`` in an argument stands for a set's name."""

    programs: Path
    folder: Path

    def run(self, program: str, *arguments: str, check: bool = True) -> float:
        """The CPU seconds that it took."""
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        done = subprocess.run(
            [self.programs / program, *arguments],
            cwd=self.folder,
            env=os.environ | _ONE_THREAD,
            capture_output=True,
            text=True,
        )
        if check and done.returncode:
            raise InputError(f"{program} failed: {done.stderr[-1000:]}")
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

    def work(self, program: str, *arguments: str) -> float:
        """Like ``run``, less what starting and loading take when there are no utterances."""
        for kind in ("frames", "graphs", "aligned"):
            (self.folder / f"none.{kind}").touch()
        idle = self.run(program, *(a.format("none") for a in arguments), check=False)
        return self.run(program, *(a.format("all") for a in arguments)) - idle

    def numbers(self, name: str) -> dict[int, list[int]]:
        lines = map(str.split, (self.folder / name).read_text().splitlines())
        return {int(key): [*map(int, values)] for key, *values in lines}


class Sample(list[Tensor]):
    """The frames of some utterances of a set, in memory and in Kaldi's folder."""

    def __init__(self, work: Workspace, name: str, count: int, model: Gmm, kaldi: Kaldi) -> None:
        store = work.features(name, model.front_end)
        rows = random.Random(0).sample(range(len(store)), min(count, len(store)))
        super().__init__(store[row].clone() for row in rows)
        self.utterances: list[Utterance] = [work.sets[name][row] for row in rows]
        self.lengths = [len(frames) for frames in self]
        self.seconds = sum(self.lengths) / model.front_end.frame_rate
        frames = {str(n): model.standardise(raw).numpy() for n, raw in enumerate(self)}
        write_matrices(kaldi.folder / "all.frames", frames)


def _timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start, found = time.process_time(), function()
    return time.process_time() - start, found


def _row(task: str, sample: Sample, ours: float, theirs: float, check: str = "") -> None:
    print(f"| {task} | {sample.seconds:.0f} | {ours:.2f} | {theirs:.2f} | {check} |", flush=True)


def time_alignment(work: Workspace, trained: TrainedModel, kaldi: Kaldi, count: int) -> None:
    """The best of three passes, over graphs that are already built. Ours includes the update."""
    model, settings, scale = trained.model, trained.mixtures, trained.scale
    assert isinstance(model, Gmm) and settings is not None
    sample = Sample(work, "train", count, model, kaldi)
    transcripts = [work.vocabulary.encode(u.words) for u in sample.utterances]
    graphs = TranscriptGraphs(model.inventory, lexicon_name(model.inventory))
    named = ((str(n), graphs(words)[1]) for n, words in enumerate(transcripts))
    write_transcript_graphs(kaldi.folder / "graphs.txt", named, scale)
    kaldi.run("fstcopy", "ark:graphs.txt", "ark:all.graphs")
    for beam, retry in dict.fromkeys([(settings.beam, settings.retry_beam), _KALDI_BEAMS]):
        passes = BaumWelch(replace(settings, beam=beam, retry_beam=retry), sample, transcripts)
        paths = passes.summarise(model, [0] * len(sample)).alignments
        ours = min(_timed(partial(passes.improve, model))[0] for _ in range(_REPEATS))
        options = [f"--beam={scale * beam}", f"--retry-beam={scale * retry}"]
        options += [f"--acoustic-scale={scale}", "--transition-scale=0", "--self-loop-scale=0"]
        files = ("ark:{}.frames", "ark,t:{}.aligned")
        theirs = min(
            kaldi.work("gmm-align-compiled", *options, "model", "ark:{}.graphs", *files)
            + kaldi.work("gmm-acc-stats-ali", "model", *files, "sums")
            for _ in range(_REPEATS)
        )
        found = kaldi.numbers("all.aligned")
        same = [(np.array(found[n]) - 1) // 2 == paths[n].numpy() for n in paths.keys() & found]
        check = f"{np.concatenate(same).mean():.1%} of frames agree; "
        check += f"{len(paths)} and {len(found)} of {len(sample)} aligned"
        _row(f"align and accumulate, beam {beam:g}", sample, ours, theirs, check)


def time_decoding(work: Workspace, trained: TrainedModel, kaldi: Kaldi, count: int) -> None:
    """One pass each, once our kernels are compiled."""
    base, model, scale = work.source.adapted(trained), trained.model, trained.scale
    lattices = work.source.for_new_speech(base)
    assert isinstance(model, Gmm) and isinstance(lattices, FirstPassLattices)
    graph, settings = lattices.grammars[0].graph, lattices.first_pass.settings
    assert graph is not None
    sample = Sample(work, "dev", count, model, kaldi)
    basis = Basis({"gmm": base.model}, {"gmm": DecisionRule(scale)}, base.durations)
    beams = {"beam": settings.beam, "lattice_beam": settings.lattice_beam}
    max_active = settings.max_active
    searcher = partial(search, graph, scale=scale, penalty=0.0, max_active=max_active, **beams)

    def searched(frames: Tensor) -> list[int]:
        emissions = model(frames[None], torch.tensor([len(frames)]))[0].numpy()
        return [word for word, _, _ in searcher(emissions).best]

    def gathered(frames: Tensor) -> None:
        lattices.search(basis, {"gmm": frames[None]}, torch.tensor([len(frames)]))

    def errors(found: Sequence[Sequence[int]]) -> str:
        said = ([work.vocabulary.words[word] for word in words] for words in found)
        counts = map(count_errors, (u.words for u in sample.utterances), said)
        return f"{sum(counts, ErrorCounts()).to_json()['wer']:.2f}%"

    gathered(min(sample, key=len))
    searching, best = _timed(lambda: [*map(searched, sample)])
    gathering, _ = _timed(lambda: [*map(gathered, sample)])
    write_decoding_graph(kaldi.folder / "graph.fst", graph)
    options = [f"--beam={settings.beam}", f"--lattice-beam={settings.lattice_beam}"]
    options += [f"--acoustic-scale={scale}", f"--max-active={max_active}", "--allow-partial=true"]
    files = ("model", "graph.fst", "ark:{}.frames", "ark:{}.lattices", "ark,t:{}.words")
    raw = kaldi.work("gmm-latgen-faster", "--determinize-lattice=false", *options, *files)
    found = kaldi.numbers("all.words")
    words = [[label - 1 for label in found.get(n, [])] for n in range(len(sample))]
    task = f"search, beams {settings.beam:g} and {settings.lattice_beam:g}"
    _row(task, sample, searching, raw, f"WER {errors(best)} and {errors(words)}")
    theirs = kaldi.work("gmm-latgen-faster", *options, *files)
    _row("search and make word lattices", sample, gathering, theirs)


def _train(name: str, overrides: Sequence[str]) -> tuple[Workspace, TrainedModel]:
    plan = Plan.read(compose_config(overrides))
    if name not in plan.acoustic:
        raise InputError(f"--model must be one of this run's: {', '.join(plan.acoustic)}")
    if plan.first_pass is None:
        raise InputError("decoding needs space=lattice")
    plan, work = prepare(plan)
    trained: dict[str, TrainedModel] = {}

    def train(key: str) -> TrainedModel:
        if key not in trained:
            for earlier in plan.acoustic[key].needs.values():
                train(earlier)
            trained[key] = plan.acoustic[key].train(key, work, trained)
        return trained[key]

    return work, train(name)


@torch.no_grad()
def _compare(args: argparse.Namespace, kaldi: Kaldi) -> None:
    work, trained = _train(args.model, [f"out={kaldi.folder / 'run'}", *args.settings])
    if not isinstance(model := trained.model, Gmm):
        raise InputError(f"--model: {args.model} is not a GMM")
    write_model(kaldi.folder / "model.txt", model)
    kaldi.run("gmm-copy", "model.txt", "model")
    print(
        f"{args.model}: {model.inventory.num_pdfs:,} pdfs, {int((model.weights > 0).sum()):,} "
        f"Gaussians, {model.front_end.dim} dimensions; {len(work.vocabulary.words):,} words\n\n"
        "| Task | Speech, s | asrstruct, CPU s | Kaldi, CPU s | Ours and Kaldi's |\n"
        "|---|--:|--:|--:|---|"
    )
    if args.align > 0:
        time_alignment(work, trained, kaldi, args.align)
    if args.decode > 0:
        time_decoding(work, trained, kaldi, args.decode)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="+", metavar="KEY=VALUE")
    parser.add_argument("--model", default="triphone", help="the acoustic stage to time")
    parser.add_argument("--align", type=int, default=150, help="utterances to align")
    parser.add_argument("--decode", type=int, default=40, help="utterances to decode")
    parser.add_argument(
        "--kaldi",
        default=os.environ.get("ASRSTRUCT_KALDI"),
        help="the folder of Kaldi's programs; by default ASRSTRUCT_KALDI, or else PATH",
    )
    args = parser.parse_intermixed_args()
    if not (decoder := shutil.which("gmm-latgen-faster", path=args.kaldi or None)):
        parser.error("Kaldi's programs are not found; give their folder as --kaldi")
    torch.set_num_threads(1)
    try:
        with tempfile.TemporaryDirectory(prefix="asrstruct-") as folder:
            _compare(args, Kaldi(Path(decoder).absolute().parent, Path(folder)))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
