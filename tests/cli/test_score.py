import argparse
import json
import subprocess
import sys

import pytest

from asrstruct.cli import score
from asrstruct.errors import InputError


def run(tmp_path, reference, hypothesis, *options):
    (tmp_path / "ref").write_text(reference)
    (tmp_path / "hyp").write_text(hypothesis)
    parser = argparse.ArgumentParser()
    score.add_arguments(parser)
    return score.run(parser.parse_args([str(tmp_path / "ref"), str(tmp_path / "hyp"), *options]))


def test_json_on_stdout_and_unmatched_ids_on_stderr(tmp_path, capsys):
    assert run(tmp_path, "u1 A B C\nu2 D\n", "u3 d\nu1 a x c e\n", "--json") == 0
    out, err = capsys.readouterr()
    assert json.loads(out) == {"words": 4, "sub": 1, "del": 1, "ins": 1, "wer": 75.0}
    assert "counted as deletions: u2" in err
    assert "left unscored: u3" in err


def test_plain_output(tmp_path, capsys):
    run(tmp_path, "u1 a b c\n", "u1 a b\n")
    assert capsys.readouterr() == ("WER 33.33% (1 errors in 3 words: 0 sub, 1 del, 0 ins)\n", "")


def test_files_that_cannot_be_compared(tmp_path):
    with pytest.raises(InputError, match="no words"):
        run(tmp_path, "", "u1 a\n")
    with pytest.raises(InputError, match="2 problems"):
        run(tmp_path, "u1 a\nu1 b\n", "u1 a\nu1 b\n")


def test_scoring_does_not_load_torch():
    code = "import sys, asrstruct.cli.score; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
