"""Training a GMM as a cached stage, which all the GMM options share."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from safetensors.torch import load_file

from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.gmm.baum_welch import BaumWelch, GaussianSettings, GmmResult, leave_out
from asrstruct.acoustic.gmm.model import Gmm
from asrstruct.acoustic.hmm.lexicon_counts import LexiconCounts
from asrstruct.acoustic.model import AcousticModel, describe, restore
from asrstruct.cluster.cache import digest
from asrstruct.experiment.run.trained import TrainedModel
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.frontend.base import FrontEnd
from asrstruct.io.progress import progress
from asrstruct.io.tensor_file import write_tensors


@dataclass(frozen=True)
class GmmJob:
    """Training a GMM on one of the workspace's sets, as the cached stage ``name``."""

    name: str
    work: Workspace
    data: str
    features: FrontEnd
    settings: GaussianSettings
    folds: int
    scale: float

    def run(
        self,
        inputs: object,
        train: Callable[[BaumWelch, Sequence[int]], GmmResult],
        total_passes: int | None = None,
    ) -> TrainedModel:
        """``train`` gets each utterance's fold. ``inputs`` is what else it depends on."""
        work, utterances, folds = self.work, self.work.sets[self.data], self.work.folds(self.folds)

        def build(folder: Path) -> None:
            store = work.features(self.data, self.features)
            transcripts = [work.vocabulary.encode(u.words) for u in utterances]
            with progress(self.name, total_passes or self.settings.total_passes) as advance:
                data, by_row = (store, transcripts), [folds[u.group] for u in utterances]
                total = work.stages.sums(self.name)
                passes = BaumWelch(self.settings, *data, lambda _: advance(), by_row, total)
                result = train(passes, by_row)
            summary = {
                "model": describe(result.model),
                "durations": asdict(Durations.estimate(result.model.inventory, result.durations)),
                "too_short": [u.id for i, u in enumerate(utterances) if i not in result.alignments],
            }
            (folder / "summary.json").write_text(json.dumps(summary))
            write_tensors(folder / "model.safetensors", result.model.state_dict())
            write_tensors(folder / "folds.safetensors", {"statistics": result.fold_statistics})
            write_tensors(folder / "ways.safetensors", {"spoken": torch.cat(result.ways)})
            aligned = {utterances[i].id: pdfs.clone() for i, pdfs in result.alignments.items()}
            write_tensors(folder / "alignments.safetensors", aligned)

        key = digest(work.key(self.data, self.features), self.settings, inputs, folds)
        folder = work.stages.run(self.name, key, build)
        summary = json.loads((folder / "summary.json").read_text())
        model = restore(summary["model"], load_file(folder / "model.safetensors"), self.features)
        assert isinstance(model, Gmm)
        model.to(work.device)
        statistics = load_file(folder / "folds.safetensors")["statistics"].to(work.device)
        held_out: list[AcousticModel] = [model] * (max(folds.values()) + 1)
        if len(statistics) > 1:
            held_out[: len(statistics)] = leave_out(model, statistics, self.settings)
        durations, alignments = Durations(**summary["durations"]), folder / "alignments.safetensors"
        rest = (summary["too_short"], self.scale, self.settings)
        counts = LexiconCounts(load_file(folder / "ways.safetensors")["spoken"].numpy())
        return TrainedModel(
            key, model, held_out, folds, durations, alignments, *rest, lexicon_counts=counts
        )
