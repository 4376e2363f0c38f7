"""IGB-HET (IGBH) in every size, with its features and edges mapped."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.datasets.arrays import map_edges, map_features, node_ids
from heta_pyg.data.datasets.relations import both_ways
from heta_pyg.data.edges import EdgeList, id_dtype
from heta_pyg.data.graph import Graph
from heta_pyg.data.labels import Labels
from heta_pyg.data.pt_file import load_pt
from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.errors import HetaError, choices
from heta_pyg.files import damaged, map_array

NAME = "igb-het"
SIZES = ("tiny", "small", "medium", "large", "full")
NODE_TYPES = ("paper", "author", "institute", "fos")
RELATIONS = (
    ("paper", "cites", "paper"),
    ("paper", "written_by", "author"),
    ("author", "affiliated_to", "institute"),
    ("paper", "topic", "fos"),
)
OPTIONAL_RELATIONS = (("paper", "published", "journal"), ("paper", "venue", "conference"))
# Those in which MLPerf uses them.
SIZES_WITH_VENUES = ("large", "full")
SEEDED_SPLIT_NOTE = "IGB ships no split, so the labelled papers are split 60/20/20 with a fixed seed."
_LABEL_FILES = {"19": "node_label_19.npy", "2983": "node_label_2K.npy"}
# In the full size, only this many papers at the start have labels.
_LABELLED_IN_FULL = {"19": 227_130_858, "2983": 157_675_969}
_WIDTH = 1024


def read(root: Path, variant: Sequence[str]) -> Dataset:
    """`variant` holds a size, a number of classes, both or neither."""
    size, classes = _parse(variant)
    size, folder = _locate(root, size)
    optional = [relation for relation in OPTIONAL_RELATIONS if (folder / "__".join(relation)).exists()]
    edges = {name: map_edges(folder / "__".join(name) / "edge_index.npy", 1) for name in (*RELATIONS, *optional)}
    node_types = (*NODE_TYPES, *(relation[2] for relation in optional))
    features = {node_type: _map_features(folder, node_type, edges) for node_type in node_types}
    counts = {node_type: len(matrix) for node_type, matrix in features.items()}
    labels = _map_labels(folder / "paper" / _LABEL_FILES[classes], counts["paper"])
    labelled = min(len(labels), _LABELLED_IN_FULL[classes]) if size == "full" else len(labels)
    if labelled < len(labels):
        labels = np.concatenate([labels[:labelled], np.full(len(labels) - labelled, -1, np.int8)])
    shipped = _read_splits(folder, counts["paper"])
    splits = shipped or seeded_split(labelled, 0.2)
    graph = Graph.build(counts, features, both_ways(edges))
    about = {"benchmark": NAME, "size": size, "labelled": labelled, "shipped_split": bool(shipped)}
    notes = () if shipped else (SEEDED_SPLIT_NOTE,)
    return Dataset(graph, Labels("paper", labels, splits, classes=int(classes)), notes, about)


def seeded_split(labelled: int, val_share: float) -> dict[str, np.ndarray]:
    """60% of the first `labelled` papers, the next `val_share` and the rest, in MLPerf's random order."""
    dtype = getattr(torch, id_dtype(labelled).name)
    order = torch.randperm(labelled, generator=torch.Generator().manual_seed(42), dtype=dtype).numpy()
    train_end = int(labelled * 0.6)
    val_end = train_end + int(labelled * val_share)
    return {"train": order[:train_end], "val": order[train_end:val_end], "test": order[val_end:]}


def _parse(variant: Sequence[str]) -> tuple[str | None, str]:
    for word in variant:
        if word not in SIZES and word not in _LABEL_FILES:
            raise HetaError(
                f"{word!r} is neither a size of {NAME} nor a number of classes. "
                f"{choices(word, [*SIZES, *_LABEL_FILES])}"
            )
    sizes, classes = [word for word in variant if word in SIZES], [word for word in variant if word in _LABEL_FILES]
    if len(sizes) > 1 or len(classes) > 1:
        raise HetaError(f"Give {NAME} at most one size and one number of classes, as in {NAME}:small:2983.")
    return sizes[0] if sizes else None, classes[0] if classes else "19"


