"""The source of hypotheses that runs a first pass, with its graphs kept as stages."""

from __future__ import annotations

import itertools
import logging
import math
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import torch

from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.hmm.inventory import WordPronunciations
from asrstruct.acoustic.hmm.triphones import TriphoneInventory
from asrstruct.cluster.cache import Stages, digest
from asrstruct.corpora.corpus import Corpus
from asrstruct.data.manifest import Utterance
from asrstruct.experiment.run.sources.base import HypothesisSource, missing_words_note
from asrstruct.experiment.run.sources.imported import GivenLattices
from asrstruct.experiment.run.sources.labelled_segments import GivenSegments
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.kernels.cpu.ngram import NgramAutomaton, step
from asrstruct.lm.arpa import NgramModel, read_arpa
from asrstruct.lm.kneser_ney import estimate_ngram
from asrstruct.scorespace.ties import Ties
from asrstruct.search.first_pass import FirstPass, Grammar
from asrstruct.search.graph import DecodingGraph
from asrstruct.search.open_vocabulary import NewWordCosts
from asrstruct.search.settings import FirstPassSettings, Pruning
from asrstruct.search.vocabulary import GrammarSettings, Vocabulary
from asrstruct.system.searcher import Searcher
from asrstruct.system.searchers import FirstPassLattices
from asrstruct.text.ctc_tokens import CtcTokens

_logger = logging.getLogger(__name__)
# A reference must be found even where it is slower than the training alignments were.
_REFERENCE_MARGIN = 1.5
_MOST_FLAT_WORDS = 2000
# A model has seen the transcripts if it finds them twice as likely, word for word, as other speech.
_SEEN_MARGIN, _FEWEST_WORDS, _SAMPLE_WORDS, _LEAST_LOG_PROB = math.log(2), 1000, 20_000, -15.0
# Where tuning starts, under a model from the transcripts alone and under any other.
_CHEAP_WORDS, _DEAR_WORDS = NewWordCosts(4.0, 0.5), NewWordCosts(10.0, 1.0)
_SPELLED_WORDS = NewWordCosts(1.0, 1.0)  # under a model of letters
_LEAST_NEW_SHARE = 0.02  # of the words of new speech, below which spelling is not worth its search
_Groups = frozenset[str] | None
_MOST_GRAPH_TEXT = 3e6  # words of the extra text, beyond which a graph would grow too large


def _is_flat(lm: NgramModel, words: Sequence[str]) -> bool:
    """Whether all words cost the same, so that the model's weight would only act as a penalty."""
    if lm.order > 2 or len(words) > _MOST_FLAT_WORDS:
        return False
    steps = lm.bigram_matrix(words)[:, :-1]
    return bool(steps.min() == steps.max())


def _mean_log_prob(lm: NgramAutomaton, sentences: Iterable[Sequence[int]]) -> tuple[float, int]:
    """That of a word, over the first ``_SAMPLE_WORDS``; and how many there were."""
    found = list[float]()
    for words in itertools.takewhile(lambda _: len(found) < _SAMPLE_WORDS, sentences):
        state = lm.start
        for word in words:
            log_prob, state = step(lm, state, word)
            found.append(max(log_prob, _LEAST_LOG_PROB))
    return sum(found) / max(len(found), 1), len(found)


def with_first_pass(
    trained: TrainedModel,
    pronunciations: WordPronunciations,
    settings: FirstPassSettings,
    pruning: Pruning,
    costs: NewWordCosts | None,
) -> TrainedModel:
    model, longest = trained.model, math.ceil(_REFERENCE_MARGIN * trained.durations.longest)
    rest = (longest, model.front_end.frame_rate, model.front_end.tokens, costs)
    return replace(
        trained, first_pass=FirstPass(settings, pruning, model.inventory, pronunciations, *rest)
    )


