import gzip
import pickle

import kaldiio
import numpy as np
import pytest

from asrstruct.errors import InputError
from asrstruct.lattice import MatrixArchive, write_matrices

RNG = np.random.default_rng(0)
MATRICES = {"b": RNG.normal(size=(20, 3)).astype(np.float32), "é": RNG.normal(size=(9, 5))}
WITH_VECTOR = MATRICES | {"v": np.array([0.5, -np.inf], np.float32)}


def assert_same(found, expected, **tolerances):
    assert list(found) == list(expected)
    for key in reversed(list(expected)):
        assert found[key].shape == expected[key].shape
        np.testing.assert_allclose(found[key], expected[key], **tolerances)


@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({}, b"DM "),
        ({"text": True}, b"["),
        ({"compression_method": 2}, b"CM "),
        ({"compression_method": 3}, b"CM2 "),
        ({"compression_method": 5}, b"CM3 "),
    ],
)
def test_reading_agrees_with_kaldiio(tmp_path, options, kind):
    ark, scp, zipped = tmp_path / "a.ark", tmp_path / "a.scp", tmp_path / "zipped"
    matrices = MATRICES if kind.startswith(b"C") else WITH_VECTOR
    kaldiio.save_ark(str(ark), matrices, scp=str(scp), **options)
    assert kind in ark.read_bytes()
    zipped.write_bytes(gzip.compress(ark.read_bytes()))
    for path in (ark, scp, zipped):
        assert_same(MatrixArchive(path), dict(kaldiio.load_ark(str(ark))), atol=1e-5)


def test_kaldiio_reads_what_is_written(tmp_path):
    write_matrices(tmp_path / "a.ark", WITH_VECTOR, scp=tmp_path / "a.scp")
    assert_same(kaldiio.load_scp(str(tmp_path / "a.scp")), WITH_VECTOR, rtol=0)
    write_matrices(tmp_path / "a.ark.gz", iter(WITH_VECTOR.items()))
    archive = pickle.loads(pickle.dumps(MatrixArchive(tmp_path / "a.ark.gz")))
    assert_same(archive, WITH_VECTOR, rtol=0)
    assert [matrix.dtype for matrix in archive.values()] == ["float32", "float64", "float32"]
    assert "b" in archive and archive.get("c") is None


def test_an_index_has_relative_paths_ranges_and_whole_files(tmp_path):
    write_matrices(tmp_path / "my data/a.ark", MATRICES)
    (tmp_path / "one.mat").write_text(" [\n 1 2\n 3 4 ]\n")
    (tmp_path / "a.scp").write_text(
        "rows my data/a.ark:2[3:5]\ncolumns my data/a.ark:2[:,1:2]\nwhole one.mat\n"
        "far my data/a.ark:2[0:30]\nlost b.ark:2\nshifted my data/a.ark:3\n"
    )
    archive = MatrixArchive(tmp_path / "a.scp")
    np.testing.assert_array_equal(archive["rows"], MATRICES["b"][3:6])
    np.testing.assert_array_equal(archive["columns"], MATRICES["b"][:, 1:3])
    assert archive["whole"].tolist() == [[1, 2], [3, 4]]
    for key, message in [("far", "4: .*range"), ("lost", "5: .*b.ark"), ("shifted", "6: .*byte 3")]:
        with pytest.raises(InputError, match=f"a.scp:{message}"):
            archive[key]


def test_every_cut_inside_an_entry_is_reported(tmp_path):
    write_matrices(tmp_path / "a.ark", {"key": np.ones((2, 2))})
    data = (tmp_path / "a.ark").read_bytes()
    for size in range(3, len(data)):
        (tmp_path / "cut.ark").write_bytes(data[:size])
        with pytest.raises(InputError, match=r"cut\.ark: 'key': truncated"):
            MatrixArchive(tmp_path / "cut.ark")


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.ark", b"k [\n1 2\n3 nan ]", r"'k': holds NaN at \(1, 1\)"),
        ("a.ark", b"k [\n1 2\n3 ]", "'k': row 2 has 1 numbers"),
        ("a.ark", b"k [\n1 2\n", "'k': truncated"),
        ("a.ark", b"k [ 1 x ]", "'k': holds something other than numbers"),
        ("a.ark", b"k [ 1 ]\nk [ 2 ]", "duplicate key 'k'"),
        ("a.ark", b"k PKL" + pickle.dumps([1.0]), "'k': no Kaldi matrix"),
        ("a.ark", gzip.compress(b"k [ 1 ]", mtime=0)[:-4], "truncated gzip"),
        ("a.scp", b"k copy-feats ark:a.ark ark:- |", "1: .*commands are not run"),
        ("a.ark", b"", "holds no matrices"),
        ("a.ark", "ключ [ 1 ]".encode("cp1251"), "not UTF-8"),
        ("a.scp", b"k", "1: expected a key and a place"),
    ],
)
def test_bad_data_is_named(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        dict(MatrixArchive(tmp_path / name))


@pytest.mark.parametrize("bad", [{"a b": [1.0]}, {"k": [np.nan]}, {"k": np.ones((1, 1, 1))}])
def test_a_failed_write_leaves_no_file(tmp_path, bad):
    with pytest.raises(InputError):
        write_matrices(tmp_path / "a.ark", MATRICES | bad, scp=tmp_path / "a.scp")
    assert not list(tmp_path.iterdir())
