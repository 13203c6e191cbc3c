import numpy as np
import pytest
import soundfile

from asrstruct.audio.bandwidth import band_energies, bandwidth, training_bandwidth
from asrstruct.audio.reader import AudioSource, read_audio
from asrstruct.audio.resampling import resample
from asrstruct.audio.silence import is_silent
from asrstruct.frontend.audio_input import AudioInput


def bursts(rate, seconds=2):
    """Noise of the full bandwidth that comes and goes like syllables."""
    swell = np.sin(2 * np.pi * 2 * np.arange(seconds * rate) / rate) ** 4 + 0.01
    return (0.1 * swell * np.random.default_rng(0).normal(size=len(swell))).astype(np.float32)


def saved(path, made_at, saved_at, seconds=2):
    soundfile.write(path, resample(bursts(made_at, seconds), made_at, saved_at), saved_at)
    return path


@pytest.mark.parametrize(
    ("made_at", "saved_at", "seconds", "trained_on", "warnings"),
    [
        (8000, 8000, 2, None, 1),
        (8000, 44100, 2, 8000, 1),
        (8000, 16000, 31, 8000, 1),
        (8000, 44100, 2, 4000, 0),
        (16000, 44100, 2, 22050, 0),
        (14000, 14000, 2, None, 0),
    ],
)
def test_narrow_audio_gets_one_warning(
    tmp_path, caplog, made_at, saved_at, seconds, trained_on, warnings
):
    path = saved(tmp_path / "a.wav", made_at, saved_at, seconds)
    listener = AudioInput(16000, trained_on)
    for _ in range(2):
        assert [*listener.pieces(path, None)]
    assert len(caplog.messages) == warnings
    assert all(f"{path}: the sound reaches only about 4." in text for text in caplog.messages)


def test_the_bandwidth_of_training_speech_is_judged_by_content(tmp_path):
    narrow, wide = (AudioSource(str(saved(tmp_path / f"{r}.wav", r, 16000))) for r in (8000, 16000))
    absent = AudioSource(str(tmp_path / "absent.wav"))
    assert training_bandwidth([wide, absent, narrow]) == pytest.approx(4000, abs=250)
    assert training_bandwidth([narrow, *[wide] * 7]) == 8000
    assert training_bandwidth([absent]) is None


def test_real_speech_raises_no_false_alarm(shared_data):
    for pattern in ("an4/wav/*/*/*", "fsdd/recordings/*"):
        paths = sorted(shared_data.glob(pattern))[::25]
        assert len(paths) > 40
        for samples, rate in map(read_audio, paths):
            assert bandwidth(band_energies(samples, rate), rate) == rate / 2


@pytest.mark.parametrize("seconds", [2, 31])
def test_faint_audio_is_heard_unless_it_is_mere_rounding(tmp_path, seconds):
    listener, path = AudioInput(8000, None), tmp_path / "a.wav"

    def heard(subtype):
        soundfile.write(path, 1e-4 * bursts(8000, seconds), 8000, subtype)
        return sum(len(x) for _, x in listener.pieces(path, None) if not is_silent(x, 8000)) / 8000

    assert heard("FLOAT") == pytest.approx(seconds, abs=0.1)
    assert heard("PCM_16") == 0
