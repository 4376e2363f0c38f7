"""Writing a partition folder: a manifest, and a folder of `.npy` files for each part."""

import os
import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.edges import CSC, EdgeList, id_dtype
from heta_pyg.data.graph import Graph
from heta_pyg.data.schema import EdgeType
from heta_pyg.data.sources import MANIFEST
from heta_pyg.data.sparse_matrix import SparseMatrix
from heta_pyg.errors import HetaError
from heta_pyg.files import map_array, write_array, write_chunks, write_json, written_aside
from heta_pyg.kernels.csc import offsets
from heta_pyg.partitioning import file_names as names
from heta_pyg.partitioning.plan import Plan
from heta_pyg.partitioning.stored import open_partition


def check_destination(folder: Path, overwrite: bool) -> None:
    if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
        return
    if not (folder / MANIFEST).is_file():
        raise HetaError(f"{folder} already exists and is not a partition. Choose a new or empty folder for --out.")
    if not overwrite:
        raise HetaError(f"{folder} already holds a partition. Choose another --out, or pass --overwrite to replace it.")
    ours = {MANIFEST, *map(names.part_folder, range(len(open_partition(folder).plan.parts)))}
    if others := sorted(entry.name for entry in folder.iterdir() if entry.name not in ours):
        raise HetaError(f"{folder} holds {others[0]} beside the partition. Move that away, or choose another --out.")


def write_partition(
    folder: Path, dataset: Dataset, digest: str, plan: Plan, remembered: Mapping[str, Any], overwrite: bool = False
) -> Plan:
    """Write one relation at a time, and return the plan with the numbers of edges as stored."""
    check_destination(folder, overwrite)
    graph, arrays = dataset.graph, dataset.arrays()
    files = [names.files_of(plan, part, arrays) for part in plan.parts]
    with written_aside(folder.resolve()) as aside:
        (staging := aside / "staging").mkdir(parents=True)
        edges = dict(plan.schema.edges)
        for relation in edges:
            if any(names.relation_file(plan, relation, "indptr") in held for held in files):
                edges[relation] = _stage_relation(staging, graph, plan, relation)
        for node_type in graph.features:
            for rows in plan.pieces(node_type):
                matrix = graph.feature_rows(node_type, rows)
                stored = matrix.entries() if isinstance(matrix, SparseMatrix) else matrix
                write_array(staging / names.features_file(plan, node_type, rows), stored)
        for stem, array in arrays.items():
            write_array(staging / names.array_file(stem), array)
        for number, held in enumerate(files):
            (aside / names.part_folder(number)).mkdir()
            for name in held:
                _share(staging / name, aside / names.part_folder(number) / name)
        shutil.rmtree(staging)
        plan = replace(plan, schema=replace(plan.schema, edges=edges))
        manifest = {
            "format": names.FORMAT,
            "version": names.VERSION,
            "graph": digest,
            "dataset": dataset.facts(),
            "arrays": list(arrays),
            "options": remembered,
            "plan": plan.to_json(),
        }
        write_json(aside / MANIFEST, manifest)
    return plan


def _stage_relation(staging: Path, graph: Graph, plan: Plan, relation: EdgeType) -> int:
    def path(array: str, sources: range | None = None) -> Path:
        return staging / names.relation_file(plan, relation, array, sources)

    holders = [part for part in plan.parts if relation in part.relations]
    sources, destinations = (plan.schema.nodes[node_type].count for node_type in relation[::2])
    if not holders:
        indptr = graph.indptr(relation)
    elif relation in (plan.schema.timed or ()):
        lists = graph.csc(relation)
        write_array(path("indices"), lists.indices)
        write_array(path("times"), np.empty(0) if lists.times is None else lists.times)
        indptr = lists.indptr
    elif isinstance(edges := graph.edges[relation], EdgeList):
        degrees = np.zeros(destinations, np.int64)
        write_chunks(path("indices"), edges.sorted_lists(sources, degrees), id_dtype(sources))
        indptr = offsets(degrees)
    else:
        write_array(path("indices"), edges.indices)
        indptr = edges.indptr
    write_array(path("indptr"), indptr)
    for rows in {part.rows[relation[0]] for part in holders if plan.is_cut(part, relation[0])}:
        whole = CSC(indptr, map_array(path("indices")))
        for name, array in zip(("indptr", "skipped"), whole.cut_offsets(rows), strict=True):
            write_array(path(name, rows), array)
        write_chunks(path("indices", rows), whole.cut_indices(rows), whole.indices.dtype)
    return int(indptr[-1])


def _share(source: Path, destination: Path) -> None:
    """A hard link, so that what several parts hold takes disk space and page cache once."""
    try:
        os.link(source, destination)
    except OSError:
        shutil.copyfile(source, destination)
