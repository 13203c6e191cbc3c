"""Training from long recordings, and ``segment``. The speech is the demo's synthetic digits."""

import gzip
import json
import re
import shutil
from collections import defaultdict

import numpy as np
import pytest
import soundfile
from runs import call, results, stages, train

from asrstruct.corpora.custom import read_utterances
from asrstruct.corpora.demo import read_takes
from asrstruct.text.timed.subtitles import Cue, srt_text

RATE = 8000
SETTINGS = ["acoustic=gmm", "acoustic.gmm.heads=[]", "report.examples=0"]
UNWRITTEN, WRONG = 5, 11  # sentences of each recording


def write_recording(path, takes, count, rng):
    """Subtitles that are up to a second off. Returns each word that was said, with its middle."""
    parts, cues, said = [], [], []
    for number in range(count):
        parts.append(np.zeros(round(RATE * rng.uniform(0.6, 1.5))))
        start, chosen = sum(map(len, parts)) / RATE, rng.choice(len(takes), 7)
        for take in (takes[n] for n in chosen):
            said.append((take.word, (sum(map(len, parts)) + len(take.samples) / 2) / RATE))
            parts += [take.samples, np.zeros(rng.integers(400))]
        words, shift = [word for word, _ in said[-7:]], rng.uniform(-0.5, 1)
        if number == WRONG:
            words = ["seven" if word != "seven" else "two" for word in words]
        if number != UNWRITTEN:
            line = f"<i>{' '.join(words).capitalize()}.</i>"
            cues.append(Cue(start + shift, sum(map(len, parts)) / RATE + shift, (line,)))
    samples = np.concatenate([*parts, np.zeros(RATE)])
    path.parent.mkdir(exist_ok=True)
    soundfile.write(path, samples + 0.002 * rng.standard_normal(len(samples)), RATE)
    path.with_suffix(".srt").write_text(srt_text(cues).replace("\u2060", ""))
    return said


@pytest.fixture(scope="module")
def corpus(tmp_path_factory):
    folder, rng, voices = (
        tmp_path_factory.mktemp("long"),
        np.random.default_rng(0),
        defaultdict(list),
    )
    for take in read_takes()["train"]:
        voices[take.speaker].append(take)
    takes = [*voices.values()]
    said = {
        f"r{n}": write_recording(folder / f"train/r{n}.wav", takes[n], 16, rng) for n in range(4)
    }
    write_recording(folder / "test/talk.wav", takes[0], UNWRITTEN, rng)
    (folder / "train/broken.srt").write_text("<html>404</html>")
    shutil.copy(folder / "test/talk.wav", folder / "train/broken.wav")
    return folder, said, results(folder, folder / "run", *SETTINGS)


def check_words(utterances, said):
    """Nearly all hold just the words that were said in them, and most of the words are there."""
    right = 0
    for utterance in utterances:
        audio = utterance.audio
        own = said[audio.path[-6:-4]]
        heard = tuple(word for word, time in own if audio.start < time < audio.end)
        right += len(heard) * (heard == utterance.words)
    assert right >= 0.97 * sum(len(u.words) for u in utterances)
    assert right >= 0.8 * 7 * 14 * len(said)


def test_a_flat_start_on_subtitles_gives_a_working_model(corpus):
    folder, _, found = corpus
    assert found["systems"]["gmm"]["sets"]["test"]["words"] == 7 * UNWRITTEN
    assert found["systems"]["gmm"]["sets"]["test"]["wer"] < 10
    (summary,) = [note for note in found["notes"] if note.startswith("Long training recordings: 4")]
    assert "of speech without text" in summary
    assert 85 < float(re.search(r"with ([\d.]+)% of the words", summary)[1]) <= 100 * 14 / 15 + 1
    assert summary in (folder / "run/report.html").read_text()
    assert any("Left out" in note and "broken.srt:1" in note for note in found["notes"])
    dropped = [line.split() for line in (folder / "run/dropped.txt").read_text().splitlines()]
    assert {x[0] for x in dropped if x[3] == "no_text" and float(x[2]) > float(x[1]) + 2} == {
        f"r{n}" for n in range(4)
    }


