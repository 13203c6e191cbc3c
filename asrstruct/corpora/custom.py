"""The user's own corpus, in any of the layouts that ``detection`` tells apart."""

from __future__ import annotations

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from asrstruct.audio.reader import AudioSource
from asrstruct.audio.vad import LONG_SECONDS
from asrstruct.corpora.corpus import Corpus, LaterSplit
from asrstruct.corpora.sources.text_files import extra_text
from asrstruct.data import splits, validation
from asrstruct.data.layouts.detection import LAYOUTS, data_paths
from asrstruct.data.layouts.normalisation import spoken_words
from asrstruct.data.layouts.options import ReadingOptions
from asrstruct.data.layouts.read import DataSet, one_kind
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.frontend.precomputed import LONGEST_SECONDS
from asrstruct.io.find_files import optional_path
from asrstruct.lm.arpa import read_arpa
from asrstruct.text.lexicon import read_lexicon

log = logging.getLogger(__name__)

_MAX_DEFAULT_RATE = 16000
_MIN_RATE = 4000
_MANY_RECORDINGS = 10


def prepare(
    cache: Path,
    *,
    train: str | Path | list[str] | None = None,
    test: str | Path | list[str] | None = None,
    dev: str | Path | list[str] | None = None,
    lexicon: str | Path | None = None,
    lm: str | Path | None = None,
    text: str | Path | list[str] | None = None,
    text_words: int = 60000,
    train_hours: float | None = None,
    dev_hours: float | None = None,
    sample_rate: int | None = None,
    allow_pipes: bool = False,
    dev_fraction: float = 0.15,
    seed: int = 0,
    partial_lexicon: bool = False,
    audio_root: str | Path | None = None,
    columns: str | None = None,
    time_unit: str | float | None = None,
    first_channel: int | None = None,
    tier: str | None = None,
) -> Corpus:
    """Check the data sets, the lexicon and the language model, and raise all problems together.

    A data set is a folder, a file, or a list of two files that go together.

    Without ``dev``, about ``dev_fraction`` of the training speech is held out, in whole speakers
    where there are at least three. ``sample_rate`` defaults to the commonest rate in training, up
    to 16 kHz. The audio is read where it lies, so nothing is written to ``cache``.

    ``train_hours`` and ``dev_hours`` take subsets, after any holding out. A ``partial_lexicon`` may
    lack most of the words.
    """
    problems = setting_problems(sample_rate, allow_pipes, dev_fraction, seed)
    problems += size_problems(text_words, train_hours, dev_hours)
    pronunciations = validation.read_or_report(
        lambda path: read_lexicon(path, problems), optional_path(lexicon), problems
    )
    sets, options = (
        {},
        ReadingOptions(allow_pipes is True, audio_root, columns, time_unit, first_channel, tier),
    )
    for name, value in (("train", train), ("dev", dev), ("test", test)):
        sets[name] = DataSet()
        if value is not None and value != []:
            paths, part = data_paths(value), replace(options, split=name)
            sets[name] = DataSet.read(
                paths, part, problems, pronunciations, may_skip=name != "test"
            )
        elif name != "dev" or value is not None:
            problems.append(f"corpus.{name} is not set: pass corpus.{name}=PATH, {LAYOUTS}")
    said = sets["train"].transcripts
    _mark_long(sets["train"])
    _mark_long(sets["dev"])
    has_long = any(u.is_uncut for u in sets["train"].utterances)
    if dev is None and len(said) == 1 and not has_long:
        problems.append(
            f"{said[0].origin}: one utterance is too few to hold out development data from; "
            "add more, or pass corpus.dev=PATH"
        )
    if pronunciations is not None and not partial_lexicon:
        validation.check_vocabulary(said, pronunciations, problems)
    model = validation.read_or_report(read_arpa, optional_path(lm), problems)
    try:
        more = extra_text(text, partial(spoken_words, lexicon=pronunciations), text_words)
    except InputError as error:
        problems += error.problems
    features = one_kind([*sets.values()], problems)
    if features is not None and sample_rate is not None:
        problems.append(f"corpus.sample_rate is for audio, but the corpus has features, {features}")
    problems += _length_problems(sets) if features is not None else []
    if problems:
        raise InputError(list(dict.fromkeys(problems)))

    notes = [note for data in sets.values() for note in data.notes] + _overlap_notes(sets)
    notes += options.idle()
    training, unit = _grouped(sets["train"])
    later, development = None, list[Utterance]()
    if dev is None and has_long and unit != "speakers":
        later, train_hours = LaterSplit(dev_fraction, seed, train_hours, dev_hours), None
        notes.append("Development data is held out once the long recordings have been cut.")
    elif dev is None:
        training, development = splits.hold_out(training, sets["train"].seconds, dev_fraction, seed)
        if unit != "speakers":
            notes.append(
                f"The training set names fewer than {splits.MIN_SPEAKERS} speakers, "
                f"so development data is held-out {unit}, not held-out speakers."
            )
    else:
        development, _ = _grouped(sets["dev"])
    held = sets["train" if dev is None else "dev"]
    training = splits.subset(training, lambda u: sets["train"].seconds[u.id], train_hours, seed)
    development = splits.subset(development, lambda u: held.seconds[u.id], dev_hours, seed)
    longest = LONG_SECONDS if features is None else math.inf
    tested, seconds = sets["test"].utterances, sets["test"].seconds
    testing = [replace(u, group=u.id, is_uncut=seconds[u.id] > longest) for u in tested]
    if sample_rate is None:
        rates = Counter(sets["train"].rates.values())
        sample_rate = min(max(sorted(rates), key=rates.__getitem__), _MAX_DEFAULT_RATE)
    sizes = map(len, (training, development, testing))
    form = f"at {sample_rate} Hz" if features is None else f"of {features}"
    log.info("%d training, %d development, %d test utterances %s", *sizes, form)
    hours = sum(sets["train"].seconds[u.id] for u in training) / 3600
    return Corpus(
        train=training,
        dev=development,
        test={"test": testing},
        weights={"test": 1.0},
        columns={"test": ["test"]},
        sample_rate=sample_rate,
        lexicon=pronunciations,
        lm=model,
        notes=notes,
        dev_is_held_out=dev is None,
        text=more,
        features=features,
        train_hours=min(hours * (1 - dev_fraction), later.train_hours or hours) if later else hours,
        later_split=later,
    )


