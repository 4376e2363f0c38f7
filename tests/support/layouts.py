"""Small datasets, and functions that write them in the benchmarks' real layouts. Each returns the dataset's folder."""

import gzip
import json
import shutil

import numpy as np
import pyarrow as pa
import torch
from pyarrow import csv
from torch_geometric.data import HeteroData

from tests.support.graphs import add_task, random_edges

CITES = ("paper", "cites", "paper")
MAG240M_RELATIONS = [("author", "affiliated_with", "institution"), ("author", "writes", "paper"), CITES]
OGBN_MAG_RELATIONS = [*MAG240M_RELATIONS, ("paper", "has_topic", "field_of_study")]
IGB_RELATIONS = [
    CITES,
    ("paper", "written_by", "author"),
    ("author", "affiliated_to", "institute"),
    ("paper", "topic", "fos"),
    ("paper", "published", "journal"),
    ("paper", "venue", "conference"),
]
FREEBASE_LINKS = {
    "book": "and-book to-film on-sports on-location about-organization",
    "film": "and-film",
    "music": "in-book in-film and-music for-sports on-location",
    "sports": "in-film and-sports on-location",
    "people": "to-book to-film to-music to-sports and-people on-location in-organization in-business",
    "location": "in-film and-location",
    "organization": "in-film to-music to-sports on-location and-organization for-business",
    "business": "about-book about-film about-music about-sports on-location and-business",
}


def small_ogbn_mag(seed=0, width=8):
    counts = {"paper": 60, "author": 70, "institution": 6, "field_of_study": 9}
    return _random_graph(seed, counts, {"paper": width}, OGBN_MAG_RELATIONS, 150)


def small_mag240m(seed=0, width=768):
    data = _random_graph(seed, {"paper": 60, "author": 70, "institution": 6}, {"paper": width}, MAG240M_RELATIONS, 150)
    data["paper"].x = data["paper"].x.half()
    return data


def small_igb(seed=0, venues=True):
    """It has enough papers for MLPerf's 0.5% to be two. `y` has the 19 classes and `y_2k` the 2,983."""
    counts = {"paper": 400, "author": 70, "institute": 6, "fos": 9} | (
        {"journal": 5, "conference": 4} if venues else {}
    )
    data = _random_graph(seed, counts, dict.fromkeys(counts, 1024), IGB_RELATIONS[: 6 if venues else 4], 900, 19)
    data["paper"].y_2k = data["paper"].y * 150 + 7
    return data


def small_freebase(seed=0):
    counts = {node_type: 50 if node_type == "book" else 4 + len(node_type) for node_type in FREEBASE_LINKS}
    relations = [(source, *link.split("-")) for source, links in FREEBASE_LINKS.items() for link in links.split()]
    return _random_graph(seed, counts, {}, relations, 12, 7, "book")


def small_hgb(seed=0, sets=False):
    """As ACM is: two relations within the labelled type, every reverse given, and a type with no features."""
    counts, widths = {"paper": 50, "author": 30, "term": 7}, {"paper": 5, "author": 3}
    relations = [("paper", "cite", "paper"), ("paper", "to", "author"), ("paper", "to", "term")]
    data = _random_graph(seed, counts, widths, relations, 90, classes=3)
    for src, name, dst in relations:
        data[dst, "ref" if src == dst else "to", src].edge_index = data[src, name, dst].edge_index.flip(0)
    if sets:
        data["paper"].y = torch.eye(3)[data["paper"].y].maximum(torch.eye(3)[data["paper"].y.roll(1)])
    return data


def write_ogbn_mag(data, root):
    """As ogb leaves it. Only the four stored relations of `data` are written."""
    folder, paper = root / "ogbn_mag", data["paper"]
    raw, node_types = folder / "raw", sorted(data.node_types)
    only_papers = [node_types, [str(node_type == "paper") for node_type in node_types]]
    _write_rows(raw / "num-node-dict.csv.gz", [node_types, [data[name].num_nodes for name in node_types]])
    _write_rows(raw / "triplet-type-list.csv.gz", OGBN_MAG_RELATIONS)
    _write_rows(raw / "nodetype-has-label.csv.gz", only_papers)
    _write_rows(folder / "split/time/nodetype-has-split.csv.gz", only_papers)
    for number, relation in enumerate(OGBN_MAG_RELATIONS):
        edge_index, place = data[relation].edge_index, raw / "relations" / "___".join(relation)
        _write_numbers(place / "edge.csv.gz", edge_index.T)
        _write_rows(place / "num-edge-list.csv.gz", [[edge_index.shape[1]]])
        _write_numbers(place / "edge_reltype.csv.gz", torch.full(edge_index.shape[1:], number))
    _write_numbers(raw / "node-feat/paper/node-feat.csv.gz", paper.x)
    _write_numbers(raw / "node-feat/paper/node_year.csv.gz", 2017 + paper.val_mask + 2 * paper.test_mask)
    _write_numbers(raw / "node-label/paper/node-label.csv.gz", paper.y)
    for name, mask in {"train": paper.train_mask, "valid": paper.val_mask, "test": paper.test_mask}.items():
        _write_numbers(folder / f"split/time/paper/{name}.csv.gz", mask.nonzero())
    (folder / "processed").mkdir()
    (folder / "RELEASE_v2.txt").write_text("Version 2.\n")
    return folder


