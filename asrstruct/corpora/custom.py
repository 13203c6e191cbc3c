"""The user's own corpus, as Kaldi data folders."""

from __future__ import annotations

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from asrstruct.corpora.layout import entries, not_found, optional_path, user_path
from asrstruct.data import splits, validation
from asrstruct.data.cutting import LONG_SECONDS
from asrstruct.data.manifest import Corpus, Utterance
from asrstruct.errors import InputError
from asrstruct.formats.arpa import read_arpa
from asrstruct.formats.audio import AudioSource
from asrstruct.formats.kaldi_folder import Recording, Transcript, read_kaldi_folder
from asrstruct.formats.lexicon import read_lexicon

log = logging.getLogger(__name__)

_MAX_DEFAULT_RATE = 16000
_MIN_RATE = 4000
_MANY_RECORDINGS = 10
_LONGEST_TRAINED = 300.0  # seconds; aligning takes memory in proportion to the square
_MAX_OVERSHOOT_SECONDS = 0.5
"""As in Kaldi, a segment that ends this little after its recording is cut short, not refused."""


@dataclass
class _Folder:
    """What could be read of a data folder. The dictionaries are by utterance id."""

    transcripts: list[Transcript] = field(default_factory=list)
    utterances: list[Utterance] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    rates: dict[str, int] = field(default_factory=dict)
    recordings: dict[str, str] = field(default_factory=dict)


def prepare(
    cache: Path,
    *,
    train: str | Path | None = None,
    test: str | Path | None = None,
    dev: str | Path | None = None,
    lexicon: str | Path | None = None,
    lm: str | Path | None = None,
    sample_rate: int | None = None,
    allow_pipes: bool = False,
    dev_fraction: float = 0.15,
    seed: int = 0,
) -> Corpus:
    """Check the folders, the lexicon and the language model, and raise all problems together.

    Without ``dev``, about ``dev_fraction`` of the training speech is held out, in whole speakers
    where there are at least three. ``sample_rate`` defaults to the commonest rate in training, up
    to 16 kHz. The audio is read where it lies, so nothing is written to ``cache``.
    """
    problems = _setting_problems(sample_rate, allow_pipes, dev_fraction, seed)
    folders = {}
    for name, path in (("train", train), ("dev", dev), ("test", test)):
        folders[name] = _Folder()
        if path is not None:
            folders[name] = _read_folder(user_path(path), allow_pipes is True, problems)
        elif name != "dev":
            problems.append(
                f"corpus.{name} is not set: pass corpus.{name}=DIR, a Kaldi data folder"
            )
    text = folders["train"].transcripts
    if dev is None and len(text) == 1:
        problems.append(
            f"{text[0].origin}: one utterance is too few to hold out development data from; "
            "add more, or pass corpus.dev=DIR"
        )
    pronunciations = validation.read_or_report(
        lambda path: read_lexicon(path, problems), optional_path(lexicon), problems
    )
    if pronunciations is not None:
        validation.check_vocabulary(text + folders["dev"].transcripts, pronunciations, problems)
    model = validation.read_or_report(read_arpa, optional_path(lm), problems)
    for folder in (folders["train"], folders["dev"]):
        problems += [
            f"{u.audio_origin}: '{u.id}' lasts {folder.seconds[u.id]:.0f} s, but a training or "
            f"development utterance may last {_LONGEST_TRAINED:.0f} s; divide it in a segments file"
            for u in folder.utterances
            if folder.seconds[u.id] > _LONGEST_TRAINED
        ]
    if problems:
        raise InputError(list(dict.fromkeys(problems)))

    notes = _overlap_notes(folders)
    training, unit = _grouped(folders["train"])
    if dev is None:
        training, development = splits.hold_out(
            training, folders["train"].seconds, dev_fraction, seed
        )
        if unit != "speakers":
            notes.append(
                f"The training folder names fewer than {splits.MIN_SPEAKERS} speakers in utt2spk, "
                f"so development data is held-out {unit}, not held-out speakers."
            )
    else:
        development, _ = _grouped(folders["dev"])
    testing = [
        replace(u, group=u.id, is_uncut=folders["test"].seconds[u.id] > LONG_SECONDS)
        for u in folders["test"].utterances
    ]
    if pronunciations is not None:
        notes += validation.vocabulary_notes(testing, pronunciations)
    if sample_rate is None:
        rates = Counter(folders["train"].rates.values())
        sample_rate = min(max(sorted(rates), key=rates.__getitem__), _MAX_DEFAULT_RATE)
    sizes = map(len, (training, development, testing))
    log.info("%d training, %d development, %d test utterances at %d Hz", *sizes, sample_rate)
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
    )


