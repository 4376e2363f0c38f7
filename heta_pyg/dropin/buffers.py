"""Batch statistics and other buffers of convs that only one rank runs."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from heta_pyg.dropin.calls import Calls
from heta_pyg.dropin.peers import Peers


class Buffers:
    """The convs' buffers, numbered alike on every rank, and their values at the time this is made."""

    def __init__(self, calls: Calls) -> None:
        modules = dict.fromkeys(module for call in calls.values() for module in call.conv.modules())
        self._slots = [
            (module._buffers, name)
            for module in modules
            for name, buffer in module._buffers.items()
            if buffer is None or (buffer.layout == torch.strided and not nn.parameter.is_lazy(buffer))
        ]
        self._before = [None if buffer is None else buffer.detach().clone() for buffer in self._now()]

    def changed(self) -> list[int]:
        pairs = enumerate(zip(self._before, self._now(), strict=True))
        return [number for number, (old, new) in pairs if not _equal(old, new)]

    def restore(self) -> None:
        for number in self.changed():
            self._set(number, self._before[number])

    def share(self, peers: Peers, changed_by_rank: Sequence[Sequence[int]], device: torch.device) -> None:
        """Copy each buffer from the rank that changed it."""
        changes = [(rank, number) for rank, numbers in enumerate(changed_by_rank) for number in numbers]
        if not changes:
            return
        now = self._now()
        messages = peers.gather([now[number] if rank == peers.rank else None for rank, number in changes], device)
        for place, (rank, number) in enumerate(changes):
            if rank != peers.rank:
                self._set(number, messages[rank][place])

    def _now(self) -> list[Tensor | None]:
        return [holder[name] for holder, name in self._slots]

    def _set(self, number: int, new: Tensor | None) -> None:
        holder, name = self._slots[number]
        old = holder[name]
        if old is not None and new is not None and (old.shape, old.dtype) == (new.shape, new.dtype):
            # Unseen by autograd, as batch norm's own update is: an earlier call may have saved the buffer.
            old.data.copy_(new)
        else:
            holder[name] = None if new is None else new.clone()


def _equal(old: Tensor | None, new: Tensor | None) -> bool:
    return old is new if old is None or new is None else torch.equal(old, new)
