"""Whether lines of words start with ids, and which ids of two files mean the same utterance."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from pathlib import Path

from asrstruct.errors import InputError
from asrstruct.text.transcripts import Entry

_LIKE_AN_ID = re.compile(r"[\d_/\\]|\w[-.;]\w|\w,\w|^(?:[b-df-hj-np-tx]|utt|spk)$", re.IGNORECASE)
_AUDIO = re.compile(r"\.(wav|flac|mp3|ogg|opus|m4a|sph|aac|webm|aiff?|mp4|au|raw|npy)$", re.I)
_RANKED = re.compile(r"(.+?) (\d{1,9}) -?(?:\d+\.\d{3}|inf)(?: (.*))?")
_DECIMAL = re.compile(r"\d*[.,]\d+")
_FEWEST_SORTED, _MOST_BY_CHANCE = 3, 30  # lines that start with different words


def lack_ids(reference: Sequence[str], hypothesis: Sequence[str]) -> bool:
    """Whether the lines of two files are bare sentences. Ids may be words, as files' names are."""
    firsts, others = ([line.split()[0] for line in lines] for lines in (reference, hypothesis))
    if not firsts or any(map(has_sure_ids, (reference, hypothesis))):
        return False
    if len({*firsts}) < len(firsts):
        return True
    shared = {*map(str.casefold, firsts)} & {*map(str.casefold, others)}
    if not others or (shared and len(firsts) != len(others)):
        return False
    if len(shared) < len(firsts):
        return True
    is_sorted = len(firsts) >= _FEWEST_SORTED and firsts == sorted(firsts)
    is_shuffled = [*map(str.casefold, firsts)] != [*map(str.casefold, others)]
    return not (is_sorted or is_shuffled or len(firsts) > _MOST_BY_CHANCE)


def has_sure_ids(lines: Sequence[str]) -> bool:
    def has_id(line: str) -> bool:
        first = line.split()[0]
        return bool(_LIKE_AN_ID.search(first)) or line[len(first) :].startswith("\t")

    return bool(lines) and 2 * sum(map(has_id, lines)) >= len(lines)


def is_nbest(lines: Sequence[str]) -> bool:
    """Whether they are ``id rank score words``, as ``transcribe --nbest`` prints them."""
    ranked = [match for line in lines if (match := _RANKED.fullmatch(line))]
    if 2 * len(ranked) <= len(lines) or ranked[0][2] != "1":
        return False
    if all(_DECIMAL.match(match[3] or "") for match in ranked):  # a duration, in CTM
        return False
    return all(int(b[2]) == (int(a[2]) + 1 if a[1] == b[1] else 1) for a, b in pairwise(ranked))


def best_entries(path: Path, lines: Iterable[tuple[int, str]]) -> Iterator[Entry]:
    """The first of each N-best list. A recording with no words has its id alone."""
    for number, line in lines:
        if (match := _RANKED.fullmatch(line)) is None and re.search(r" \d+ \S*\d\.\d", line):
            raise InputError(f"{path}:{number}: expected 'id rank score words'")
        if match is None or match[2] == "1":
            key, text = (match[1], match[3] or "") if match else (line, "")
            yield number, "_".join(key.split()), text.split()


def with_whole_stems(entries: Iterable[Entry], ids: Collection[str]) -> Iterator[Entry]:
    """``transcribe`` prints a file's stem with its spaces, where a corpus's ``ids`` have ``_``.

    A first word that is an id by itself is taken as one, unless another line starts with it too.
    """
    entries, longest = [*entries], max((key.count("_") for key in ids), default=0)
    uses = Counter(key for _, key, _ in entries)
    for number, key, words in entries:
        counts = () if key in ids and uses[key] == 1 else range(min(longest, len(words)), 0, -1)
        count = next((n for n in counts if "_".join([key, *words[:n]]) in ids), 0)
        yield number, "_".join([key, *words[:count]]), words[count:]


def names_of(key: str, audio: str) -> list[str]:
    """An utterance's id, and those that commands give its audio file, the longest first."""
    path = audio or (key if _AUDIO.search(key) else "")
    parts = [x for x in re.split(r"[/\\]", _AUDIO.sub("", "_".join(path.split()))) if x][-8:]
    return [key, *("-".join(parts[first:]) for first in range(len(parts)))]


def other_names(
    keys: Collection[str], audio: Mapping[str, str], ids: Collection[str], theirs: Mapping[str, str]
) -> dict[str, str]:
    """For those of one file's ``keys`` that another's ``ids`` lack, the id of the same audio."""
    owners, found = defaultdict(list), {}
    for key in (key for key in ids if key not in keys):
        for name in dict.fromkeys(names_of(key, theirs.get(key, ""))):
            owners[name].append(key)
    for key in (key for key in keys if key not in ids):
        alike = (owners[name] for name in names_of(key, audio.get(key, "")) if name in owners)
        if len(candidates := next(alike, [])) == 1:
            found[key] = candidates[0]
    claims = Counter(found.values())
    return {key: other for key, other in found.items() if claims[other] == 1}
