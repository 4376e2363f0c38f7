"""What the ranks settle before a run: that they agree, who takes which part, and what they share."""

import json
import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import torch_geometric

from heta_pyg import __version__
from heta_pyg.data.edges import CSC
from heta_pyg.data.graph import Graph
from heta_pyg.distributed.ranks import Ranks
from heta_pyg.errors import HetaError
from heta_pyg.files import cannot_write, map_array, write_array
from heta_pyg.kernels.hashing import key_of
from heta_pyg.options import OPTION_NAMES, Options, flag
from heta_pyg.partitioning.placement import Placement
from heta_pyg.partitioning.plan import Plan
from heta_pyg.partitioning.stored import StoredGraph

_MAY_DIFFER = {"root", "download", "device", "cache_size", "timeout", "tensorboard", "model", "metapaths"}


def check_agreement(
    ranks: Ranks, digest: str, options: Options, plan: Plan, metapaths: object, device: torch.device
) -> None:
    """Stop all ranks if they differ in anything that would make them compute different things, or wait for ever."""
    facts: dict[str, Any] = {
        "the version of heta_pyg": __version__,
        "the version of torch": str(torch.__version__).split("+")[0],
        "the version of torch_geometric": torch_geometric.__version__,
        "the graph": digest,
        **{flag(name): getattr(options, name) for name in OPTION_NAMES if name not in _MAY_DIFFER},
        "--model": options.model_name,
        "--metapath": metapaths,
        "--device": device.type,
        "having a cache": (options.cache_size is not None, options.cache_size == 0),
        "the partition": key_of(plan.to_json()),
    }
    first, *others = ranks.gather_json(json.loads(json.dumps(facts, default=lambda number: number.item())))
    for rank, theirs in enumerate(others, start=1):
        for name, value in first.items():
            if theirs.get(name) != value:
                raise HetaError(
                    f"The ranks differ in {name}: rank 0 has {value} and rank {rank} has {theirs.get(name)}. "
                    f"Start every machine with the same installation, options and partition."
                )


def place(ranks: Ranks, graph: Graph, plan: Plan, untied: bool) -> Placement:
    """Give each rank a part that is on its machine, whatever number the launcher gave the machine."""
    is_stored = isinstance(graph, StoredGraph) and graph.partition.plan.parts == plan.parts
    at_hand = (
        graph.partition.parts_at_hand() if isinstance(graph, StoredGraph) and is_stored else range(len(plan.parts))
    )
    machine = ranks.rank - int(os.environ.get("LOCAL_RANK", "0"))
    machines, parts = zip(*ranks.gather_json([machine, list(at_hand)]), strict=True)
    return Placement.on(plan, machines, parts, untied)


def with_shared_lists(ranks: Ranks, graph: Graph, placement: Placement) -> Graph:
    """One rank of a local team sorts the part's edges, and all map its result. A partition is mapped already."""
    if isinstance(graph, StoredGraph) or all(len(placement.local_team(rank)) == 1 for rank in range(ranks.size)):
        return graph
    local_team = placement.local_team(ranks.rank)
    relations = placement.part(ranks.rank).relations if len(local_team) > 1 else []
    own = tempfile.mkdtemp(prefix="heta-") if ranks.rank == local_team[0] else None
    try:
        folder = Path(ranks.gather_json(own)[local_team[0]])
        with ranks.together():
            for number, relation in enumerate(relations if own else ()):
                try:
                    for name, array in vars(graph.csc(relation)).items():
                        if array is not None:
                            write_array(folder / f"{number}.{name}", array)
                except OSError as error:
                    raise cannot_write(folder, error) from error
        with ranks.together():
            mapped = {
                relation: CSC(**{path.suffix[1:]: map_array(path) for path in folder.glob(f"{number}.*")})
                for number, relation in enumerate(relations)
            }
    finally:
        if own:
            shutil.rmtree(own, ignore_errors=True)  # The mappings outlive the names.
    return replace(graph, edges={**graph.edges, **mapped})
