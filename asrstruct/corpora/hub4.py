"""Hub4: English broadcast news of 1996 and 1997, with NIST's development and evaluation sets."""

from __future__ import annotations

import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

from asrstruct.audio.reader import AudioSource, probe
from asrstruct.corpora.corpus import Corpus, Expected
from asrstruct.corpora.sources.broadcast_sgml import read_broadcast, spoken_words
from asrstruct.corpora.sources.english_lexicon import english_lexicon
from asrstruct.corpora.sources.partial_copies import (
    held_out,
    required_root,
    skipped_note,
    weights_of,
)
from asrstruct.corpora.sources.text_files import extra_text
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.evaluation.timed_scoring import TimedReference, TimedScoring, reference_network
from asrstruct.io.find_files import files_under, not_found, optional_path
from asrstruct.lm.arpa import read_arpa
from asrstruct.text.glm import read_glm
from asrstruct.text.timed.stm_ctm import Stretch, read_stm, read_uem

_RATE = 16000
_LONGEST = 60.0  # seconds beyond which a turn is cut
_TESTS = {"eval96": ("h496ev", ".pem", "et96_1.glm"), "eval97": ("h4e_97", ".seg", "h4e_97_1.glm")}
_DEV = ("h496dtpe.stm", "h496dtue.stm")
_HOLDS = (
    "Hub4's shows (*.sph) with their transcripts (*.txt, *.sgml), and an evaluation set "
    "(h496ev.stm or h4e_97.stm) with its audio"
)


def _stem(name: str) -> str:
    return name.casefold().partition(".")[0].rstrip("_")


def _is_long(turn: Utterance) -> bool:
    return (turn.audio.end or 0) - turn.audio.start > _LONGEST


class _Copy:
    def __init__(self, root: Path) -> None:
        self.files: dict[str, Path] = {}
        self._audio: dict[str, list[Path]] = defaultdict(list)
        for path in files_under(root):
            self.files.setdefault(path.name.casefold(), path)
            if path.suffix.casefold() in (".sph", ".wav", ".flac"):
                self._audio[_stem(path.name)].append(path)
        self.skipped: dict[str, list[str]] = defaultdict(list)
        self._seconds = cache(lambda path: probe(path)[1])

    def audio(self, name: str, beside: Path) -> Path | None:
        """A show that is in several sets is taken from the one that names it."""
        found = self._audio.get(_stem(name), ())
        near = (path for path in found if path.parent == beside.parent)
        return next(near, next(iter(found), None))

    def span(self, path: Path, start: float, end: float, origin: str) -> AudioSource | None:
        if end <= start:
            return None
        if end > self._seconds(path) + 0.5 or start >= self._seconds(path):
            self.skipped["Segments skipped, as they run past the end of their show"].append(origin)
            return None
        return AudioSource(str(path), start, min(end, self._seconds(path)))

    def shows(self, years: Sequence[int]) -> Iterator[list[Utterance]]:
        """The 1996 transcripts are ``.txt`` files, and those of 1997 ``.sgml``."""
        kinds = {".txt": 1996, ".sgml": 1997, ".sgm": 1997}
        tested = {path.parent for path in self.files.values() if path.suffix.casefold() == ".stm"}
        for name, path in sorted(self.files.items()):
            if kinds.get(path.suffix.casefold()) not in years or path.parent in tested:
                continue
            if (audio := self.audio(name, path)) is None:
                with path.open("rb") as file:
                    if b"<episode" in file.read(4096).lower():
                        self.skipped["Transcripts whose audio this copy lacks"].append(str(path))
            elif audio.parent not in tested:
                yield [*self._transcribed(_stem(name), path, audio)]

    def _transcribed(self, show: str, path: Path, audio: Path) -> Iterator[Utterance]:
        for number, piece in enumerate(read_broadcast(path)):
            words = spoken_words(piece.text)
            if words and not piece.usable:
                why = "overlapped, foreign or unintelligible"
                self.skipped[f"Training segments skipped as {why}"].append(piece.origin)
            elif words and (span := self.span(audio, piece.start, piece.end, piece.origin)):
                speaker = f"{show}-{piece.speaker.casefold()}"
                turn = Utterance(f"{show}-{number:04d}", span, words, speaker, show, piece.origin)
                yield replace(turn, is_uncut=_is_long(turn))

    def speech(self, stretches: Sequence[Stretch], path: Path, name: str) -> Iterator[Utterance]:
        """The stretches that have audio, with their words."""
        for number, seg in enumerate(stretches):
            audio = self.audio(seg.file, path)
            if audio and not seg.is_ignored and (span := self.span(audio, *seg[3:5], seg.origin)):
                key, words = f"{name}-{number:05d}", " ".join(reference_network(seg).plain)
                is_known = seg.speaker and "unknown" not in seg.speaker.casefold()
                speaker = f"{seg.file}-{seg.speaker}" if is_known else key
                yield Utterance(key, span, spoken_words(words), speaker, seg.file, seg.origin)

    def test_set(
        self, name: str, cut: bool
    ) -> tuple[list[Utterance], list[Utterance], TimedReference]:
        """What is recognised, the reference's own segments, and the reference."""
        stem, segments, glm = _TESTS[name]
        path = self.files[f"{stem}.stm"]
        whole = read_stm(path)
        stretches = [s for s in whole if self.audio(s.file, path)]
        names = {_stem(s.file): s.file for s in stretches}
        if lacking := sorted({s.file for s in whole} - {*names.values()}):
            self.skipped[f"Recordings of {name} that this copy lacks, left unscored"] += lacking
        if listed := self.files.get(stem + (".uem" if cut else segments)):
            regions = (read_uem if cut else read_stm)(listed)
            regions = [r for r in regions if _stem(r.file) in names]
            regions = [r._replace(file=names[_stem(r.file)], text="") for r in regions]
        elif cut:
            regions = []
            for file in names.values():
                segs = sorted((s for s in stretches if s.file == file), key=lambda s: s.start)
                regions.append(segs[0]._replace(end=max(s.end for s in segs), text=""))
        else:
            regions = [s._replace(text="") for s in stretches if not s.is_ignored]
        if glm not in self.files and stretches:
            self.skipped["Sets scored without their GLM, which this copy lacks"].append(name)
        rules = read_glm(self.files[glm]) if glm in self.files else []
        recognised = [
            replace(u, is_uncut=cut or _is_long(u)) for u in self.speech(regions, path, name)
        ]
        return recognised, [*self.speech(stretches, path, name)], TimedReference(stretches, rules)


