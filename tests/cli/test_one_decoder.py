"""A run's hypotheses are what its saved model transcribes, whatever the audio."""

import numpy as np
import pytest
import soundfile
from runs import GMM_ONLY, call, results
from toys import write_tone_folder


@pytest.mark.parametrize("space", ["pruned", "lattice"])
def test_silent_steady_and_faint_files_are_decoded_alike(tmp_path, space):
    write_tone_folder(tmp_path / "train", 24, 0)
    write_tone_folder(tmp_path / "test", 6, 1)
    files = sorted((tmp_path / "test").glob("*.wav"))
    samples, rate = soundfile.read(files[2])
    soundfile.write(files[0], np.zeros(rate), rate)
    soundfile.write(files[1], 0.3 * np.random.default_rng(0).normal(size=rate).clip(-3, 3), rate)
    soundfile.write(files[2], 1e-5 * samples, rate, subtype="FLOAT")
    best = results(tmp_path, tmp_path / "run", *GMM_ONLY, f"space={space}")["best"]

    lines = sorted((tmp_path / f"run/hyp/{best}/test.txt").read_text().splitlines())
    status, out, err = call("transcribe", tmp_path / "run", *files)
    assert status == 0 and sorted(out.splitlines()) == lines, err
    assert [len(line.split()) > 1 for line in lines] == [False, False, True, True, True, True]
