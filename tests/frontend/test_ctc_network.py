import json
import pickle
import re

import numpy as np
import pytest
import soundfile
import torch
from ctc_models import FAMILIES, LETTERS, write_multilingual_network, write_network

from asrstruct.audio.reader import AudioSource
from asrstruct.data.feature_store import FeatureStore
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.frontend.base import describe_front_end, restore_front_end
from asrstruct.frontend.ctc_network import Network
from asrstruct.frontend.pretrained import PretrainedFeatures

transformers = pytest.importorskip("transformers")
SAMPLES = 0.1 * np.random.default_rng(0).standard_normal(16000).astype(np.float32)


def reopened(features, folder):
    features.save(folder)
    return restore_front_end(json.loads(json.dumps(describe_front_end(features))), folder)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_gives_its_outputs_and_layers(family, tmp_path):
    features = PretrainedFeatures.of(Network(write_network(tmp_path / "m", family)), [0, 1, -1])
    frames = features.compute(SAMPLES)
    assert frames.shape[1] == len(LETTERS) + 3 * 8
    assert abs(len(frames) - features.frame_rate * len(SAMPLES) / features.sample_rate) <= 1
    from_last = features.network.module.lm_head(frames[:, -8:]).log_softmax(1)
    torch.testing.assert_close(frames[:, : len(LETTERS)], from_last, atol=1e-3, rtol=0)
    assert features.tokens.spell("Down") == [tuple("down")]
    again = reopened(features, tmp_path / "saved")
    assert {again} == {features} and again.tokens == features.tokens
    assert torch.equal(again.compute(SAMPLES), frames)
    assert len(again.compute(SAMPLES[: features.sample_rate // 16]))


def test_a_language_brings_its_adapter_and_tokens_into_the_saved_model(tmp_path):
    german = ["<pad>", "<s>", "</s>", "<unk>", *"ü|rt"]
    folder = write_multilingual_network(tmp_path / "mms", {"eng": LETTERS, "deu": german})
    features = PretrainedFeatures.of(Network(folder, language="deu"), False)
    assert features.tokens.columns == [0, 5, 6, 7, 4]
    own = transformers.Wav2Vec2ForCTC.from_pretrained(folder)
    own.load_adapter("deu")
    inputs = features.network.extractor(SAMPLES, sampling_rate=8000, return_tensors="pt")
    expected = own(**inputs).logits[0].log_softmax(1)
    for one in (features, reopened(features, tmp_path / "s"), pickle.loads(pickle.dumps(features))):
        torch.testing.assert_close(one.compute(SAMPLES), expected)
        assert one.tokens.spell("Tür") == [tuple("tür")]
    with pytest.raises(InputError, match=r"no adapter\.de\.safetensors.*did you mean deu"):
        Network(folder, language="de")


def test_subwords_come_from_the_models_own_tokenizer(tmp_path):
    own = pytest.importorskip("tokenizers").SentencePieceBPETokenizer()
    own.train_from_iterator(["up down high"] * 3, 16, special_tokens=["<pad>"], show_progress=False)
    own.save(str(tmp_path / "own.json"))
    wrapped = transformers.PreTrainedTokenizerFast(
        tokenizer_file=str(tmp_path / "own.json"), pad_token="<pad>"
    )
    tokens = Network(write_network(tmp_path / "m", "hubert", own.get_vocab(), wrapped)).tokens()
    assert tokens.tokenizer and tokens.spell("DOWNHIGH") == [tuple(own.encode("downhigh").tokens)]


def test_a_tokenizer_of_phones_is_known_as_one(tmp_path):
    phones = ["<pad>", "<s>", "</s>", "<unk>", *"ʌpdn"]
    (vocabulary := tmp_path / "vocab.json").write_text(
        json.dumps({p: phones.index(p) for p in phones})
    )
    tokenizer = transformers.Wav2Vec2PhonemeCTCTokenizer(str(vocabulary), do_phonemize=False)
    tokens = Network(write_network(tmp_path / "m", tokens=phones, tokenizer=tokenizer)).tokens()
    assert tokens.units == "phones" and tokens.listed("ʌp") == [tuple("ʌp")]


def test_a_pickle_holds_no_weights_and_loads_them_only_to_compute(tmp_path):
    features = PretrainedFeatures.of(Network(write_network(tmp_path / "m")), True)
    sent = pickle.dumps(features)
    assert len(sent) < 2000
    assert torch.equal(pickle.loads(sent).compute(SAMPLES), features.compute(SAMPLES))
    (tmp_path / "m/model.safetensors").unlink()
    idle = pickle.loads(sent)
    idle.use(torch.device("cpu"))
    assert idle.tokens == features.tokens


def test_hidden_layers_are_cached_in_half_the_room_without_loss(tmp_path):
    features = PretrainedFeatures.of(Network(write_network(tmp_path / "m")), [1, -1])
    pieces = [SAMPLES, SAMPLES[:100], SAMPLES[:5000]]
    for number, samples in enumerate(pieces):
        soundfile.write(tmp_path / f"{number}.wav", samples, 8000, "FLOAT")
    said = [Utterance("", AudioSource(str(tmp_path / f"{n}.wav")), (), "", "") for n in range(3)]
    store = FeatureStore.of_audio(tmp_path / "cache", features, said)
    for number, samples in enumerate(pieces):
        assert torch.equal(store[number], features.compute(samples))
    assert torch.equal(store.frames_at(2, np.array([3, 5])), store[2][[3, 5]])
    (file,) = (tmp_path / "cache").glob("*/*.features")
    assert file.stat().st_size < sum(store.lengths) * (4 * len(LETTERS) + 2 * 16) + 100


def test_bf16_is_used_only_where_the_device_has_it(tmp_path, monkeypatch):
    features = PretrainedFeatures.of(Network(write_network(tmp_path / "m")), False)
    exact, reduced = features.compute(SAMPLES), reopened(features.in_bf16(), tmp_path / "saved")
    monkeypatch.setattr("asrstruct.frontend.ctc_network.has_bf16", lambda _: False)
    assert torch.equal(reduced.compute(SAMPLES), exact)
    monkeypatch.setattr("asrstruct.frontend.ctc_network.has_bf16", lambda _: True)
    assert 0 < (reduced.compute(SAMPLES) - exact).abs().max() < 0.05
    assert torch.equal(features.compute(SAMPLES), exact)


def test_what_cannot_serve_is_refused_with_a_remedy(tmp_path):
    folder = write_network(tmp_path / "m")

    def refused(message, source=folder, **options):
        with pytest.raises(InputError, match=re.escape(f"{source}: ") + message):
            PretrainedFeatures.of(Network(source, **options), [3])

    refused("has the layers 0 to 2, not 3")
    refused("has no adapters for languages", language="deu")
    refused("not a Hugging Face model.*acoustic=emissions", tmp_path)
    transformers.WhisperConfig().save_pretrained(tmp_path / "whisper")
    refused("whisper is not a CTC model; choose", tmp_path / "whisper")
    (folder / "model.safetensors").rename(folder / "pytorch_model.bin")
    refused("has no safetensors weights.*save_pretrained")
    refused("has no safetensors weights", str(folder))
