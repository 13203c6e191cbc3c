import json

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from asrstruct.errors import InputError
from asrstruct.frontend.emission_files import find_emissions, log_posteriors
from asrstruct.frontend.token_files import listed_tokens
from asrstruct.lattice.io.kaldi_matrices import write_matrices

LOGITS = torch.randn(5, 4, generator=torch.Generator().manual_seed(0)).bfloat16().float()


def test_every_format_gives_the_same_matrix(tmp_path):
    np.save(tmp_path / "a.npy", LOGITS[None].double().numpy())
    save_file({"logits": LOGITS.bfloat16()}, tmp_path / "b.safetensors")
    save_file({"c": LOGITS, "d": LOGITS.clone()}, tmp_path / "many.safetensors")
    write_matrices(tmp_path / "all.ark", {"e": LOGITS, "f": LOGITS}, tmp_path / "all.scp")
    found = find_emissions([tmp_path])
    assert sorted(found) == [*"abcdef"]
    for stored in [*found.values(), find_emissions([tmp_path / "all.scp"])["f"]]:
        np.testing.assert_array_equal(stored.read(), LOGITS)


def test_logits_and_posteriors_become_log_posteriors():
    for given in (LOGITS, LOGITS + 9, LOGITS.log_softmax(1), LOGITS.softmax(1)):
        torch.testing.assert_close(log_posteriors(given.numpy()), LOGITS.log_softmax(1))
    assert log_posteriors(np.eye(3)).isfinite().all()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.array([{}], object), "cannot be read"),
        (np.zeros((2, 3, 4)), r"shape \(2, 3, 4\)"),
        (np.zeros((3, 4), int), "real numbers"),
        (np.full((3, 4), np.nan), "NaN"),
    ],
)
def test_a_bad_matrix_is_named(tmp_path, values, message):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(InputError, match=rf"a\.npy: .*{message}"):
        find_emissions([tmp_path])["a"].read()


def test_a_cut_file_and_a_repeated_id_are_named(tmp_path):
    np.save(tmp_path / "a.npy", LOGITS)
    save_file({"x": LOGITS}, tmp_path / "a.safetensors")
    with pytest.raises(InputError, match="the id 'a' is also"):
        find_emissions([tmp_path])
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[:-9])
        with pytest.raises(InputError, match="cannot be read as emissions"):
            find_emissions([file])["a"].read()


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        (
            "icefall.txt",
            "<blk> 0\n<unk> 1\n▁A 2\nB 3\n#0 4\n#1 5\n",
            (["", "", "▁A", "B"], 0, None),
        ),
        ("espnet.txt", "<blank>\n<space>\na\n<sos/eos>\n", (["", "", "a", ""], 0, 1)),
        ("nemo.txt", " \na\n7\n", (["", "a", "7", ""], 3, 0)),
        ("nemo.vocab", "<unk>\t0\n▁a\t-0\nb\t-1.5\n", (["", "▁a", "b", ""], 3, None)),
        ("wordpiece.txt", "[PAD]\na\n##b\n", (["", "a", "##b", ""], 3, None)),
        ("labels.json", json.dumps(["a", " ", "b"]), (["a", "", "b", ""], 3, 1)),
        ("v.json", json.dumps({"b": 3, "[PAD]": 2, "|": 1, "a": 0}), (["a", "", "", "b"], 2, 1)),
    ],
)
def test_the_token_lists_of_other_toolkits(tmp_path, name, text, expected):
    (tmp_path / name).write_text(text)
    found = listed_tokens(tmp_path / name, 4, None, None, None)
    assert (found.tokens, found.blank, found.delimiter) == expected


def test_a_blank_is_given_by_number_or_asked_for(tmp_path):
    (path := tmp_path / "tokens.txt").write_text("a\n-\nb\n")
    assert listed_tokens(path, 3, 1, None, None).tokens == ["a", "", "b"]
    assert listed_tokens(path, 4, 0, None, None).tokens == ["", "a", "-", "b"]
    with pytest.raises(InputError, match="give its number"):
        listed_tokens(path, 3, None, None, None)
    with pytest.raises(InputError, match="cannot be number 3"):
        listed_tokens(path, 3, 3, None, None)
    with pytest.raises(InputError, match=r"tokens\.txt: the tokenizer"):
        listed_tokens(path, 3, 1, None, path)
