"""Dividing the metapaths between the ranks, and bringing each target node's averages to the ranks that train on it."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
import torch

from heta_pyg.averaging.paths import AveragedPath
from heta_pyg.averaging.products import Averager
from heta_pyg.data.dataset import Dataset
from heta_pyg.data.graph import Graph
from heta_pyg.data.schema import Nodes, NodeType, Schema
from heta_pyg.distributed.ranks import Ranks
from heta_pyg.errors import HetaError
from heta_pyg.files import CHUNK_BYTES, cannot_write, new_matrix
from heta_pyg.partitioning.stored import StoredGraph
from heta_pyg.tasks.known import Known

_FLOAT = np.dtype(np.float32)


@dataclass(frozen=True)
class AveragedGraph(Graph):
    """The target's nodes alone, with all their averages side by side as features. A rank has only the rows `held`."""

    is_streamed = True

    held: range

    def feature_rows(self, node_type: NodeType, rows: range) -> np.ndarray:
        return np.asarray(self.features[node_type])[rows.start - self.held.start : rows.stop - self.held.start]


def averaged_schema(schema: Schema, target: NodeType, paths: Sequence[AveragedPath]) -> Schema:
    return Schema({target: Nodes(schema.nodes[target].count, sum(path.width for path in paths))}, {})


def average(
    dataset: Dataset,
    known: Known,
    paths: Sequence[AveragedPath],
    ranks: Ranks,
    held: Sequence[range],
    scratch: Path,
) -> AveragedGraph:
    """`held` has the target nodes that each rank keeps. Every rank must call this."""
    graph, target = dataset.graph, dataset.target
    schema, rank_of_path = averaged_schema(graph.schema, target, paths), _divide(graph, paths, ranks)
    nodes, own = schema.nodes[target], held[ranks.rank]
    own_paths = [path for path, peer in zip(paths, rank_of_path, strict=True) if peer == ranks.rank]
    rank_of_column = np.repeat(rank_of_path, [path.width for path in paths])
    with tempfile.SpooledTemporaryFile(CHUNK_BYTES, dir=str(scratch)) as spool:
        with ranks.together():
            widths = _write_blocks(spool, Averager(dataset, known), own_paths, scratch)
            matrix = new_matrix(scratch, (len(own), nodes.width), _FLOAT)
        # Path by path, each page of the result would be written many times over.
        step = max(1, CHUNK_BYTES // (nodes.width * _FLOAT.itemsize))
        for start in range(0, nodes.count, step):
            chunk = range(nodes.count)[start : start + step]
            rows = torch.from_numpy(_read_rows(spool, widths, nodes.count, chunk))
            arrived = ranks.route([[rows[_overlap(chunk, theirs)]] for theirs in held])
            for peer, (sent,) in enumerate(arrived):
                assert sent is not None
                _put(matrix[_overlap(own, chunk)], rank_of_column == peer, sent.numpy())
    return AveragedGraph(schema, {target: matrix}, {}, own)


def _divide(graph: Graph, paths: Sequence[AveragedPath], ranks: Ranks) -> list[int]:
    """The rank for each path: costliest first, to the least busy of those that have its data."""
    can_read = ranks.gather_json([_is_at_hand(graph, path) for path in paths])
    costs = [path.width * (1 + sum(graph.schema.edges[relation] for relation in path.relations)) for path in paths]
    rank_of_path, loads = [0] * len(paths), [0] * ranks.size
    for number in sorted(range(len(paths)), key=costs.__getitem__, reverse=True):
        if not (able := [rank for rank in range(ranks.size) if can_read[rank][number]]):
            raise HetaError(
                f"No rank has all that it takes to average {paths[number]}. Partition the graph again with this "
                f"--model and --fanout, and give each machine one of the parts."
            )
        rank_of_path[number] = min(able, key=loads.__getitem__)
        loads[rank_of_path[number]] += costs[number]
    return rank_of_path


def _is_at_hand(graph: Graph, path: AveragedPath) -> bool:
    return not isinstance(graph, StoredGraph) or graph.partition.holds(path.relations, path.source)


def _write_blocks(spool: IO[bytes], averager: Averager, paths: Sequence[AveragedPath], scratch: Path) -> list[int]:
    """One block of columns after another. Returns their widths."""
    widths = []
    try:
        scratch.mkdir(parents=True, exist_ok=True)
        for path in paths:
            for block in averager.blocks(path):
                spool.write(block.reshape(-1).data.cast("B"))
                widths.append(block.shape[1])
        spool.flush()
    except OSError as error:
        raise cannot_write(scratch, error) from error
    return widths


def _read_rows(spool: IO[bytes], widths: Sequence[int], count: int, chunk: range) -> np.ndarray:
    rows, column = np.empty((len(chunk), sum(widths)), _FLOAT), 0
    for width in widths:
        spool.seek((column * count + chunk.start * width) * _FLOAT.itemsize)
        values = np.frombuffer(spool.read(len(chunk) * width * _FLOAT.itemsize), _FLOAT)
        rows[:, column : column + width] = values.reshape(-1, width)
        column += width
    return rows


def _overlap(rows: range, other: range) -> slice:
    """The places in `rows` of those that `other` has too."""
    return slice(max(other.start - rows.start, 0), max(other.stop - rows.start, 0))


def _put(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
    """`rows[:, columns] = values` for a mask, by its stretches, which is many times faster."""
    starts, stops = np.flatnonzero(np.diff(columns, prepend=False, append=False)).reshape(-1, 2).T
    taken = 0
    for start, stop in zip(starts, stops, strict=True):
        rows[:, start:stop] = values[:, taken : taken + stop - start]
        taken += stop - start
