"""What a plan would cost each rank, worked out before any training."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from heta_pyg.data.edges import id_dtype
from heta_pyg.data.schema import NodeType
from heta_pyg.options import Options
from heta_pyg.partitioning.placement import Placement
from heta_pyg.partitioning.plan import Part, Plan

_VALUE_BYTES, _ID_BYTES = 4, 8


@dataclass(frozen=True)
class RankCost:
    """Attributes:
    edges: Sampled edges in a step.
    memory: Bytes of neighbor lists, features, and tables with their Adam state.
    traffic: Bytes sent in a step.
    """

    edges: int
    memory: int
    traffic: int


def estimate(placement: Placement, options: Options, weights: int = 0) -> list[RankCost]:
    """The cost for each rank, for a model with this many weights outside its tables."""
    plan, size = placement.plan, len(placement.part_numbers)
    widths = [options.hidden] * (plan.depth - 1) + [plan.schema.classes if options.model == "rgcn" else options.hidden]
    seed_rows = placement.seed_rows(options.batch_size)
    costs = []
    for rank in range(size):
        part = placement.part(rank)
        edges, inputs = _sample_size(plan, part, options, len(seed_rows[rank]))
        gathered = max(map(len, seed_rows)) * sum(widths) * (size - 1)
        returned = len(seed_rows[rank]) * (sum(widths) if rank in placement.teams[0] else sum(widths[:-1]))
        traffic = _VALUE_BYTES * (gathered + returned * (len(placement.teams) - 1))
        tied = placement.team(rank) if options.untied else range(size)
        traffic += 2 * _VALUE_BYTES * weights * (len(tied) - 1) // len(tied)
        for node_type, count in inputs.items():
            if not plan.schema.nodes[node_type].width:
                copies = sum(node_type in placement.part(peer).rows for peer in tied)
                traffic += int(count * (copies - 1) * (_ID_BYTES + _VALUE_BYTES * options.embed_dim))
        costs.append(RankCost(int(edges), _memory(plan, part, options), traffic))
    return costs


def _memory(plan: Plan, part: Part, options: Options) -> int:
    nodes, total = plan.schema.nodes, 0
    for relation in part.relations:
        total += plan.schema.edges[relation] * id_dtype(nodes[relation[0]].count).itemsize
        total += nodes[relation[2]].count * _ID_BYTES
    for node_type, rows in part.rows.items():
        stored = nodes[node_type].width * np.dtype(nodes[node_type].dtype).itemsize
        total += len(rows) * (stored or 3 * _VALUE_BYTES * options.embed_dim)
    return total


def _sample_size(plan: Plan, part: Part, options: Options, seeds: int) -> tuple[float, dict[NodeType, float]]:
    """Sampled edges and input nodes, as if all nodes of a type had the same degree."""
    schema, edges = plan.schema, 0.0
    nodes: dict[NodeType, float] = {} if part.idle else {schema.target: seeds}
    for layer, fanout in zip(reversed(range(plan.depth)), options.fanout, strict=True):
        drawn: Counter[NodeType] = Counter()
        for relation in {*part.shared[layer], *part.local[layer]}:
            others = nodes[relation[2]] - (seeds if relation[2] == schema.target else 0)
            count = seeds * (relation in part.shared[layer]) + others * (relation in part.local[layer])
            degree = schema.edges[relation] / max(1, schema.nodes[relation[2]].count)
            drawn[relation[0]] += round(count * (degree if fanout < 0 else min(degree, fanout)))
        edges += drawn.total()
        for node_type, draws in drawn.items():
            total, known = schema.nodes[node_type].count, nodes.get(node_type, 0)
            nodes[node_type] = known + max(0, total - known) * -math.expm1(-draws / max(1, total))
    return edges, nodes