def _at_most(shows: list[list[Utterance]], hours: float | None, seed: int) -> list[Utterance]:
    """A seeded choice of whole shows."""
    kept, left = [], float("inf") if hours is None else 3600 * hours
    for show in random.Random(seed).sample(shows, len(shows)):
        if left > 0:
            kept += show
            left -= sum((u.audio.end or 0) - u.audio.start for u in show)
    return sorted(kept, key=lambda utterance: utterance.id)


def prepare(
    cache: Path,
    *,
    root: str | Path | None = None,
    years: list[int] | None = None,
    train_hours: float | None = None,
    segments: str = "automatic",
    text: list[str] | str | Path | None = None,
    text_words: int = 59000,
    lexicon: str | Path | None = None,
    lm: str | Path | None = None,
    seed: int = 0,
) -> Corpus:
    """A show is a group, so cross-fitting leaves out whole shows."""
    if segments not in ("automatic", "given") or not {*(years or ())} <= {1996, 1997}:
        raise InputError("corpus.segments must be automatic or given, and years 1996 or 1997")
    if (train_hours is not None and train_hours <= 0) or text_words < 0 or (text and lm):
        raise InputError(
            "corpus.train_hours must be positive and text_words not negative; "
            "and corpus.lm takes the place of corpus.text"
        )
    tree, notes = required_root(root, "Hub4"), list[str]()
    copy = _Copy(tree)
    shows = [show for show in copy.shows(years or (1996, 1997)) if show]
    found = {
        name: copy.test_set(name, segments == "automatic")
        for name, (stem, _, _) in _TESTS.items()
        if f"{stem}.stm" in copy.files
    }
    test = {name: part for name, (part, _, _) in found.items() if part}
    if not (shows and test):
        lacking = " (no training show)" * bool(test) + " (no evaluation set)" * bool(shows)
        raise InputError(not_found(tree, _HOLDS) + lacking)
    dev = []
    if path := next((copy.files[name] for name in _DEV if name in copy.files), None):
        dev = [u for u in copy.speech(read_stm(path), path, "dev96") if u.words]
        dev = [replace(u, group=u.speaker, is_uncut=_is_long(u)) for u in dev]
    scored = {name: found[name][1] if name in found else [] for name in _TESTS}
    expected = [
        Expected("training", [u for show in shows for u in show], hours=None if years else 144),
        Expected("dev96", dev),
        Expected("eval96", scored["eval96"]),
        Expected("eval97", [u for u in scored["eval97"] if u.words], 728),
    ]
    train = _at_most(shows, train_hours, seed)
    if not dev:
        notes.append("With no 1996 development set, training shows are held out.")
        if len({u.group for u in train}) < 3:
            train = [replace(u, group=u.speaker) for u in train]
        train, dev = held_out(train, 0.03, seed, tree, notes)
    for what, origins in copy.skipped.items():
        notes += skipped_note(what, [*dict.fromkeys(origins)])
    model = optional_path(lm)
    return Corpus(
        train,
        dev,
        test,
        weights_of(test, dict.fromkeys(_TESTS, 1.0), notes),
        {name: [name] for name in test},
        _RATE,
        lexicon=english_lexicon(lexicon),
        lm=None if model is None else read_arpa(model),
        notes=notes,
        scoring=TimedScoring(references={name: found[name][2] for name in test}),
        text=extra_text(text, spoken_words, text_words),
        expected=expected,
    )
