"""Tiny random CTC networks of each family, built from their configurations; and given emissions."""

import json

import numpy as np
import soundfile
import torch
from safetensors.torch import save_file

LETTERS = ["<pad>", "<s>", "</s>", "<unk>", *"|dghinopuw"]
_SIZES = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
_CONVOLUTIONS = {"conv_dim": [8], "conv_kernel": [240], "conv_stride": [160]}
_CONVOLUTIONS |= {"num_conv_pos_embedding_groups": 2, "feat_extract_norm": "layer"}
FAMILIES = {
    "wav2vec2": _CONVOLUTIONS,
    "hubert": _CONVOLUTIONS,
    "wavlm": _CONVOLUTIONS,
    "wav2vec2-bert": {"add_adapter": True, "conv_depthwise_kernel_size": 3},
}
_SPELLINGS = {
    "letters": {"up": "u p |", "down": "d o w n |", "high": "h i g h |"},
    "sentencepiece": {"up": "▁up", "down": "▁do wn", "high": "▁hi g h"},
    "wordpiece": {"up": "up", "down": "do ##wn", "high": "hi ##gh"},
    "phones": {"up": "ah p", "down": "d aw n", "high": "hh ay"},
}


def write_emissions(tones, folder, units):
    """Logits at 25 frames a second that spell the transcripts. The blank is last, and unlisted."""
    spelled, rng, logits = _SPELLINGS[units], np.random.default_rng(0), {}
    tokens = sorted({token for word in spelled.values() for token in word.split()})
    (folder / "given").mkdir(parents=True)
    (folder / "tokens.txt").write_text("\n".join(tokens))
    for text in sorted(tones.glob("*/text")):
        for key, *words in map(str.split, text.read_text().splitlines()):
            path = [tokens.index(token) for word in words for token in spelled[word].split()]
            frames = round(soundfile.info(text.with_name(f"{key}.wav")).duration * 25) - 1
            best = np.full(frames, len(tokens))
            best[np.linspace(0, frames - 1, len(path)).round().astype(int)] = path
            logits[key] = 12 * np.eye(len(tokens) + 1)[best] + rng.random((frames, len(tokens) + 1))
            np.save(folder / f"given/{key}.npy", logits[key])
    return logits


def emission_keys(folder):
    section = "acoustic.emissions"
    return [f"{section}.files={folder}/given", f"{section}.tokens={folder}/tokens.txt"]


def write_network(folder, family="wav2vec2", tokens=LETTERS, tokenizer=None, **settings):
    """``tokenizer`` is saved in place of one that lists the ``tokens``."""
    import transformers

    folder.mkdir(exist_ok=True)
    if tokenizer is None:
        (folder / "vocab.json").write_text(json.dumps({t: i for i, t in enumerate(tokens)}))
        tokenizer = transformers.Wav2Vec2CTCTokenizer(str(folder / "vocab.json"))
    tokenizer.save_pretrained(folder)
    if family == "wav2vec2-bert":
        transformers.SeamlessM4TFeatureExtractor().save_pretrained(folder)
    else:
        transformers.Wav2Vec2FeatureExtractor(sampling_rate=8000).save_pretrained(folder)
    settings = {**_SIZES, **FAMILIES[family], "pad_token_id": 0, **settings}
    config = transformers.AutoConfig.for_model(
        family, vocab_size=len(tokens), num_hidden_layers=2, **settings
    )
    torch.manual_seed(0)
    transformers.AutoModelForCTC.from_config(config).save_pretrained(folder)
    return folder


def write_multilingual_network(folder, languages):
    """As MMS: an adapter and an output layer for each of the token lists, the first by default."""
    import transformers

    folder.mkdir()
    nested = {name: {t: i for i, t in enumerate(tokens)} for name, tokens in languages.items()}
    (folder / "vocab.json").write_text(json.dumps(nested))
    first = next(iter(languages))
    tokenizer = transformers.Wav2Vec2CTCTokenizer(str(folder / "vocab.json"), target_lang=first)
    adapters = {"adapter_attn_dim": 4, "do_stable_layer_norm": True}
    write_network(folder, tokens=languages[first], tokenizer=tokenizer, **adapters)
    for name, tokens in languages.items():
        config = transformers.AutoConfig.from_pretrained(folder, vocab_size=len(tokens))
        weights = transformers.Wav2Vec2ForCTC(config)._get_adapters()
        weights = {key: torch.randn_like(value) for key, value in weights.items()}
        save_file(weights, folder / f"adapter.{name}.safetensors")
    return folder
