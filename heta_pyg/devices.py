"""Choosing a device, and the few lines that differ between kinds of device."""

import os

import psutil
import torch
from torch import Tensor

from heta_pyg.errors import HetaError

CPU = torch.device("cpu")


def choose_device(name: str | torch.device) -> torch.device:
    """The device of this local rank. `auto` takes the accelerator if there is one for each local rank."""
    local_rank, local_size = int(os.environ.get("LOCAL_RANK", "0")), int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    if name == "auto":
        usable = torch.cuda.is_available() and torch.cuda.device_count() >= local_size
        usable |= torch.xpu.is_available() and torch.xpu.device_count() >= local_size
        name = (torch.accelerator.current_accelerator() or CPU).type if usable else "cpu"
    try:
        device = torch.device(name)
        module = torch.get_device_module(device)
    except RuntimeError:
        raise HetaError(f"--device {name} is not a device that this torch knows. Choose auto, cpu or cuda.") from None
    if device.type == "cpu":
        return CPU
    count = module.device_count() if module.is_available() else 0
    if count == 0 or (device.index or 0) >= count:
        raise HetaError(
            f"--device {name} is not available: torch {torch.__version__} sees {count} {device.type} devices. "
            f"Pass --device cpu, or check the driver and the build of torch."
        )
    if device.type == "cuda" and local_size > (count if device.index is None else 1):
        raise HetaError(
            f"{local_size} local ranks need a GPU each, and --device {name} offers fewer. "
            f"Start fewer ranks, or pass --device cpu."
        )
    device = torch.device(device.type, local_rank % count if device.index is None else device.index)
    if hasattr(module, "set_device"):
        module.set_device(device)
    return device


def free_bytes(device: torch.device) -> int:
    """Free memory. A device that does not tell is taken to share the host's."""
    module = torch.get_device_module(device)
    return int(module.mem_get_info(device)[0] if hasattr(module, "mem_get_info") else psutil.virtual_memory().available)


def staging_buffer(rows: int, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Host memory for rows on their way to `device`: pinned for CUDA, so that the copy overlaps with compute."""
    if device.type != "cuda":
        return torch.empty(rows, width, dtype=dtype)
    with torch.cuda.device(device):  # Another thread may call this, and each starts on GPU 0.
        return torch.empty(rows, width, dtype=dtype, pin_memory=True)


def upload(tensor: Tensor, device: torch.device) -> Tensor:
    return tensor.to(device, non_blocking=device.type == "cuda")


def autocast(device: torch.device) -> torch.autocast:
    try:
        return torch.autocast(device.type, torch.bfloat16)
    except (AssertionError, RuntimeError) as error:
        raise HetaError(f"torch has no bfloat16 autocast for {device.type} devices. Pass --precision fp32.") from error
