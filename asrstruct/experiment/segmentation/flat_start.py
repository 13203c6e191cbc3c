"""A small GMM-HMM to align long recordings with, trained on the corpus itself."""

from __future__ import annotations

import json
import random
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import median

from safetensors.torch import load_file

from asrstruct.acoustic.gmm.baum_welch import BaumWelch
from asrstruct.acoustic.gmm.flat_start import TriphoneSettings, train_triphones
from asrstruct.acoustic.hmm.pronunciations import Pronouncer
from asrstruct.acoustic.model import describe, restore
from asrstruct.audio.reader import AudioReader
from asrstruct.audio.vad import band_powers
from asrstruct.cluster.cache import Stages, digest
from asrstruct.corpora.corpus import Corpus
from asrstruct.data import splits
from asrstruct.data.feature_store import FeatureStore, fingerprint
from asrstruct.data.manifest import Utterance
from asrstruct.data.unlisted_words import pronounced
from asrstruct.errors import InputError
from asrstruct.experiment.segmentation.rough_utterances import rough_utterances
from asrstruct.frontend.precomputed import LONGEST_SECONDS
from asrstruct.frontend.spectral import FeatureConfig
from asrstruct.io.progress import progress
from asrstruct.io.tensor_file import write_tensors
from asrstruct.system.alignment.aligner import Aligner

_NAME = "flat-start"
_SETTINGS = TriphoneSettings(
    gaussians=8,
    passes=2,
    min_frames=20,
    variance_floor=0.01,
    smoothing=20,
    total_gaussians=4000,
    states_per_phone=3,
    silence_states=4,
    tied_states=600,
    min_state_frames=200,
)
_USUAL_SECONDS = 60.0  # longer utterances are taken only if there are no others
_SEARCHED = 5  # times the hours that are wanted, so that they come from many recordings
_SLOWEST, _FASTEST = 0.5, 1.6  # in letters a second, against the median

Seconds = Callable[[Utterance], float]


def _rough(timed: Sequence[Utterance], seconds: Seconds, hours: float) -> list[Utterance]:
    found, left = list[Utterance](), 3600 * hours
    for whole in random.Random(0).sample(timed, len(timed)):
        if left <= 0:
            break
        try:
            powers = band_powers(AudioReader().blocks(whole.audio))
        except InputError:  # which aligning it will report
            continue
        if len(powers):
            found += rough_utterances(whole, powers, seconds(whole))
            left -= seconds(whole)
    return found


def _examples(train: Sequence[Utterance], seconds: Seconds, hours: float) -> list[Utterance]:
    """So many hours of the short utterances or, if those are too few, of rough ones too."""
    found = splits.subset([u for u in train if not u.is_uncut and u.words], seconds, hours, 0)
    if (missing := hours - sum(map(seconds, found)) / 3600) > 0:
        rough = _rough(
            [u for u in train if u.is_uncut and u.passages], seconds, _SEARCHED * missing
        )
        rough += [u for u in train if u.is_uncut and u.words and not u.passages]
        paces = {u.id: sum(map(len, u.words)) / seconds(u) for u in rough}
        usual = median(paces.values() or [1.0])
        rough = [u for u in rough if _SLOWEST <= paces[u.id] / usual <= _FASTEST]
        brief = [u for u in rough if seconds(u) <= _USUAL_SECONDS]
        longer = [] if found else [u for u in rough if seconds(u) <= LONGEST_SECONDS]
        found += splits.subset(brief or longer, seconds, missing, 0)
    if not found:
        first = next((u for u in train if u.is_uncut), train[0])
        raise InputError(
            f"{first.origin}: '{first.id}' lasts {seconds(first):.0f} s and its text has no usable "
            "times, so a model has to align it. Name one with long_recordings.model=FOLDER, or add "
            "subtitles or some short utterances to corpus.train"
        )
    return found


def flat_start(
    corpus: Corpus, seconds: Seconds, hours: float, stages: Stages, cache: Path
) -> tuple[str, Callable[[], Aligner]]:
    """The key of the cached stage, and what opens its aligner."""
    lexicon, front_end = corpus.lexicon, FeatureConfig(corpus.sample_rate)

    def build(folder: Path) -> None:
        examples = _examples(corpus.train, seconds, hours)
        everything = [*corpus.train, *(u for u in corpus.dev if u.is_uncut)]
        guesses = pronounced(everything, lexicon) if lexicon else []
        pronouncer = Pronouncer(lexicon and lexicon.with_words((g.word, g.phones) for g in guesses))
        spoken = {
            word: pronouncer(word) for word in sorted({w for u in everything for w in u.words})
        }
        numbers = {word: number for number, word in enumerate(spoken)}
        make = partial(stages.make_timed, f"features for the {_NAME}")
        store = FeatureStore.of_audio(cache / "features", front_end, examples, make)
        transcripts = [[numbers[word] for word in u.words] for u in examples]
        with progress(_NAME, _SETTINGS.total_passes) as advance:
            passes = BaumWelch(
                _SETTINGS, store, transcripts, lambda _: advance(), (), stages.sums(_NAME)
            )
            model = train_triphones(passes, spoken, front_end, [0] * len(examples)).model
        (folder / "model.json").write_text(json.dumps([describe(model), spoken]))
        write_tensors(folder / "model.safetensors", model.state_dict())

    said = [
        (fingerprint(u.audio), u.words, u.speaker, u.is_uncut, u.word_times) for u in corpus.train
    ]
    words = sorted({word for u in (*corpus.train, *corpus.dev) for word in u.words})
    listed = lexicon and [(word, lexicon.pronunciations(word)) for word in lexicon.words]
    key = digest(said, words, listed, front_end, _SETTINGS, hours)
    return key, partial(_opened, stages.run(_NAME, key, build))


def _opened(folder: Path) -> Aligner:
    description, pronunciations = json.loads((folder / "model.json").read_text())
    model = restore(description, load_file(folder / "model.safetensors"))
    return Aligner(model, {word: [*map(tuple, ways)] for word, ways in pronunciations.items()})
