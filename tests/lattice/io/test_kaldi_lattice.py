import gzip
import re
from dataclasses import replace

import kaldifst
import numpy as np
import pytest
from word_graphs import described, random_lattice

from asrstruct.errors import InputError
from asrstruct.lattice import best_path, read_lattices, write_kaldi_lattices, write_slf

COMPACT = """\
first
5 1 1 1,2,7_7_8
5 1 2 3,4,7_9_9
1 2 0
2 0.5,0.25,7

12
0 1 2
1

"""
WORDS = {1: "yes", 2: "no", 3: "<sil>"}


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "lat").write_bytes(text if isinstance(text, bytes) else text.encode())
        return list(read_lattices(tmp_path / "lat", **options))

    return read


def test_compact_lattices(read):
    first, second = read(gzip.compress(COMPACT.encode()), words=WORDS, frame_shift=0.03)
    assert described(first) == [
        (("no",), -4.25, -3.5, [[0, 0.09]]),
        (("yes",), -2.25, -1.5, [[0, 0.09]]),
    ]
    assert (first.name, first.times[-1]) == ("first", 0.12)
    assert (second.name, second.times, described(second)) == ("12", None, [(("no",), 0, 0, [])])


def test_four_columns_without_a_weight_are_the_plain_form(read):
    (lattice,) = read("u\n0 1 9 1\n1 2 0 2 1,2\n2 3 9 3\n1\n3 1,1\n", words=WORDS)
    assert described(lattice) == [
        (("yes",), 0, 0, [[0, 0.01]]),
        (("yes", "no"), -3, -2, [[0, 0.01], [0.01, 0.01]]),
    ]


def test_words_as_text_and_a_table_from_a_file(read, tmp_path):
    (tmp_path / "words.txt").write_text("<eps> 0\nyes 1\nno 2\n")
    assert best_path(read(COMPACT, words=tmp_path / "words.txt")[0]).words == ("yes",)
    (lattice,) = read("0 1 <eps>\n1 2 well, 1,1,\n2 3 7\n3\n", words=WORDS)
    assert (lattice.name, best_path(lattice).words) == ("lat", ("well,", "7"))


def test_blank_lines_may_be_doubled_or_missing(read):
    expected = [described(lattice) for lattice in read(COMPACT)]
    for text in (COMPACT.replace("\n", "\n\n"), COMPACT.replace("\n12", "second").strip()):
        assert [described(lattice) for lattice in read(text)] == expected


def test_alignments_that_disagree_give_no_times(read):
    assert read(COMPACT.replace("7_9_9", "7"))[0].times is None


@pytest.mark.parametrize("ending", ["\n", "2 Infinity,Infinity,\n"])
def test_dead_ends_are_trimmed(read, ending):
    (lattice,) = read("u\n0 1 1\n0 2 2\n1\n" + ending)
    assert described(lattice) == [(("1",), 0, 0, [])]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 2 0", "1 1 0", "4: .*cycle"),
        ("1 2 0", "3 2 0", "4: .*disconnected"),
        ("2 0.5,0.25,7\n", "", "4: no final state"),
        ("0 1 2\n1\n\n", "0 1 2\n0 2 1\n1\n", "10: the lattice is truncated"),
        ("1\n\n", "1 0.5,0.", "9: the lattice is truncated"),
        ("1 2 0", "1 2 0 3 1,1", "4: .*no arc of a CompactLattice"),
        ("3,4,", "nan,4,", "3: expected costs"),
        ("7_9_9", "7_9_", "3: expected costs"),
        ("1 2 0", "1 x 0", "4: expected the number of a state"),
        ("1 2 0", "1 2 8", "4: word 8 is not in the symbol table"),
        (COMPACT, "", "1: the file holds no lattice"),
    ],
)
def test_errors_name_the_line(read, old, new, message):
    with pytest.raises(InputError, match=f"lat:{message}"):
        read(COMPACT.replace(old, new), words=WORDS)


def test_a_binary_archive_is_refused_with_the_remedy(read):
    with pytest.raises(InputError, match="lattice-copy"):
        read(gzip.compress(b"u1 \xd6\xfd\xb2\x7e\x06\0\0\0vector"))


@pytest.mark.parametrize("name", ["lat.txt", "lat.1.gz"])
def test_round_trips(tmp_path, name):
    lattices = [random_lattice(seed, timed=seed % 3) for seed in range(30)]
    lattices = [x for x in lattices if x.times is None or x.times.any()]
    lattices[0] = replace(lattices[0], symbols=("", "0", "é", "a"))
    write_kaldi_lattices(tmp_path / name, iter(lattices))
    for found, lattice in zip(read_lattices(tmp_path / name), lattices, strict=True):
        assert (found.name, described(found)) == (lattice.name, described(lattice))
        assert best_path(found).weight == pytest.approx(best_path(lattice).weight)
    plain = replace(lattices[1], acoustic_scale=1, graph_scale=1, word_penalty=0)
    write_kaldi_lattices(tmp_path / name, [plain])
    assert next(read_lattices(tmp_path / name)).graph_scale == 1


def test_written_archives_hold_only_what_kaldi_reads(tmp_path):
    write_kaldi_lattices(tmp_path / "lat", [replace(random_lattice(1), name="a b")])
    arc = r"\d+\t\d+\t\d+\t[-\d.e]+,[-\d.e]+,(1(_1)*)?\n"
    assert re.fullmatch(rf"a_b \n({arc})+\d+\n\n", (tmp_path / "lat").read_text())
    assert kaldifst.SymbolTable.read_text(str(tmp_path / "lat.words.txt")).find("<eps>") == 0


def test_a_failed_write_leaves_no_file(tmp_path):
    with pytest.raises(InputError, match="two lattices are named 'u1'"):
        write_kaldi_lattices(tmp_path / "lat", [random_lattice(1)] * 2)
    assert not list(tmp_path.iterdir())


def test_a_folder_may_mix_the_formats(tmp_path):
    with pytest.raises(InputError, match="no lattice files"):
        list(read_lattices(tmp_path))
    write_slf(tmp_path / "b.slf.gz", replace(random_lattice(0), name=""))
    write_kaldi_lattices(tmp_path / "a", [random_lattice(1), random_lattice(2)])
    assert [lattice.name for lattice in read_lattices(tmp_path)] == ["u1", "u2", "b"]


def test_real_archives(shared_data):
    compact, twin, plain = read_lattices(shared_data / "formats/kaldi-lattice")
    assert best_path(compact).words == tuple("2352678")
    assert best_path(compact).times[:2] == ((0, 0.04), (0.04, 0.08))
    assert sum(np.exp(row[2]) for row in described(plain)) == pytest.approx(1)
    assert (len(described(plain)), plain.times.tolist()) == (27, [0, 0.01, 0.02, 0.03])
    words = "a a. and at but didn't e. elaborate in it the to"
    words = dict(enumerate(words.split(), 2))
    path = shared_data / "formats/kaldi-lattice/compact_twin_of_slf.lat"
    (spelt,) = read_lattices(path, words=words)
    (slf,) = read_lattices(shared_data / "formats/slf/words_on_links.slf")
    assert twin.name == slf.name == "utterance 123"
    assert described(spelt) == described(slf, times=False)
