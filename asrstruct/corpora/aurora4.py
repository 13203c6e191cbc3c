"""AURORA 4: Wall Street Journal sentences in noise, with WSJ0's transcripts and 5k bigram."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from functools import cache
from pathlib import Path

from asrstruct.corpora.corpus import Corpus, Expected
from asrstruct.corpora.sources import headerless
from asrstruct.corpora.sources.english_lexicon import english_lexicon
from asrstruct.corpora.sources.partial_copies import (
    held_out,
    required_root,
    skipped_note,
    weights_of,
)
from asrstruct.corpora.sources.wsj_dot import read_dot
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.io.find_files import files_under, not_found, optional_path
from asrstruct.io.text import read_lines
from asrstruct.lm.arpa import read_arpa

_RATE = 16000
_NOISES = ("clean", "car", "babble", "restaurant", "street", "airport", "train")
_SETS = {
    n: f"{'ABCD'[2 * (n > 7) + (n % 7 != 1)]}_{n:02d}_{_NOISES[(n - 1) % 7]}" for n in range(1, 15)
}
_CLEAN, _MULTI = "training_clean_sennh_16k.list", "training_multicondition_16k.list"
_LM = "bcb05cnp"
_HOLDS = f"AURORA 4's lists/, with {_CLEAN} or {_MULTI} and test01_0330_16k.list to test14"
_WSJ = "WSJ0's {}; pass corpus.wsj=DIR if WSJ0 is elsewhere"


class _Copy:
    """The files of a copy by the start of their names, whatever their case, nesting and suffix."""

    def __init__(self, root: Path, wsj: Path | None) -> None:
        self.root, self.wsj, self._files = root, wsj or root, defaultdict(list)
        for path in [*files_under(root), *(files_under(wsj) if wsj else ())]:
            self._files[path.name.casefold().partition(".")[0]].append(path)
        self.without_audio, self.without_text = list[str](), list[str]()
        self._dot = cache(read_dot)

    def named(self, name: str) -> Path | None:
        stem, _, suffix = name.partition(".")
        files = self._files.get(stem, ())
        return next((p for p in files if p.name.casefold().endswith(suffix)), None)

    def _audio(self, entry: str) -> Path | None:
        """Copies put folders above a list's paths, and converted ones change the suffix."""
        folder, _, name = entry.casefold().replace("\\", "/").lstrip("./").rpartition("/")
        files = self._files.get(name.partition(".")[0], ())
        ending = f"/{folder}" if folder else ""
        near = [p for p in files if p.parent.as_posix().casefold().endswith(ending)]
        converted = (p for p in near if p.suffix.casefold() in (".wav", ".flac", ".sph", ".raw"))
        return next((p for p in near if p.name.casefold().startswith(name)), next(converted, None))

    def _text(self, key: str) -> tuple[tuple[str, ...], str] | None:
        dots = (p for p in self._files.get(f"{key[:6]}00", ()) if p.suffix.casefold() == ".dot")
        return next((self._dot(path)[key] for path in dots if key in self._dot(path)), None)

    def listed(self, name: str, prefix: str, condition: str = "") -> list[Utterance]:
        """A list's utterances that have audio and text. Each microphone has speakers of its own."""
        path = self.named(name)
        found: dict[str, tuple[Path, tuple[str, ...], str, str, str]] = {}
        for number, entry in read_lines(path) if path else ():
            key = Path(entry.replace("\\", "/")).name.casefold().partition(".")[0]
            if (file := self._audio(entry)) is None:
                self.without_audio.append(f"{path}:{number} ({entry})")
            elif (text := self._text(key)) is None:
                self.without_text.append(f"{path}:{number} ({key[:6]}00.dot)")
            else:
                found.setdefault(key, (file, *text, f"{path}:{number}", entry[-1]))
        audio = headerless.sources((row[0] for row in found.values()), _RATE)
        utterances = []
        for key, (file, words, origin, line, microphone) in found.items():
            speaker = f"{key[:3]}/{condition or microphone}"
            fields = (prefix + key, audio[file], words, speaker, key[:3], origin, line)
            utterances.append(Utterance(*fields, condition=condition))
        return utterances

    def lacks(self, what: str) -> InputError:
        if self.without_text:
            wanted = _WSJ.format(f"transcripts, for {self.without_text[0]}")
            return InputError(not_found(self.wsj, wanted))
        missing = "".join(f", nor the audio of {line}" for line in self.without_audio[:1])
        return InputError(f"{not_found(self.root, _HOLDS)} (no {what}{missing})")


