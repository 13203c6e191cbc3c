"""The pretrained networks that score sentences: causal language models, and attention models."""

from __future__ import annotations

import copy
import hashlib
import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from asrstruct.audio.resampling import resample
from asrstruct.errors import InputError
from asrstruct.frontend.hugging_face import HuggingFaceModel
from asrstruct.kernels.transfers import moved
from asrstruct.scorespace.sentences.token_scores import Decoder, Tokens, in_rows, in_tree

_SENTENCE_ENDS = (".", "?", "!", "\n")
_MOST_KNOWN = 200_000
_PROBES = ("up and down", "up high", "down")
_PROBE_TOLERANCE = 1e-3


class Speech(NamedTuple):
    samples: NDArray
    rate: int


class SentenceNetwork(HuggingFaceModel):
    """It remembers its scores in ``known``, by a digest of the sentence and of any speech.

    The weights are loaded when it first meets a sentence that it does not know.
    """

    hears: ClassVar[bool] = False

    def __init__(self, source: str | Path, revision: str | None = None) -> None:
        super().__init__(source, revision)
        self.known: dict[str, float] = {}
        with self._transformers() as library:
            self.config = self._checked_config(library)
            self.tokenizer = library.AutoTokenizer.from_pretrained(self._source, **self._options)
            if not all(map(self._tokens, _PROBES)):
                raise InputError(f"{source}: has no tokenizer; {self.instead}")
            self.prompt = self._prompt(library)

    @abstractmethod
    def _prompt(self, library: Any) -> Tokens:
        """What comes before every sentence."""

    @abstractmethod
    def _decoder(self, speech: Speech | None) -> Decoder: ...

    def _tokens(self, text: str) -> Tokens:
        return tuple(self.tokenizer(text, add_special_tokens=False)["input_ids"])

    @cached_property
    def _ends(self) -> Tokens:
        """Any of these tokens may close a sentence, since hypotheses have no punctuation."""
        word = self._tokens("up")
        closed = (self._tokens(f"up{mark}") for mark in _SENTENCE_ENDS)
        marks = {tokens[-1] for tokens in closed if tokens[:-1] == word}
        ends = (marks - {self.tokenizer.unk_token_id}) | {self.tokenizer.eos_token_id}
        if not (ends := ends - {None}):
            raise InputError(f"{self._source}: has no token that ends a sentence")
        return tuple(sorted(ends))

    def _can_score(self, tokens: int, speech: Speech | None) -> bool:
        names = ("max_target_positions", "max_position_embeddings")
        return all(tokens <= (getattr(self.config, name, None) or math.inf) for name in names)

    def _agrees_on_trees(self, decoder: Decoder) -> bool:
        """Not every architecture takes positions and a mask: a recurrent one does not."""
        inputs = (decoder, self.prompt, [*map(self._tokens, _PROBES)], self._ends)
        with self._transformers():
            expected = in_rows(*inputs)
            try:
                return np.allclose(in_tree(*inputs), expected, 0, _PROBE_TOLERANCE)
            except (TypeError, ValueError, RuntimeError, IndexError, AssertionError):
                return False

    @torch.no_grad()
    def log_probs(self, texts: Sequence[str], speech: Speech | None = None) -> list[float] | None:
        """That of each text as a whole sentence; None if any, or the speech, is too long."""
        heard = hashlib.sha1(speech.samples.tobytes() if speech else b"").digest()
        keys = [hashlib.sha1(heard + text.encode()).hexdigest()[:20] for text in texts]
        if len(self.known) > _MOST_KNOWN:
            self.known.clear()
        new = {k: self._tokens(x) for k, x in zip(keys, texts, strict=True) if k not in self.known}
        if new:
            if not self._can_score(len(self.prompt) + max(map(len, new.values())), speech):
                return None
            decoder = self._decoder(speech)
            if "_takes_trees" not in vars(self):
                self._takes_trees = self._agrees_on_trees(decoder)
            score = in_tree if self._takes_trees else in_rows
            scores = score(decoder, self.prompt, [*new.values()], self._ends)
            self.known |= zip(new, scores, strict=True)
        return [self.known[key] for key in keys]

    def save(self, folder: Path) -> None:
        with self._transformers(folder):
            self.module.save_pretrained(folder)
            self.tokenizer.save_pretrained(folder)


