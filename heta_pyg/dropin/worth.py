"""Whether dividing a call between the ranks saves more time than it costs. All ranks come to the same answer."""

import math
import time
import weakref
import zlib
from dataclasses import dataclass

import torch
from torch import Tensor

from heta_pyg.dropin.balance import assign, tensors_of, work_of
from heta_pyg.dropin.calls import Calls
from heta_pyg.dropin.peers import Peers
from heta_pyg.dropin.relations import Forms

# A layer's first calls are divided, to time them. The very first may compile kernels.
_TIMED_CALLS = 2
_EXCHANGES, _PROBED_VALUES = 12, 1 << 19
# Ranks also wait for each other, so a narrow gain on paper is none.
_MARGIN = 1.5
# The machine may have been busy when the link was measured, so that is done again after so many whole calls.
_SECOND_LOOKS = (4, 64, 1024)
_LINKS: weakref.WeakKeyDictionary[object, "Link"] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Link:
    """`sums_alike` if all ranks round a sum in the same way. Otherwise their weights would part in whole calls."""

    latency: float
    seconds_a_byte: float
    sums_alike: bool


class Worth:
    """What one layer has measured, for each unit of `work_of`."""

    def __init__(self) -> None:
        self._rates: list[float] = []
        self._bytes, self._checking = 0.0, math.inf
        self._declined = 0

    def rules_out_small_calls(self) -> bool:
        return self._declined > 0

    def record(self, work: int, seconds: float, sent: int, checking: float) -> None:
        """Of a call that was divided: three sums over all ranks, and the seconds to compare their values."""
        self._checking = min(self._checking, checking)
        self._rates, self._bytes = [*self._rates[1 - _TIMED_CALLS :], seconds / work], sent / work

    def pays(self, peers: Peers, calls: Calls, forms: Forms) -> bool:
        if len(self._rates) < _TIMED_CALLS:
            return True
        link, loads = _link_of(peers), [0] * peers.size
        if not link.sums_alike or not all(tensor.is_cpu for call in calls.values() for tensor in tensors_of(call)):
            return True
        for relation, rank in assign(calls, forms, peers.size).items():
            loads[rank] += work_of(calls[relation], forms[relation])
        saved, sent = (sum(loads) - max(loads)) * min(self._rates), sum(loads) * self._bytes
        fixed = _EXCHANGES * link.latency + self._checking
        if torch.is_grad_enabled():
            # The weights' gradients take about the time of the forward pass, and so do those of the inputs.
            inputs = (value for call in calls.values() for value in call.inputs())
            to_inputs = any(getattr(value, "requires_grad", False) for value in inputs)
            saved, sent, fixed = saved * (2 + to_inputs), sent * (1 + to_inputs), fixed + self._checking
        pays = saved > _MARGIN * (fixed + sent * link.seconds_a_byte)
        self._declined += not pays
        if not pays and self._declined in _SECOND_LOOKS:
            del _LINKS[peers.group]
        return pays


def _link_of(peers: Peers) -> Link:
    if peers.group not in _LINKS:
        with peers.watched():
            _LINKS[peers.group] = _measure(peers)
    return _LINKS[peers.group]


def _measure(peers: Peers) -> Link:
    generator = torch.Generator("cpu").manual_seed(0)
    rows = torch.rand(_PROBED_VALUES // 64, 64, generator=generator, device="cpu", dtype=torch.float32)
    places = torch.randint(8, rows.shape[:1], generator=generator, device="cpu")
    total = rows.new_zeros(8, 64).index_add_(0, places, rows) @ rows.T
    checksums = peers.tell("the measuring of the link", zlib.crc32(total.float().numpy().tobytes()))

    def seconds(message: Tensor) -> float:
        started = time.perf_counter()
        peers.gather([message])
        return time.perf_counter() - started

    own = [min(seconds(message) for _ in range(5)) for message in (rows[:1], rows)]
    small, large = map(max, zip(*peers.tell("the measuring of the link", own), strict=True))
    return Link(small, large / rows.nbytes / peers.size, len(set(checksums)) == 1)
