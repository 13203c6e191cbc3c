import numpy as np
import pytest
import soundfile
from praatio import textgrid
from runs import call, results
from toys import RATE, TONES, write_tone_folder

from asrstruct.text.timed.textgrid import write_textgrid

HERTZ = {"l": 500, "m": 1500, "h": 2500, "x": 3200}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tones")
    write_tone_folder(folder / "train", 48, 0)
    (folder / "lexicon").write_text("up l m\ndown m l\nhigh x\nhigh h x\n")
    return folder, write_tone_folder(folder / "test", 6, 1)


@pytest.mark.parametrize(
    "settings",
    [["acoustic=gmm"], ["acoustic=gmm", "space=lattice"], ["acoustic=triphone"]],
    ids="_".join,
)
def test_words_and_phones_lie_where_they_were_said(data, tmp_path, choose, settings):
    data, said = data
    choose(settings[0].removeprefix("acoustic="))
    common = [f"cache={data}/cache", f"corpus.lexicon={data}/lexicon", "criterion=[]"]
    results(data, tmp_path, *common, *settings)
    assert call("align", tmp_path, data / "test", "--phones", "--textgrid", tmp_path / "g")[0] == 0
    words, phones = [], []
    for key, truth in said.items():
        grid = textgrid.openTextgrid(tmp_path / f"g/{key}.TextGrid", False)
        samples = soundfile.read(data / f"test/{key}.wav")[0]
        assert grid.maxTimestamp == pytest.approx(len(samples) / RATE)
        own, parts = (grid.getTier(name).entries for name in ("words", "phones"))
        assert [word.label for word in own] == truth
        assert [HERTZ[phone.label] for phone in parts] == [x for w in truth for x in TONES[w]]
        assert [(a.start, b.end) for a, b in zip(parts[::2], parts[1::2], strict=True)] == [
            word[:2] for word in own
        ]
        for start, end, phone in parts:
            middle = samples[round((start + end) / 2 * RATE) :][:160]
            hertz = abs(np.fft.rfft(middle)).argmax() * RATE / 160
            assert hertz == pytest.approx(HERTZ[phone], rel=0.11)
        for lines, entries in ((words, own), (phones, parts)):
            lines += [f"{key} 1 {a:.2f} {b - a:.2f} {label}" for a, b, label in entries]
    assert call("align", tmp_path, data / "test")[1].splitlines() == words
    assert call("align", tmp_path, data / "test", "--phones")[1].splitlines() == phones


def test_a_textgrid_keeps_quotes_and_its_place_in_the_recording(tmp_path):
    tiers = {"words": [('"é"', 0.0, 0.5), ("b", 0.7, 1.01)], "none": []}
    write_textgrid(tmp_path / "a", tiers, 1.0, offset=60)
    grid = textgrid.openTextgrid(tmp_path / "a", True)
    found = [[tuple(entry) for entry in tier.entries] for tier in grid.tiers]
    assert found == [[(60, 60.5, '"é"'), (60.5, 60.7, ""), (60.7, 61, "b")], [(60, 61, "")]]
