import numpy as np
import pytest
import torch
from scipy.linalg import solve_toeplitz
from torchaudio.compliance import kaldi

from asrstruct.errors import InputError
from asrstruct.frontend.spectral import FeatureConfig, compute_features

RATE = 8000


def utterance(rate=RATE):
    """One second of quiet noise, with a loud buzz in its middle."""
    time = np.arange(rate) / rate
    buzz = sum(np.sin(2 * np.pi * 130 * k * time) / k for k in range(1, 25))
    noise = np.random.default_rng(0).normal(size=rate)
    return (0.2 * buzz * (abs(time - 0.5) < 0.25) + 0.004 * noise).astype(np.float32)


@pytest.mark.parametrize("rate", [8000, 16000])
@pytest.mark.parametrize("kind", ["mfcc", "fbank"])
def test_statics_match_kaldi(kind, rate):
    samples = utterance(rate)
    expected = getattr(kaldi, kind)(torch.from_numpy(samples)[None] * 32768, sample_frequency=rate)
    config = FeatureConfig(rate, kind, deltas=0, normalize="none")
    torch.testing.assert_close(
        compute_features(samples * 32768, config), expected, atol=0.05, rtol=0
    )


@pytest.mark.parametrize("count", [1, 13, 23])
def test_plp_is_the_cepstrum_of_the_all_pole_fit_to_loudness(count):
    plain = {"num_ceps": count, "deltas": 0, "normalize": "none"}
    energies = compute_features(utterance(), FeatureConfig(RATE, "fbank", **plain)).double().exp()
    mels = np.linspace(*np.log1p(np.array([20, RATE / 2]) / 700), 25)[1:-1]
    omega = 2 * np.pi * 700 * np.expm1(mels)
    ear = (omega**2 + 56.8e6) * omega**4 / ((omega**2 + 6.3e6) ** 2 * (omega**2 + 0.38e9))
    expected = []
    for loudness in np.pad(np.cbrt(energies.numpy() * ear), [(0, 0), (1, 1)], "edge"):
        lags = np.fft.ifft(np.r_[loudness, loudness[-2:0:-1]]).real[:count]
        predictor = solve_toeplitz(lags[:-1], lags[1:]) if count > 1 else lags[1:]
        response = np.abs(np.fft.rfft(np.r_[1, -predictor], 4096)) ** 2
        expected.append(np.fft.irfft(np.log((lags[0] - predictor @ lags[1:]) / response))[:count])
    lifter = 1 + 11 * np.sin(np.pi * np.arange(count) / 22)
    found = compute_features(utterance(), FeatureConfig(RATE, "plp", **plain))
    np.testing.assert_allclose(found, np.array(expected) * lifter, atol=0.01)


def test_deltas_are_regression_slopes():
    features = compute_features(utterance(), FeatureConfig(RATE))
    lower = features[:, :26]
    slopes = (lower[3:-1] - lower[1:-3] + 2 * (lower[4:] - lower[:-4])) / 10
    torch.testing.assert_close(features[2:-2, 13:], slopes, atol=1e-4, rtol=0)


def test_mean_and_variance_normalisation():
    features = compute_features(utterance(), FeatureConfig(RATE, normalize="mean_variance"))
    assert features[:, :13].mean(0).abs().max() < 1e-4
    assert (features.std(0, correction=0) - 1).abs().max() < 1e-4


@pytest.mark.parametrize("kind", ["mfcc", "plp"])
@pytest.mark.parametrize("gain", [1 / 30, 1e-6, 32768])
def test_gain_does_not_matter(gain, kind):
    samples, config = np.pad(utterance(), 2000), FeatureConfig(RATE, kind)
    features = compute_features(samples, config)
    assert torch.equal(features, compute_features(samples, config))
    torch.testing.assert_close(
        compute_features(samples * gain, config), features, atol=2e-3, rtol=0
    )


def test_digital_silence_looks_like_the_background_and_spares_the_mean():
    config = FeatureConfig(RATE, "fbank", deltas=0)
    plain = compute_features(utterance(), config)
    padded = compute_features(np.pad(utterance(), 3 * RATE), config)
    torch.testing.assert_close(padded[300:398], plain, atol=0.02, rtol=0)
    silence, background = padded[:295], plain[:20]
    torch.testing.assert_close(silence.mean(0), background.mean(0), atol=0.7, rtol=0)
    assert 0.5 < silence.std(0).mean() / background.std(0).mean() < 2


def test_digital_silence_beside_trimmed_speech_stays_quiet():
    samples = np.pad(utterance()[2500:5500], RATE)
    loudness = compute_features(samples, FeatureConfig(RATE, "fbank", deltas=0)).mean(1)
    assert -10 < loudness[:95].min() < loudness[:95].max() < -5


@pytest.mark.parametrize("kind", ["mfcc", "plp"])
@pytest.mark.parametrize("normalize", ["mean", "mean_variance", "none"])
@pytest.mark.parametrize(
    "samples", [np.zeros(900), np.full(900, 0.3), np.eye(900)[450], np.ones(200)]
)
def test_degenerate_audio_is_finite(samples, normalize, kind):
    features = compute_features(samples, FeatureConfig(RATE, kind, normalize=normalize))
    assert features.abs().max() < 500


@pytest.mark.parametrize(
    ("rate", "length", "frames"),
    [(8000, 0, 0), (8000, 199, 0), (8000, 200, 1), (8000, 280, 2), (22050, 22050 * 25, 2498)],
)
def test_frame_count(rate, length, frames):
    features = compute_features(np.zeros(length), FeatureConfig(rate))
    assert (features.shape, features.dtype) == ((frames, 39), torch.float32)


@pytest.mark.parametrize(
    "setting",
    [{"kind": "lpc"}, {"normalize": None}, {"deltas": -1}, {"num_ceps": 24}, {"num_filters": 200}],
)
def test_bad_settings_are_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        FeatureConfig(RATE, **setting)


def test_level_normalisation_takes_out_the_gain_and_keeps_the_spectrum():
    level, plain = (FeatureConfig(RATE, normalize=name) for name in ("level", "none"))
    features = compute_features(utterance(), level)
    torch.testing.assert_close(
        compute_features(utterance() / 30, level), features, atol=1e-2, rtol=0
    )
    expected = compute_features(utterance(), plain)[:, 1:]
    torch.testing.assert_close(features[:, 1:], expected, atol=1e-2, rtol=0)
