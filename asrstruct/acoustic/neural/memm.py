"""The maximum-entropy Markov model (Gales et al. 2012, section III-A)."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from asrstruct.acoustic.neural.hybrid import Hybrid
from asrstruct.kernels.transfers import resident


class Memm(Hybrid):
    """P(state j | state i before, frame) is proportional to ``steps[i, j]`` * exp(logit j).

    The divisor depends on i and on this frame, so it goes into state i's emission one frame
    earlier. Emissions and the HMMs' transitions then add up to the path's log-probability, but
    for the first frame's divisor, which all paths share. The option ``leak`` is the weight of
    every step that the HMMs lack. Without it, a state with one way on could not doubt a frame.
    """

    @cached_property
    def steps(self) -> Tensor:
        inventory = self.inventory
        stay, pauses = torch.tensor(inventory.self_loops), range(inventory.silence_pdfs)
        stay[: len(pauses)] = 0.0
        steps = torch.full((inventory.num_pdfs,) * 2, float(self.options["leak"]))
        chains = [chain for variants in inventory.chains for chain in variants]
        firsts = torch.tensor([*pauses, *{chain[0] for chain in chains}])
        lasts = torch.tensor([*pauses, *{chain[-1] for chain in chains}])
        leave = torch.where(torch.arange(len(stay)) < len(pauses), 1 / len(pauses), 1 - stay)
        steps[lasts[:, None], firsts] = leave[lasts, None]
        for chain in chains:
            steps[chain[:-1], chain[1:]] = leave[chain[:-1]]
        spoken = torch.arange(len(pauses), len(stay))
        steps[spoken, spoken] = stay[spoken]
        return steps

    def given_history(self, logits: Tensor, targets: Tensor) -> Tensor:
        rows = resident(self.steps, logits.device).log().clamp(min=-30)[targets[:, :-1]]
        return logits + pad(rows, (0, 0, 1, 0))

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        logits = self.log_posteriors(features, lengths)
        steps = resident(self.steps, logits.device).to(logits.dtype)
        divisors = (logits[:, 1:].exp() @ steps.T).clamp(min=1e-30).log()
        has_next = torch.arange(1, logits.shape[1], device=logits.device) < lengths[:, None]
        return logits - pad(divisors * has_next[..., None], (0, 0, 0, 1))

    def information(self) -> dict:
        return {}

    def layer_sizes(self) -> dict[str, int]:
        return {}
