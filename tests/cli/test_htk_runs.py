"""``acoustic=htk``, with real models that never heard AN4."""

import json
import re

import pytest
from runs import call

from asrstruct.corpora import an4


@pytest.fixture(scope="module")
def options(shared_data, tmp_path_factory):
    folder, models = tmp_path_factory.mktemp("htk"), shared_data / "formats/mmf"
    corpus = an4.prepare(folder, root=shared_data / "an4")
    for name, utterances in (("train", corpus.train[::60]), ("test", corpus.dev[::15])):
        (folder / name).mkdir()
        text = "".join(f"{u.id} {' '.join(u.words)}\n" for u in utterances)
        (folder / name / "text").write_text(text)
        audio = "".join(f"{u.id} {u.audio.path}\n" for u in utterances)
        (folder / name / "wav.scp").write_text(audio)
    lexicon = (shared_data / "an4/etc/an4.dic").read_text()
    (folder / "dict").write_text(re.sub(r"(?<= )([AEIOU][A-Z])\b", r"\g<1>1", lexicon))
    (folder / "config").write_text("WINDOWSIZE = 250000.0\nNUMCHANS = 20\n")
    return [
        *("recipe=custom", "criterion=margin", "training.epochs=1", "grammar.kind=loop"),
        *(f"corpus.{name}={folder}/{name}" for name in ("train", "test")),
        f"corpus.lexicon={shared_data}/an4/etc/an4.dic",
        f"acoustic.htk.models=[{models}/macros,{models}/hmmdefs]",
        *(f"acoustic.htk.config={folder}/config", f"acoustic.htk.lexicon={folder}/dict"),
    ], {u.id: u.audio.path for u in corpus.dev[::15]}


@pytest.mark.parametrize(
    ("best", "overrides"),
    [
        ("htk+margin", ["acoustic=htk", "space=lattice"]),
        ("gmm+htk+margin", ["acoustic=[gmm,htk]", "acoustic.gmm.model.gaussians=1"]),
    ],
)
def test_they_recognise_speech_and_take_a_head(
    options, tmp_path, choose, ever_better, best, overrides
):
    choose(best)
    status, _, err = call("train", *options[0], *overrides, f"out={tmp_path}")
    assert status == 0, err
    assert json.loads((tmp_path / "results.json").read_text())["systems"]["htk"]["average"] < 60
    expected = (tmp_path / f"hyp/{best}/test.txt").read_text().splitlines()
    assert sorted(call("transcribe", tmp_path, *options[1].values())[1].splitlines()) == sorted(
        expected
    )
