"""The collectives. Every rank must make the same calls in the same order, even with nothing to give."""

import json
import math
import os
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from heta_pyg.devices import CPU
from heta_pyg.distributed.host_group import backends_of, host_group_of
from heta_pyg.errors import HetaError, RankLostError, is_out_of_memory

# A message is a list of tensors. Sender and receiver agree on its length; shapes and types travel in a header.
Message = Sequence[Tensor | None]

_DTYPES = (
    *(torch.float32, torch.float64, torch.float16, torch.bfloat16),
    *(torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8, torch.bool),
    *(torch.complex64, torch.complex128),
)
_ALIGNMENT = 16
# With the type, a header has eight numbers for each tensor, and so needs no padding.
_MAX_DIMENSIONS = 7
_NO_TENSOR = [-1] * (1 + _MAX_DIMENSIONS)
_LONGEST_CAUSE = 1000
# A thread of Gloo that frees a tensor as Python exits aborts the process, and after an error they live that long.
# So we outlast them in holding the latest small exchanges, which are the last of any run.
_LATEST: deque[Any] = deque(maxlen=32)
_SMALL_BYTES = 1 << 18


class Ranks:
    """The members of a process group, or this process alone, in which case nothing is sent. No pickle is exchanged.

    Attributes:
        bytes_sent: What this rank has sent so far, without the transport's own framing.
    """

    def __init__(self, group: dist.ProcessGroup | None = None) -> None:
        self.group = group
        self.rank, self.size = (0, 1) if group is None else (group.rank(), group.size())
        self.bytes_sent = 0

    @property
    def on_one_machine(self) -> bool:
        return int(os.environ.get("LOCAL_WORLD_SIZE", "1")) == self.size

    def sum_(self, tensor: Tensor) -> Tensor:
        """Replace a contiguous tensor by its sum over the ranks."""
        return self.start_sum(tensor)()

    def start_sum(self, tensor: Tensor) -> Callable[[], Tensor]:
        """The same, once the result is called. Other collectives may be made meanwhile."""
        if self.size == 1:
            return lambda: tensor
        carried, theirs = tensor.to(self._carrier(tensor.device)), None
        if self.size == 2 and carried.is_cpu:  # A swap sends as much as Gloo's ring, in one round trip.
            theirs, sizes = torch.empty_like(carried), [tensor.numel() * (peer != self.rank) for peer in range(2)]
            wait = self._start_all_to_all(theirs.view(-1), carried.view(-1), sizes, sizes)
        else:
            with self._sending(2 * tensor.nbytes * (self.size - 1) // self.size):
                work = dist.all_reduce(carried, group=self._group_for(carried), async_op=True)
            wait = partial(self._wait, work, carried)

        def finish() -> Tensor:
            wait()
            return tensor.copy_(carried if theirs is None else carried.add_(theirs))

        return finish

    def gather(self, message: Message, device: torch.device = CPU) -> list[Message]:
        """Every rank's message, by `all_gather`. The tensors are on `device`, which is of one type on all ranks."""
        if self.size == 1:
            return [message]
        headers = [header.tolist() for header in self._all_gather(_header(message))]
        longest = max(map(_length, headers))
        payloads = self._all_gather(_pack([message], [longest], device).to(self._carrier(device)))
        return [message if p == self.rank else _unpack(headers[p], payloads[p].to(device)) for p in range(self.size)]

    def route(self, messages: Sequence[Message], device: torch.device = CPU) -> list[Message]:
        """Send `messages[p]` to rank `p` by `all_to_all_single`, and return what each rank sent here."""
        return list(messages) if self.size == 1 else self._send_headers(messages, device)()

    def start_route(self, messages: Sequence[Message], device: torch.device) -> Callable[[], list[Message]]:
        """`route` on another thread. Call the result to wait for it.

        Until then, make no other collective and leave the tensors unchanged. A device's collectives belong to the
        caller's stream, so those are made at once.
        """
        if self.size > 1 and device.type == "cpu":
            return self._courier.submit(self._send_headers(messages, device)).result
        received = self.route(messages, device)
        return lambda: received

    def start_within(
        self, messages: Sequence[Message], room_out: Sequence[int], room_in: Sequence[int]
    ) -> Callable[[], list[Message]]:
        """`start_route` on the CPU in one round trip, where both ends agree on the room for each message.

        That many bytes travel, however few are used.
        """
        parcels = [[] if p == self.rank else [_header(message), *message] for p, message in enumerate(messages)]
        header = _header(messages[self.rank])
        start = header.nbytes
        sizes_out, sizes_in = (
            [0 if p == self.rank else start + size for p, size in enumerate(room)] for room in (room_out, room_in)
        )
        arrived = torch.empty(sum(sizes_in), dtype=torch.uint8)
        wait = self._start_all_to_all(arrived, _pack(parcels, sizes_out, CPU), sizes_in, sizes_out)

        def opened(parcel: Tensor) -> Message:
            return _unpack(parcel[:start].view(header.dtype).view_as(header).tolist(), parcel[start:])

        def finish() -> list[Message]:
            wait()
            return [messages[p] if p == self.rank else opened(each) for p, each in enumerate(arrived.split(sizes_in))]

        return finish

    def _send_headers(self, messages: Sequence[Message], device: torch.device) -> Callable[[], list[Message]]:
        """The first half of `route`, which waits for nobody. The result is the second."""
        outgoing = [[None] * len(message) if p == self.rank else message for p, message in enumerate(messages)]
        headers = [list(map(_row, message)) for message in outgoing]
        sent = torch.tensor(headers, dtype=torch.int64)
        received, sizes_out = torch.empty_like(sent), list(map(_length, headers))
        payload = _pack(outgoing, sizes_out, device).to(self._carrier(device))
        wait = self._start_all_to_all(received, sent, [], [])

        def finish() -> list[Message]:
            wait()
            theirs = received.tolist()
            sizes_in = list(map(_length, theirs))
            arrived = payload.new_empty(sum(sizes_in))
            self._start_all_to_all(arrived, payload, sizes_in, sizes_out)()
            payloads = arrived.split(sizes_in)
            return [
                messages[p] if p == self.rank else _unpack(theirs[p], payloads[p].to(device)) for p in range(self.size)
            ]

        return finish

    @cached_property
    def _courier(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(1, thread_name_prefix="heta-courier")

    def gather_json(self, value: Any) -> list[Any]:
        text = torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)
        return [json.loads(sent.numpy().tobytes()) for (sent,) in self.gather([text]) if sent is not None]

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a block with no collectives in it. If it raises `HetaError` on any rank, all ranks raise it."""
        failure = None
        try:
            yield
        except HetaError as error:
            failure = error
        messages = self.gather_json(None if failure is None else str(failure))
        if failure is not None:
            raise failure
        for rank, message in enumerate(messages):
            if message is not None:
                raise HetaError(f"On rank {rank}: {message}")

    def _carrier(self, device: torch.device) -> torch.device:
        """Where tensors travel from: their device if it has a backend of its own, such as NCCL, or else the host."""
        return CPU if self._backends.get(device.type, "gloo") == "gloo" else device

    def _group_for(self, tensor: Tensor) -> Any:
        return host_group_of(self.group) if tensor.is_cpu and "cpu" not in self._backends else self.group

    @cached_property
    def _backends(self) -> dict[str, str]:
        return backends_of(self.group)

    def _start_all_to_all(
        self, received: Tensor, sent: Tensor, sizes_in: list[int], sizes_out: list[int]
    ) -> Callable[[], None]:
        """With no sizes, each rank gets a row. Call the result to wait."""
        with self._sending(sent.nbytes if sizes_out else sent[1:].nbytes):
            work = self._group_for(sent).alltoall_base(received, sent, sizes_in, sizes_out, dist.AllToAllOptions())
        return partial(self._wait, work, sent, received)

    def _wait(self, work: "dist.Work", *tensors: Tensor) -> None:
        with self._sending(0):
            work.wait()
        if all(tensor.is_cpu and tensor.nbytes <= _SMALL_BYTES for tensor in tensors):
            _LATEST.append(work)

    def _all_gather(self, tensor: Tensor) -> list[Tensor]:
        gathered = [torch.empty_like(tensor) for _ in range(self.size)]
        if tensor.numel():
            with self._sending(tensor.nbytes * (self.size - 1)):
                work = dist.all_gather(gathered, tensor, group=self._group_for(tensor), async_op=True)
            self._wait(work, tensor)
        return gathered

    @contextmanager
    def _sending(self, size: int) -> Iterator[None]:
        self.bytes_sent += size
        try:
            yield
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            raise lost(self.rank, error) from error


def lost(rank: int, error: Exception) -> RankLostError:
    return RankLostError(
        f"Rank {rank} lost contact with another rank ({cause_of(error)}). Look at that rank's output for the cause; "
        f"if it is only slow, raise --timeout."
    )


def cause_of(error: Exception) -> str:
    """A backend's error on one line. NCCL has the cause on its last lines, and Gloo between a location and advice."""
    text = re.split(r"\. This is typically|\nException raised from|\nframe #0", str(error).strip())[0]
    return " ".join(re.sub(r"^\[\S+:\d+\] ", "", text).split())[:_LONGEST_CAUSE]


def room_for_gradients(message: Message) -> int:
    """In bytes."""
    has_gradient = (t for t in message if t is not None and (t.is_floating_point() or t.is_complex()))
    return sum(_aligned(tensor.nbytes) for tensor in has_gradient)


def _header(message: Message) -> Tensor:
    return torch.tensor(list(map(_row, message)), dtype=torch.int64)


def _row(tensor: Tensor | None) -> list[int]:
    """A tensor's part of a header: the number of its type, then its shape, filled up with -1."""
    if tensor is None:
        return _NO_TENSOR
    if tensor.dim() > _MAX_DIMENSIONS:
        raise HetaError(f"Tensors of more than {_MAX_DIMENSIONS} dimensions cannot be sent. Flatten some of them.")
    return [_DTYPES.index(tensor.dtype), *tensor.shape, *_NO_TENSOR[1 + tensor.dim() :]]


def _aligned(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT


def _describe(row: list[int]) -> tuple[torch.dtype, list[int], int]:
    dtype, shape = _DTYPES[row[0]], [size for size in row[1:] if size >= 0]
    return dtype, shape, math.prod(shape) * dtype.itemsize


def _length(header: list[list[int]]) -> int:
    return sum(_aligned(_describe(row)[2]) for row in header if row[0] >= 0)


def _pack(messages: Sequence[Message], lengths: Sequence[int], device: torch.device) -> Tensor:
    tensors = [tensor for message in messages for tensor in message if tensor is not None and tensor.numel()]
    is_padded = sum(lengths) > sum(tensor.nbytes for tensor in tensors)
    if len(tensors) == 1 and not is_padded and tensors[0].is_floating_point():  # As it is, with no copy.
        return tensors[0].detach().to(device).contiguous().view(-1).view(torch.uint8)
    # Zeros, so that no padding carries old memory to other machines.
    payload = (torch.zeros if is_padded else torch.empty)(sum(lengths), dtype=torch.uint8, device=device)
    for message, start in zip(messages, accumulate(lengths, initial=0), strict=False):
        for tensor in message:
            if tensor is not None and tensor.numel():
                payload[start : start + tensor.nbytes].view(tensor.dtype).view(tensor.shape).copy_(tensor.detach())
                start += _aligned(tensor.nbytes)
    return payload


def _unpack(header: list[list[int]], payload: Tensor) -> Message:
    message: list[Tensor | None] = []
    start = 0
    for row in header:
        if row[0] < 0:
            message.append(None)
            continue
        dtype, shape, size = _describe(row)
        values = payload[start : start + size].view(dtype) if size else payload.new_empty(0, dtype=dtype)
        message.append(values.view(shape).detach())
        start += _aligned(size)
    return message
