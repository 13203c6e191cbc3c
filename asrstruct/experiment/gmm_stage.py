"""The stage that trains the GMM-HMM."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

from safetensors.torch import load_file

from asrstruct.acoustic.durations import Durations
from asrstruct.acoustic.gmm import Gmm
from asrstruct.acoustic.gmm_training import GmmSettings, GmmTrainer, leave_out
from asrstruct.acoustic.model import AcousticModel, describe, restore
from asrstruct.experiment.acoustic_stage import TrainedModel, TrainedStage, require_positive
from asrstruct.experiment.progress import progress
from asrstruct.experiment.stages import digest
from asrstruct.experiment.workspace import Workspace
from asrstruct.formats.model_folder import write_tensors


@dataclass(frozen=True)
class GmmStage(TrainedStage):
    model: GmmSettings

    def __post_init__(self) -> None:
        require_positive("acoustic.gmm", self, "scale", "folds")

    def train(self, work: Workspace, earlier: Mapping[str, TrainedModel]) -> TrainedModel:
        name = "clean" if "clean" in work.sets else "train"
        utterances, vocabulary = work.sets[name], work.vocabulary
        features, folds = self.features.at(work.corpus.sample_rate), work.folds(self.folds)
        from_lexicon = work.corpus.lexicon is not None

        def build(folder: Path) -> None:
            store = work.features(name, features)
            transcripts = [vocabulary.encode(u.words) for u in utterances]
            with progress("gmm", self.model.total_passes) as advance:
                trainer = GmmTrainer(
                    self.model, store, transcripts, work.device, lambda _: advance()
                )
                result = trainer.train(
                    vocabulary.spellings,
                    from_lexicon,
                    features,
                    [folds[u.group] for u in utterances],
                )
            summary = {
                "model": describe(result.model),
                "durations": asdict(Durations.estimate(result.model.inventory, result.durations)),
                "too_short": [u.id for i, u in enumerate(utterances) if i not in result.alignments],
            }
            (folder / "summary.json").write_text(json.dumps(summary))
            write_tensors(folder / "model.safetensors", result.model.state_dict())
            write_tensors(folder / "folds.safetensors", {"statistics": result.fold_statistics})
            aligned = {utterances[i].id: pdfs.clone() for i, pdfs in result.alignments.items()}
            write_tensors(folder / "alignments.safetensors", aligned)

        key = digest(
            work.key(name, features), self.model, vocabulary.spellings, from_lexicon, folds
        )
        folder = work.stages.run("gmm", key, build)
        summary = json.loads((folder / "summary.json").read_text())
        model = restore(summary["model"], load_file(folder / "model.safetensors")).to(work.device)
        assert isinstance(model, Gmm)
        statistics = load_file(folder / "folds.safetensors")["statistics"].to(work.device)
        held_out: list[AcousticModel] = [model]
        if len(statistics) > 1:
            held_out = [*leave_out(model, statistics, self.model)]
        return TrainedModel(
            key,
            model,
            held_out,
            folds,
            Durations(**summary["durations"]),
            folder / "alignments.safetensors",
            summary["too_short"],
            self.scale,
        )
