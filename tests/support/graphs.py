"""Small graphs for tests."""

import json

import torch
from torch_geometric.data import HeteroData


def random_edges(generator, sources, destinations, count):
    if not sources or not destinations:
        return torch.zeros(2, 0, dtype=torch.int64)
    return torch.stack([torch.randint(size, (count,), generator=generator) for size in (sources, destinations)])


def add_task(data, target, generator, classes=4):
    count = data[target].num_nodes
    data[target].y = torch.randint(classes, (count,), generator=generator)
    data[target].y[-1] = classes - 1
    fold = torch.arange(count) % 5
    data[target].train_mask, data[target].val_mask, data[target].test_mask = fold < 3, fold == 3, fold == 4
    return data


def academic(seed=0, scale=1, all_features=False):
    """ogbn-mag's schema in small: three sub-metatrees, a cycle, and tables that fall in several parts."""
    generator = torch.Generator().manual_seed(seed)
    counts = {"paper": 40 * scale, "author": 50 * scale, "institution": 5 * scale, "field": 9 * scale}
    data = HeteroData()
    for node_type, count in counts.items():
        data[node_type].num_nodes = count
        if node_type == "paper" or all_features:
            data[node_type].x = torch.randn(count, 3 + len(node_type), generator=generator)
    links = {
        ("author", "affiliated_with", "institution"): 40,
        ("author", "writes", "paper"): 110,
        ("paper", "cites", "paper"): 130,
        ("paper", "has_topic", "field"): 90,
    }
    for (src, name, dst), count in links.items():
        data[src, name, dst].edge_index = random_edges(generator, counts[src], counts[dst], count * scale)
        if src != dst:
            data[dst, f"rev_{name}", src].edge_index = data[src, name, dst].edge_index.flip(0)
    return add_task(data, "paper", generator)


def awkward(seed=0):
    """Everything odd that must still work, in one graph."""
    generator = torch.Generator().manual_seed(seed)
    counts = {"type": 23, "a.b": 11, "a#b": 7, "x/y z": 9, "nothing": 0, "training": 6, "unreachable": 4}
    data = HeteroData()
    for node_type, count in counts.items():
        data[node_type].num_nodes = count
    data["a.b"].x = torch.randn(11, 5, generator=generator).half()
    data["training"].x = torch.randint(3, (6, 2), generator=generator)
    links = {
        ("a.b", "to", "type"): 40,
        ("a#b", "to", "type"): 30,
        ("a.b", "also/to", "type"): 25,  # Parallel to the first.
        ("x/y z", "to", "a.b"): 20,  # From a type that is only a source.
        ("type", "to", "a#b"): 30,
        ("training", "empty", "type"): 0,
        ("nothing", "to", "type"): 0,
        ("type", "to", "nothing"): 0,
        ("type", "to", "unreachable"): 9,
    }
    for relation, count in links.items():
        data[relation].edge_index = random_edges(generator, counts[relation[0]], counts[relation[2]], count).int()
    add_task(data, "type", generator)
    data["type"].y = data["type"].y.float().view(-1, 1)
    data["type"].y[[0, 3]] = torch.tensor([[float("nan")], [-1.0]])
    return data


def saved(data, path):
    torch.save(data, path)
    return path


def steps(run):
    return [json.loads(line) for line in (run / "steps.jsonl").read_text().splitlines()]


def losses(run):
    return [entry["loss"] for entry in steps(run)]


def result(run):
    return json.loads((run / "result.json").read_text())


# Command-line options for a quick run whose losses can be compared to many digits.
QUICK = ["--hidden", 8, "--embed-dim", 6, "--heads", 2, "--batch-size", 10, "--fanout", "3,2", "--precision", "fp64"]
QUICK += ["--device", "cpu"]


