import numpy as np
import pytest
import soundfile
from runs import GMM_ONLY, call, results
from toys import RATE, TONES, speak, write_tone_folder

from asrstruct.lattice import best_path, read_lattices
from asrstruct.recognizer import Recognizer


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A run whose test set is a recording of a minute, and one with no speech."""
    folder, rng = tmp_path_factory.mktemp("long"), np.random.default_rng(0)
    write_tone_folder(folder / "train", 36, 0)
    sentences = [[*rng.choice([*TONES], 3)] for _ in range(20)]
    parts = [
        x for own in sentences for x in (0.01 * rng.standard_normal(2 * RATE), speak(own, rng))
    ]
    (folder / "test").mkdir()
    soundfile.write(folder / "test/long.wav", np.concatenate(parts), RATE)
    soundfile.write(folder / "test/empty.wav", np.zeros(40 * RATE), RATE)
    words = [word for own in sentences for word in own]
    (folder / "test/wav.scp").write_text("long long.wav\nempty empty.wav\n")
    (folder / "test/text").write_text(f"long {' '.join(words)}\nempty\n")
    settings = [*GMM_ONLY, "acoustic.gmm.features.normalize=level"]
    return folder, words, results(folder, folder / "run", *settings)


def test_a_long_test_recording_is_cut_and_scored_as_one(run):
    folder, words, found = run
    assert found["systems"]["gmm"]["sets"]["test"] == {
        "words": 60,
        "sub": 0,
        "del": 0,
        "ins": 0,
        "wer": 0,
    }
    assert (folder / "run/hyp/gmm/test.txt").read_text() == f"long {' '.join(words)}\nempty\n"
    assert any("cut at silences: 20 pieces" in note for note in found["notes"])


def test_transcribe_cuts_it_too_and_keeps_its_times(run, tmp_path):
    folder, words, _ = run
    audio = folder / "test/long.wav"
    out = call("transcribe", folder / "run", audio, folder / "test/empty.wav")[1]
    assert out == f"long {' '.join(words)}\nempty\n"
    out = call("transcribe", folder / "run", audio, "--ctm", "--write-lattices", tmp_path)[1]
    lines, (samples, _) = [line.split() for line in out.splitlines()], soundfile.read(audio)
    assert [line[4] for line in lines] == words
    for _, _, start, length, _, _ in lines:
        assert samples[round((float(start) + float(length) / 2) * RATE) :][:80].std() > 0.1
    assert [*best_path(*read_lattices(tmp_path / "long.slf.gz")).words] == words
    assert Recognizer.load(folder / "run").transcribe(samples, RATE).split() == words
