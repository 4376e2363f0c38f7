"""Choosing a device, and the few lines that differ between kinds of device."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from itertools import accumulate
from typing import TypeVar

import psutil
import torch
from torch import Tensor

from heta_pyg.errors import HetaError

CPU = torch.device("cpu")
Move = Callable[[Tensor], Tensor]
_Built = TypeVar("_Built")
_ALIGNMENT = 256


def choose_device(name: str | torch.device, is_for_a_rank: bool = False) -> torch.device:
    """`auto` takes the accelerator if there is one for each local rank. The current device is never switched.

    A name with no number means the current device. But NCCL needs a GPU for each rank, so for the ranks of a run, and
    for `auto`, local ranks that were all left on the first take one each.
    """
    local_rank, local_size = int(os.environ.get("LOCAL_RANK", "0")), int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    spreads = is_for_a_rank or name == "auto"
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
    if spreads and device.type == "cuda" and device.index is None and local_size > count:
        raise HetaError(
            f"{local_size} local ranks need a GPU each, and --device {name} offers fewer. "
            f"Start fewer ranks, or pass --device cpu."
        )
    if device.index is not None:
        return device
    current = module.current_device() if hasattr(module, "current_device") else 0
    return torch.device(device.type, current or (local_rank % count if spreads else 0))


def make_current(name: str) -> None:
    """For the command line, where the process is ours, so that `.cuda()` in a user's model means this rank's GPU."""
    with suppress(HetaError):  # All ranks report that together, later.
        if (device := choose_device(name, is_for_a_rank=True)).type == "cuda":
            torch.cuda.set_device(device)


def free_bytes(device: torch.device) -> int:
    """Free memory. A device that does not tell is taken to share the host's."""
    module = torch.get_device_module(device)
    return int(module.mem_get_info(device)[0] if hasattr(module, "mem_get_info") else psutil.virtual_memory().available)


def staging_buffer(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Host memory for values on their way to `device`: pinned for CUDA, so that the copy need not block."""
    if device.type != "cuda":
        return torch.empty(shape, dtype=dtype, device=CPU)
    with torch.cuda.device(device):  # Another thread may call this, and each starts on GPU 0.
        return torch.empty(shape, dtype=dtype, device=CPU, pin_memory=True)


def upload(staged: Tensor, device: torch.device) -> Tensor:
    return staged.to(device, non_blocking=device.type == "cuda")


def send_together(rebuild: Callable[[Move], _Built], device: torch.device) -> _Built:
    """Move many small tensors in one copy. `rebuild` copies something, passing each tensor through a function."""
    tensors: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        tensors.append(tensor)
        return tensor

    as_it_is = rebuild(note)
    if device.type == "cpu" or not tensors:
        return as_it_is
    starts = [0, *accumulate(-(-tensor.nbytes // _ALIGNMENT) * _ALIGNMENT for tensor in tensors)]

    def views(packed: Tensor) -> Iterator[Tensor]:
        for tensor, start in zip(tensors, starts, strict=False):
            yield packed[start : start + tensor.nbytes].view(tensor.dtype).view(tensor.shape)

    packed = staging_buffer([starts[-1] + _ALIGNMENT], torch.uint8, device)
    for place, tensor in zip(views(packed), tensors, strict=True):
        place.copy_(tensor)
    arrived = views(upload(packed, device))
    return rebuild(lambda _: next(arrived))


def send(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor.to(device)`, which does not wait for the work that is queued there."""
    return send_together(lambda move: move(tensor), device)


class Uplink:
    """A stream of its own, for a thread that sends the next batch while the device computes."""

    def __init__(self, device: torch.device) -> None:
        self._stream = torch.cuda.Stream(device) if device.type == "cuda" else None

    @contextmanager
    def sending(self) -> Iterator[None]:
        """What is sent in this block has arrived at its end. Only the calling thread waits for it."""
        with nullcontext() if self._stream is None else torch.cuda.stream(self._stream):
            yield
        if self._stream is not None:
            self._stream.synchronize()

    def take_over(self, tensor: Tensor) -> Tensor:
        """Keep its memory from the next upload until the calling thread's stream is done with it."""
        if self._stream is not None:
            tensor.record_stream(torch.cuda.current_stream(tensor.device))
        return tensor


def autocast_type(device: torch.device) -> torch.dtype | None:
    """The type that products are made in, if autocast is on."""
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if is_on else None


def narrowed(tensor: Tensor) -> Tensor:
    return tensor.to(autocast_type(tensor.device) or tensor.dtype)


def autocast(device: torch.device) -> torch.autocast:
    try:
        return torch.autocast(device.type, torch.bfloat16)
    except (AssertionError, RuntimeError) as error:
        raise HetaError(f"torch has no bfloat16 autocast for {device.type} devices. Pass --precision fp32.") from error
