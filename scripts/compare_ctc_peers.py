"""The usual ways to use a pretrained CTC model of letters, each tuned on development data.

    pip install --no-deps pyctcdecode pygtrie kenlm
    python scripts/compare_ctc_peers.py --train DIR --dev DIR --test DIR --lm ARPA --out DIR

They are greedy decoding; pyctcdecode with KenLM; and the model's output layer, trained again by CTC
on the frozen network, under pyctcdecode. The network's outputs, the trained layer and each trial
are kept in the last DIR, so the script resumes. Use another DIR for other data or another model.
"""

from __future__ import annotations

import argparse
import copy
import itertools
import json
import logging
import random
import re
import sys
import time
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np
import torch
from numpy.typing import NDArray
from safetensors.torch import load_file
from torch import nn
from torch.nn.utils.rnn import pad_sequence

from asrstruct.audio.reader import AudioReader
from asrstruct.corpora.custom import read_utterances
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.evaluation.word_errors import count_errors
from asrstruct.frontend.audio_input import read_input
from asrstruct.frontend.ctc_network import Network
from asrstruct.frontend.hugging_face import model_source
from asrstruct.frontend.pretrained import PretrainedFeatures
from asrstruct.io.atomic import atomic_file, write_text
from asrstruct.io.tensor_file import write_tensors
from asrstruct.io.text import read_lines

UNKNOWN_LOG10 = -7.0  # for a model without <unk>; unk_score_offset is tuned on top of it
BATCH = 16
SEARCH_WIDTH = 25
WEIGHTS = {"alpha": 0.75, "beta": 1.5, "unk_score_offset": -5.0}
START = WEIGHTS | {"token_min_logp": -5.0, "beam_prune_logp": -10.0}
STEPS = dict.fromkeys(START, 2.5) | {"alpha": 0.125, "beta": 0.75}
Setting = dict[str, float]


class Part(NamedTuple):
    """A set's words, and the files of its log-posteriors and of what the output layer reads."""

    words: list[list[str]]
    outputs: list[Path]
    hidden: list[Path]

    def wer(self, texts: Sequence[str]) -> float:
        pairs = zip(self.words, texts, strict=True)
        errors = sum(count_errors(words, text.split()).errors for words, text in pairs)
        return 100 * errors / sum(map(len, self.words))


def cached_part(network: Network, utterances: Sequence[Utterance], folder: Path) -> Part:
    """The network runs on each utterance whose files are absent."""
    names = [quote(utterance.id, safe="") for utterance in utterances]
    files = [[folder / kind / f"{name}.npy" for name in names] for kind in ("outputs", "hidden")]
    reader, front_end = AudioReader(), cache(partial(PretrainedFeatures.of, network, True))
    for utterance, *own in zip(utterances, *files, strict=True):
        if all(file.exists() for file in own):
            continue
        samples = read_input(reader, utterance.audio, front_end().sample_rate)
        outputs, hidden = np.hsplit(front_end().compute(samples).numpy(), [front_end().outputs])
        for file, values in zip(own, (outputs, hidden.astype(np.float16)), strict=True):
            file.parent.mkdir(parents=True, exist_ok=True)
            with atomic_file(file) as path, path.open("wb") as stream:
                np.save(stream, values)
    return Part([[word.lower() for word in u.words] for u in utterances], *files)


def decoder_labels(network: Network) -> list[str]:
    """As pyctcdecode takes them. Outputs that spell nothing get characters that no word has."""
    tokens = network.tokens()
    if tokens.units != "letters" or tokens.delimiter is None:
        raise InputError("the peers need a model of letters, with a word delimiter")
    special = {tokens.blank: "", tokens.delimiter: " "}
    return [special.get(n, x.lower() or chr(0xE000 + n)) for n, x in enumerate(tokens.tokens)]


def greedy(labels: Sequence[str], log_posteriors: NDArray) -> str:
    return "".join(labels[output] for output, _ in itertools.groupby(log_posteriors.argmax(1)))


