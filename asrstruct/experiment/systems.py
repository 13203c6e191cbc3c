"""The systems of a run: each HMM under its tuned rule, and the heads on top."""

from __future__ import annotations

import copy
import json
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from safetensors.torch import load_file
from torch import nn

from asrstruct.cluster.team import own_team
from asrstruct.experiment.acoustic_stage import TrainedModel
from asrstruct.experiment.evidence_set import EvidenceSet, Search
from asrstruct.experiment.head_plan import HeadPlan
from asrstruct.experiment.head_training import HeadModule, best_epoch, head_module, pooled
from asrstruct.experiment.lstm_stage import trained_lstm
from asrstruct.experiment.stages import digest
from asrstruct.experiment.tuning import dev_errors, oracle_wer, tuned_search
from asrstruct.experiment.workspace import Workspace
from asrstruct.formats.tensor_file import write_tensors
from asrstruct.heads.head import Head
from asrstruct.heads.log_linear import LogLinear
from asrstruct.learning.objective import Objective
from asrstruct.rational.pairs import PairRescorer

if TYPE_CHECKING:
    from asrstruct.experiment.plan import Plan

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class System:
    """``details`` go into ``results.json``, and hold the ``dev`` errors.

    A system with ``members`` combines their confusion networks. The rest is then the first's.
    ``without_fold`` trains the same head without a fold of cross-validation. ``pairs`` rescores its
    words.
    """

    name: str
    base: str | None
    key: str
    search: Search
    head: Head
    details: dict[str, Any]
    members: tuple[System, ...] = ()
    without_fold: Callable[[int], Head] | None = None
    pairs: PairRescorer | None = None

    def __post_init__(self) -> None:
        _logger.info("%s: %.2f%% WER on development data", self.name, self.details["dev"]["wer"])

    @property
    def merit(self) -> float:
        """What systems are chosen by; lower is better."""
        return self.details["dev"]["smoothed_wer"]


def hmm_system(work: Workspace, name: str, trained: TrainedModel) -> System:
    search = tuned_search(work, name, trained)
    head = LogLinear(search.basis, {}).to(work.device)
    dev = EvidenceSet.of(work, "dev", search)
    errors = work.stages.value(
        f"{name}-dev", dev.key, lambda: dev_errors(name, dev.stored(head), head)
    )
    details = {"dev": errors, "rule": asdict(search.rules[name])}
    if (first_pass := search.base.first_pass) and first_pass.settings.arcs == "words":
        details["dev_oracle_wer"] = work.stages.value(
            f"{name}-oracle", dev.key, lambda: oracle_wer(name, dev.stored(head))
        )
    return System(name, None, digest(search.key, work.source.key), search, head, details)


def _with_own_networks(search: Search, names: Sequence[str], key: str) -> Search:
    """A search whose named models are copies, free to be trained."""
    trained = dict(search.trained)
    for name in names:
        model, held_out = copy.deepcopy((trained[name].model, trained[name].held_out))
        model.requires_grad_(True)
        if not {*model.parameters()} >= {*held_out[0].parameters()}:
            held_out = [model] * len(held_out)  # whose gradients would never reach the model
        trained[name] = replace(trained[name], key=key, model=model, held_out=held_out)
    return replace(search, trained=trained)


def head_system(
    work: Workspace, name: str, search: Search, plan: HeadPlan, learning: Sequence[str] = ()
) -> System:
    """The networks of the ``learning`` models are trained along with the head."""
    train = EvidenceSet.of(work, "train", search, plan.training.batch_frames)
    dev = EvidenceSet.of(work, "dev", search)
    settings = replace(plan.training, through_network=bool(learning))
    loss = plan.criterion
    inputs = (plan.scorespace, plan.head, loss, settings, plan.solver, work.seed)
    lstm = trained_lstm(work, plan.scorespace, search)
    key = digest(train.key, dev.key, *inputs, *[lstm.key] if lstm else [])

    def untrained() -> tuple[Search, Head, nn.ModuleDict]:
        own = _with_own_networks(search, learning, key)
        networks = nn.ModuleDict({model: own.trained[model].model for model in learning})
        basis = replace(own.basis, neural_lm=lstm)
        return own, plan.head(basis, plan.scorespace).to(work.device), networks

    def part(batches: EvidenceSet, fold: int | None) -> EvidenceSet:
        return batches if fold is None else batches.fold(fold, False)

    def fit(fold: int | None, choose: EvidenceSet | int) -> HeadModule:
        """Without a fold of cross-validation, or on all the training data."""
        own, head, networks = untrained()
        ranks = own_team().place.size if plan.solver is None else 1
        learn = part(train.split(ranks).stored(head, loss), fold)
        learn = replace(learn, search=own, changing=learning)
        if isinstance(choose, EvidenceSet):
            choose = replace(choose, search=own, changing=learning)
        head.prepare(learn if ranks == 1 else replace(part(train, fold), search=own), work.seed)
        objective = Objective(head, loss, learn, settings, work.seed)
        label = name if fold is None else f"{name}, fold {fold + 1}"
        module = head_module(label, plan.solver, objective, networks, settings, choose)
        module.fit(work.device, work.stages)
        return module

    own, head, networks = untrained()

    def build(folder: Path) -> None:
        choose = dev.stored(head)
        if work.validation_folds is None:
            module = fit(None, choose)
            history = module.history
        else:
            folds = sorted(set(work.validation_folds.values()))
            history = pooled([fit(fold, choose.fold(fold, True)).history for fold in folds])
            module = fit(None, best_epoch(history, settings.min_gain))
        epoch = best_epoch(history, settings.min_gain)
        details = {
            "dev": history[epoch],
            "epoch": epoch,
            "dev_wer_by_epoch": [entry["wer"] for entry in history],
            **module.details,
        }
        (folder / "details.json").write_text(json.dumps(details))
        write_tensors(folder / "weights.safetensors", module.state_dict())

    folder = work.stages.run(name, key, build)
    weights = load_file(folder / "weights.safetensors")
    nn.ModuleDict({"head": head, "networks": networks}).load_state_dict(weights)
    details = json.loads((folder / "details.json").read_text())

    @cache
    def without_fold(fold: int) -> Head:
        return fit(fold, details["epoch"]).head

    return System(name, search.basis.base, key, own, head, details, without_fold=without_fold)


def head_systems(plan: Plan, work: Workspace, hmms: Mapping[str, System]) -> Iterator[System]:
    """A head for each criterion on the scores of all these HMMs, starting from the best of them.

    Where their frame rates differ, that is the best of those with the lowest rate.
    """
    ranked = sorted(hmms.values(), key=lambda s: (s.search.base.model.features.frame_rate, s.merit))
    search = Search(
        {system.name: system.search.trained[system.name] for system in ranked},
        {system.name: system.search.rules[system.name] for system in ranked},
        work.text,
    )
    learning = [
        m for m in search.trained if plan.training.through_network and plan.acoustic[m].has_network
    ]
    for criterion in plan.criteria if len(hmms) > 1 else plan.heads_on(ranked[0].name):
        name = "+".join([*hmms, criterion])
        yield head_system(work, name, search, plan.head_plan(criterion), learning)