def write_ogbl_biokg(root):
    """As ogb leaves it. The graph has the training triples. The relations are not numbered in name order."""
    folder, random = root / "ogbl_biokg", np.random.default_rng(0)
    counts = {"disease": 30, "drug": 25, "protein": 40}
    relations = [
        ("protein", "binds", "protein"),
        ("drug", "drug-disease", "disease"),
        ("drug", "drug-protein", "protein"),
    ]
    _write_rows(folder / "raw/num-node-dict.csv.gz", [counts, counts.values()])
    _write_rows(folder / "raw/triplet-type-list.csv.gz", sorted(relations))
    triples = []
    for number, (src, _, dst) in enumerate(relations):
        pairs = [(a, b) for a in range(counts[src]) for b in range(counts[dst]) if src != dst or a < b]
        triples += [(head, number, tail) for head, tail in random.permutation(pairs)[:80]]
    (folder / "split/random").mkdir(parents=True)
    splits = dict(zip(("train", "valid", "test"), np.split(random.permutation(triples), [180, 210]), strict=True))
    for name, rows in splits.items():
        content = {"head": rows[:, 0], "relation": rows[:, 1], "tail": rows[:, 2]}
        for side, end in (("head", 0), ("tail", 2)):
            content[f"{side}_type"] = [relations[number][end] for number in rows[:, 1]]
            if name != "train":
                content[f"{side}_neg"] = np.array(
                    [random.integers(counts[t], size=12) for t in content[f"{side}_type"]]
                )
        torch.save(content, folder / f"split/random/{name}.pt")
    for number, relation in enumerate(relations):
        edges = torch.tensor(splits["train"][splits["train"][:, 1] == number][:, ::2])
        place = folder / "raw/relations" / "___".join(relation)
        _write_numbers(place / "edge.csv.gz", edges)
        _write_rows(place / "num-edge-list.csv.gz", [[len(edges)]])
        _write_numbers(place / "edge_reltype.csv.gz", torch.full([len(edges)], number))
    (folder / "processed").mkdir()
    (folder / "RELEASE_v1.txt").write_text("Version 1.\n")
    return folder


def write_pyg_mag(data, root):
    """As PyG's `OGB_MAG` leaves it."""
    folder = write_ogbn_mag(data, root).rename(root / "mag")
    shutil.move(folder / "split", folder / "raw")
    for name in ("RELEASE_v2.txt", "raw/triplet-type-list.csv.gz", "raw/nodetype-has-label.csv.gz"):
        (folder / name).unlink()
    return folder


def write_mag240m(data, root, classes=153):
    """The test labels are hidden, papers in no split have none, and the splits' ids are not sorted."""
    folder, paper = root / "mag240m_kddcup2021", data["paper"]
    labels = torch.where(paper.train_mask | paper.val_mask, paper.y, torch.where(paper.test_mask, -1, torch.nan))
    _save(folder / "processed/paper/node_feat.npy", paper.x.half())
    _save(folder / "processed/paper/node_label.npy", labels)
    _save(folder / "processed/paper/node_year.npy", 2018 + paper.val_mask + 2 * paper.test_mask)
    for relation in MAG240M_RELATIONS:
        _save(folder / "processed" / "___".join(relation) / "edge_index.npy", data[relation].edge_index)
    counts = {node_type: data[node_type].num_nodes for node_type in ("paper", "author", "institution")}
    torch.save(counts | {"num_classes": classes}, folder / "meta.pt")
    masks = {"train": paper.train_mask, "valid": paper.val_mask, "test": paper.test_mask}
    shuffle = np.random.default_rng(0).permutation
    torch.save({name: shuffle(np.flatnonzero(mask)) for name, mask in masks.items()}, folder / "split_dict.pt")
    (folder / "RELEASE_v1.txt").write_text("Version 1.\n")
    return folder


def write_igb(data, root, size="tiny"):
    """In `large` and `full`, the labels and the features of papers and authors have no header."""
    folder, bare = root / size / "processed", size in ("large", "full")
    for node_type in data.node_types:
        _save(folder / node_type / "node_feat.npy", data[node_type].x, bare and node_type in ("paper", "author"))
    for name, labels in {"19": data["paper"].y, "2K": data["paper"].y_2k}.items():
        _save(folder / f"paper/node_label_{name}.npy", labels.float(), bare)
    for relation in data.edge_types:
        _save(folder / "__".join(relation) / "edge_index.npy", data[relation].edge_index.T)
    return folder


