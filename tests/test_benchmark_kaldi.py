"""Kaldi, given our model and graphs, aligns and decodes as we do. No timing is checked."""

import re
import sys
from importlib import import_module
from pathlib import Path

from toys import TONES, write_tone_folder


def test_kaldi_agrees_with_us_on_an_exported_model(kaldi, tmp_path, monkeypatch, capsys):
    settings = ["recipe=custom", "acoustic=triphone", "space=lattice", "corpus.lexicon=words.dic"]
    settings += [f"acoustic.triphone.model.{key}" for key in ("gaussians=2", "min_state_frames=20")]
    for seed, (name, count) in enumerate({"train": 36, "dev": 6, "test": 3}.items()):
        write_tone_folder(tmp_path / name, count, seed)
        settings.append(f"corpus.{name}={name}")
    entries = (f"{word} t{first} t{second}\n" for word, (first, second) in TONES.items())
    (tmp_path / "words.dic").write_text("".join(entries))
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    monkeypatch.setattr(sys, "argv", ["benchmark_kaldi.py", "--align=20", *settings])
    monkeypatch.setattr("torch.set_num_threads", lambda _: None)
    assert import_module("benchmark_kaldi").main() == 0
    table = capsys.readouterr().out
    shares = re.findall(r"([\d.]+)% of frames agree; 20 and 20 of 20", table)
    assert shares and min(map(float, shares)) > 95, table
    ours, theirs = re.search(r"WER (\S+)% and (\S+)%", table).groups()
    assert ours == theirs and float(ours) < 50, table