def write_for_kenlm(arpa: Path, file: Path) -> list[str]:
    """A plain copy in lower case, with an ``<unk>``. Returns its words."""
    lines = [line.lower() for _, line in read_lines(arpa)]
    first = lines.index("\\1-grams:") + 1
    unigrams = itertools.takewhile(lambda line: not line.startswith("\\"), lines[first:])
    words = [line.split()[1] for line in unigrams]
    if "<unk>" not in words:
        lines.insert(first, f"{UNKNOWN_LOG10}\t<unk>\t0")
        lines[:first] = [
            re.sub(r"^ngram\s+1\s*=.*", f"ngram 1={len(words) + 1}", x) for x in lines[:first]
        ]
    data, *rest = lines[lines.index("\\data\\") :]
    write_text(file, "\n".join([data, *("\n" * x.startswith("\\") + x for x in rest), ""]))
    return [word for word in words if word not in ("<s>", "</s>", "<unk>")]


def through(layer: nn.Module, file: Path) -> torch.Tensor:
    return layer(torch.from_numpy(np.load(file)).float()).log_softmax(1)


def tuned_layer(
    start: nn.Module, labels: Sequence[str], train: Part, dev: Part, rates: list[float], epochs: int
) -> nn.Module:
    """By Adam, with a rate that falls to zero. Greedy development errors choose the rate and the
    epoch. Utterances with a letter that the model lacks are left out."""
    numbers = {label: number for number, label in enumerate(labels)}
    with torch.no_grad():  # Some models write a delimiter after the last word too.
        said = [greedy(labels, through(start, file).numpy()) for file in train.hidden[:20]]
    end = " " * (2 * sum(text.endswith(" ") for text in said) > len(said))
    examples = [
        (file, torch.tensor([numbers[letter] for letter in text + end]))
        for file, text in zip(train.hidden, map(" ".join, train.words), strict=True)
        if text and {*text} <= numbers.keys()
    ]
    best, least = start, float("inf")
    for rate in rates:
        layer, order = copy.deepcopy(start).requires_grad_(), random.Random(0)
        adam, steps = torch.optim.Adam(layer.parameters(), rate), -(-len(examples) // BATCH)
        schedule = torch.optim.lr_scheduler.LinearLR(adam, 1.0, 0.0, epochs * steps)
        for epoch in range(1, epochs + 1):
            shuffled = order.sample(examples, len(examples))
            for step in range(steps):
                files, targets = zip(*shuffled[step::steps], strict=True)
                frames = [through(layer, file) for file in files]
                lengths = ([*map(len, frames)], [*map(len, targets)])
                inputs = (pad_sequence(frames), torch.cat(targets), *lengths, numbers[""])
                adam.zero_grad()
                nn.functional.ctc_loss(*inputs, zero_infinity=True).backward()
                adam.step()
                schedule.step()
            with torch.no_grad():
                wer = dev.wer([greedy(labels, through(layer, file).numpy()) for file in dev.hidden])
            print(f"output layer, rate {rate}, epoch {epoch}: {wer:.2f}", file=sys.stderr)
            if wer < least:
                best, least = copy.deepcopy(layer), wer
    return best


def descend(errors: Callable[[Setting], float], start: Setting) -> Setting:
    """Move one key at a time by its step, until no such move removes an error."""
    best, earlier = start, None
    while best != earlier:
        earlier = best
        for key, step in STEPS.items():
            for change in (step, -step):
                while errors(moved := best | {key: best[key] + change}) < errors(best):
                    best = moved
    return best


class Trials:
    """pyctcdecode's word error rate and CPU seconds, for each peer, set and setting so far."""

    def __init__(self, decoder: Any, file: Path) -> None:
        self._decoder, self._file = decoder, file
        self._found = json.loads(file.read_text()) if file.exists() else {}

    def run(self, name: str, part: Part, outputs: Sequence[NDArray], setting: Setting) -> Setting:
        if (key := f"{name} {json.dumps(setting, sort_keys=True)}") not in self._found:
            self._decoder.reset_params(**{weight: setting[weight] for weight in WEIGHTS})
            pruning = {key: value for key, value in setting.items() if key not in WEIGHTS}
            began = time.process_time()
            texts = [self._decoder.decode(frames, **pruning) for frames in outputs]
            self._found[key] = {"seconds": time.process_time() - began, "wer": part.wer(texts)}
            write_text(self._file, json.dumps(self._found, indent=1))
            print(key, self._found[key], file=sys.stderr)
        return self._found[key]


def under_pyctcdecode(
    name: str,
    trials: Trials,
    parts: dict[str, Part],
    outputs: dict[str, list[NDArray]],
    widths: Sequence[int],
) -> dict[str, Any]:
    """The other keys are searched with a narrow beam, and then its width is chosen."""

    def run(part: str, setting: Setting) -> Setting:
        return trials.run(f"{name}, {part}", parts[part], outputs[part], setting)

    weights = descend(lambda x: run("dev", x)["wer"], START | {"beam_width": SEARCH_WIDTH})
    settings = (weights | {"beam_width": width} for width in sorted(widths))
    best = min(settings, key=lambda setting: run("dev", setting)["wer"])
    dev, test = run("dev", best), run("test", best)
    return {"dev": dev["wer"], "test": test["wer"], "test_seconds": test["seconds"], **best}


def compare(options: argparse.Namespace) -> dict[str, dict[str, Any]]:
    logging.getLogger("pyctcdecode").setLevel(logging.ERROR)
    try:
        import kenlm  # noqa: F401
        from pyctcdecode import build_ctcdecoder
    except ImportError as error:
        raise InputError(f"{error}; pip install --no-deps pyctcdecode pygtrie kenlm") from None
    network, out = Network(model_source(options.model)), options.out
    labels = decoder_labels(network)
    out.mkdir(parents=True, exist_ok=True)
    words = write_for_kenlm(options.lm, out / "lm.arpa")
    trials = Trials(build_ctcdecoder(labels, str(out / "lm.arpa"), words), out / "trials.json")
    sets = {name: read_utterances(getattr(options, name)) for name in ("train", "dev", "test")}
    parts = {name: cached_part(network, own, out / name) for name, own in sets.items()}
    train = parts.pop("train")

    outputs = {name: [*map(np.load, part.outputs)] for name, part in parts.items()}
    rows = {"greedy": {n: parts[n].wer([greedy(labels, x) for x in outputs[n]]) for n in parts}}
    rows["pyctcdecode"] = under_pyctcdecode("pyctcdecode", trials, parts, outputs, options.widths)

    layer, name = network.module.lm_head, f"layer {options.rates} {options.epochs}"
    if not (file := out / f"{name}.safetensors").exists():
        tuned = tuned_layer(layer, labels, train, parts["dev"], options.rates, options.epochs)
        write_tensors(file, tuned.state_dict())
    layer.load_state_dict(load_file(file))
    outputs = {n: [through(layer, x).numpy() for x in part.hidden] for n, part in parts.items()}
    rows["tuned output layer"] = under_pyctcdecode(name, trials, parts, outputs, options.widths)
    return rows


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name in ("train", "dev", "test", "lm", "out"):
        parser.add_argument(f"--{name}", type=Path, required=True)
    parser.add_argument("--model", default="facebook/wav2vec2-base-960h")
    parser.add_argument("--widths", type=int, nargs="+", default=[25, 100, 200], help="of the beam")
    parser.add_argument("--rates", type=float, nargs="+", default=[3e-4, 1e-3], help="of Adam")
    parser.add_argument("--epochs", type=int, default=8)
    options = parser.parse_args(arguments)
    try:
        rows = compare(options)
    except InputError as error:
        sys.exit(str(error))
    write_text(options.out / "results.json", json.dumps(rows, indent=1))
    for name, row in rows.items():
        print(f"{name}: " + ", ".join(f"{key} {round(value, 2)}" for key, value in row.items()))


if __name__ == "__main__":
    main()
