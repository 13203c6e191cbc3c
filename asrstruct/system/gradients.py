"""An acoustic model's derivative score-space, written out for chosen segments."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from asrstruct.acoustic.model import AcousticModel
from asrstruct.segmental.gradients import SegmentGradients, segment_gradients


def model_gradients(
    model: AcousticModel, features: Tensor, segments: Sequence[tuple[int, int, int]], second: bool
) -> SegmentGradients:
    """For one utterance's features (frames, dim), with blocks as ``model.information`` has them."""
    inventory = model.inventory
    used = {pdf for unit, _, _ in segments for chain in inventory.chains[unit] for pdf in chain}
    pdfs = torch.tensor(sorted(used), dtype=torch.long, device=features.device)
    lengths = pdfs.new_tensor([len(features)])

    def emit(changes: dict[str, Tensor]) -> Tensor:
        chosen = {block: change[:, pdfs] for block, change in changes.items()}
        emissions = model.moved(chosen, pdfs, features[None], lengths)[0]
        return emissions.new_zeros(len(features), inventory.num_pdfs).index_copy(1, pdfs, emissions)

    origin = {name: features.new_zeros(b.diagonal.shape) for name, b in model.information().items()}
    return segment_gradients(emit, origin, inventory.hmms, segments, second=second, pdf_axis=1)