def read_utterances(folder: Path, allow_pipes: bool = False) -> list[Utterance]:
    """One data folder by itself, with all its problems raised together."""
    problems: list[str] = []
    utterances = _read_folder(folder, allow_pipes, problems).utterances
    if problems:
        raise InputError(list(dict.fromkeys(problems)))
    return utterances


def _setting_problems(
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


def _read_folder(path: Path, allow_pipes: bool, problems: list[str]) -> _Folder:
    if not {"wav.scp", "text"} & {entry.name for entry in entries(path)}:
        problems.append(not_found(path, "a Kaldi data folder, with wav.scp and text"))
        return _Folder()
    kaldi = read_kaldi_folder(path, problems)
    folder = _Folder(transcripts=list(kaldi.transcripts.values()))
    validation.check_has_words(folder.transcripts, problems)

    probed = {}
    for key, recording in kaldi.recordings.items():
        if recording.pipe and not allow_pipes:
            problems.append(
                f"{recording.origin}: '{key}' is a shell pipe, which was not run; "
                "pass corpus.allow_pipes=true if you trust this file"
            )
        elif info := validation.check_audio(_source(recording, path), recording.origin, problems):
            probed[key] = info

    for key, segment in kaldi.segments.items():
        if segment.recording.id not in probed:
            continue
        rate, length = probed[segment.recording.id]
        end = length if segment.end is None else segment.end
        if end > length + _MAX_OVERSHOOT_SECONDS or (segment.start and segment.start >= length):
            problems.append(
                f"{segment.origin}: segment '{key}' ({segment.start:g} to {end:g} s) runs past "
                f"the end of recording '{segment.recording.id}' at {length:.2f} s"
            )
        elif line := kaldi.transcripts.get(key):
            source = replace(
                _source(segment.recording, path),
                start=segment.start,
                end=end if end < length else None,
            )
            speaker = line.speaker or key
            folder.utterances.append(
                Utterance(key, source, line.words, speaker, speaker, line.origin, segment.origin)
            )
            folder.seconds[key] = min(end, length) - segment.start
            folder.rates[key] = rate
            folder.recordings[key] = segment.recording.id
    return folder


def _source(recording: Recording, folder: Path) -> AudioSource:
    if recording.pipe:
        return AudioSource(recording.location, pipe=True, cwd=str(folder))
    return AudioSource(recording.location)


def _grouped(folder: _Folder) -> tuple[list[Utterance], str]:
    """The utterances grouped by the largest unit that there are enough of, and the unit's name."""
    if len({line.speaker for line in folder.transcripts}) >= splits.MIN_SPEAKERS:
        return folder.utterances, "speakers"
    if _MANY_RECORDINGS <= len(set(folder.recordings.values())) < len(folder.utterances):
        return [replace(u, group=folder.recordings[u.id]) for u in folder.utterances], "recordings"
    return splits.group_by_utterance(folder.utterances), "utterances"


def _overlap_notes(folders: dict[str, _Folder]) -> list[str]:
    notes = []
    for later, earlier in (("test", "train"), ("test", "dev"), ("dev", "train")):
        if shared := _overlapping(folders[later].utterances, folders[earlier].utterances):
            notes.append(
                f"Utterances of corpus.{later} whose audio is also in corpus.{earlier}: "
                f"{len(shared)}, first at {shared[0].audio_origin}. Error rates will be too low."
            )
    return notes


def _overlapping(utterances: Sequence[Utterance], others: Sequence[Utterance]) -> list[Utterance]:
    """Those of ``utterances`` that share a stretch of a recording with one of ``others``."""

    def recording(audio: AudioSource) -> object:
        return (audio.path, audio.cwd) if audio.pipe else Path(audio.path).resolve()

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