def with_amounts(data, target="paper"):
    """Far from 0 and 1, some negative, and one unknown."""
    generator = torch.Generator().manual_seed(1)
    data[target].y = 300 + 500 * torch.randn(data[target].num_nodes, generator=generator, dtype=torch.float64)
    data[target].y[1] = torch.nan
    return data


def with_sets(data, target="paper"):
    generator = torch.Generator().manual_seed(1)
    data[target].y = (
        torch.rand(data[target].num_nodes, 3, generator=generator) < torch.tensor([0.2, 0.5, 0.7])
    ).float()
    data[target].y[1] = torch.nan
    return data


def shoppers(users=300, seed=0):
    """Each user has a kind, from 0 to 2, which shows only in the features of the items that it bought."""
    generator = torch.Generator().manual_seed(seed)
    data, kind, fold = HeteroData(), torch.randint(3, (users,), generator=generator), torch.arange(users) % 5
    data["user"].x, data["user"].y = torch.randn(users, 4, generator=generator), kind
    data["user"].train_mask, data["user"].val_mask, data["user"].test_mask = fold < 3, fold == 3, fold == 4
    data["item"].x = torch.eye(3).repeat(10, 1) + 0.2 * torch.randn(30, 3, generator=generator)
    buyers = torch.arange(users).repeat(3)
    items = 3 * torch.randint(10, buyers.shape, generator=generator) + kind[buyers]
    data["item", "sold_to", "user"].edge_index = torch.stack([items, buyers])
    return data


WRITES, CITES = ("author", "writes", "paper"), ("paper", "cites", "paper")


def with_edge_splits(data, *relations):
    for relation in relations:
        fold = torch.arange(data[relation].num_edges) % 5
        data[relation].train_mask, data[relation].val_mask, data[relation].test_mask = fold < 3, fold == 3, fold == 4
    return data


def knowledge(seed=0, relations=9, entities=45):
    """Two types, and many relations in which few nodes have an edge. The first two are each other's reverse."""
    generator = torch.Generator().manual_seed(seed)
    data, counts = HeteroData(), {"thing": entities, "place": 17}
    data["thing"].num_nodes, data["place"].x = entities, torch.randn(17, 3, generator=generator)
    for number in range(relations):
        src, dst = "place" if number % 4 == 3 else "thing", "place" if number % 5 == 4 else "thing"
        hubs = torch.randperm(counts[dst], generator=generator)[:4]
        sources, places = random_edges(generator, counts[src], 4, 8 + 2 * number)
        data[src, f"r{number}", dst].edge_index = torch.stack([sources, hubs[places]])
    data["thing", "r1", "thing"].edge_index = data["thing", "r0", "thing"].edge_index.flip(0)
    data["thing", "unused", "thing"].edge_index = torch.zeros(2, 0, dtype=torch.int64)
    return data


def tastes(users=60, items=40, each=8, groups=4, seed=0):
    """Each user likes items of its own group. With one group the links are random. `seen_by` is the reverse."""
    generator = torch.Generator().manual_seed(seed)
    liked = torch.stack([torch.randperm(items // groups, generator=generator)[:each] for _ in range(users)])
    sources = torch.arange(users).repeat_interleave(each)
    index = torch.stack([sources, groups * liked.flatten() + sources % groups])
    data = HeteroData(user={"num_nodes": users}, item={"num_nodes": items})
    data["user", "likes", "item"].edge_index = index
    data["item", "seen_by", "user"].edge_index = index.flip(0)[:, torch.randperm(len(sources), generator=generator)]
    return data


def timed(seed=0, scale=1):
    """Papers and fields have years, and so have the affiliations. Authors have none."""
    data, generator = academic(seed, scale), torch.Generator().manual_seed(seed)
    for store in (data["paper"], data["field"]):
        store.time = torch.randint(2000, 2006, (store.num_nodes,), generator=generator)
    joined = torch.randint(1990, 2006, (data["affiliated_with"].num_edges,), generator=generator)
    data["affiliated_with"].time = data["rev_affiliated_with"].time = joined
    return data
