"""Random draws in convs that only one rank runs."""

from typing import Self

import torch
from torch import Tensor


class PrivateDraws:
    """Within this block torch's generators are seeded for this rank. Afterwards they are as they were.

    Attributes:
        used: Whether the block drew anything.
    """

    def __init__(self, rank: int, device: torch.device) -> None:
        self._rank, self.used = rank, False
        self._generators = [torch.default_generator]
        if device.type == "cuda":
            self._generators.append(torch.cuda.default_generators[device.index])

    def __enter__(self) -> Self:
        self._shared = self._states()
        seed = self.advance() + self._rank
        for generator in self._generators:
            generator.manual_seed(seed)
        self._private = self._states()
        return self

    def __exit__(self, *exception: object) -> None:
        self.used = not all(map(torch.equal, self._private, self._states()))
        for generator, state in zip(self._generators, self._shared, strict=True):
            generator.set_state(state)

    @staticmethod
    def advance() -> int:
        """Take the next seed. If any rank's block drew, all must call this, or the next block would repeat it."""
        return int(torch.randint(2**62, (), device="cpu"))

    def _states(self) -> list[Tensor]:
        return [generator.get_state() for generator in self._generators]
