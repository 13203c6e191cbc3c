"""What a mixture is sampled on: the cached N-best lists, and what the gate sees of them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from safetensors.torch import load_file

from asrstruct.cluster.cache import digest
from asrstruct.experiment.run.evidence_set import EvidenceSet
from asrstruct.experiment.run.workspace import Workspace
from asrstruct.heads.gate_inputs import GateInputs, input_sizes
from asrstruct.heads.gates import Gates
from asrstruct.heads.head import Head
from asrstruct.heads.lists import Lists, ListSettings, draw_lists
from asrstruct.io.sharding import Tensors, cut
from asrstruct.io.tensor_file import write_tensors
from asrstruct.kernels.halving import in_pieces
from asrstruct.scorespace.base import Basis

_SAMPLED_UTTERANCES, _SAMPLED_FRAMES = 200, 50  # and of each, for the speakers' vectors
_SHARD_UTTERANCES, _MOST_SHARDS = 200, 256


class _CachedLists(Lists):
    """Another process is sent the name of their file, which it maps for itself."""

    @classmethod
    def read(cls, file: Path) -> Lists:
        lists = cls.from_tensors(load_file(file))
        vars(lists)["file"] = file
        return lists

    def __reduce__(self) -> tuple:
        return self.read, (vars(self)["file"],)


def stored_lists(
    name: str,
    key: str,
    expert: Head,
    batches: EvidenceSet,
    settings: ListSettings,
    boost: float | None,
) -> Lists:
    """The lists of all the batches, whose owners are rows of their set."""

    def draw_piece(batch: int, piece: slice) -> Lists:
        drawn = draw_lists(expert, batches.evidence(batch, piece), settings, boost).lists
        return replace(drawn, owners=np.array(batches.rows(batch)[piece])[drawn.owners])

    def draw(batch: int) -> Tensors:
        pieces = in_pieces(partial(draw_piece, batch), len(batches.rows(batch)))
        return Lists.join(pieces).to_tensors()

    def build(folder: Path) -> None:
        parts = [*map(Lists.from_tensors, batches.map(f"{name} N-best lists", draw))]
        write_tensors(folder / "lists.safetensors", Lists.join(parts).to_tensors())

    key = digest(key, settings, boost, input_sizes(expert.basis))
    folder = batches.work.stages.run(f"{name}-lists", key, build)
    return _CachedLists.read(folder / "lists.safetensors")


def _spread_out(count: int, most: int) -> NDArray:
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def gate_data(
    label: str, work: Workspace, basis: Basis, gate: Gates, lists: Lists
) -> tuple[GateInputs, NDArray, NDArray]:
    """The gate's inputs, their values (points, any), and each training list's point.

    Each list has a point of its own, or else each speaker.
    """
    inputs = GateInputs(basis, gate.kinds, gate.by == "speaker")
    front_ends = {name: model.front_end for name, model in basis.models.items()}
    if inputs.vectors is not None:
        store = work.features("train", front_ends[basis.base])
        sample = (store[r] for r in lists.owners[_spread_out(len(lists), _SAMPLED_UTTERANCES)])
        frames = [own.numpy()[_spread_out(len(own), _SAMPLED_FRAMES)] for own in sample]
        inputs.vectors.fit(np.concatenate(frames).astype(float))

    speakers = [work.sets["train"][row].speaker for row in lists.owners]
    heard = np.array(speakers) if inputs.by_speaker else lists.owners
    _, firsts, groups = np.unique(heard, return_index=True, return_inverse=True)
    sizes = np.bincount(groups).tolist()
    shards = cut(lists.owners[firsts].tolist(), sizes, _SHARD_UTTERANCES, _MOST_SHARDS)

    def hear(shard: int) -> Tensors:
        rows = shards[shard]
        if inputs.by_speaker:
            speech = [speaker.utterances() for speaker in work.speakers("train", front_ends, rows)]
        else:
            speech = [work.frames("train", front_ends, [row]) for row in rows]
        return {"inputs": torch.from_numpy(np.stack([*map(inputs.of_frames, speech)]))}

    values = np.zeros((len(firsts), 0))
    if inputs.needs_frames:
        found = work.stages.map(f"{label} gate's inputs", len(shards), hear)
        values = np.concatenate([shard["inputs"].numpy() for shard in found])
    if inputs.by_speaker:
        return inputs, values, groups
    return inputs, inputs.joined(lists.inputs, values[groups]), np.arange(len(lists))
