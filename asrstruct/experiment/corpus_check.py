"""What a copy of a corpus holds, against what it should, and whether a run would accept it."""

from __future__ import annotations

import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from asrstruct.audio.reader import AudioSource, probe
from asrstruct.cluster.cache import Stages
from asrstruct.cluster.ranks import RankInfo
from asrstruct.cluster.team import lead
from asrstruct.corpora.corpus import Corpus, Expected
from asrstruct.data.manifest import Utterance
from asrstruct.errors import InputError
from asrstruct.experiment.checks.sound import with_sound_checked
from asrstruct.experiment.config.sized_config import starting_config
from asrstruct.experiment.preparation import prepare, with_corpus
from asrstruct.experiment.results.table import markdown


@dataclass
class Findings:
    """``problems`` would stop a run, or spoil it."""

    lines: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def _whole(utterance: Utterance) -> AudioSource:
    audio = utterance.audio
    return replace(audio, start=0.0, end=None) if audio.start or audio.end else audio


def _seconds(source: AudioSource, problems: list[str]) -> float:
    try:
        if source.raw_rate:
            return Path(source.path).stat().st_size / 2 / source.raw_rate
        return probe(source)[1]
    except (InputError, OSError) as error:
        problems.append(str(error))
        return 0.0


def _beside(found: float, expected: float | None, form: str = ",.0f") -> str:
    return f"{found:{form}}" + ("" if expected is None else f" of {expected:{form}}")


def _pronunciations(corpus: Corpus, parts: Sequence[Expected]) -> Iterator[str]:
    if (lexicon := corpus.lexicon) is None:
        yield "There is no lexicon, so words are modelled whole or by their spelling."
        return
    counts = Counter(word for part in parts for u in part.found for word in u.words)
    sources = {"the transcripts": [word for word, _ in counts.most_common()]}
    if corpus.lm is not None:
        sources["the language model"] = [word for word in corpus.lm.words if word[0] != "<"]
    for source, words in sources.items():
        missing = [word for word in words if word not in lexicon]
        examples = f", such as {' '.join(missing[:5])}" * bool(missing)
        if lexicon.guesses:
            fate = "; they are guessed from their letters" * bool(missing)
        else:
            fate = "; those of training are guessed" * bool(missing and source == "the transcripts")
        count = f"{len(missing):,} of {len(words):,}"
        yield f"Words of {source} without a pronunciation: {count}{examples}{fate}."


def check_corpus(overrides: Sequence[str], is_quick: bool = False) -> Findings:
    """Make the checks that a run with these overrides makes before it trains, with the same code.

    It uses this machine's CPUs, and a temporary folder unless the overrides name a cache. A check
    that ``is_quick`` decodes only a sample of the audio, and stops there.
    """
    of_gpus = ("device=", "cluster.jobs.gpu_parameters")
    here = [*(one for one in overrides if not one.lstrip("+").startswith(of_gpus)), "device=cpu"]
    with tempfile.TemporaryDirectory(prefix="asrstruct-") as temporary:
        config = starting_config(here) | {"out": temporary}
        _, plan, corpus = with_corpus(config, here)
        findings, notes = _findings(corpus), corpus.notes
        try:
            with lead(
                replace(plan.cluster, devices=1, jobs=None), RankInfo(), plan.device, plan.out
            ):
                if is_quick:
                    notes = with_sound_checked(corpus, Stages(plan.cache)).notes
                else:
                    notes = prepare(plan, corpus, is_trial=True)[1].notes
        except InputError as error:
            said = "\n".join(error.problems)
            findings.problems = [*error.problems, *(x for x in findings.problems if x not in said)]
    findings.lines += notes
    return findings


def _findings(corpus: Corpus) -> Findings:
    sets = {"training": corpus.train, "development": corpus.dev, **corpus.test}
    parts = corpus.expected or [Expected(name, part) for name, part in sets.items()]
    findings, rows = Findings(), []
    seconds = cache(lambda source: _seconds(source, findings.problems))
    for part in parts:
        hours = sum((u.audio.end or seconds(_whole(u))) - u.audio.start for u in part.found) / 3600
        speakers = len({u.speaker.partition("/")[0] for u in part.found})
        is_short = len(part.found) < (part.utterances or 0) * 0.999 or hours < 0.8 * (
            part.hours or 0
        )
        rows.append(
            {
                "part": part.name,
                "utterances": _beside(len(part.found), part.utterances),
                "speakers": _beside(speakers, part.speakers),
                "hours": _beside(hours, part.hours, ".2f"),
                "words": f"{sum(len(u.words) for u in part.found):,}",
                "": "missing" if not part.found else "partial" if is_short else "",
            }
        )
    if not any(row[""] for row in rows):
        rows = [{name: cell for name, cell in row.items() if name} for row in rows]
    kinds = [f"The recordings are HTK features, {corpus.features}."] if corpus.features else []
    findings.lines += [*markdown(rows), *kinds, *_pronunciations(corpus, parts)]
    findings.problems = [*dict.fromkeys(findings.problems)]
    return findings
