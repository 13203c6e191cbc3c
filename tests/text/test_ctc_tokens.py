import base64
import io
import itertools
import json
import pickle

import pytest

from asrstruct.errors import InputError
from asrstruct.frontend.token_files import open_tokens, save_tokens
from asrstruct.text.ctc_tokens import CtcTokens

SENTENCES = ["the cat sat on the mat", "it's the other hat", "that moth has manners"] * 5


def path_of(tokens, words):
    """Each token held for two frames, with a blank after it."""
    path = []
    for word in words:
        for token in tokens.spell(word)[0]:
            path += [tokens.outputs[token]] * 2 + [tokens.blank]
        path += [] if tokens.delimiter is None else [tokens.delimiter]
    return path


def trained(kind):
    """A tokenizer's pieces, its stored form, and its own way to cut a word."""
    if kind == "sentencepiece":
        library, model = pytest.importorskip("sentencepiece"), io.BytesIO()
        library.SentencePieceTrainer.train(
            sentence_iterator=iter(SENTENCES), model_writer=model, vocab_size=22, minloglevel=2
        )
        own = library.SentencePieceProcessor(model_proto=model.getvalue())
        names = [own.id_to_piece(i) for i in range(len(own))]
        return names, base64.b64encode(model.getvalue()).decode(), own.encode_as_pieces
    library = pytest.importorskip("tokenizers")
    own = {"bpe": library.SentencePieceBPETokenizer, "wordpiece": library.BertWordPieceTokenizer}
    own = own[kind]()
    own.train_from_iterator(SENTENCES, vocab_size=38, show_progress=False)
    names = sorted(own.get_vocab(), key=own.token_to_id)
    return names, own.to_str(), lambda word: own.encode(word, add_special_tokens=False).tokens


@pytest.mark.parametrize("kind", ["bpe", "wordpiece", "sentencepiece"])
def test_subwords_are_those_of_the_models_tokenizer_and_join_again(kind):
    names, stored, cut = trained(kind)
    tokens = CtcTokens.of([*names, "<blank>"], len(names), tokenizer=stored)
    words = ["the", "it's", "manhattan", "the", "the", "mast"]
    assert tokens.units == "subwords"
    for word in words:
        assert tokens.spell(word.upper()) == [tuple(cut(word))]
    assert tokens.spell("zoo") == tokens.spell("4th") == []
    assert [found.word for found in tokens.words(path_of(tokens, words))] == words
    assert pickle.loads(pickle.dumps(tokens)).spell("mast") == tokens.spell("mast")


@pytest.mark.parametrize(("first", "later"), [("▁", ""), ("", "##")])
def test_without_a_tokenizer_the_spellings_are_the_shortest(first, later):
    pieces = [first + x for x in ("a", "ab", "b")] + [later + x for x in ("a", "b", "ba", "bab")]
    tokens = CtcTokens.of(["<blk>", *pieces], 0)
    for word in map("".join, itertools.product("ab", repeat=4)):
        every = [
            way
            for count in range(1, 5)
            for way in itertools.product(pieces, repeat=count)
            if [w.word for w in tokens.words(x for p in way for x in (tokens.outputs[p], 0))]
            == [word]
            if tokens.starts_word(way[0])
        ]
        found = tokens.spell(word)
        assert set(found) <= set(every)
        assert [*map(len, found)] == sorted(map(len, every))[:3]


def test_letters_give_words_with_their_frames():
    tokens = CtcTokens.of(["A", "L", "|", "<unk>", "<pad>"], blank=4, delimiter=2)
    assert tokens.columns == [4, 2, 0, 1]
    assert tokens.words([4, 0, 1, 1, 4, 1, 2, 2, 3, 0, 4]) == [("ALL", 1, 6), ("A", 9, 10)]


def test_a_cased_model_may_write_a_word_in_either_case():
    tokens = CtcTokens.of(["<blk>", "▁The", "▁the", "▁a"], 0)
    assert set(tokens.spell("THE")) == {("▁The",), ("▁the",)}
    assert tokens.listed("the") == tokens.spell("the")


def test_phones_come_only_from_a_lexicon():
    tokens = CtcTokens.of(["<pad>", "ah", "aa", "sh", "s", "S", "ih"], 0)
    assert tokens.units == "phones" and tokens.spell("s") == []
    assert tokens.listed(["SH", "AH0", "S", "s"]) == [("sh", "ah", "S", "s")]
    assert tokens.listed(["ZH", "AH0"]) == []


def test_tokens_are_saved_and_damage_is_named(tmp_path):
    assert open_tokens(tmp_path, 3) is None
    save_tokens(tmp_path, tokens := CtcTokens.of(["<pad>", "|", "é"], 0, 1))
    assert open_tokens(tmp_path, 3) == tokens
    (path,) = tmp_path.iterdir()
    path.write_text(json.dumps(json.loads(path.read_text()) | {"blank": 3}))
    with pytest.raises(InputError, match=r"ctc-tokens\.json: damaged"):
        open_tokens(tmp_path, 3)