def write_freebase(data, root):
    """As PyG's `HGBDataset` leaves it."""
    folder, numbers = root / "freebase/raw/Freebase", {name: number for number, name in enumerate(data.node_types)}
    info = [["node.dat"], ["TYPE", "MEANING"], *([number, "", name.upper()] for name, number in numbers.items()), []]
    info += [["link.dat"], ["LINK", "START", "END", "MEANING"]]
    for number, (src, name, dst) in enumerate(data.edge_types):
        info.append([number, "", numbers[src], "", numbers[dst], "", f"{src.upper()}-{name}-{dst.upper()}"])
    _write_rows(folder / "info.dat", [*info, [], ["label.dat"]], "\t")
    return _write_hgb_tables(data, folder, "book")


def write_hgb(data, root, name="acm", spell=int):
    """As PyG's `HGBDataset` leaves it. `spell` writes the numbers in info.dat, which DBLP has as text."""
    folder, numbers = root / name / "raw" / name.upper(), {name: number for number, name in enumerate(data.node_types)}
    links = {
        number: {
            "start": spell(numbers[src]),
            "end": spell(numbers[dst]),
            "meaning": f"{src}-{dst}" if relation == "to" else f"{src}-{relation}-{dst}",
        }
        for number, (src, relation, dst) in enumerate(data.edge_types)
    }
    info = {
        "node.dat": {"node type": dict(enumerate(data.node_types))},
        "link.dat": {"link type": links},
        "label.dat": {"node type": {numbers["paper"]: dict(enumerate("abc"))}},
    }
    _write_rows(folder / "info.dat", [[json.dumps(info, indent="\t")]])
    return _write_hgb_tables(data, folder, "paper")


def _write_hgb_tables(data, folder, target):
    """label.dat gets the training and the validation nodes."""
    nodes, first, store = [], {}, data[target]
    for number, node_type in enumerate(data.node_types):
        first[node_type], x = len(nodes), data[node_type].get("x")
        for row in range(data[node_type].num_nodes):
            features = [] if x is None else [",".join(map(str, x[row].tolist()))]
            nodes.append([len(nodes), f'"{node_type}, no. {len(nodes)}', number, *features])
    tables = {"node.dat": nodes, "link.dat": []}
    for number, (src, name, dst) in enumerate(data.edge_types):
        pairs = data[src, name, dst].edge_index.T.tolist()
        tables["link.dat"] += [[first[src] + one, first[dst] + other, number, 1.0] for one, other in pairs]
    classes = [",".join(map(str, np.flatnonzero(y)[::-1])) if y.ndim else int(y) for y in store.y]
    for name, mask in {"label.dat": store.train_mask | store.val_mask, "label.dat.test": store.test_mask}.items():
        tables[name] = [
            [first[target] + i, "", data.node_types.index(target), classes[i]] for i in np.flatnonzero(mask)
        ]
    for name, rows in tables.items():
        _write_rows(folder / name, rows, "\t")
    return folder


def _random_graph(seed, counts, widths, relations, edges, classes=4, target="paper"):
    generator = torch.Generator().manual_seed(seed)
    data = HeteroData()
    for node_type, count in counts.items():
        data[node_type].num_nodes = count
    for node_type, width in widths.items():
        data[node_type].x = torch.randn(counts[node_type], width, generator=generator)
    for relation in relations:
        index = random_edges(generator, counts[relation[0]], counts[relation[2]], edges)
        if relation[0] == relation[2]:  # A self-loop, a mutual pair and a repeat, which the recipes treat differently.
            index = torch.cat([index, torch.tensor([[0, 1, 2, 2], [0, 2, 1, 1]])], 1)
        data[relation].edge_index = index
    return add_task(data, target, generator, classes)


def _write_rows(path, rows, delimiter=","):
    path.parent.mkdir(parents=True, exist_ok=True)
    text = "".join(delimiter.join(map(str, row)) + "\n" for row in rows).encode()
    path.write_bytes(gzip.compress(text) if path.suffix == ".gz" else text)


def _write_numbers(path, values):
    path.parent.mkdir(parents=True, exist_ok=True)
    matrix = (values[:, None] if values.dim() == 1 else values).numpy()
    with gzip.open(path, "wb", compresslevel=1) as file:
        for block in np.array_split(matrix, 1 + matrix.size // 2**20):
            table = pa.table({str(number): column for number, column in enumerate(np.ascontiguousarray(block.T))})
            csv.write_csv(table, text := pa.BufferOutputStream(), csv.WriteOptions(include_header=False))
            file.write(text.getvalue())


def _save(path, values, bare=False):
    path.parent.mkdir(parents=True, exist_ok=True)
    array = values.contiguous().numpy()
    if bare:
        array.tofile(path)
    else:
        np.save(path, array)
