import numpy as np
import pytest
from fuzzing import fuzz
from layouts import DELTAS, MFCC_0, write_audio, write_parameters

from asrstruct.audio.htk_parameters import ParameterKind, open_parameters
from asrstruct.errors import InputError

FRAMES = np.random.default_rng(0).normal(size=(20, 4))


@pytest.mark.parametrize("order", "><")
@pytest.mark.parametrize("packed", [False, True])
def test_each_form_gives_the_frames(tmp_path, order, packed):
    file = open_parameters(write_parameters(tmp_path / "a", FRAMES, MFCC_0 | DELTAS, packed, order))
    assert (file.kind, file.seconds) == (ParameterKind("MFCC_0_D", 4, 100000), 0.2)
    np.testing.assert_allclose(file.read(), FRAMES, atol=1e-4)
    np.testing.assert_allclose(file.stretch(0.03, 0.07, None)[0], FRAMES[3:7], atol=1e-4)


def test_damage_is_named(tmp_path):
    data = (path := write_parameters(tmp_path / "a", FRAMES, packed=True)).read_bytes()
    path.write_bytes(data[:90] + bytes([data[90] ^ 1]) + data[91:])
    with pytest.raises(InputError, match="checksum is wrong"):
        open_parameters(path).read()
    path.write_bytes(data[:90])
    with pytest.raises(InputError, match="truncated"):
        open_parameters(path)
    with pytest.raises(InputError, match="NaN"):
        open_parameters(write_parameters(path, FRAMES * np.nan)).read()


@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg", "htk"])
def test_audio_is_not_taken_for_features(tmp_path, suffix):
    write_audio(tmp_path / f"a.{suffix}")
    assert open_parameters(tmp_path / f"a.{suffix}") is None


@pytest.mark.parametrize("packed", [False, True])
def test_fuzzed(tmp_path, packed):
    sample = write_parameters(tmp_path / "a", FRAMES, packed=packed)
    assert fuzz(sample, lambda path: (file := open_parameters(path)) and file.read())["refused"]


def test_files_that_htk_wrote(shared_data):
    from asrstruct.audio.reader import read_audio
    from asrstruct.frontend.htk import HtkFeatures

    folder = shared_data / "formats/htk-features"
    plain = open_parameters(folder / "test.wav.fea_htk.1").read()
    own = HtkFeatures.read(folder / "hcopy1.conf", 16000, plain.kind.name)
    assert plain.shape == (142, 39)
    np.testing.assert_allclose(plain, own.compute(read_audio(folder / "test.wav")[0]), atol=0.02)
    packed = open_parameters(folder / "compressed_crc.mfc")
    assert (packed.kind.name, packed.is_checked, packed.read().shape) == ("MFCC_0", True, (150, 13))
    assert packed.read()[:, 12].min() > 0  # C0, of log energies that HTK floors at zero