def read_utterances(folder: Path, options: ReadingOptions | None = None) -> list[Utterance]:
    """One data set by itself, with all its problems raised together."""
    problems, options = list[str](), options or ReadingOptions()
    data = DataSet.read(data_paths(folder), options, problems)
    if problems:
        raise InputError(list(dict.fromkeys(problems)))
    for note in data.notes + options.idle():
        log.info("%s", note)
    return data.utterances


def size_problems(text_words: object, train_hours: object, dev_hours: object) -> list[str]:
    problems: list[str] = []
    validation.check_count("text_words", text_words, 0, problems)
    validation.check_hours("train_hours", train_hours, problems)
    validation.check_hours("dev_hours", dev_hours, problems)
    return problems


def setting_problems(
    sample_rate: object, allow_pipes: object, dev_fraction: object, seed: object
) -> list[str]:
    problems: list[str] = []
    validation.check_count("seed", seed, 0, problems)
    if sample_rate is not None:
        validation.check_count("sample_rate", sample_rate, _MIN_RATE, problems)
    if not isinstance(allow_pipes, bool):
        problems.append(f"corpus.allow_pipes must be true or false, not {allow_pipes!r}")
    if not (isinstance(dev_fraction, float) and 0 < dev_fraction < 1):
        problems.append(f"corpus.dev_fraction must lie between 0 and 1, not {dev_fraction!r}")
    return problems


def _length_problems(sets: dict[str, DataSet]) -> Iterator[str]:
    """Audio is cut, but features are not."""
    for data in sets.values():
        yield from (
            f"{u.audio_origin}: '{u.id}' lasts {data.seconds[u.id]:.0f} s, but an utterance of "
            f"features may last {LONGEST_SECONDS:.0f} s; divide it in a segments file, or by start "
            "and end times"
            for u in data.utterances
            if data.seconds[u.id] > LONGEST_SECONDS
        )


def _mark_long(data: DataSet) -> None:
    """Text without times can be trained on whole for some minutes, and is taken to be right."""
    for row, utterance in enumerate(data.utterances):
        if data.seconds[utterance.id] > (LONG_SECONDS if utterance.passages else LONGEST_SECONDS):
            data.utterances[row] = replace(utterance, is_uncut=True)


def _grouped(data: DataSet) -> tuple[list[Utterance], str]:
    """The utterances grouped by the largest unit that there are enough of, and the unit's name."""
    if len({line.speaker for line in data.transcripts}) >= splits.MIN_SPEAKERS:
        return data.utterances, "speakers"
    if _MANY_RECORDINGS <= len(set(data.recordings.values())) < len(data.utterances):
        return [replace(u, group=data.recordings[u.id]) for u in data.utterances], "recordings"
    return splits.group_by_utterance(data.utterances), "utterances"


def _overlap_notes(sets: dict[str, DataSet]) -> list[str]:
    notes = []
    for later, earlier in (("test", "train"), ("test", "dev"), ("dev", "train")):
        if shared := _overlapping(sets[later].utterances, sets[earlier].utterances):
            notes.append(
                f"Utterances of corpus.{later} whose audio is also in corpus.{earlier}: "
                f"{len(shared)}, first at {shared[0].audio_origin}. Error rates will be too low."
            )
    return notes


def _overlapping(utterances: Sequence[Utterance], others: Sequence[Utterance]) -> list[Utterance]:
    """Those of ``utterances`` that share a stretch of a recording with one of ``others``."""

    def recording(audio: AudioSource) -> object:
        file = (audio.path, audio.cwd) if audio.pipe else Path(audio.path).resolve()
        return file, audio.channel

    stretches = defaultdict(list)
    for other in others:
        stretches[recording(other.audio)].append(other.audio)
    return [
        utterance
        for utterance in utterances
        if any(
            max(utterance.audio.start, other.start)
            < min(utterance.audio.end or math.inf, other.end or math.inf)
            for other in stretches.get(recording(utterance.audio), ())
        )
    ]
