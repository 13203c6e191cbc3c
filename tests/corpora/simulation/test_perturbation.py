import numpy as np
import pytest
import soundfile

from asrstruct.corpora.simulation.perturbation import Perturbation, noise_files

TONE = (0.1 * np.sin(2 * np.pi * 500 * np.arange(8000) / 8000)).astype(np.float32)


def test_speed_changes_length_and_pitch_together():
    faster = Perturbation(1.25)(TONE, 8000, 0)
    assert len(faster) == 6400
    assert np.abs(np.fft.rfft(faster, 8000)).argmax() == 625


def test_noise_is_seeded_and_has_the_ratio_asked_for(tmp_path):
    soundfile.write(tmp_path / "hiss.wav", np.random.default_rng(0).random(20000) - 0.5, 8000)
    change = Perturbation(1.0, noise_files(tmp_path), (10, 10))
    noisy = change(TONE, 8000, 0)
    assert 10 * np.log10(TONE.var() / (noisy - TONE).var()) == pytest.approx(10, abs=0.3)
    assert (noisy == change(TONE, 8000, 0)).all() and (noisy != change(TONE, 8000, 1)).any()
