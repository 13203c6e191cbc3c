"""The page that a run writes, as a file and in a browser."""

import base64
import io
import json
import shutil

import browser
import numpy as np
import pytest
import soundfile
import torch
from runs import SMALL_NETWORK, call, results, train
from toys import RATE, random_basis, speak, write_tone_folder

from asrstruct.audio.htk_parameters import ParameterKind
from asrstruct.audio.reader import AudioSource
from asrstruct.corpora.corpus import Corpus
from asrstruct.data.manifest import Utterance
from asrstruct.evaluation.scoring import RecognisedWord
from asrstruct.evaluation.timed_scoring import TimedReference, TimedScoring
from asrstruct.experiment.results.example_sounds import add_sounds
from asrstruct.experiment.results.head_weights import weights_of
from asrstruct.heads.log_linear import LogLinear
from asrstruct.scorespace.features.bias import Bias
from asrstruct.text.timed.stm_ctm import read_stm

WORD = "</span><script>document.title='run'</script>$x^2$&lt;"
ID, FILE = '"><img/src=x/onerror=alert(1)>', "<i>é&amp;.wav"
SETTINGS = [*SMALL_NETWORK, "acoustic.hybrid.epochs=3", "criterion=margin", "combine=false"]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """One test utterance has a wrong transcript, and markup wherever it can."""
    folder = tmp_path_factory.mktemp("data")
    write_tone_folder(folder / "train", 36, seed=0)
    write_tone_folder(folder / "test", 6, seed=1)
    soundfile.write(folder / "test" / FILE, speak(["up", "high"], np.random.default_rng(2)), RATE)
    for name, value in {"wav.scp": FILE, "text": f"{WORD} {WORD} high", "utt2spk": ID}.items():
        with (folder / "test" / name).open("a", encoding="utf-8") as file:
            file.write(f"{ID} {value}\n")
    return folder


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    results(data, out := tmp_path_factory.mktemp("runs") / "run", *SETTINGS)
    return out


@pytest.fixture
def copied(run, tmp_path):
    return shutil.copytree(run, tmp_path / "moved", ignore=shutil.ignore_patterns("cache"))


def page(folder):
    return (folder / "report.html").read_text(encoding="utf-8")


def findings(folder):
    return json.loads((folder / "report.json").read_text())["findings"]


def test_a_run_keeps_what_its_page_shows(run):
    found = findings(run)
    assert [len(losses) for losses in found["losses"]["hybrid"]] == [3, 3]
    assert [*found["weights"]] == ["gmm+margin", "hybrid+margin"]
    example = found["examples"][0]
    assert (example["kind"], example["id"], example["about"]) == ("worst", ID, [FILE])
    assert len(example["segments"]) > 1
    for system, segments in example["segments"].items():
        assert [word for word, _, _ in segments] == example["hypotheses"][system]
    for part in ("results", "training", "weights", "confusions", "examples", "settings"):
        assert f'id="{part}"' in page(run)


def test_the_page_is_the_same_from_a_rerun_and_from_a_moved_folder(data, run, copied, tmp_path):
    results(data, tmp_path / "again", *SETTINGS, f"cache={run}/cache")
    assert page(tmp_path / "again") == page(run)
    (copied / "report.html").unlink()
    gone = data.rename(tmp_path / "gone")
    try:
        assert call("report", copied)[0] == 0
    finally:
        gone.rename(data)
    assert page(copied) == page(run)


def test_without_examples_no_audio_or_id_is_kept(data, run, copied):
    results(data, copied, *SETTINGS, f"cache={run}/cache", "report.examples=0")
    assert "base64," not in page(copied) and 'id="results"' in page(copied)
    assert "onerror" not in page(copied) + (copied / "report.json").read_text()
    assert "cannot be negative" in train(data, copied, "report.examples=-1")[2]


def test_a_report_that_fails_costs_no_results_and_leaves_no_stale_page(
    data, run, copied, monkeypatch
):
    monkeypatch.setattr("asrstruct.experiment.results.reporting.survey", lambda *_: 1 / 0)
    (copied / "results.json").unlink()
    status, printed, err = train(data, copied, *SETTINGS, f"cache={run}/cache")
    assert status == 0 and "| gmm" in printed and "report.html was not written" in err
    assert (copied / "results.json").read_text() == (run / "results.json").read_text()
    assert not list(copied.glob("report.*"))


def test_findings_that_are_newer_or_damaged_are_refused_and_stale_ones_ignored(copied):
    text = (copied / "report.json").read_text()
    for old, new, cause in [
        ('"version":1', '"version":2', "upgrade asrstruct"),
        ('"worst"', "7", "checksum"),
        ("}", "", "remove it"),
    ]:
        (copied / "report.json").write_text(text.replace(old, new, 1))
        status, _, err = call("report", copied)
        assert status == 1 and "report.json" in err and cause in err
    (copied / "report.json").write_text(text)
    other = json.loads((copied / "results.json").read_text()) | {"notes": ["Another run."]}
    (copied / "results.json").write_text(json.dumps(other))
    assert call("report", copied)[0] == 0 and "<audio" not in page(copied)


