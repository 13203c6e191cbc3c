import os
from types import SimpleNamespace

import av
import numpy as np
import pytest
import soundfile
from fuzzing import fuzz
from shorten_encoder import shortened, sphere_header

from asrstruct.audio.reader import AudioReader, AudioSource, probe, read_audio
from asrstruct.audio.resampling import resample
from asrstruct.errors import InputError
from asrstruct.io import limits

RATE = 8000


def tone(rate=RATE, hz=440):
    return (0.5 * np.sin(2 * np.pi * hz * np.arange(rate) / rate)).astype(np.float32)


@pytest.fixture
def wav(tmp_path):
    path = tmp_path / "a café.wav"
    soundfile.write(path, tone(), RATE, "FLOAT")
    return path


@pytest.mark.parametrize(
    ("container", "subtype", "name"),
    [("WAV", "PCM_24", "a.wav"), ("FLAC", "PCM_16", "a.wav"), ("NIST", "PCM_16", "a.WAV")]
    + [("WAV", "PCM_16", name) for name in ("a.raw", "a.mp3", "a")],
)
def test_the_format_is_told_by_content(tmp_path, container, subtype, name):
    soundfile.write(tmp_path / name, tone(), RATE, subtype, format=container)
    samples, rate = read_audio(tmp_path / name)
    assert (rate, samples.dtype) == (RATE, np.float32)
    np.testing.assert_allclose(samples, tone(), atol=1e-4)
    assert probe(tmp_path / name) == (RATE, 1.0)


def test_a_container_that_needs_ffmpeg(tmp_path):
    pcm = (np.stack([tone(), tone() / 2], axis=1) * 32768).astype(np.int16)
    with av.open(str(tmp_path / "a.m4a"), "w") as container:
        stream = container.add_stream("alac", rate=RATE)
        frame = av.AudioFrame.from_ndarray(pcm.reshape(1, -1), format="s16", layout="stereo")
        frame.sample_rate = RATE
        container.mux([*stream.encode(frame), *stream.encode(None)])
    samples, rate = read_audio(AudioSource(str(tmp_path / "a.m4a"), 0.25, 0.5))
    assert rate == RATE
    np.testing.assert_allclose(samples, 0.75 * tone()[2000:4000], atol=1e-4)


@pytest.mark.parametrize(("second", "expected"), [(1, 1), (0, 0.5), (-1, 1), (-0.9, 1)])
def test_channels_are_averaged_unless_they_cancel(wav, second, expected):
    soundfile.write(wav, np.stack([tone(), second * tone()], axis=1), RATE, "FLOAT")
    np.testing.assert_allclose(read_audio(wav)[0], expected * tone(), atol=1e-6)


@pytest.mark.parametrize("order", "<>")
def test_headerless_audio(tmp_path, order):
    (tone() * 32768).astype(f"{order}i2").tofile(tmp_path / "a.08")
    source = AudioSource(str(tmp_path / "a.08"), 0.5, raw_rate=RATE, raw_big_endian=order == ">")
    np.testing.assert_allclose(read_audio(source)[0], tone()[4000:], atol=1e-4)


def test_segments(wav):
    np.testing.assert_array_equal(read_audio(AudioSource(str(wav), 0.1, 0.3))[0], tone()[800:2400])
    assert probe(AudioSource(str(wav), 0.75, 1.01)) == (RATE, 0.25)
    for start, end in [(1.5, None), (0.5, 2.0), (-0.1, 0.5), (0.5, 0.4), (0.0, float("nan"))]:
        for read in (read_audio, probe):
            with pytest.raises(InputError, match=r"café\.wav: the segment"):
                read(AudioSource(str(wav), start, end))


def test_pipes(wav):
    source = AudioSource(f"cat '{wav.name}'", 0.5, pipe=True, cwd=str(wav.parent))
    np.testing.assert_array_equal(read_audio(source)[0], tone()[4000:])
    for command, message in [
        ("echo broken >&2; exit 3", "status 3: broken"),
        ("true", "wrote nothing"),
        ("echo words", "^echo words: not audio"),
    ]:
        with pytest.raises(InputError, match=message):
            read_audio(AudioSource(command, pipe=True))


