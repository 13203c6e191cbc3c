"""TIMIT: read sentences with labelled phones, which are the words here."""

from __future__ import annotations

import re
from collections import defaultdict
from pathlib import Path

from asrstruct.audio.reader import AudioSource
from asrstruct.corpora.corpus import Corpus, Expected
from asrstruct.corpora.sources.partial_copies import (
    held_out,
    required_root,
    skipped_note,
    weights_of,
)
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.evaluation.phone_scoring import SILENCE, PhoneScoring
from asrstruct.evaluation.scoring import RecognisedWord
from asrstruct.io.find_files import files_under, not_found
from asrstruct.io.text import read_lines
from asrstruct.text.lexicon import Lexicon

_RATE = 16000
_FILE = re.compile(r"(s[ix]\d+)\.(phn|wav|wav\.wav|flac|sph)")
_HOLDS = "TIMIT's TRAIN/ and TEST/, with DR1/<speaker>/SX<n>.WAV and .PHN"
_CORE = """mdab0 mwbt0 felc0 mtas1 mwew0 fpas0 mjmp0 mlnt0 fpkt0 mlll0 mtls0 fjlm0 mbpm0 mklt0 fnlp0
mcmj0 mjdh0 fmgd0 mgrt0 mnjm0 fdhc0 mjln0 mpam0 fmld0"""
_DEV = """faks0 fdac1 fjem0 mgwt0 mjar0 mmdb1 mmdm2 mpdf0 fcmh0 fkms0 mbdg0 mbwm0 mcsh0 fadg0 fdms0
fedw0 mgjf0 mglb0 mrtk0 mtaa0 mtdt0 mthc0 mwjg0 fnmr0 frew0 fsem0 mbns0 mmjr0 mdls0 mdlf0 mdvc0
mers0 fmah0 fdrw0 mrcs0 mrjm4 fcal1 mmwh0 fjsj0 majc0 mjsw0 mreb0 fgjd0 fjmg0 mroa0 mteb0 mjfc0
mrjr0 fmml0 mrws1"""
_KEPT = """aa ae ah ao aw ax ay b ch d dh dx eh el en epi er ey f g hh ih ix iy jh k l m n ng ow oy
p r s sh t th uh uw v w y z zh"""
TO_48 = {phone: phone for phone in _KEPT.split()} | {
    **{"ax-h": "ax", "axr": "er", "em": "m", "eng": "ng", "hv": "hh", "nx": "n", "ux": "uw"},
    **dict.fromkeys(("bcl", "dcl", "gcl"), "vcl"),
    **dict.fromkeys(("pcl", "tcl", "kcl"), "cl"),
    **{"h#": SILENCE, "pau": SILENCE, "q": ""},
}
TO_39 = {"ao": "aa", "ax": "ah", "el": "l", "en": "n", "ix": "ih", "zh": "sh"} | dict.fromkeys(
    ("cl", "vcl", "epi"), SILENCE
)


def _labels(path: Path) -> list[RecognisedWord]:
    """Among the 48, without glottal stops."""
    labels: list[RecognisedWord] = []
    for number, line in read_lines(path):
        match = re.fullmatch(r"(\d{1,9})\s+(\d{1,9})\s+(\S+)", line.lower())
        if match is None or int(match[1]) > int(match[2]):
            raise InputError(f"{path}:{number}: expected 'start end phone', found '{line[:80]}'")
        if match[3] not in TO_48:
            raise InputError(f"{path}:{number}: '{match[3]}' is not one of TIMIT's 61 phones")
        if phone := TO_48[match[3]]:
            labels.append(RecognisedWord(phone, int(match[1]) / _RATE, int(match[2]) / _RATE))
    if not labels:
        raise InputError(f"{path}: holds no phones")
    return labels


def prepare(cache: Path, *, root: str | Path | None = None, seed: int = 0) -> Corpus:
    """The SA sentences, which every speaker reads, are left out."""
    tree, notes = required_root(root, "TIMIT"), list[str]()
    files: dict[tuple[str, str, str], dict[bool, Path]] = defaultdict(dict)
    for path in files_under(tree):
        above = [name.casefold() for name in path.parent.parts[::-1]]
        part = next((name for name in above[1:3] if name in ("train", "test")), None)
        if part and (match := _FILE.fullmatch(path.name.casefold())):
            files[part, above[0], match[1]].setdefault(match[2] == "phn", path)
    parts, segments, problems = defaultdict(list), {}, []
    for (part, speaker, sentence), pair in sorted(files.items()):
        if len(pair) == 2:
            try:
                segments[key := f"{speaker}_{sentence}"] = _labels(pair[True])
            except InputError as error:
                problems += error.problems
                continue
            phones = tuple(one.word for one in segments[key] if one.word != SILENCE)
            audio = AudioSource(str(pair[False]))
            parts[part].append(Utterance(key, audio, phones, speaker, speaker, str(pair[True])))
    if not problems and not (parts["train"] and parts["test"]):
        lacking = (f" (nothing in {p.upper()})" for p in ("train", "test") if not parts[p])
        problems.append(not_found(tree, _HOLDS) + ("".join(lacking) if files else ""))
    if problems:
        raise InputError(problems)
    alone = [next(iter(pair.values())) for pair in files.values() if len(pair) == 1]
    notes += skipped_note("Sentences skipped, as they lack their audio or their labels", alone)

    core, dev = ([u for u in parts["test"] if u.speaker in ids.split()] for ids in (_CORE, _DEV))
    expected = [
        Expected("training", parts["train"], 3696, 462, 3.1),
        Expected("development", dev, 400, 50),
        Expected("core test", core, 192, 24),
        Expected("full test", parts["test"], 1344, 168),
    ]
    train = parts["train"]
    if dev and core:
        notes.append("The full test set holds the development speakers; the core set does not.")
    else:
        notes.append(
            "This copy lacks the development or core speakers, so training ones are held out."
        )
        train, dev = held_out(train, 0.1, seed, tree, notes)
    test = {name: part for name, part in (("core", core), ("full", parts["test"])) if part}
    phones = tuple(sorted({phone for u in train for phone in u.words}))
    return Corpus(
        train,
        dev,
        test,
        weights_of(test, {"core": 1.0}, notes),
        {name: [name] for name in test},
        _RATE,
        lexicon=Lexicon((phone, [phone]) for phone in phones),
        notes=notes,
        scoring=PhoneScoring(segments=segments, classes=TO_39),
        expected=expected,
    )
