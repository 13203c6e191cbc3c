"""Word errors on development data, and the HMM's decision rule that has the fewest."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, astuple, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from asrstruct.cluster.cache import digest
from asrstruct.data.manifest import Utterance
from asrstruct.experiment.run.evidence_set import EvidenceSet
from asrstruct.experiment.run.model_set import ModelSet
from asrstruct.experiment.run.stored_set import stored
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.heads.head import Head
from asrstruct.heads.log_linear import LogLinear
from asrstruct.io.sharding import Tensors, summed
from asrstruct.kernels.transfers import CPU
from asrstruct.lattice.paths import oracle_error
from asrstruct.scorespace.evidence import Evidence
from asrstruct.search.decision_rule import apply_rule
from asrstruct.search.open_vocabulary import NewWordCosts
from asrstruct.search.settings import DecisionRule
from asrstruct.spaces.base import HypothesisSpace
from asrstruct.spaces.export import empty_lattice, word_lattice
from asrstruct.spaces.pruning import as_lattice

_LM_FACTORS = 2 ** np.linspace(-1, 1, 7)
_PENALTY_STEPS = np.linspace(-4, 4, 9)
_COST_STEPS = {"word": np.linspace(-6, 6, 7), "letter": np.linspace(-0.75, 0.75, 7)}
_SPELLED_STEP = 0.5  # of those, since a surprisal is twice a word's length
_MOST_ROUNDS = 6
_FEW_ERRORS = 300  # With more, smoothing over a whole step only pushes the best off a steep side.
_SHARES_OF_THE_WAY, _FEWEST_LOST = (0.5, 0.25, 0.125, 0.0), 20
_FARTHEST_FACTOR, _FARTHEST_STEP = 2.1, 4.5
# (factor on the language model's weight, change of penalty, weight in the mean)
NEIGHBOURS = ((1.0, 0.0, 2), (1.0, -1.0, 1), (1.0, 1.0, 1), (0.8, 0.0, 1), (1.25, 0.0, 1))


def _count(
    label: str, dev: EvidenceSet, weigh: Callable[[Evidence], Iterable[HypothesisSpace]]
) -> NDArray:
    """Errors (weightings, utterances in batch order), under those that ``weigh`` gives a batch."""

    def words(evidence: Evidence) -> list[tuple]:
        return [*zip(*map(dev.best_words, weigh(evidence)), strict=True)]

    def compute(batch: int) -> Tensors:
        score = dev.work.corpus.scoring.utterance
        found = zip(dev.utterances(batch), dev.by_utterance(batch, words), strict=True)
        errors = [[score(u, said).counts.errors for said in each] for u, each in found]
        return {"errors": torch.tensor(errors).T}

    return np.concatenate([shard["errors"].numpy().copy() for shard in dev.map(label, compute)], 1)


def dev_errors(label: str, dev: EvidenceSet, head: Head) -> dict[str, Any]:
    """The word error rate, and its mean over small changes to the penalty and the LM's weight.

    Systems are compared by that ``smoothed_wer``, since a near tie counts for less in it.
    ``label`` names these weights' shards within the stage that is being built.
    """
    return dev_errors_of_each(label, dev, [head])[0]


def dev_errors_of_each(label: str, dev: EvidenceSet, heads: Sequence[Head]) -> list[dict[str, Any]]:
    """``dev_errors`` in one pass, so that the heads can share their work on a batch."""

    def weigh(evidence: Evidence) -> Iterable[HypothesisSpace]:
        for space in (head(evidence).for_rescoring() for head in heads):
            for factor, penalty, _ in NEIGHBOURS:
                rule = DecisionRule(1.0, factor * float(space.lm_weight), penalty)
                yield apply_rule(space, space.scores, rule)

    utterances = [utterance for batch in range(len(dev)) for utterance in dev.utterances(batch)]
    weights = [weight for _, _, weight in NEIGHBOURS]
    counts = np.split(_count(f"{label} on development data", dev, weigh), len(heads))
    return [dev_summary(dev.work, utterances, errors, weights) for errors in counts]


def dev_summary(
    work: Workspace, utterances: Sequence[Utterance], errors: NDArray, weights: Sequence[float]
) -> dict[str, Any]:
    """From errors (neighbours, utterances), of which the first are the system's own."""
    words = sum(work.corpus.scoring.utterance(u, ()).counts.words for u in utterances)
    rates, by_group = 100 * errors.sum(1) / max(words, 1), Counter[str]()
    for utterance, count in zip(utterances, errors[0].tolist(), strict=True):
        by_group[utterance.group] += count
    smoothed = float(np.average(rates, weights=weights))
    return {"words": words, "wer": float(rates[0]), "smoothed_wer": smoothed, "by_group": by_group}


