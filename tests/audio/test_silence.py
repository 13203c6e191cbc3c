import numpy as np
import pytest
from toys import RATE, speak

from asrstruct.audio.silence import is_silent

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "samples",
    [
        np.zeros(0),
        np.zeros(RATE),
        np.full(RATE, 0.3),
        RNG.integers(-1, 2, RATE) / 32768,
        0.01 * RNG.standard_normal(3 * RATE),
        0.1 * np.sin(np.arange(RATE)),
        speak(["up"], RNG)[1200:1600],
    ],
)
def test_audio_that_cannot_hold_a_word(samples):
    assert is_silent(samples, RATE)


@pytest.mark.parametrize(("gain", "noise"), [(1.0, 0.01), (0.002, 0.01), (1.0, 0.15)])
def test_quiet_and_noisy_words_are_not_silence(gain, noise):
    assert not is_silent(gain * speak(["high"], np.random.default_rng(1), noise), RATE)
