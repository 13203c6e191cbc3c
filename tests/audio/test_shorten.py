import io

import av
import numpy as np
import pytest
import soundfile
from shorten_encoder import shorten_stream, shortened, sphere_header

from asrstruct.audio.ffmpeg import decoded_blocks
from asrstruct.audio.reader import AudioSource, probe, read_audio
from asrstruct.errors import InputError


def signal(channels=2, length=3000):
    rng = np.random.default_rng(0)
    samples = (rng.standard_normal((length, channels)).cumsum(0) * 90 - 700).astype(np.int16)
    samples[512:768] = 0
    samples[1024:1800] &= ~7
    return samples


def decoded(path):
    return (np.concatenate([block for block, _ in decoded_blocks(path, "x")]) * 32768).astype(int)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("1pcle_shn", "1pcle"), ("1pcbe_shn", "1pcle"), ("2ulaw_shn", "2ulaw")],
)
def test_sph2pipes_samples_decode_exactly(shared_data, name, expected):
    folder = shared_data / "formats/sphere"
    samples, rate = soundfile.read(folder / f"123_{expected}.wav", dtype="int16", always_2d=True)
    assert np.array_equal(decoded(folder / f"123_{name}.sph"), samples)
    own, theirs = read_audio(folder / f"123_{name}.sph"), read_audio(folder / f"123_{expected}.wav")
    assert np.array_equal(own[0], theirs[0]) and own[1] == rate


@pytest.mark.parametrize("version", [1, 2])
def test_every_command_decodes_as_in_ffmpeg(tmp_path, version):
    samples, wav = signal(), io.BytesIO()
    soundfile.write(wav, samples, 8000, format="WAV")
    stream = shorten_stream(samples, version=version, verbatim=wav.getvalue()[:44])
    with av.open(io.BytesIO(stream), format="shn") as container:
        theirs = np.concatenate([frame.to_ndarray().T for frame in container.decode(audio=0)])
    assert np.array_equal(theirs, samples)
    (tmp_path / "a.sph").write_bytes(sphere_header(3000, 8000, 2) + stream)
    assert np.array_equal(decoded(tmp_path / "a.sph"), samples)


@pytest.mark.parametrize(
    ("kind", "shift", "values", "expected"),
    [
        (0, 0, [0, 1, -1, 16, 127, -127, -128], [0, 8, -8, 132, 32124, -32124, 0]),
        (8, 0, [0, 1, -1, -2, -128], [0, 8, 0, -8, -32124]),
        (0, 1, [0, 1, -1, 7, 8, 9], [0, 16, -16, 112, 132, 148]),
        (0, 5, [0, 1, 2, -2], [0, 260, 524, -524]),
    ],
)
def test_mu_law_counts_through_the_levels_of_its_shift(tmp_path, kind, shift, values, expected):
    stream = shorten_stream(np.array(values)[:, None], kind, shift_of=shift)
    (tmp_path / "a.sph").write_bytes(sphere_header(len(values), 8000) + stream)
    assert decoded(tmp_path / "a.sph")[:, 0].tolist() == expected


def test_a_long_stream_comes_in_blocks_and_is_probed_by_its_header(tmp_path):
    samples = np.tile(signal(1), (50, 1))
    (path := tmp_path / "a.sph").write_bytes(shortened(samples, 16000))
    assert len([*decoded_blocks(path, "x")]) == 2
    assert np.array_equal(
        read_audio(AudioSource(str(path), 8, 9))[0] * 32768, samples[128000:144000, 0]
    )
    path.write_bytes(path.read_bytes()[:2000])
    assert probe(path) == (16000, 150000 / 16000)
    with pytest.raises(InputError, match=r"a\.sph: the shorten stream is damaged or truncated"):
        read_audio(path)


def test_damaged_streams_are_refused_or_read(tmp_path):
    rng, whole, refused = np.random.default_rng(0), shortened(signal(), 8000), 0
    for _ in range(200):
        data = bytearray(whole)
        data[rng.integers(1024, rng.choice([1040, len(data)]))] = rng.integers(256)
        (tmp_path / "a.sph").write_bytes(data)
        try:
            read_audio(tmp_path / "a.sph")
        except InputError:
            refused += 1
    assert 0 < refused < 200