def oracle_wer(label: str, dev: EvidenceSet) -> float:
    """The word error rate of the lattices' paths that are nearest to the references."""
    vocabulary, rate = dev.work.vocabulary, dev.models.base.model.front_end.frame_rate

    def compute(batch: int) -> Tensors:
        space, counts = as_lattice(dev[batch].space).to(CPU), []
        for row, utterance in enumerate(dev.utterances(batch)):
            lattice = word_lattice(space, row, vocabulary.words, rate) or empty_lattice()
            counts.append((oracle_error(lattice, utterance.words)[0], len(utterance.words)))
        return {"counts": torch.tensor(counts).sum(0)}

    errors, words = summed(dev.map(f"{label} oracle", compute))["counts"].tolist()
    return 100 * errors / max(words, 1)


def _under_rules(
    model: str, rules: Sequence[DecisionRule], evidence: Evidence
) -> Iterable[HypothesisSpace]:
    space = evidence.space.weighted(evidence.likelihoods(model), evidence.space.lm_weight)
    space = space.for_rescoring()
    return (apply_rule(space, space.scores, rule) for rule in rules)


def _best_point(errors: NDArray) -> tuple[int, bool]:
    """That of a grid's smoothed errors, as a flat index; and whether it is well inside."""
    width = (_FEW_ERRORS / max(errors.min(), _FEW_ERRORS)) ** 0.5
    smoothed = gaussian_filter(errors.astype(float), width, mode="nearest")
    offsets = np.indices(smoothed.shape).reshape(2, -1).T - np.array(smoothed.shape) // 2
    best = int(np.argmin(smoothed.ravel() + 1e-3 * np.square(offsets).sum(1)))
    return best, bool(np.abs(offsets[best]).max() <= 2)


def confirmed(
    start: DecisionRule, rule: DecisionRule, promised: int, errors: Callable[[DecisionRule], int]
) -> DecisionRule:
    """``rule``, unless a search under it has clearly more ``errors`` than rescoring ``promised``.

    Narrow lattices hold only good paths, so an extreme rule can do well on them and yet ruin the
    search. The rule then goes back towards the ``start`` for as long as that helps.
    """
    if (least := errors(rule)) <= promised + max(2 * promised**0.5, _FEWEST_LOST):
        return rule
    factor, step = rule.lm_weight / start.lm_weight, rule.penalty - start.penalty
    for share in _SHARES_OF_THE_WAY:
        weight, penalty = start.lm_weight * factor**share, start.penalty + step * share
        if (found := errors(nearer := DecisionRule(rule.scale, weight, penalty))) > least:
            break
        rule, least = nearer, found
    return rule


