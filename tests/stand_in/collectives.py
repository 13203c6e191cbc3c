"""Ranks on the stand-in. Gloo takes the place of NCCL, and a plain mean that of DDP's buckets."""

import os

import torch
from stand_in.memory import as_host
from stand_in.rules import DeviceFault
from torch import distributed


class _MeanOfRanks(torch.nn.Module):
    """As with DDP, each parameter must get one gradient after each forward pass has ended."""

    static_graph, require_backward_grad_sync = False, True

    def __init__(self, module, device_ids, **_):
        super().__init__()
        self.module, self._awaited = module, 0
        self._learning = [x for x in module.parameters() if x.requires_grad]
        if any(x.device != torch.device("cuda", *device_ids) for x in self._learning):
            raise DeviceFault(f"DDP was told of GPU {device_ids}, but the module is elsewhere")
        for parameter in self._learning:
            parameter.register_post_accumulate_grad_hook(self._arrived)

    def forward(self, *arguments, **options):
        if self._awaited:
            raise DeviceFault("DDP is still waiting for a gradient of the step before")
        found = self.module(*arguments, **options)
        self._awaited = len(self._learning)
        return found

    def _get_ddp_logging_data(self):
        return {}

    def _arrived(self, _):
        is_last, self._awaited = self._awaited == 1, max(self._awaited - 1, 0)
        for parameter in self._learning if is_last else ():
            distributed.all_reduce(gradient := as_host(parameter.grad))
            gradient /= distributed.get_world_size()


def join(rank, size, port):
    """Become a rank on this machine, as under torchrun, for the rest of the process."""
    from lightning.pytorch.strategies import ddp

    place = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": size, "LOCAL_WORLD_SIZE": size}
    place |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port, "TORCHELASTIC_RUN_ID": "stand-in"}
    os.environ.update({name: str(value) for name, value in place.items()})
    start = distributed.init_process_group
    distributed.init_process_group = lambda _, **options: start("gloo", **options)
    distributed.barrier = lambda *_, **__: distributed.all_reduce(torch.zeros(1))
    ddp.DistributedDataParallel = _MeanOfRanks