@pytest.mark.parametrize("rate", [4000, 16000, 44100, 44101])
def test_resampling_keeps_a_tone(tmp_path, rate):
    soundfile.write(tmp_path / "a.wav", tone(rate), rate, "FLOAT")
    samples, new_rate = read_audio(tmp_path / "a.wav", RATE)
    assert new_rate == RATE
    assert abs(len(samples) - RATE) <= 1
    np.testing.assert_allclose(samples[100:7900], tone()[100:7900], atol=5e-3)


def test_resampling_does_not_alias():
    assert np.abs(resample(tone(16000, hz=4500), 16000, RATE)[100:-100]).max() < 1e-3


def test_no_samples_and_too_loud_samples(wav):
    soundfile.write(wav, np.zeros((0, 2)), RATE)
    assert read_audio(wav, 16000)[0].shape == (0,)
    assert probe(wav) == (RATE, 0.0)
    soundfile.write(wav, 30000 * tone(), RATE, "FLOAT")
    np.testing.assert_allclose(read_audio(wav)[0], 2 * tone(), atol=1e-5)


@pytest.mark.parametrize("size", [0, 0x7FFFF000, 0xFFFFFFFF])
def test_a_wav_header_with_a_placeholder_length(wav, size):
    soundfile.write(wav, tone(), RATE, "PCM_16")
    content = wav.read_bytes()
    wav.write_bytes(content[:40] + size.to_bytes(4, "little") + content[44:])
    np.testing.assert_allclose(read_audio(wav)[0], tone(), atol=1e-4)


def test_bad_files_are_named(tmp_path):
    (tmp_path / "empty.wav").touch()
    (tmp_path / "text.wav").write_text("not audio at all\n" * 20)
    (tmp_path / "folder.wav").mkdir()
    os.mkfifo(tmp_path / "pipe.wav")
    soundfile.write(tmp_path / "nan.wav", np.array([0.0, np.nan]), RATE, "FLOAT")
    for path in (
        tmp_path / f"cut.{kind}" for kind in ("flac", "wav", "nist", "aiff", "rf64", "mp3")
    ):
        soundfile.write(path, tone(48000), RATE)
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    for path in [*tmp_path.iterdir(), tmp_path / "absent.wav"]:
        with pytest.raises(InputError, match=path.name):
            read_audio(path)


@pytest.mark.parametrize("name", ["123_1pcle_shn.sph", "123_1pcbe_shn.sph"])
def test_shorten_coded_pcm_is_exact(shared_data, tmp_path, name):
    folder = shared_data / "formats/sphere"
    samples, rate = read_audio(folder / name)
    assert rate == 20000
    np.testing.assert_array_equal(samples, read_audio(folder / "123_1pcle.wav")[0])
    (tmp_path / name).write_bytes((folder / name).read_bytes()[:15000])
    with pytest.raises(InputError, match=r"truncated|damaged"):
        read_audio(tmp_path / name)


def test_a_real_stereo_sphere_file(shared_data):
    path = shared_data / "formats/sphere/stereo.sph"
    stored = np.fromfile(path, "<i2", offset=1024).reshape(8000, 2) / 32768
    np.testing.assert_allclose(read_audio(path)[0], stored.mean(1), atol=1e-7)
    assert probe(path) == (8000, 1.0)


def stream_to(path, samples, container, codec, **options):
    """As a program writes to a pipe: it cannot go back to put the length in the header."""
    with (
        path.open("wb") as file,
        av.open(SimpleNamespace(write=file.write), "w", format=container) as output,
    ):
        stream = output.add_stream(codec, rate=RATE, layout="mono", options=options)
        frame = av.AudioFrame.from_ndarray(samples[None], format="flt", layout="mono")
        frame.sample_rate, frame.pts = RATE, 0
        output.mux([*stream.encode(frame), *stream.encode(None)])


def assert_holds_the_tone(path, seconds):
    samples, rate = read_audio(path)
    assert seconds <= len(samples) / rate < seconds + 0.5
    assert probe(path) == (rate, len(samples) / rate)
    assert sum(len(block) for block, _ in AudioReader().blocks(path)) == len(samples)
    assert np.abs(np.fft.rfft(samples[-rate:])).argmax() == 440