def tune_rule(dev: EvidenceSet) -> DecisionRule:
    """Search a grid of LM weights and penalties, moving it until the best point is well inside.

    The grid's errors are smoothed first, since the least of them is mostly luck. Every point
    rescores the same lattices, unless the grid leaves their rule far behind. The acoustic scale
    stays fixed: only the ratios to it change any decision.
    """
    ((model, start),) = dev.models.rules.items()
    factors = np.ones(1) if dev.work.source.is_flat else _LM_FACTORS

    def lattices(rule: DecisionRule) -> EvidenceSet:
        models = replace(dev.models, rules={model: rule})
        return stored(replace(dev, models=models), LogLinear(models.basis, {}).to(dev.work.device))

    def searched(rule: DecisionRule) -> int:
        label = f"{model} errors at LM weight {rule.lm_weight:.3f} and penalty {rule.penalty:.3f}"
        return int(_count(label, lattices(rule), partial(_under_rules, model, [rule])).sum())

    def search() -> dict[str, float]:
        rule, drawn, centred, promised = start, start, lattices(start), []
        for number in range(1, _MOST_ROUNDS + 1):
            grid = [
                DecisionRule(rule.scale, float(rule.lm_weight * factor), float(rule.penalty + step))
                for factor in factors
                for step in _PENALTY_STEPS
            ]
            is_far = abs(np.log(rule.lm_weight / drawn.lm_weight)) > np.log(_FARTHEST_FACTOR)
            if is_far or abs(rule.penalty - drawn.penalty) > _FARTHEST_STEP:
                drawn, centred = rule, lattices(rule)
            label = f"{model} LM weight and penalty, round {number}"
            errors = _count(label, centred, partial(_under_rules, model, grid)).sum(1)
            best, is_inside = _best_point(errors.reshape(len(factors), -1))
            rule = grid[best]
            promised.append(int(errors[best]))
            if is_inside:
                break
        is_exact = dev.source.is_dense or rule == start
        return asdict(rule if is_exact else confirmed(start, rule, min(promised), searched))

    key = digest(dev.key, _SHARES_OF_THE_WAY)
    return DecisionRule(**dev.work.stages.value(f"{model}-rule", key, search))


def _under_costs(
    models: ModelSet, grid: Sequence[NewWordCosts], evidence: Evidence
) -> Iterable[HypothesisSpace]:
    ((model, rule),), drawn = models.rules.items(), models.costs
    assert drawn is not None
    space = as_lattice(
        apply_rule(evidence.space, evidence.likelihoods(model), rule)
    ).for_rescoring()
    places, new = (space.pairs.word - space.known_words + 1).clamp(min=0), space.new_words
    for costs in grid:
        changes = [0.0, *(costs.log_prob(x) - drawn.log_prob(x) for x in new)]
        yield replace(space, lm=space.lm + space.lm.new_tensor(changes)[places])


def tune_costs(dev: EvidenceSet) -> NewWordCosts:
    """As ``tune_rule``, for those costs of new words that the user has not set."""
    fixed, name = dev.source.fixed_costs, dev.models.basis.base
    steps = [np.zeros(1) if cost in fixed else own for cost, own in _COST_STEPS.items()]
    if dev.models.base.model.front_end.tokens is None:
        steps = [own * _SPELLED_STEP for own in steps]

    def search() -> dict[str, float]:
        models = dev.models
        for number in range(1, _MOST_ROUNDS + 1):
            costs = models.costs
            assert costs is not None
            words, letters = (
                (x + own).clip(min=0) for x, own in zip(astuple(costs), steps, strict=True)
            )
            grid = [NewWordCosts(*point) for point in product(words.tolist(), letters.tolist())]
            lattices = stored(
                replace(dev, models=models), LogLinear(models.basis, {}).to(dev.work.device)
            )
            label = f"{name} costs of new words, round {number}"
            errors = _count(label, lattices, partial(_under_costs, models, grid)).sum(1)
            best, is_inside = _best_point(errors.reshape(len(words), -1))
            models = models.with_costs(grid[best])
            if is_inside or grid[best] == costs:
                break
        return asdict(grid[best])

    return NewWordCosts(**dev.work.stages.value(f"{name}-costs", dev.key, search))


def tuned_models(work: Workspace, name: str, trained: TrainedModel) -> ModelSet:
    """One model as a set, under the rule, and any costs of new words, that suit it."""
    start = replace(trained.rule or DecisionRule(trained.scale), scale=trained.scale)
    models = ModelSet({name: work.source.adapted(trained)}, {name: start}, work.text)
    models = replace(models, rules={name: tune_rule(EvidenceSet.of(work, "dev", models))})
    if models.costs and (costs := tune_costs(EvidenceSet.of(work, "dev", models))) != models.costs:
        models = models.with_costs(costs)
        models = replace(models, rules={name: tune_rule(EvidenceSet.of(work, "dev", models))})
    return models
