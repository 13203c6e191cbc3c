"""Features and lattices pass both ways between Kaldi's programs and us."""

import numpy as np
import pytest
import soundfile
from toys import RATE, speak
from word_graphs import all_paths, random_lattice, words_of

from asrstruct.lattice import (
    MatrixArchive,
    best_path,
    read_lattices,
    write_kaldi_lattices,
    write_matrices,
)


@pytest.fixture
def matrices():
    rng = np.random.default_rng(0)
    return {f"u{rows}": rng.normal(size=(rows, 13)).astype(np.float32) for rows in (1, 9, 200)}


@pytest.fixture
def lattices(kaldi):
    found = [random_lattice(seed) for seed in range(20)]
    write_kaldi_lattices("ours.lat", found)
    return found


def assert_same(found, expected, tolerance=0.0):
    assert list(found) == list(expected)
    for key, matrix in expected.items():
        np.testing.assert_allclose(found[key], matrix, rtol=0, atol=tolerance)


def best_weights(lattice, scales=(0.5, 2.0)):
    """The best weight of each word sequence, with no penalty."""
    weights, best = scales[0] * lattice.acoustic + scales[1] * lattice.graph, {}
    for arcs in all_paths(lattice):
        words = words_of(lattice, arcs)
        best[words] = max(best.get(words, -np.inf), weights[arcs].sum())
    return best


@pytest.mark.parametrize("source", ["ark:ours.ark", "scp:ours.scp"])
@pytest.mark.parametrize(("form", "tolerance"), [("ark,scp", 0.0), ("ark,t,scp", 1e-5)])
def test_features_come_back_from_kaldi_unchanged(kaldi, matrices, source, form, tolerance):
    write_matrices("ours.ark", matrices, scp="ours.scp")
    kaldi("copy-feats", source, f"{form}:theirs.ark,theirs.scp")
    for name in ("theirs.ark", "theirs.scp"):
        assert_same(MatrixArchive(name), matrices, tolerance)


@pytest.mark.parametrize("method", [2, 3, 5], ids=["CM", "CM2", "CM3"])
def test_we_expand_kaldis_compressed_mfccs_as_it_does(kaldi, tmp_path, method):
    soundfile.write("a.wav", speak(["up", "high"], np.random.default_rng(0)), RATE)
    (tmp_path / "wav.scp").write_text("a a.wav\n")
    kaldi("compute-mfcc-feats", f"--sample-frequency={RATE}", "scp:wav.scp", "ark:mfcc.ark")
    packing = ("--compress=true", f"--compression-method={method}")
    kaldi("copy-feats", *packing, "ark:mfcc.ark", "ark:packed.ark")
    kaldi("copy-feats", "ark:packed.ark", "ark:expanded.ark")
    assert MatrixArchive("packed.ark")["a"].shape[1] == 13
    assert_same(MatrixArchive("packed.ark"), MatrixArchive("expanded.ark"), 1e-4)


@pytest.mark.parametrize("compact", ["true", "false"])
def test_lattices_come_back_from_kaldi_with_their_paths(kaldi, lattices, compact):
    kaldi("lattice-copy", "ark:ours.lat", "ark:binary.lat")
    kaldi("lattice-copy", f"--write-compact={compact}", "ark:binary.lat", "ark,t:theirs.lat")
    theirs = read_lattices("theirs.lat", words="ours.lat.words.txt")
    for own, back in zip(lattices, theirs, strict=True):
        assert back.name == own.name and len(all_paths(back)) == len(all_paths(own))
        for scales in ((1, 0), (0, 1)):
            assert best_weights(back, scales) == pytest.approx(best_weights(own, scales), abs=1e-4)
        assert back.times[-1] == pytest.approx(own.times[-1])


def test_kaldi_finds_our_best_paths(kaldi, lattices, tmp_path):
    kaldi("lattice-scale", "--acoustic-scale=0.5", "--lm-scale=2", "ark:ours.lat", "ark:scaled.lat")
    kaldi("lattice-add-penalty", "--word-ins-penalty=0.25", "ark:scaled.lat", "ark:paid.lat")
    kaldi("lattice-best-path", "ark:paid.lat", "ark,t:best.txt")
    table = (tmp_path / "ours.lat.words.txt").read_text().splitlines()
    words = {number: word for word, number in map(str.split, table)}
    lines = map(str.split, (tmp_path / "best.txt").read_text().splitlines())
    theirs = {key: tuple(words[number] for number in numbers) for key, *numbers in lines}
    assert theirs == {own.name: best_path(own).words for own in lattices}


def test_we_read_the_lattices_that_kaldi_determinises(kaldi, lattices):
    kaldi("lattice-determinize-pruned", "--beam=1000", "ark:ours.lat", "ark,t:theirs.lat")
    theirs = read_lattices("theirs.lat", words="ours.lat.words.txt")
    for own, back in zip(lattices, theirs, strict=True):
        expected = best_weights(own, (1, 1))
        assert len(all_paths(back)) == len(expected)
        assert best_weights(back, (1, 1)) == pytest.approx(expected, abs=1e-3)
