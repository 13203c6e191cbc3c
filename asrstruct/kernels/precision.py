"""Which devices compute in bfloat16."""

from __future__ import annotations

import torch


def has_bf16(device: torch.device) -> bool:
    """Whether it has instructions for it. Elsewhere it is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
