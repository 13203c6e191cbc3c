import subprocess
import sys
from pathlib import Path

import pytest

from asrstruct.cli.main import main

FILES = {
    "a.slf": "N=3 L=4\nI=0\nI=1\nI=2\n"
    "J=0 S=0 E=1 W=the\nJ=1 S=0 E=1 W=!NULL\nJ=2 S=1 E=2 W=cat\nJ=3 S=1 E=2 W=dog\n",
    "two.ark": "first\n0 1 1 0,0,\n1\n\nsecond\n0 1 2 0,0,\n1\n\n",
    "words.txt": "<eps> 0\ncat 1\ndog 2\n",
    "lexicon": "THE dh ah\nTHE(2) dh iy\nCAT k ae t\nDOG d ao g\nCAP k ae p\n",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)


def marked(*arguments):
    """The cost of each sequence of the file that the command writes."""
    assert main(["mark-errors", *arguments, "-o", "out"]) == 0
    rows = [line.split() for line in Path("out").read_text().splitlines()]
    finals = dict(row for row in rows if len(row) == 2)

    def suffixes(state):
        costs = {"": int(finals[state])} if state in finals else {}
        for _, target, word, cost in (row for row in rows if len(row) == 4 and row[0] == state):
            costs |= {f"{word} {s}".strip(): int(cost) + c for s, c in suffixes(target).items()}
        return costs

    return suffixes(rows[0][0])


@pytest.mark.parametrize("method", ["auto", "dominance", "semiring"])
def test_word_errors(method):
    costs = marked("a.slf", "--text", "The cat", "--method", method)
    assert costs == {"the cat": 0, "the dog": 1, "cat": 1, "dog": 2}


def test_an_empty_reference():
    assert marked("a.slf", "--text", "") == {"the cat": 2, "the dog": 2, "cat": 1, "dog": 1}


def test_phone_errors_on_words_or_on_phones():
    arguments = ["a.slf", "--text", "the cap", "--lexicon", "lexicon"]
    assert marked(*arguments) == {"the cat": 1, "the dog": 3, "cat": 3, "dog": 5}
    costs = marked(*arguments, "--phone-labels")
    assert costs == {"dh ah k ae t": 1, "dh ah d ao g": 3, "k ae t": 3, "d ao g": 5}


def test_one_lattice_of_a_kaldi_archive(capsys):
    arguments = ["two.ark", "--text", "dog", "--key", "second"]
    assert marked(*arguments, "--words", "words.txt") == {"dog": 0}
    assert not capsys.readouterr().err
    assert marked(*arguments) == {"2": 1}
    assert "--words" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["a.slf", "--budget", "1e1"], "a.slf: exact error marking needs more than its budget"),
        (["a.slf", "--lexicon", "lexicon"], "lexicon: the lexicon lacks 'cow'"),
        (["a.slf", "--phone-labels"], "needs --lexicon"),
        (["a.slf", "-o", "."], "not a regular file"),
        (["two.ark"], "choose one, as in --key first"),
        (["two.ark", "--key", "third"], "no lattice named 'third'"),
        (["absent"], "absent: no such file"),
    ],
)
def test_an_error_leaves_no_file(arguments, message, capsys):
    assert main(["mark-errors", "--text", "the cow", "-o", "out", *arguments]) == 1
    assert message in capsys.readouterr().err
    assert {path.name for path in Path().iterdir()} == set(FILES)


def test_the_command_does_not_load_torch():
    code = (
        "import sys; from asrstruct.cli.main import main; "
        "assert main(['mark-errors', 'a.slf', '--text', 'a', '-o', 'out']) == 0; "
        "assert 'torch' not in sys.modules"
    )
    root = str(Path(__file__).parents[2])
    subprocess.run(
        [sys.executable, "-c", f"import sys; sys.path[0] = {root!r}; {code}"], check=True
    )