def test_segment_writes_lists_that_are_read_back_alike(corpus, tmp_path):
    folder, said, _ = corpus
    command = ["segment", folder / "run", folder / "train", "-o", out := tmp_path / "cut"]
    status, text, err = call(*command, "--max-seconds", 8)
    assert status == 1 and "error: " in err and "broken.srt:1" in err and "Kept" in text
    utterances = read_utterances(out)
    check_words(utterances, said)
    assert max(u.audio.end - u.audio.start for u in utterances) <= 8
    assert {(u.id, u.audio, u.words, u.speaker) for u in utterances} == {
        (u.id, u.audio, u.words, u.speaker) for u in read_utterances(out / "supervisions.jsonl.gz")
    }
    first = json.loads(gzip.decompress((out / "recordings.jsonl.gz").read_bytes()).splitlines()[0])
    assert first["num_samples"] == soundfile.info(folder / "train/r0.wav").frames
    (out / "feats.scp").write_text("mine")
    status, _, err = call(*command)
    assert status == 1 and "is left alone" in err and (out / "feats.scp").exists()
    assert "--max-seconds must lie between" in call(*command, "--max-seconds", "nan")[2]


def test_kaldi_cuts_the_segments_out(corpus, tmp_path, kaldi):
    assert call("segment", corpus[0] / "run", corpus[0] / "train/r0.srt", "-o", "cut")[0] == 0
    kaldi("extract-segments", "scp:cut/wav.scp", "cut/segments", "ark:cut.ark")
    count = len((tmp_path / "cut/text").read_text().splitlines())
    assert (tmp_path / "cut.ark").read_bytes().count(b"WAVEfmt") == count > 3


@pytest.mark.slow
def test_one_recording_with_plain_text_needs_a_model(corpus, tmp_path):
    folder, said, _ = corpus
    shutil.copytree(folder / "test", tmp_path / "test")
    (tmp_path / "train").mkdir()
    samples = np.concatenate([soundfile.read(folder / f"train/{name}.wav")[0] for name in said])
    soundfile.write(tmp_path / "train/book.wav", np.pad(samples, (0, 60 * RATE)), RATE)
    (tmp_path / "train/book.txt").write_text("\n".join(w for own in said.values() for w, _ in own))
    status, _, err = train(tmp_path, out := tmp_path / "run", *SETTINGS)
    assert status == 1 and "book.txt:1" in err and "long_recordings.model=FOLDER" in err
    settings = [*SETTINGS, f"long_recordings.model={folder / 'run'}"]
    found = results(tmp_path, out, *settings)
    assert found["systems"]["gmm"]["sets"]["test"]["wer"] < 10
    assert found["systems"]["gmm"]["dev"]["words"] > 20
    before = stages(out)
    assert results(tmp_path, out, *settings) == found and stages(out) == before


def test_a_test_recording_is_not_scored_where_its_stm_says_so(corpus, tmp_path):
    folder, said, _ = corpus
    (tmp_path / "test").mkdir()
    shutil.copy(folder / "train/r0.wav", tmp_path / "test")
    words, edge = " ".join(word for word, _ in said["r0"][:35]), said["r0"][34][1] + 0.55
    (tmp_path / "test/all.stm").write_text(
        f"r0 1 ann 0 {edge} {words}\nr0 1 gap {edge} 999 ignore_time_segment_in_scoring\n"
    )
    more = [f"corpus.test={tmp_path / 'test'}", f"cache={folder / 'run/cache'}"]
    found = results(folder, tmp_path / "run", *SETTINGS, *more)["systems"]["gmm"]["sets"]["test"]
    assert found["words"] == 35 and found["wer"] < 10
