"""NCCL's and CUDA's rules that are not about tensors, acted out with Gloo and no GPU."""

import os
import time
from unittest import mock

import torch
import torch.distributed as dist


def join_with_no_host_backend():
    """As `init_process_group("nccl")` does."""
    dist.init_process_group("cuda:gloo")


def destroy_only_together(folder):
    """The first rank of a machine to destroy the default group waits for all the others."""
    destroy = dist.destroy_process_group

    def together(group=None):
        if group is None:
            (folder / f"destroying-{os.environ['RANK']}").touch()
            while len(list(folder.glob("destroying-*"))) < int(os.environ["LOCAL_WORLD_SIZE"]):
                time.sleep(0.02)
        destroy(group)

    dist.destroy_process_group = together


def gpus(count, current):
    """A context in which torch sees these, and nobody may switch between them."""
    seen = {"is_available": lambda: True, "device_count": lambda: count, "current_device": lambda: current}
    return mock.patch.multiple(torch.cuda, **seen, set_device=mock.Mock(side_effect=AssertionError("switched")))
