"""Small random models, and a corpus whose words are pairs of tones."""

import functools
import json
import math

import numpy as np
import soundfile
import torch

from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.hmm.inventory import Inventory
from asrstruct.acoustic.neural.hybrid import Hybrid
from asrstruct.frontend.spectral import FeatureConfig
from asrstruct.scorespace.base import Basis
from asrstruct.search import estimate_ngram
from asrstruct.search.first_pass import FirstPass, Grammar
from asrstruct.search.graph import DecodingGraph
from asrstruct.search.settings import DecisionRule, FirstPassSettings, Pruning
from asrstruct.segmental.hmm_set import Hmm

FEATURES = FeatureConfig(8000, num_ceps=3, deltas=0)
RATE = 8000
PRONUNCIATIONS = {"ab": [["a", "b"], ["a"]], "b": [["b"]], "ba": [["b", "a"]]}
TEXT = [["ab", "b", "ba"], ["b", "b", "ab"], ["ba"], ["b", "ab", "b", "b"]]
NOTHING_PRUNED = Pruning(math.inf, math.inf, 1000)
TONES = {"up": (500, 1500), "down": (1500, 500), "high": (2500, 3200)}


class ListedFrames(list):
    """Utterances in memory, in place of a ``FeatureStore``."""

    @property
    def lengths(self):
        return [len(frames) for frames in self]


def inventory():
    """Three words; the first has two pronunciations, and states of its own."""
    return Inventory.spell(PRONUNCIATIONS, 1, 2).with_word_states({0: None})[0]


@functools.cache
def _grammar():
    phones, lexicon = inventory().phones(PRONUNCIATIONS)
    lm = estimate_ngram(TEXT, 3, list(PRONUNCIATIONS)).for_words(list(PRONUNCIATIONS))
    graph = DecodingGraph.build(phones.topology(torch.device("cpu")), lexicon, lm, 0.5)
    return Grammar(lm.automaton(), graph)


def first_pass(pruning=NOTHING_PRUNED, shift=0, method="recursion", arcs="words", **more):
    """A first pass with wide beams over ``inventory``, and its trigram grammar."""
    settings = FirstPassSettings(200.0, 200.0, shift, method, arcs, 1, **more)
    return FirstPass(settings, pruning, inventory(), PRONUNCIATIONS, 8, 100), _grammar()


def word_hmm(words, unit):
    hmm = Hmm()
    for chain in words.chains[unit]:
        first, last, leave = hmm.add_chain(chain, [words.self_loops[pdf] for pdf in chain])
        hmm.initial[first], hmm.final[last] = 0.0, leave
    return hmm


def random_gmm(seed=0):
    torch.manual_seed(seed)
    model = Gmm(inventory(), FEATURES, gaussians=2)
    model.weights = torch.randn_like(model.weights).softmax(0)
    model.means.normal_()
    model.variances.uniform_(0.5, 2.0)
    model.centre.normal_()
    model.deviation.uniform_(0.5, 2.0)
    return model


def random_hybrid(seed=0, networks=2):
    torch.manual_seed(seed)
    model = Hybrid(inventory(), FEATURES, width=8, layers=2, networks=networks)
    model.log_priors = torch.randn_like(model.log_priors).log_softmax(0)
    return model.eval().requires_grad_(False)


def random_basis(dtype=torch.float32):
    return Basis(
        {"gmm": random_gmm().to(dtype), "hybrid": random_hybrid().to(dtype)},
        {"gmm": DecisionRule(0.5, 1.25, 0.25), "hybrid": DecisionRule(0.75)},
        Durations(4, [1.0, 0.5, 1.2, 0.0]),
    )


def speak(words, rng, noise=0.01):
    def pause():
        return np.zeros(rng.integers(400, 1200))

    pitch, parts = rng.uniform(0.95, 1.05), [pause()]
    for word in words:
        for hertz in TONES[word]:
            times = np.arange(rng.integers(600, 1000)) / RATE
            parts.append(0.3 * np.sin(2 * np.pi * pitch * hertz * times))
        parts.append(pause())
    samples = np.concatenate(parts)
    return samples + noise * rng.standard_normal(len(samples))


def write_tone_folder(folder, count, seed, speakers=6):
    """A Kaldi data folder; returns its transcripts by id."""
    rng = np.random.default_rng(seed)
    folder.mkdir(parents=True)
    said = {f"{folder.name}{i}": list(rng.choice(list(TONES), 1 + i % 3)) for i in range(count)}
    for name, words in said.items():
        soundfile.write(folder / f"{name}.wav", speak(words, rng), RATE)
    files = {
        "wav.scp": [f"{name}.wav" for name in said],
        "text": [" ".join(words) for words in said.values()],
        "utt2spk": [f"{folder.name}-speaker{i * speakers // count}" for i in range(count)],
    }
    for file, values in files.items():
        (folder / file).write_text("".join(f"{k} {v}\n" for k, v in zip(said, values, strict=True)))
    return said


def write_tiny_ctc_model(folder):
    """A random wav2vec 2.0 network that can spell the tones' words."""
    import transformers

    folder.mkdir(exist_ok=True)
    tokens = ["<pad>", "<s>", "</s>", "<unk>", *"|DGHINOPUW"]
    (folder / "vocab.json").write_text(json.dumps({token: i for i, token in enumerate(tokens)}))
    transformers.Wav2Vec2CTCTokenizer(str(folder / "vocab.json")).save_pretrained(folder)
    transformers.Wav2Vec2FeatureExtractor(sampling_rate=8000, do_normalize=False).save_pretrained(
        folder
    )
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2, "conv_dim": [8]}
    sizes |= {"conv_kernel": [240], "conv_stride": [160], "num_conv_pos_embedding_groups": 2}
    config = transformers.Wav2Vec2Config(
        vocab_size=len(tokens), num_hidden_layers=1, feat_extract_norm="layer", **sizes
    )
    torch.manual_seed(0)
    transformers.Wav2Vec2ForCTC(config).save_pretrained(folder)
    return folder