def test_weights_are_given_under_their_words():
    head = LogLinear(basis := random_basis(), {"bias": Bias(1.0, 0.5, 0.0)})
    head.offsets["bias/words"].data = torch.tensor([2.0, 0.0, -1.0])
    found = weights_of(head)
    assert found["words"] == basis.words
    assert found["by_word"] == {"bias/words": (0.5, [1.0, 0.0, -0.5])}
    assert [(x["name"], x["count"], x["low"], x["high"]) for x in found["blocks"]] == [
        ("bias/shared", 1, 0, 0),
        ("bias/words", 3, -0.5, 1),
    ]


@pytest.mark.parametrize("kind", ["pieces", "stm", "gone", "features"])
def test_an_example_from_a_long_recording_keeps_words_and_sound_in_step(tmp_path, kind):
    """The systems differ at 30 s, where the only tone starts."""
    times, path = np.arange(50 * RATE) / RATE, tmp_path / "show.wav"
    if kind != "gone":
        soundfile.write(path, np.sin(6000 * times) * (abs(times - 30.5) < 0.5) / 2, RATE)
    pieces = [
        Utterance(f"show-{a}", AudioSource(str(path), a, b), (), "", "show", piece_of="show")
        for a, b in ((2, 20), (25, 50))
    ]
    (stm := tmp_path / "show.stm").write_text("show 1 x 22 49 b\nshow 1 x 0 22 a\n")
    timed = {"scoring": TimedScoring(references={"test": TimedReference(read_stm(stm), [])})}
    options = {"stm": timed, "features": {"features": ParameterKind("MFCC_0", 13, 100000)}}
    corpus = Corpus([], [], {"test": pieces}, {}, {}, RATE, **options.get(kind, {}))
    heard = {s: {"test": [[RecognisedWord("a", 1, 2)], [RecognisedWord(s, 5, 6)]]} for s in "bc"}
    example = {"set": "test", "id": "show-0002" if kind == "stm" else "show", "about": []}
    example |= {"hypotheses": heard, "sound": None}
    notes = add_sounds([example], corpus, heard)
    expected = [("c", 8, 9)] if kind == "stm" else [("a", 1, 2), ("c", 28, 29)]
    assert example["segments"]["c"] == expected
    assert ["no such audio file" in note for note in notes] == [True] * (kind == "gone")
    if kind in ("gone", "features"):
        assert example["sound"] is None
        return
    samples, rate = soundfile.read(io.BytesIO(base64.b64decode(example["sound"]["audio"])))
    onset = example["sound"]["start"] + np.argmax(abs(samples) > 0.3) / rate
    assert (onset, len(samples) / rate) == pytest.approx((expected[-1][1], 15), abs=0.02)


_DECODE = """
const bytes = Uint8Array.from(atob(arguments[0].src.split(",")[1]), (c) => c.charCodeAt(0));
return new OfflineAudioContext(1, 1, 8000).decodeAudioData(bytes.buffer)
  .then((sound) => [sound.duration, Math.max(...sound.getChannelData(0))]);
"""


@pytest.mark.skipif(not browser.is_installed(), reason="needs chromium and chromedriver")
def test_the_page_in_a_browser(data, run, tmp_path):
    from selenium.webdriver.support.wait import WebDriverWait

    with browser.chromium(tmp_path / "profile") as driver:
        driver.get(address := (run / "report.html").as_uri())
        script, find = driver.execute_script, driver.find_elements
        assert driver.title == "custom · asrstruct"
        example = find("css selector", ".example")[0]
        assert all(text in example.text for text in (WORD, ID, FILE))
        assert len(find("tag name", "script")) == 1 and not find("css selector", "[onerror]")
        widths = script("return [...document.images].map((image) => image.naturalWidth)")
        assert len(widths) == len(find("css selector", ".example")) and min(widths) > 10

        audio = example.find_element("tag name", "audio")
        seconds, peak = script(_DECODE, audio)
        assert seconds == pytest.approx(soundfile.info(data / "test" / FILE).duration, abs=0.02)
        assert peak > 0.5
        WebDriverWait(driver, 60, 0.05).until(lambda _: audio.get_property("readyState"))
        example.find_elements("css selector", ".segment")[-1].click()
        WebDriverWait(driver, 60, 0.05).until(lambda _: audio.get_property("ended"))
        *_, segments = findings(run)["examples"][0]["segments"].values()
        played_from = script("return arguments[0].played.start(0)", audio)
        assert played_from == pytest.approx(segments[-1][1], abs=0.02)

        script("for (const part of document.querySelectorAll('details')) part.open = true")
        colours = set()
        for width, scheme in ((1200, "light"), (360, "dark")):
            browser.show_as(driver, width, scheme)
            assert script("return document.documentElement.scrollWidth") <= width
            colours.add(script("return getComputedStyle(document.body).backgroundColor"))
        assert len(colours) == 2

        assert driver.get_log("browser") == []
        events = [
            json.loads(entry["message"])["message"] for entry in driver.get_log("performance")
        ]
        requests = {
            event["params"]["request"]["url"]
            for event in events
            if event["method"] == "Network.requestWillBeSent"
            and event["params"]["documentURL"] == address
        }
        assert {url for url in requests if not url.startswith("data:")} == {address}