@pytest.mark.parametrize(
    "kind",
    [
        *(f"WAV {s}" for s in ("PCM_U8", "PCM_32", "DOUBLE", "ULAW", "ALAW", "GSM610")),
        *("WAVEX PCM_24", "RF64 FLOAT", "NIST ULAW", "OGG VORBIS", "OGG OPUS"),
        "MP3 MPEG_LAYER_III",
    ],
)
def test_depths_and_codecs(wav, kind):
    soundfile.write(wav, tone(), RATE, kind.split()[1], format=kind.split()[0])
    assert_holds_the_tone(wav, 1)
    part = read_audio(AudioSource(str(wav), 0.5, 0.75))[0]
    np.testing.assert_allclose(part, read_audio(wav)[0][4000:6000], atol=0.02)


@pytest.mark.parametrize("kind", ["wav pcm_s24le", "flac flac", "adts aac", "webm libopus"])
def test_streams_that_state_no_length(wav, kind):
    stream_to(wav, tone(), *kind.split())
    assert_holds_the_tone(wav, 1)


def test_an_mp3_of_variable_bit_rate_without_a_header_is_read_to_its_end(wav):
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, RATE).astype(np.float32)
    samples = np.concatenate([noise, tone(), tone()])
    stream_to(wav, samples, "mp3", "libmp3lame", flags="+qscale", global_quality="472")
    assert_holds_the_tone(wav, 3)


@pytest.mark.parametrize(("kind", "tag"), [("OGG", b""), ("MP3", b"TAG".ljust(128, b"\0"))])
def test_joined_files_are_read_to_their_end(wav, kind, tag):
    parts = []
    for hz in (1000, 440):
        soundfile.write(wav, tone(hz=hz), RATE, format=kind)
        parts += [wav.read_bytes(), tag]
    wav.write_bytes(b"".join(parts))
    assert_holds_the_tone(wav, 2)


@pytest.mark.parametrize("rate", [1, 2_000_000_000])
def test_an_absurd_rate_is_refused(wav, rate):
    soundfile.write(wav, tone(), RATE, "PCM_16")
    content = wav.read_bytes()
    for header in (content[:24] + rate.to_bytes(4, "little"), sphere_header(10, rate)):
        wav.write_bytes(header + content[28:])
        with pytest.raises(InputError, match=f"café.wav: {rate} Hz is not a sample rate"):
            read_audio(wav, 16000)


def test_limits_on_length(wav, monkeypatch):
    soundfile.write(wav, tone(), RATE, format="FLAC")
    content = wav.read_bytes()
    wav.write_bytes(content[:22] + b"\x7f\xff\xff\xff" + content[26:])  # the count of samples
    with pytest.raises(InputError, match="packed beyond the limit of 1000 samples for a byte"):
        probe(wav)
    for data in (content, shortened((1000 * tone()[:2000, None]).astype(np.int16), RATE)):
        wav.write_bytes(data)
        for name, value in [("SAMPLES_IN_MEMORY", 1000), ("AUDIO_HOURS", 1e-5)]:
            with monkeypatch.context() as patch, pytest.raises(InputError, match="the limit of"):
                patch.setattr(limits, name, value)
                read_audio(wav)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["WAV", "NIST", "FLAC", "OGG", "MP3", "aac", "shorten"])
def test_fuzzed(wav, kind):
    samples = np.stack([tone()[:600], tone(hz=300)[:600]], 1)
    if kind == "shorten":
        wav.write_bytes(
            shortened((9000 * samples).astype(np.int16), RATE).replace(b"1024", b" 256")
        )
        wav.write_bytes(wav.read_bytes()[:256] + wav.read_bytes()[1024:])
    elif kind == "aac":
        stream_to(wav, tone()[:2000], "adts", kind)
    else:
        soundfile.write(wav, samples, RATE, format=kind)
    outcomes = fuzz(wav, lambda path: (probe(path), read_audio(path)), 60)
    assert outcomes["read"] and outcomes["refused"]
