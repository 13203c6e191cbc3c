import numpy as np
import pytest
import torch
from torchaudio.compliance import kaldi

from asrstruct.errors import InputError
from asrstruct.frontend.htk import HtkFeatures

SAMPLES = np.random.default_rng(0).normal(size=4000) * np.geomspace(0.001, 0.2, 4000)
AS_HTK = {"window_type": "hamming", "low_freq": 0, "num_mel_bins": 20, "htk_compat": True}


def test_cepstra_match_kaldis_imitation_of_htk():
    features = HtkFeatures(16000, "MFCC_0", windowsize=250000, usepower=True, zmeansource=True)
    expected = kaldi.mfcc(torch.tensor(32768 * SAMPLES).float()[None], **AS_HTK)
    torch.testing.assert_close(features.compute(SAMPLES), expected, atol=0.01, rtol=0)


def test_magnitude_filterbanks_match_it_too():
    features = HtkFeatures(16000, "FBANK", windowsize=250000)
    samples = torch.tensor(32768 * SAMPLES).float()[None]
    expected = kaldi.fbank(samples, use_power=False, remove_dc_offset=False, **AS_HTK)
    torch.testing.assert_close(features.compute(SAMPLES), expected, atol=0.01, rtol=0)


def test_qualifiers_add_energy_and_regression_coefficients():
    features = HtkFeatures(8000, "MFCC_E_D_A_Z", deltawindow=1)
    statics, deltas, _ = features.compute(SAMPLES).chunk(3, 1)
    assert features.dim == 39 and statics[:, -1].max() == 1
    assert statics[:, :-1].mean(0).abs().max() < 1e-4
    torch.testing.assert_close(deltas[1:-1], (statics[2:] - statics[:-2]) / 2)
    assert features.compute(np.zeros(900)).isfinite().all()
    assert features.compute(np.zeros(9)).shape == (0, 39)


def test_a_configuration_is_read(tmp_path):
    path = tmp_path / "config"
    path.write_text("# coding\nHPARM: NumChans = 26 # more\nUSEHAMMING=F\nSAVEWITHCRC = T\n")
    assert HtkFeatures.read(path, 8000, "MFCC") == HtkFeatures(
        8000, "MFCC", numchans=26, usehamming=False
    )
    for line, cause in (("NUMCEPS = many", "cannot be"), ("WARPFREQ = 1.1", "not supported")):
        path.write_text(f"\n{line}\n")
        with pytest.raises(InputError, match=f"config:2: .*{cause}"):
            HtkFeatures.read(path, 8000, "MFCC")
    with pytest.raises(InputError, match="PLP_0 cannot be computed"):
        HtkFeatures(8000, "PLP_0")
