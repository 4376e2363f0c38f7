"""What a model is built from."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch

from heta_pyg.averaging.paths import AveragedPath
from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.errors import HetaError
from heta_pyg.kernels.hashing import key_of


@dataclass(frozen=True)
class ModelSpec:
    """The graph's schema and the run's options, as far as a model needs them. It is the same on every rank.

    Attributes:
        in_channels: For each node type, the width of its features or learned rows.
        relations: All relations of the graph, in schema order.
        target: The type whose rows the model's head reads.
        classes: Another name for `outputs`.
        paths: For a model that reads averages, whose columns the target's input has, in order.
        is_timed: Whether the graph is read as of a time.
    """

    in_channels: dict[NodeType, int]
    relations: tuple[EdgeType, ...]
    target: NodeType
    classes: int
    layers: int = 2
    hidden: int = 64
    heads: int = 4
    dropout: float = 0.5
    seed: int = 0
    paths: tuple[AveragedPath, ...] = ()
    is_timed: bool = False

    @property
    def outputs(self) -> int:
        """How many numbers the task wants for a node."""
        return self.classes

    def widths(self, layer: int) -> dict[NodeType, int]:
        """The input widths of a layer."""
        return self.in_channels if layer == 0 else dict.fromkeys(self.in_channels, self.hidden)

    def head_width(self, width: int) -> int:
        """The channels of each attention head, in a layer of this width."""
        if width % self.heads:
            raise HetaError(f"--hidden {width} cannot be divided between --heads {self.heads}. Make it a multiple.")
        return width // self.heads

    def common_width(self) -> int:
        """The input width, for a model that needs all types to have the same."""
        if len(set(self.in_channels.values())) > 1:
            raise HetaError(
                f"This model needs inputs of one width for all node types, and they have {self.in_channels}. "
                f"Give the types features of one width, with --embed-dim the same for those that have none."
            )
        return self.in_channels[self.target]

    @contextmanager
    def seeded(self, *name: Any) -> Iterator[None]:
        """Modules made in this block get initial weights that depend on the seed and on `name` alone."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(key_of(self.seed, "weights", *name)))
            yield
