import pickle

import numpy as np
import pytest
import torch
from sentence_models import OF_SPEECH, write_sentence_model

from asrstruct.errors import InputError
from asrstruct.scorespace.sentences import token_scores
from asrstruct.scorespace.sentences.features import AttentionModel, CausalLm
from asrstruct.scorespace.sentences.networks import AttentionNetwork, CausalLmNetwork, Speech

transformers = pytest.importorskip("transformers")
TEXTS = ["Up down", "Up", "", "Up down high", "High up", "Up", "Ünï"]
SPEECH = Speech(np.random.default_rng(0).normal(0, 0.1, 8000).astype(np.float32), 16000)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("models")
    return lambda name: (
        root / name if (root / name).exists() else write_sentence_model(root / name, name)
    )


def network(folder, family, language="en", padding=30):
    if family in OF_SPEECH:
        return AttentionNetwork(folder(family), None, language, padding), SPEECH
    return CausalLmNetwork(folder(family)), None


def one_by_one(folder, family, text):
    """By the library alone: the sentence's probability, summed over the tokens that may end it."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    prompt = {"whisper": [1, 2, 4, 5], "speech_to_text": [1]}.get(family, [0])
    said = tokenizer(" " * (family == "whisper" and text != "") + text, add_special_tokens=False)
    tokens = torch.tensor([prompt + said["input_ids"]])
    if family in OF_SPEECH:
        model = transformers.AutoModelForSpeechSeq2Seq.from_pretrained(folder)
        extractor = transformers.AutoFeatureExtractor.from_pretrained(folder)
        heard = extractor(SPEECH.samples, sampling_rate=16000, return_tensors="pt")
        logits = model(heard["input_features"], decoder_input_ids=tokens).logits
    else:
        logits = transformers.AutoModelForCausalLM.from_pretrained(folder)(tokens).logits
    steps = logits[0, len(prompt) - 1 :].log_softmax(1)
    ends = [0, *tokenizer(".?!\n", add_special_tokens=False)["input_ids"]]
    words = sum(steps[place, token] for place, token in enumerate(said["input_ids"]))
    return (words + steps[-1, ends].logsumexp(0)).item()


@pytest.mark.parametrize(
    ("family", "takes_trees"),
    {"gpt2": True, "llama": True, "bloom": False, "whisper": True, "speech_to_text": False}.items(),
)
def test_a_list_gets_the_scores_of_its_sentences_one_by_one(
    folder, monkeypatch, family, takes_trees
):
    expected = [one_by_one(folder(family), family, text) for text in TEXTS]
    own, speech = network(folder, family)
    for places in (256, 12):
        monkeypatch.setattr(token_scores, "_MOST_PLACES", places)
        own.known.clear()
        assert own.log_probs(TEXTS, speech) == pytest.approx(expected, abs=1e-3)
        assert own._takes_trees == takes_trees


def test_the_encoder_runs_once_for_a_list_and_not_for_known_sentences(folder):
    own, passes = network(folder, "whisper", padding=1)[0], []
    own.module.get_encoder().conv1.register_forward_hook(lambda _, x, y: passes.append(y.shape[2]))
    first = own.log_probs(TEXTS, SPEECH)
    assert own.log_probs(TEXTS[::-1], SPEECH) == first[::-1] and passes == [150]
    assert own.log_probs(TEXTS, SPEECH._replace(samples=SPEECH.samples[:4000])) != first


def test_a_worker_loads_the_weights_only_for_a_new_sentence(folder):
    own = network(folder, "gpt2")[0]
    known, sent = own.log_probs(TEXTS), pickle.loads(pickle.dumps(own))
    assert sent.log_probs(TEXTS) == known and sent._module is None
    assert sent.log_probs(["Down"]) == own.log_probs(["Down"])


def test_whisper_is_told_the_language_and_keeps_it_when_saved(folder, tmp_path):
    english, german = (network(folder, "whisper", code, 1)[0] for code in ("en", "de"))
    german.save(tmp_path)
    saved = AttentionNetwork(tmp_path, None, "de", 1).log_probs(TEXTS, SPEECH)
    assert english.log_probs(TEXTS, SPEECH) != german.log_probs(TEXTS, SPEECH) == saved
    with pytest.raises(InputError, match="has no language fr, only de, en"):
        network(folder, "whisper", "fr")


def test_what_is_too_long_gets_no_scores(folder):
    assert network(folder, "gpt2")[0].log_probs(["Up", "up " * 100]) is None
    long = Speech(np.zeros(31 * 8000, np.float32), 8000)
    assert network(folder, "whisper")[0].log_probs(["Up"], long) is None


def test_other_models_are_refused(folder, tmp_path):
    for family in ("bert", "whisper"):
        with pytest.raises(InputError, match=f"{family} is not a causal language model; choose"):
            CausalLmNetwork(folder(family))
    with pytest.raises(InputError, match="gpt2 is not an attention model of speech; choose"):
        AttentionNetwork(folder("gpt2"), None, "en", 30)
    (write_sentence_model(tmp_path, "gpt2") / "model.safetensors").rename(tmp_path / "other")
    with pytest.raises(InputError, match="has no safetensors weights"):
        CausalLmNetwork(tmp_path)


@pytest.mark.parametrize(
    ("words", "capitals", "text"),
    [
        ("WELL I'M [COUGH] IN <unk>", ["i"], "Well I'm in"),
        ("so i saw NASA in Rome", ["I"], "So I saw NASA in Rome"),
        ("tutti i giorni", [], "Tutti i giorni"),
        ("AS IT is", None, "AS IT is"),
        ("[noise]", ["i"], ""),
    ],
)
def test_words_are_written_as_a_sentence(words, capitals, text):
    assert CausalLm("", None, 1.0, 2, 1.0, capitals).text(words.split()) == text


def test_bad_settings_are_refused():
    with pytest.raises(InputError, match="size of 2 or more"):
        CausalLm("", None, 1.0, 1, 1.0, [])
    with pytest.raises(InputError, match="padding must be from 0 to 30"):
        AttentionModel("", None, 1.0, 2, 1.0, [], "en", -1.0)
