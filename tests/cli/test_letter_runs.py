"""Runs without a lexicon, which spell words that training never saw."""

from itertools import permutations

import numpy as np
import pytest
import soundfile
from runs import SMALL_TDNNF, results

from asrstruct.recognizer import Recognizer

RATE, PITCHES = 8000, {"a": 400, "k": 900, "m": 1500, "o": 2200, "t": 3000}
WORDS = ["".join(letters) for size in (2, 3, 4) for letters in permutations(PITCHES, size)]
SETTINGS = [
    *("space=lattice", "criterion=mbr", "scorespace=[likelihood,bias,new_words]"),
    *("acoustic.gmm.tested=false", "acoustic.gmm.model.min_word_count=null"),
    *("acoustic.triphone.model.gaussians=1", "acoustic.triphone.model.passes=1"),
    *("acoustic.triphone.folds=2", "acoustic.triphone.heads=[]", "report.examples=0"),
    *("space.first_pass.beam=10", "space.first_pass.lattice_beam=4", "auto_size=false"),
]


def write_folder(folder, sentences, rng):
    """Synthetic speech, in which each letter is a tone, laid out as LJSpeech is."""
    folder.mkdir()
    for number, words in enumerate(sentences):
        pitches = [PITCHES.get(letter, 0) for letter in f" {' '.join(words)} "]
        tones = [np.sin(2 * np.pi * x / RATE * np.arange(rng.integers(700, 1000))) for x in pitches]
        samples = 0.3 * np.concatenate(tones)
        samples += 0.01 * rng.standard_normal(len(samples))
        soundfile.write(folder / f"{folder.name}{number}.wav", samples, RATE)
    lines = (f"{folder.name}{n}|{' '.join(x).capitalize()}.\n" for n, x in enumerate(sentences))
    (folder / "metadata.csv").write_text("".join(lines))


@pytest.mark.slow
def test_every_model_and_their_head_spell_new_words(tmp_path, choose):
    rng = np.random.default_rng(0)
    words = rng.permutation(WORDS).tolist()
    seen, new = words[:90], words[90:98]
    write_folder(tmp_path / "train", rng.choice(seen, (60, 2)).tolist(), rng)
    write_folder(tmp_path / "test", [[seen[0], word] for word in new], rng)
    choose("triphone+tdnnf+mbr")
    models = ["acoustic=[triphone,tdnnf]", "acoustic.tdnnf.alignments=triphone", *SMALL_TDNNF]
    both = ["acoustic.tdnnf.heads=[]", "combine=false", "combinations=[[triphone,tdnnf]]"]
    found = results(tmp_path, tmp_path / "run", *SETTINGS, *models, *both)
    assert found["out_of_vocabulary"]["sets"]["test"]["percent"] >= 50
    assert all(system["average"] < 35 for system in found["systems"].values())
    assert "new_word_costs" in found["systems"]["triphone"]

    recognizer, files = Recognizer.load(tmp_path / "run"), sorted(tmp_path.glob("test/*.wav"))
    said = [recognizer.transcribe(file).split() for file in files]
    assert sum(word in line for word, line in zip(new, said, strict=True)) >= 5
    assert [word for word, _, _ in recognizer.align(files[0], f"{seen[0]} {new[0]}")][1] == new[0]
