"""AN4, the CMU census database: spelled names, numbers and a few commands, at 16 kHz."""

from __future__ import annotations

import logging
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from asrstruct.audio.reader import AudioSource
from asrstruct.corpora.corpus import Corpus
from asrstruct.corpora.sources import headerless
from asrstruct.corpora.sources.download import Archive, fetch
from asrstruct.data import splits, validation
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.io.find_files import files_under, find, not_found, optional_path, user_path
from asrstruct.io.text import read_lines
from asrstruct.lm.arpa import read_arpa
from asrstruct.text.lexicon import read_lexicon

log = logging.getLogger(__name__)

ARCHIVE = Archive("cmusphinx/an4", "b567d132f43304e70a2b2eca6077f22255311812")
SAMPLE_RATE = 16000

_SUFFIXES = (".wav", ".flac", ".sph", ".raw")
_REQUIRED = ("an4_train.transcription", "an4_test.transcription", "an4.dic")
_FILLERS = {"<s>", "</s>", "<sil>"}
_TRANSCRIPTION = re.compile(r"(?P<words>.*?)\(\s*(?P<id>[^()\s]+)\s*\)")
_MAX_DEV_SHARE = 1 / 6


@dataclass(frozen=True)
class _Transcript:
    id: str
    words: tuple[str, ...]
    origin: str


def prepare(
    cache: Path,
    *,
    root: str | Path | None = None,
    lm: str | Path | None = None,
    dev_speakers: int = 12,
    seed: int = 0,
) -> Corpus:
    """Check an AN4 tree, or the downloaded public copy, and hold out development speakers.

    At most about a sixth of the training speakers are held out. The audio is read where it lies,
    so nothing is written to ``cache``.
    """
    problems: list[str] = []
    validation.check_count("dev_speakers", dev_speakers, 1, problems)
    validation.check_count("seed", seed, 0, problems)
    tree = fetch(ARCHIVE, "AN4's etc/ and wav/") if root is None else user_path(root)
    etc = _find_etc(tree, problems)

    audio = _audio_by_stem(tree)
    train_text, train = _read_set(etc, "train", audio, problems)
    _, test = _read_set(etc, "test", audio, problems)
    lexicon = validation.read_or_report(
        lambda path: read_lexicon(path, problems), find(etc, "an4.dic"), problems
    )
    if lexicon is not None:
        validation.check_vocabulary(train_text, lexicon, problems)
    model = validation.read_or_report(read_arpa, optional_path(lm), problems)
    if len(train_text) == 1:
        problems.append(f"{train_text[0].origin}: one utterance is too few for training")
    if problems or lexicon is None:
        raise InputError(problems)

    notes = []
    if shared := {u.id for u in train} & {u.id for u in test}:
        notes.append(f"Test utterances that are also training utterances: {len(shared)}.")
    by_speaker = len({u.speaker for u in train}) >= splits.MIN_SPEAKERS
    if not by_speaker:
        train = splits.group_by_utterance(train)
        notes.append("Too few speakers to hold any out: development data is held-out utterances.")
    groups = {u.group for u in train}
    count = max(1, round(len(groups) * _MAX_DEV_SHARE))
    count = min(count, dev_speakers) if by_speaker else count
    train, dev = splits.split_groups(train, splits.choose_by_count(groups, count, seed))
    log.info("AN4: %d training, %d development, %d test utterances", *map(len, (train, dev, test)))
    return Corpus(
        train=train,
        dev=dev,
        test={"test": splits.group_by_utterance(test)},
        weights={"test": 1.0},
        columns={"test": ["test"]},
        sample_rate=SAMPLE_RATE,
        lexicon=lexicon,
        lm=model,
        notes=notes,
        dev_is_held_out=True,
    )


def _find_etc(tree: Path, problems: list[str]) -> Path:
    """The ``etc`` folder. Without it nothing else can be checked, so that is raised at once."""
    etc = find(tree, "etc")
    if etc is None:
        expected = f"an AN4 tree, with wav/ and etc/ ({', '.join(_REQUIRED)})"
        raise InputError([*problems, not_found(tree, expected)])
    if missing := [name for name in _REQUIRED if find(etc, name) is None]:
        problems.append(not_found(etc, ", ".join(missing)))
    return etc