def _locate(root: Path, size: str | None) -> tuple[str, Path]:
    found = {name: root / name / "processed" for name in SIZES if (root / name / "processed").is_dir()}
    marks = ("paper", "__".join(RELATIONS[0]))
    own = next((folder for folder in (root / "processed", root) if any((folder / m).is_dir() for m in marks)), None)
    if own and not found:
        # The root is one size's own folder. Only its name tells which, and the labelled papers depend on that.
        path = own.absolute() if ".." not in own.parts else own.resolve()
        named = next((name for name in (path.name, path.parent.name) if name in SIZES), size)
        if named is None:
            raise HetaError(f"The name of {root} does not tell which size of IGB it holds. Say so, as in {NAME}:small.")
        found = {named: own}
    if size is None and len(found) > 1:
        raise HetaError(f"{root} holds several sizes of IGB. Name one: {', '.join(f'{NAME}:{s}' for s in found)}.")
    size = size or next(iter(found), None)
    if size is None or size not in found:
        present = f", which holds only {', '.join(found)}" if found else ""
        raise HetaError(
            f"There is no {size or 'SIZE'}/processed/ of {NAME} in {root}{present}. Correct --root, or get the files "
            f"from https://github.com/IllinoisGraphBenchmark/IGB-Datasets: --download cannot fetch them."
        )
    return size, found[size]


def _map_features(folder: Path, node_type: NodeType, edges: Mapping[EdgeType, EdgeList]) -> np.ndarray:
    path = folder / node_type / "node_feat.npy"
    if _has_header(path):
        return map_features(path)
    matrix = _map_floats(path, _WIDTH)
    # With no header to give the length, only the other files show that rows are lost. For papers, the labels do.
    if node_type != "paper":
        for relation, edge_list in edges.items():
            for end, ids in zip(relation[::2], edge_list.pieces[0], strict=True):
                if end == node_type and ids.size and ids.max() >= len(matrix):
                    raise damaged(path, f"it has {len(matrix):,} rows, and {relation[1]} has the id {ids.max()}")
    return matrix


def _map_labels(path: Path, papers: int) -> np.ndarray:
    labels = (map_array(path) if _has_header(path) else _map_floats(path, 1)).reshape(-1)
    if len(labels) < papers:
        raise damaged(path, f"it has {len(labels):,} labels for {papers:,} papers")
    if len(labels) > papers:
        raise HetaError(
            f"{path.with_name('node_feat.npy')} is cut short: it has {papers:,} rows, and {path.name} has "
            f"{len(labels):,}. Download it again; copies of the full size from before 7 November 2023 lack some papers."
        )
    return labels


def _has_header(path: Path) -> bool:
    """In the two largest sizes, four of the `.npy` files are bare float32 values."""
    try:
        with path.open("rb") as file:
            return file.read(len(np.lib.format.MAGIC_PREFIX)) == np.lib.format.MAGIC_PREFIX
    except OSError as error:
        raise damaged(path, error) from error


def _map_floats(path: Path, width: int) -> np.ndarray:
    rows, rest = divmod(path.stat().st_size, 4 * width)
    if rest or not rows:
        raise damaged(path, f"it has no .npy header and does not hold whole rows of {4 * width} bytes")
    return np.asarray(np.memmap(path, "<f4", "r", shape=(rows, width)))


def _read_splits(folder: Path, papers: int) -> dict[str, np.ndarray]:
    """The split that MLPerf's script saves, if it is there."""
    paths = {split: folder / f"{split}_idx.pt" for split in ("train", "val", "test")}
    if not paths["train"].exists() and not paths["val"].exists():
        return {}
    if not paths["test"].exists():
        del paths["test"]
    return {split: node_ids(path, load_pt(path), papers) for split, path in paths.items()}