class CausalLmNetwork(SentenceNetwork):
    role, auto_classes = "a causal language model", ("AutoModelForCausalLM", "AutoTokenizer")
    instead = "choose a model that predicts the next token of a text, such as distilbert/distilgpt2"

    def _fits(self, library: Any, config: Any) -> bool:
        is_masked = type(config) in library.MODEL_FOR_MASKED_LM_MAPPING
        sees_ahead = is_masked and not getattr(config, "is_decoder", False)
        is_other = sees_ahead or getattr(config, "is_encoder_decoder", False)
        return type(config) in library.MODEL_FOR_CAUSAL_LM_MAPPING and not is_other

    def _prompt(self, library: Any) -> Tokens:
        for token in (self.tokenizer.bos_token_id, self.tokenizer.eos_token_id):
            if token is not None:
                return (token,)
        raise InputError(f"{self._source}: has no token that starts or ends a text")

    def _decoder(self, speech: Speech | None) -> Decoder:
        def logits(*inputs: Tensor | None) -> Tensor:
            tokens, positions, mask = moved(inputs, self.module.device)
            tree = {} if mask is None else {"position_ids": positions, "attention_mask": mask}
            return self.module(tokens, use_cache=False, **tree).logits

        return logits


def _shortened(encoder: Any, frames: int) -> Any:
    """Whisper's encoder, with the same weights, for inputs that give it so many frames."""
    short = copy.copy(encoder)
    short.config, short._modules = copy.copy(encoder.config), dict(encoder._modules)
    short.config.max_source_positions = frames
    short.embed_positions = nn.Embedding.from_pretrained(encoder.embed_positions.weight[:frames])
    return short


class AttentionNetwork(SentenceNetwork):
    """An encoder of speech with a decoder of text.

    Whisper is told the ``language`` if it knows several, and hears up to ``padding`` seconds of
    silence after the speech.
    """

    hears, role = True, "an attention model of speech"
    auto_classes = ("AutoModelForSpeechSeq2Seq", "AutoProcessor")
    instead = "choose an encoder-decoder recogniser, such as openai/whisper-tiny"

    def __init__(
        self, source: str | Path, revision: str | None, language: str, padding: float
    ) -> None:
        self._language, self._padding = language, padding
        super().__init__(source, revision)
        with self._transformers() as library:
            self._audio = library.AutoFeatureExtractor.from_pretrained(
                self._source, **self._options
            )

    @property
    def _is_whisper(self) -> bool:
        return bool(self.config.model_type == "whisper")

    def _fits(self, library: Any, config: Any) -> bool:
        is_pair = getattr(config, "is_encoder_decoder", False)
        return is_pair and type(config) in library.MODEL_FOR_SPEECH_SEQ_2_SEQ_MAPPING

    def _prompt(self, library: Any) -> Tokens:
        start = (self.config.decoder_start_token_id,)
        if not self._is_whisper:
            return start
        generation = library.GenerationConfig.from_pretrained(self._source, revision=self._revision)
        languages, task = getattr(generation, "lang_to_id", None) or {}, []
        if languages and getattr(generation, "is_multilingual", True):
            if (language := languages.get(f"<|{self._language}|>")) is None:
                codes = ", ".join(sorted(name[2:-2] for name in languages))
                raise InputError(f"{self._source}: has no language {self._language}, only {codes}")
            task = [language, generation.task_to_id["transcribe"]]
        return (*start, *task, self.tokenizer.convert_tokens_to_ids("<|notimestamps|>"))

    def _tokens(self, text: str) -> Tokens:
        return super()._tokens(f" {text}" if text and self._is_whisper else text)

    def _can_score(self, tokens: int, speech: Speech | None) -> bool:
        assert speech is not None
        longest = self._audio.chunk_length if self._is_whisper else math.inf
        return len(speech.samples) <= longest * speech.rate and super()._can_score(tokens, speech)

    def _encoded(self, speech: Speech) -> Tensor:
        """(1, frames, width)."""
        rate, encoder, options = self._audio.sampling_rate, self.module.get_encoder(), {}
        samples = resample(speech.samples, speech.rate, rate)
        if self._is_whisper:
            most = self.config.max_source_positions
            step = self._audio.n_samples // most
            frames = min(math.ceil((len(samples) + self._padding * rate) / step), most)
            encoder, options = _shortened(encoder, frames), {"max_length": frames * step}
        inputs = self._audio(samples, sampling_rate=rate, return_tensors="pt", **options)
        return encoder(moved(inputs[self._audio.model_input_names[0]], self.module.device))[0]

    def _decoder(self, speech: Speech | None) -> Decoder:
        assert speech is not None
        encoded = self._encoded(speech)

        def logits(*inputs: Tensor | None) -> Tensor:
            tokens, positions, mask = moved(inputs, self.module.device)
            assert tokens is not None
            tree = {"decoder_position_ids": positions, "decoder_attention_mask": mask}
            heard = self._output(last_hidden_state=encoded.expand(len(tokens), -1, -1))
            given = {"encoder_outputs": heard, **({} if mask is None else tree)}
            return self.module(decoder_input_ids=tokens, use_cache=False, **given).logits

        return logits

    def _network(self, library: Any) -> Any:
        self._output = library.modeling_outputs.BaseModelOutput
        return super()._network(library)

    def save(self, folder: Path) -> None:
        super().save(folder)
        self._audio.save_pretrained(folder)