def _audio_by_stem(tree: Path) -> dict[str, list[Path]]:
    """All audio files in the tree. Of one utterance's formats, those with a header come first."""
    audio = defaultdict(list)
    files = [path for path in files_under(tree) if path.suffix.lower() in _SUFFIXES]
    for path in sorted(files, key=lambda path: (_SUFFIXES.index(path.suffix.lower()), path)):
        audio[path.stem.casefold()].append(path)
    return dict(audio)


def _read_set(
    etc: Path, name: str, audio: dict[str, list[Path]], problems: list[str]
) -> tuple[list[_Transcript], list[Utterance]]:
    """All transcripts of a set, and the utterances of those that have readable audio."""
    text_path, list_path = (find(etc, f"an4_{name}.{end}") for end in ("transcription", "fileids"))
    text = validation.read_or_report(
        lambda p: _read_transcription(p, problems), text_path, problems
    )
    listed = validation.read_or_report(lambda p: _read_fileids(p, problems), list_path, problems)
    if listed is None:
        listed = {key: (PurePosixPath(t.id), t.origin) for key, t in (text or {}).items()}
    if text == {}:
        problems.append(f"{text_path}: the {name} set holds no utterances")
    transcripts = list((text or {}).values())
    validation.check_has_words(transcripts, problems)
    for key, line in (text or {}).items():
        if key not in listed:
            problems.append(f"{line.origin}: '{line.id}' has no audio listed in {list_path}")

    utterances = []
    for key, (entry, origin) in listed.items():
        if text is not None and key not in text:
            problems.append(f"{origin}: '{entry.name}' has no transcript in {text_path}")
        if key not in audio:
            problems.append(
                f"{origin}: missing audio: no {entry} ({', '.join(_SUFFIXES)}) under {etc.parent}"
            )
            continue
        ending = f"/{entry}".casefold()
        fits = (p for p in audio[key] if p.with_suffix("").as_posix().casefold().endswith(ending))
        path = next(fits, audio[key][0])
        source = _source(path)
        if validation.check_audio(source, origin, problems) and text and key in text:
            speaker, line = _speaker(path), text[key]
            utterances.append(
                Utterance(path.stem, source, line.words, speaker, speaker, line.origin, origin)
            )
    return transcripts, utterances


def _read_transcription(path: Path, problems: list[str]) -> dict[str, _Transcript]:
    """Lines of ``<s> WORDS </s> (id)``, by case-folded id."""
    text: dict[str, _Transcript] = {}
    for number, line in read_lines(path):
        origin = f"{path}:{number}"
        match = _TRANSCRIPTION.fullmatch(line)
        if match is None:
            problems.append(f"{origin}: expected 'WORDS (utterance id)', found '{line}'")
            continue
        name = _entry(match["id"]).name
        if first := text.get(name.casefold()):
            problems.append(f"{origin}: duplicate id '{name}', first at {first.origin}")
            continue
        words = tuple(word for word in match["words"].split() if word.lower() not in _FILLERS)
        text[name.casefold()] = _Transcript(name, words, origin)
    return text


def _read_fileids(path: Path, problems: list[str]) -> dict[str, tuple[PurePosixPath, str]]:
    """Each listed audio path, without its suffix, and its ``file:line``, by case-folded id."""
    listed: dict[str, tuple[PurePosixPath, str]] = {}
    for number, line in read_lines(path):
        entry = _entry(line)
        if first := listed.get(entry.name.casefold()):
            problems.append(f"{path}:{number}: duplicate id '{entry.name}', first at {first[1]}")
        else:
            listed[entry.name.casefold()] = (entry, f"{path}:{number}")
    return listed


def _entry(text: str) -> PurePosixPath:
    entry = PurePosixPath(text.replace("\\", "/"))
    return entry.with_suffix("") if entry.suffix.lower() in _SUFFIXES else entry


def _speaker(path: Path) -> str:
    """The middle of a name such as ``an251-fash-b``, or else the file's folder."""
    parts = path.stem.split("-")
    return (parts[1] if len(parts) == 3 else path.parent.name).lower()


def _source(path: Path) -> AudioSource:
    """AN4's raw files were released in both byte orders."""
    is_raw = path.suffix.lower() == ".raw"
    return headerless.sources([path], SAMPLE_RATE)[path] if is_raw else AudioSource(str(path))