class LatticeSource(HypothesisSource):
    """Lattices under an n-gram model.

    A held-out utterance gets a model estimated without its group's fold of ``folds``, or without
    the acoustic model's ``unseen`` groups. The corpus's own model is kept if it has not seen the
    training transcripts. Its graph then lacks the words that only one group supplies.

    ``ctc`` has the tokens of each of the run's models, or None for one that is not CTC. If any is,
    a held-out utterance's grammar lacks every word that only the held-out text supplies. If there
    is just that one model, the vocabulary may be open. So it may, with the same hiding, where the
    corpus has no lexicon and the units are letters.
    """

    def __init__(
        self,
        corpus: Corpus,
        vocabulary: Vocabulary,
        grammar: GrammarSettings,
        settings: FirstPassSettings,
        pruning: Pruning,
        given: GivenLattices | GivenSegments | None,
        stages: Stages,
        folds: Mapping[str, int],
        ctc: Sequence[CtcTokens | None] = (),
    ) -> None:
        self._corpus, self._vocabulary, self._settings = corpus, vocabulary, settings
        self._pruning, self._given, self._stages, self._folds = pruning, given, stages, folds
        self._order = {"loop": 1, "bigram": 2, "ngram": grammar.order}[grammar.kind]
        self._graph_order = min(grammar.first_pass_order or self._order, self._order)
        self._lexicon_weight = grammar.lexicon_weight
        self._from_text = corpus.lm is None and grammar.kind != "loop"
        self._hides_words, self._costs = any(ctc), None
        spells = len(ctc) == 1 and ctc[0] is not None and ctc[0].units != "phones"
        is_free = given is None and settings.arcs == "words" and not corpus.closed_vocabulary
        has_letters = corpus.lexicon is None and not any(ctc) and not self._is_task_closed()
        if grammar.open and (spells or has_letters) and is_free:
            start = _DEAR_WORDS if corpus.lm or corpus.text or grammar.rescore else _CHEAP_WORDS
            start, self._hides_words = _SPELLED_WORDS if has_letters else start, True
            chosen = {"word": grammar.new_word_cost, "letter": grammar.new_letter_cost}
            self.fixed_costs = {k: cost for k, cost in chosen.items() if cost is not None}
            self._costs = replace(start, **self.fixed_costs)
        self._larger = None
        if grammar.rescore is not None:
            self._larger = read_arpa(Path(grammar.rescore).expanduser())
        listed = [lm for lm in (corpus.lm, self._larger) if lm is not None]
        self.notes = [note for lm in listed for note in missing_words_note(lm, vocabulary.words)]
        self.is_flat = not self._from_text and all(_is_flat(lm, vocabulary.words) for lm in listed)
        self.is_dense = False
        if self.is_flat:
            # A word then pays its whole cost as it starts, long before its frames can repay it.
            self._settings = replace(settings, beam=settings.beam + math.log(len(vocabulary.words)))
        text = [(u.group, u.words) for u in corpus.train]
        lms = [lm and lm.digest for lm in (corpus.lm, self._larger)]
        origins = (lms, self._order, text, folds, vocabulary.pronunciations)
        more = (self._graph_order, corpus.text and corpus.text.stamps, corpus.closed_vocabulary)
        self.key = digest(
            *origins, *more, grammar.lexicon_weight, self._settings, pruning, given and given.key
        )
        if self._hides_words:
            self.key = digest(self.key, self._costs, self.fixed_costs)
        self._models: dict[_Groups, tuple[NgramModel, NgramAutomaton]] = {}
        self._grammars: dict[tuple[str, _Groups], Grammar] = {}
        self._has_seen_text = corpus.lm is not None and not self.is_flat and self._knows_training()
        if self._has_seen_text:
            self.notes.append(
                "The language model has seen the training transcripts, so heads train under one "
                "that is estimated without theirs, from the others and from any corpus.text."
            )

    def _is_task_closed(self) -> bool:
        """Whether new words are rare, by Good and Turing's estimate from those said only once."""
        counts = Counter(w for u in self._corpus.train for w in self._vocabulary.encode(u.words))
        own = self._vocabulary.said_only_by({u.group for u in self._corpus.train})
        return sum(counts[word] == 1 for word in own) < _LEAST_NEW_SHARE * counts.total()

    def _knows_training(self) -> bool:
        words, lm = self._vocabulary, self._model(None)[1]
        (train, _), (dev, count) = (
            _mean_log_prob(lm, (words.encode([*filter(words.recognises, u.words)]) for u in us))
            for us in (self._corpus.train[:: len(self._corpus.train) // 500 + 1], self._corpus.dev)
        )
        return count >= _FEWEST_WORDS and train > dev + _SEEN_MARGIN

    def _estimated(self, without: _Groups, order: int, most_extra: float) -> NgramModel:
        words, extra = self._vocabulary.words, self._corpus.text
        learns = self._from_text or self._corpus.lm is not None
        seen = (u for u in self._corpus.train if learns and u.group not in (without or ()))
        text = ([words[w] for w in self._vocabulary.encode(u.words)] for u in seen)
        more = extra.sentences(most_extra) if extra and learns else ()
        hidden = self._hidden(without)
        known = [word for number, word in enumerate(words) if number not in hidden]
        return estimate_ngram(itertools.chain(text, more), order, known).for_words(words)

    def _hidden(self, groups: _Groups) -> frozenset[int]:
        if not (groups and self._hides_words):
            return frozenset()
        hidden = self._vocabulary.said_only_by(groups)
        return hidden if len(hidden) < len(self._vocabulary.words) else frozenset()

    def _model(self, without: _Groups) -> tuple[NgramModel, NgramAutomaton]:
        """The first pass's model, and the one that scores its lattices."""
        without, words = without or None, self._vocabulary.words
        if without not in self._models:
            if self._corpus.lm is not None and without is None:
                lm = final = self._corpus.lm.for_words(words)
            else:
                lm = final = self._estimated(without, self._graph_order, _MOST_GRAPH_TEXT)
                if self._larger is None and (self._graph_order < self._order or self._corpus.text):
                    final = self._estimated(without, self._order, math.inf)
            if self._larger is not None and (without is None or self._from_text):
                final = self._larger.for_words(words)
            self._models[without] = lm, final.automaton()
        return self._models[without]

    @cached_property
    def _outside_words(self) -> frozenset[int]:
        """The training words that a closed vocabulary leaves out of recognition."""
        lm = self._corpus.lm if self._corpus.closed_vocabulary else None
        words = enumerate(self._vocabulary.words)
        return frozenset(number for number, word in words if lm is not None and word not in lm)

    @cached_property
    def _lone_words(self) -> frozenset[int]:
        """The words that the corpus's language model lacks and that only one group says."""
        lm, groups = self._corpus.lm, defaultdict(set)
        for utterance in self._corpus.train:
            for word in self._vocabulary.encode(utterance.words):
                groups[word].add(utterance.group)
        lone = (word for word, sayers in groups.items() if len(sayers) == 1)
        return frozenset(w for w in lone if lm is not None and self._vocabulary.words[w] not in lm)

    def _graph(self, base: TrainedModel, lm: NgramModel, without: frozenset[int]) -> DecodingGraph:
        assert base.first_pass is not None
        phones, lexicon = base.first_pass.phones
        lexicon = [[] if word in without else variants for word, variants in enumerate(lexicon)]

        def build(folder: Path) -> None:
            _logger.info("Building the decoding graph for %d words", len(lexicon) - len(without))
            started, hmms = time.monotonic(), phones.topology(torch.device("cpu"))
            in_context = phones.windows if isinstance(phones, TriphoneInventory) else None
            DecodingGraph.build(hmms, lexicon, lm, base.scale, in_context).save(folder)
            _logger.info("graph: done in %.0f s", time.monotonic() - started)

        key = digest(phones, lexicon, lm.digest, base.scale)
        return DecodingGraph.load(self._stages.run("graph", key, build))

    def _held_out_with(self, base: TrainedModel, group: str) -> _Groups:
        """The groups whose text this one must do without; None if it needs no graph of its own."""
        is_loop = self._hides_words and self._corpus.lm is None
        if not (self._from_text or self._has_seen_text or is_loop):
            return frozenset() if self._lone_words or self._outside_words else None
        if base.unseen is not None:
            return frozenset(base.unseen)
        return frozenset(g for g, fold in self._folds.items() if fold == self._folds[group])

    def _grammar(self, base: TrainedModel, fold: _Groups) -> Grammar:
        if (base.key, fold) not in self._grammars:
            lm, automaton = self._model(fold)
            without = self._outside_words if fold is None else self._lone_words
            without |= self._hidden(fold)
            graph = None if self._given else self._graph(base, lm, without)
            self._grammars[base.key, fold] = Grammar(automaton, graph, without)
        return self._grammars[base.key, fold]

    def adapted(self, trained: TrainedModel) -> TrainedModel:
        if trained.lexicon_counts and self._lexicon_weight and self._settings.arcs == "words":
            # They join the HMMs' own weights, which the acoustic scale will shrink.
            weight = self._lexicon_weight / trained.scale
            words = trained.lexicon_counts.weigh(trained.model.inventory, weight)
            weighed = {m: m.with_inventory(words) for m in (trained.model, *trained.held_out)}
            held_out = [weighed[m] for m in trained.held_out]
            trained = replace(trained, model=weighed[trained.model], held_out=held_out)
        model, durations = trained.model, trained.durations
        pronunciations = trained.pronunciations or self._vocabulary.pronunciations
        trained = with_first_pass(
            trained, pronunciations, self._settings, self._pruning, self._costs
        )
        first_pass = trained.first_pass
        assert first_pass is not None
        spoken = [w for u in self._corpus.train for w in self._vocabulary.encode(u.words)]
        chains: list[Sequence[str]] = [variants[0] for variants in pronunciations.values()]
        if self._settings.arcs == "phones":
            phones, lexicon = first_pass.phones
            spoken = [phone for word in spoken for phone in lexicon[word][0]]
            chains = [[name] for name in phones.words]
            durations = self._phone_durations(first_pass, durations, set(spoken))
            model, *held_out = (m.with_inventory(phones) for m in (model, *trained.held_out))
            trained = replace(trained, model=model, held_out=held_out, durations=durations)
        counts = Counter(spoken)
        frequent = sorted(unit for unit in counts if counts[unit] >= self._settings.min_count)
        return replace(trained, ties=Ties.by_phone(chains, frequent))

    @staticmethod
    def _phone_durations(first_pass: FirstPass, words: Durations, spoken: set[int]) -> Durations:
        """Each phone is expected to take an equal share of the words that it is in."""
        phones, lexicon = first_pass.phones
        shares = defaultdict(list)
        for variants, log_mean in zip(lexicon, words.log_means, strict=False):
            for phone in spoken.intersection(variants[0]):
                shares[phone].append(math.exp(log_mean) / len(variants[0]))
        return replace(Durations.estimate(phones, shares), longest=words.longest)

    def get_ready(self, base: TrainedModel, held_out: bool) -> None:
        for group in {fold: g for g, fold in self._folds.items()}.values() if held_out else [None]:
            self._grammar(base, None if group is None else self._held_out_with(base, group))

    def hidden_words(self, base: TrainedModel, utterance: Utterance) -> list[str]:
        if not self._hides_words:
            return []
        unknown = self._grammar(base, self._held_out_with(base, utterance.group)).unknown
        numbers = zip(utterance.words, self._vocabulary.encode(utterance.words), strict=True)
        return [word for word, number in numbers if number in unknown]

    def searcher(
        self, base: TrainedModel, utterances: Sequence[Utterance], held_out: bool
    ) -> Searcher:
        assert base.first_pass is not None
        folds = [self._held_out_with(base, u.group) if held_out else None for u in utterances]
        given = None if self._given is None else [self._given[u.id] for u in utterances]
        return FirstPassLattices(
            base.first_pass, [self._grammar(base, f) for f in folds], given=given
        )

    def for_new_speech(self, base: TrainedModel) -> Searcher:
        assert base.first_pass is not None
        return FirstPassLattices(base.first_pass, [self._grammar(base, None)])
