"""What can be found from the scored transcripts alone."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice, zip_longest

from asrstruct.evaluation.scoring import Scored
from asrstruct.report.findings import Confusion, Example, Findings, Level, Tally, digest_of
from asrstruct.report.results_file import Results, featured, featured_head
from asrstruct.report.word_pairs import MOST_WORDS, paired, verdict

ScoredSets = Mapping[str, Mapping[str, Sequence[Scored]]]
"""By system and set. Every system has a set's lines in the same order."""
Snrs = Mapping[tuple[str, str], int | None]
"""By set and id, for the utterances whose noise level is known. None is clean speech."""
_MOST_CONFUSIONS = 12


def _tallies(scored: ScoredSets, best: str) -> Iterator[tuple[str, Tally]]:
    """One group alone would give intervals of no width, so its utterances are drawn instead."""
    has_groups = len({line.group for lines in scored[best].values() for line in lines}) > 1
    numbers: dict[object, int] = {}
    for name, lines in sorted(scored[best].items()):
        rows = sorted(range(len(lines)), key=[line.id for line in lines].__getitem__)
        ordered = [lines[row] for row in rows]
        groups = (line.group if has_groups else (name, line.id) for line in ordered)
        tally = Tally(
            digest=digest_of([(line.id, line.reference) for line in ordered]),
            groups=[numbers.setdefault(group, len(numbers)) for group in groups],
            words=[line.counts.words for line in ordered],
            errors={s: [sets[name][r].counts.errors for r in rows] for s, sets in scored.items()},
        )
        yield name, tally


def add_speakers(
    findings: Findings, sets: Mapping[str, Sequence[Scored]], names: Mapping[tuple[str, str], str]
) -> None:
    """``names`` are by set and id; a line without one has its group for a speaker.

    Names that share a group are one person, as when the same speech has two microphones.
    """
    parents: dict[tuple[str, str], tuple[str, str]] = {}

    def root(node: tuple[str, str]) -> tuple[str, str]:
        while (parent := parents.setdefault(node, node)) != node:
            parents[node] = parents[parent]
            node = parent
        return node

    for name, lines in sets.items():
        for line in lines:
            if speaker := names.get((name, line.id)):
                parents[root(("group", line.group))] = root(("speaker", speaker))
    numbers: dict[tuple[str, str], int] = {}
    for name, tally in findings["tallies"].items():
        roots = (root(("group", line.group)) for line in sorted(sets[name], key=lambda x: x.id))
        tally["speakers"] = [numbers.setdefault(node, len(numbers)) for node in roots]


def _levels(scored: ScoredSets, best: str, snrs: Snrs) -> list[Level]:
    levels: dict[tuple[str, int | None], Level] = {}
    for name, lines in scored[best].items():
        for row, line in enumerate(lines):
            if (name, line.id) in snrs:
                snr = snrs[name, line.id]
                empty = Level(set=name, snr=snr, words=0, errors=dict.fromkeys(scored, 0))
                level = levels.setdefault((name, snr), empty)
                level["words"] += line.counts.words
                for system, sets in scored.items():
                    level["errors"][system] += sets[name][row].counts.errors
    return [*levels.values()]


def _is_alignable(line: Scored) -> bool:
    return max(len(line.reference), len(line.hypothesis)) <= MOST_WORDS


def _confusions(scored: ScoredSets, systems: Sequence[str]) -> list[Confusion]:
    """The commonest substitutions, deletions and insertions of these systems together."""
    counts = {
        system: Counter(
            (ref.lower(), hyp.lower())
            for lines in scored[system].values()
            for line in lines
            if line.counts.errors and _is_alignable(line)
            for ref, hyp in paired(line.reference, line.hypothesis, line.counts.errors)
            if verdict(ref, hyp) != "ok"
        )
        for system in systems
    }
    total = sum(counts.values(), Counter[tuple[str, str]]())
    ranked = sorted(total, key=lambda pair: (-total[pair], pair))
    return [
        Confusion(said=pair[0], heard=pair[1], counts={s: counts[s][pair] for s in systems})
        for kind in ("sub", "del", "ins")
        for pair in [pair for pair in ranked if verdict(*pair) == kind][:_MOST_CONFUSIONS]
    ]


def _examples(scored: ScoredSets, results: Results, count: int) -> list[Example]:
    """The kinds take turns. Of noisy copies with one text, a second comes only after the rest."""
    best, head, systems = results["best"], featured_head(results), featured(results)
    lines = {(n, row): line for n, rows in scored[best].items() for row, line in enumerate(rows)}
    errors = {s: {(n, row): scored[s][n][row].counts.errors for n, row in lines} for s in systems}

    def ranked(kind: str, score: Callable[[tuple[str, int]], int]) -> list[tuple[str, str, int]]:
        places = [place for place in lines if score(place) > 0]
        places.sort(key=lambda at: (-score(at), errors[best][at], lines[at].counts.words))
        seen, repeats = Counter[tuple[str, ...]](), {}
        for place in places:
            repeats[place] = seen[lines[place].reference]
            seen[lines[place].reference] += 1
        return [(kind, *place) for place in sorted(places, key=repeats.__getitem__)]

    kinds = [ranked("worst", errors[best].__getitem__)]
    if head:
        before, after = errors[results["systems"][head]["base"]], errors[head]
        kinds.append(ranked("better", lambda place: before[place] - after[place]))
        kinds.append(ranked("worse", lambda place: after[place] - before[place]))
    turns = (chosen for turn in zip_longest(*kinds) for chosen in turn if chosen)
    return [
        Example(
            kind=kind,
            set=name,
            id=lines[name, row].id,
            about=[*lines[name, row].conditions],
            reference=[*lines[name, row].reference],
            hypotheses={s: [*scored[s][name][row].hypothesis] for s in systems},
            errors={s: errors[s][name, row] for s in systems},
            segments={},
            sound=None,
        )
        for kind, name, row in islice(turns, count)
    ]


def survey(results: Results, scored: ScoredSets, snrs: Snrs, examples: int) -> Findings:
    """Findings without what only the run itself knows: weights, losses, times and sound."""
    best, systems, notes = results["best"], featured(results), []
    long = {
        (name, line.id)
        for system in systems
        for name, lines in scored[system].items()
        for line in lines
        if not _is_alignable(line)
    }
    if long:
        notes.append(f"Recordings of over {MOST_WORDS} words, not in the confusions: {len(long)}.")
    return Findings(
        set_weights=None,
        tallies=dict(_tallies(scored, best)),
        levels=_levels(scored, best, snrs),
        confusions=_confusions(scored, systems),
        examples=_examples(scored, results, examples),
        losses={},
        weights={},
        notes=notes,
    )