def prepare(
    cache: Path,
    *,
    root: str | Path | None = None,
    wsj: str | Path | None = None,
    lexicon: str | Path | None = None,
    lm: str | Path | None = None,
    test_size: int = 330,
    dev_size: int = 100,
    seed: int = 0,
) -> Corpus:
    """Development data is ``dev_size`` utterances of each condition, which differ between them."""
    if test_size not in (166, 330) or dev_size < 1:
        raise InputError("corpus.test_size must be 166 or 330, and corpus.dev_size positive")
    copy, notes = _Copy(required_root(root, "AURORA 4"), optional_path(wsj)), list[str]()
    clean = copy.listed(_CLEAN, "")
    multi = [replace(u, clean=u.id.partition("-")[2]) for u in copy.listed(_MULTI, "multi-")]
    if not (clean or multi):
        raise copy.lacks("training speech")
    size = test_size
    if not any(copy.named(f"test{n:02d}_{size:04d}_16k.list") for n in _SETS):
        size = 166 + 330 - size
    test, devs = {}, []
    for n, name in _SETS.items():
        if listed := copy.listed(f"test{n:02d}_{size:04d}_16k.list", f"{n:02d}-", name):
            test[name] = [replace(u, group=u.id[3:]) for u in listed]
        devs.append(copy.listed(f"devtest{n:02d}_0330_16k.list", f"dev{n:02d}-", name))
    if not test:
        raise copy.lacks("test set")
    if (path := optional_path(lm) or copy.named(_LM)) is None:
        wanted = _WSJ.format(f"{_LM}.z, the 5k bigram") + ", or corpus.lm=FILE"
        raise InputError(not_found(copy.wsj, wanted))

    notes += [f"Each test set is the one of {size} utterances."] * (size != 330)
    notes += skipped_note("Listed files that this copy lacks", copy.without_audio)
    notes += skipped_note("Utterances skipped, as they have no transcript", copy.without_text)
    every = [*clean, *multi, *(u for part in (*devs, *test.values()) for u in part)]
    notes += headerless.byte_order_notes(u.audio for u in every)
    if not (clean and multi):
        absent = _MULTI if clean else _CLEAN
        notes.append(f"With no {absent}, all models learn from the other list.")
    train, dev = multi or clean, []
    for n, part in enumerate(devs):
        step = max(len(part) / dev_size, 1)
        dev += [part[(n + int(k * step)) % len(part)] for k in range(min(dev_size, len(part)))]
    seen = clean
    if not dev:
        notes.append("With no development lists, training speakers are held out.")
        train, dev = held_out(train, 0.1, seed, copy.root, notes)
        groups = {u.clean or u.id: u.group for u in train}
        seen = [replace(u, group=groups[u.id]) for u in clean if u.id in groups]
    columns = {s: sets for s in "ABCD" if (sets := [name for name in test if name[0] == s])}
    return Corpus(
        train,
        dev,
        test,
        weights_of(test, dict.fromkeys(_SETS.values(), 1.0), notes),
        columns,
        _RATE,
        seen if seen and multi else None,
        english_lexicon(lexicon),
        read_arpa(path, latin1=True),
        notes,
        closed_vocabulary=True,
        expected=[
            Expected("clean training", clean, 7138, 83, 15),
            Expected("multi-condition training", multi, 7138, 83, 15),
            Expected("development", [u for part in devs for u in part], 14 * 330, 10),
            Expected("test", [u for part in test.values() for u in part], 14 * size, 8),
        ],
    )
