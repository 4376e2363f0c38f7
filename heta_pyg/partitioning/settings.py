"""What planning needs to know about a run."""

from collections.abc import Sequence
from dataclasses import dataclass

from heta_pyg.partitioning.metatree import Metapath


@dataclass(frozen=True)
class PlanSettings:
    """The options of these names: first those that shape a step, then those that spread it."""

    fanout: tuple[int, ...]
    fanout_across: bool
    metapaths: Sequence[Metapath]
    batch_size: int
    hidden: int
    embed_dim: int

    layout: str
    parts: int | None
    untied: bool
    max_part_size: int | None
    on_one_machine: bool
