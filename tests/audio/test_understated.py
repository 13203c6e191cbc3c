"""Headers that understate the length, and the test for swapped bytes."""

import numpy as np
import pytest
import soundfile
from fuzzing import fuzz

from asrstruct.audio.reader import AudioReader, AudioSource, probe, read_audio
from asrstruct.corpora.sources.headerless import looks_swapped, sources

RATE, COUNT = 8000, 16000


def voice(level=0.5):
    time = np.arange(COUNT) / RATE
    tone = sum(np.sin(2 * np.pi * 130 * n * time + n) / n for n in range(1, 6))
    noise = np.random.default_rng(0).normal(0, 0.01, COUNT)
    return level * (tone * np.sin(np.pi * time) ** 2 / 2 + noise)


def patch(path, at, value, order, width=4):
    data = bytearray(path.read_bytes())
    data[at : at + width] = value.to_bytes(width, order)
    path.write_bytes(data)


def understate(path, count, width):
    """Make the header say ``count`` samples of ``width`` bytes."""
    data = path.read_bytes()
    if data.startswith(b"RIFF"):
        patch(path, data.index(b"data") + 4, count * width, "little")
        patch(path, 4, data.index(b"data") + count * width, "little")
    elif data.startswith(b"RF64"):
        patch(path, 28, count * width, "little", 8)
        patch(path, 36, count, "little", 8)
    elif data.startswith(b"FORM"):
        patch(path, data.index(b"COMM") + 10, count, "big")
        patch(path, data.index(b"SSND") + 4, count * width + 8, "big")
    elif data.startswith(b".snd"):
        patch(path, 8, count * width, "big")
    else:
        patch(path, 22, count, "big")


@pytest.mark.parametrize("count", [0, 100, 5001])
@pytest.mark.parametrize(
    ("form", "subtype", "width"),
    [
        ("WAV", "PCM_16", 2),
        ("WAV", "PCM_U8", 1),
        ("WAV", "ULAW", 1),
        ("WAV", "FLOAT", 4),
        ("WAVEX", "PCM_24", 3),
        ("RF64", "PCM_16", 2),
        ("AIFF", "PCM_16", 2),
        ("AU", "PCM_16", 2),
        ("FLAC", "PCM_16", 2),
    ],
)
def test_all_the_audio_is_read(tmp_path, caplog, form, subtype, width, count):
    path = tmp_path / "a"
    soundfile.write(path, np.stack([voice(), voice(0.2)], 1), RATE, subtype, format=form)
    whole = read_audio(path)[0]
    assert not caplog.text
    understate(path, count, 2 * width)
    np.testing.assert_allclose(read_audio(path)[0], whole, atol=1e-6)
    np.testing.assert_allclose(read_audio(AudioSource(str(path), 1.5))[0], whole[12000:], atol=1e-6)
    assert probe(path) == (RATE, 2.0)
    assert sum(len(block) for block, _ in AudioReader().blocks(path)) == COUNT
    assert caplog.text.count("the header says") == 1 or not count


def test_a_sphere_header_that_understates(tmp_path):
    soundfile.write(path := tmp_path / "a.sph", voice(), RATE, format="NIST")
    path.write_bytes(path.read_bytes().replace(b"-i 16000", b"-i 00100"))
    assert len(read_audio(path)[0]) == COUNT


@pytest.mark.parametrize(
    "tail",
    [b"LIST" + (400).to_bytes(4, "little") + b"x" * 400, b"ID3\3" + b"x" * 900, b"\0" * 9000],
    ids=["chunk", "tag", "padding"],
)
def test_what_follows_the_audio_is_not_played(tmp_path, caplog, tail):
    soundfile.write(path := tmp_path / "a.wav", voice(), RATE)
    path.write_bytes(path.read_bytes() + tail)
    assert len(read_audio(path)[0]) == COUNT and not caplog.text


def test_what_cannot_be_read_gets_a_warning(tmp_path, caplog):
    soundfile.write(path := tmp_path / "a.wav", voice(), RATE)
    path.write_bytes(path.read_bytes() * 2)
    assert len(read_audio(path)[0]) == COUNT and "several WAV files" in caplog.text
    soundfile.write(path, voice(), RATE, "IMA_ADPCM")
    understate(path, 512, 1)
    assert len(read_audio(path)[0]) < COUNT and "more data follows" in caplog.text


@pytest.mark.parametrize("form", ["WAV", "AIFF", "FLAC"])
def test_fuzzed(tmp_path, form):
    soundfile.write(path := tmp_path / "a", voice()[:9000], RATE, format=form)
    understate(path, 100, 2)
    assert fuzz(path, read_audio, rounds=60)["read"]


def forms_of(signal):
    coarse, dither = np.round(signal * 127), np.random.default_rng(1).integers(-2, 3, len(signal))
    yield from (signal * level for level in (32767, 300, 20, 2))
    yield from (coarse * step for step in (128, 255, 256, 257, 258))
    yield from (coarse * 256 + dither, np.round(signal * 3) * 256, np.floor(coarse / 128 * 32767))


def test_only_swapped_bytes_look_swapped():
    assert not any(looks_swapped(form.astype(np.int16)) for form in forms_of(voice()))
    for level in (30000, 3000):
        assert looks_swapped((voice() * level).astype(np.int16).byteswap())


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("samples", [voice() * 30000, voice() * 40, np.round(voice() * 127) * 256])
def test_the_order_of_headerless_audio(tmp_path, order, samples):
    (path := tmp_path / "a.raw").write_bytes(samples.astype(f"{order}i2").tobytes())
    assert sources([path], RATE)[path].raw_big_endian == (order == ">")
