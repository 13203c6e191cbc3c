import numpy as np
import pytest

from asrstruct.corpora.simulation.mixing import CHANNELS, NoiseClip, active_power, add_noise


def tone(hertz, seconds=1.0):
    return np.sin(2 * np.pi * hertz * np.arange(int(8000 * seconds)) / 8000)


def decibels_at(samples, hertz):
    return 20 * np.log10(np.abs(np.fft.rfft(samples))[hertz * len(samples) // 8000])


def test_pauses_do_not_lower_the_active_power():
    assert active_power(np.concatenate([np.zeros(16000), tone(500)])) == pytest.approx(0.5)


@pytest.mark.parametrize("channel", [None, *CHANNELS])
@pytest.mark.parametrize("snr", [20, 0])
def test_the_snr_holds_after_the_channel(snr, channel):
    mixed = add_noise(0.1 * tone(500), 3 * tone(2000), snr, channel)
    assert decibels_at(mixed, 500) - decibels_at(mixed, 2000) == pytest.approx(snr, abs=0.05)


def test_the_channels_tilt_opposite_ways():
    def gain(channel, hertz):
        mixed = add_noise(tone(hertz) + tone(1000), tone(3000), 60, channel)
        return decibels_at(mixed, hertz) - decibels_at(mixed, 1000)

    assert gain("telephone", 150) < -30 and gain("telephone", 2500) > 0
    assert gain("muffled", 150) > 0 and gain("muffled", 2500) < -6


def test_every_excerpt_of_a_mostly_silent_clip_holds_the_sound():
    samples = np.zeros(40000)
    samples[20000:20800] = tone(1000, 0.1)
    clip, rng = NoiseClip.from_audio("bark", samples), np.random.default_rng(0)
    assert len(clip.samples) < 5600
    for length in (800, 3000, 30000):
        for _ in range(20):
            excerpt = clip.excerpt(length, rng)
            assert len(excerpt) == length and active_power(excerpt) > 0.04
