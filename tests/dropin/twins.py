"""Our HeteroConv beside PyG's, with the same weights."""

import copy
import warnings
from dataclasses import dataclass

import torch
import torch_geometric.nn as pyg
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from heta_pyg import HeteroConv, HGTConv, fusion_report, to_hetero
from tests.support.graphs import random_edges

WIDTH = 4
AGGRS = ["sum", "mean", "min", "max", "cat", None]
COUNTS = {"a": 9, "b": 6, "c": 5}
RELATIONS = [("a", "to", "a"), ("b", "to", "a"), ("c", "to", "a"), ("a", "to", "b"), ("b", "to", "c")]
CONVS = {
    "sage": lambda width: pyg.SAGEConv(width, WIDTH),
    "sage without root": lambda width: pyg.SAGEConv(width, WIDTH, aggr="sum", root_weight=False, bias=False),
    "sage with max": lambda width: pyg.SAGEConv(width, WIDTH, aggr="max"),
    "sage with projection": lambda width: pyg.SAGEConv(WIDTH, WIDTH, project=True, normalize=True),
    "graph": lambda width: pyg.GraphConv(width, WIDTH),
    "gat": lambda width: pyg.GATConv((width, width), WIDTH // 2, heads=2, add_self_loops=False),
    "gat with residual": lambda width: pyg.GATConv(width, WIDTH, 2, False, add_self_loops=False, residual=True),
    "gatv2": lambda width: pyg.GATv2Conv(width, WIDTH // 2, heads=2, add_self_loops=False),
    "gatv2 with shared weights": lambda width: pyg.GATv2Conv(
        width, WIDTH, 3, False, add_self_loops=False, bias=False, share_weights=True, residual=True
    ),
    "sage normalized": lambda width: pyg.SAGEConv(width, WIDTH, normalize=True),
    "transformer with a gate": lambda width: pyg.TransformerConv(width, WIDTH, 2, False, beta=True),
    "transformer without root": lambda width: pyg.TransformerConv(WIDTH, WIDTH, bias=False, root_weight=False),
    "gin": lambda width: pyg.GINConv(nn.Sequential(pyg.Linear(width, WIDTH), nn.Tanh()), train_eps=True),
    "transformer": lambda width: pyg.TransformerConv(width, WIDTH // 2, heads=2),
}

# These take `edge_attr`, and those with self-loops only relations within a type.
EDGE_CONVS = {
    "gat": lambda **options: pyg.GATConv(WIDTH, WIDTH // 2, heads=2, **options),
    "gatv2": lambda **options: pyg.GATv2Conv(WIDTH, WIDTH // 2, heads=2, **options),
    "transformer": lambda add_self_loops, fill_value, **options: pyg.TransformerConv(WIDTH, WIDTH // 2, 2, **options),
}


def twins(convs, aggr="sum", **options):
    """`(PyG's, ours)` in float64. Biases start at zero in some convs, which would hide mistakes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = pyg.HeteroConv(convs, aggr).double()
        for parameter in theirs.parameters():
            if not nn.parameter.is_lazy(parameter):
                nn.init.normal_(parameter, std=0.5)
        return theirs, HeteroConv(copy.deepcopy(convs), aggr, **options)


def twins_of(kind, aggr="sum", width=WIDTH, **options):
    torch.manual_seed(0)
    return twins({relation: CONVS[kind](width) for relation in RELATIONS}, aggr, **options)


def batch(counts=COUNTS, relations=RELATIONS, edges=7, seed=0, ordered=False):
    generator = torch.Generator().manual_seed(seed)
    x = {name: torch.randn(count, WIDTH, generator=generator, dtype=torch.float64) for name, count in counts.items()}
    index = {
        relation: random_edges(generator, counts[relation[0]], counts[relation[2]], edges) for relation in relations
    }
    return x, {relation: ends[:, ends[1].argsort()] for relation, ends in index.items()} if ordered else index


def leaves(x):
    return {key: rows.detach().requires_grad_() for key, rows in x.items()}


def loss_of(out, types=None):
    return sum((rows + 0.3).sin().sum() for name, rows in out.items() if types is None or name in types)


def gradients(module):
    return {name: parameter.grad for name, parameter in module.named_parameters()}


def outcome(conv, x, *args, types=None, **kwargs):
    """The outputs, and the gradients of the inputs and of the weights."""
    torch.manual_seed(1)
    conv.zero_grad()
    x = leaves(x)
    out = conv(x, *args, **kwargs)
    loss_of(out, types).backward()
    return out, {name: rows.grad for name, rows in x.items()}, gradients(conv)


def assert_same(pair, *args, **kwargs):
    expected, actual = (outcome(conv, *args, **kwargs) for conv in pair)
    assert list(actual[0]) == list(expected[0])
    assert_close(actual, expected, rtol=1e-9, atol=1e-10)


def penalty_gradients(conv, x, index):
    """The gradients of a loss that holds gradients, through two layers that share weights."""
    x = leaves(x)
    loss = loss_of(conv({name: rows.tanh() for name, rows in conv(x, index).items()}, index))
    first = torch.autograd.grad(loss, [*x.values(), *conv.parameters()], create_graph=True, allow_unused=True)
    sum(grad.square().sum() for grad in first if grad is not None).backward()
    return first, [rows.grad for rows in x.values()], gradients(conv)


def thin_gradients(conv):
    """Those of a loss on a few rows of a large output."""
    x, index = batch({"a": 40_000, "b": 40_000, "c": 5}, edges=3000)
    x = leaves(x)
    conv(x, index)["a"][:20_000:9].sin().sum().backward()
    return [rows.grad for rows in x.values()], gradients(conv)


class TwoLayers(nn.Module):
    def __init__(self, conv):
        super().__init__()
        self.first, self.second = conv, copy.deepcopy(conv)

    def forward(self, x, index):
        return self.second({**x, **{name: rows.tanh() for name, rows in self.first(x, index).items()}}, index)


class Homogeneous(nn.Module):
    def __init__(self, kinds):
        super().__init__()
        self.convs, self.skip = nn.ModuleList(CONVS[kind](WIDTH) for kind in kinds), nn.Linear(WIDTH, WIDTH)

    def forward(self, x, edge_index):
        for conv in self.convs:
            x = (conv(x, edge_index) + self.skip(x)).tanh()
        return x


def with_one_state(theirs, ours):
    for parameter in theirs.double().parameters():
        nn.init.normal_(parameter, std=0.5)
    assert list(ours.state_dict()) == list(theirs.state_dict())
    ours.double().load_state_dict(theirs.state_dict())
    return theirs, ours


def traced_twins(model, metadata, aggr="sum"):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return with_one_state(*(convert(model, metadata, aggr) for convert in (pyg.to_hetero, to_hetero)))


def hgt_twins(metadata, heads=2, width=WIDTH):
    return with_one_state(*(kind(WIDTH, width, metadata, heads) for kind in (pyg.HGTConv, HGTConv)))


def is_all_fused(model):
    report = fusion_report(model)
    return bool(report) and all(how.startswith("fused") for how in report.values())


@dataclass
class Case:
    layer: str
    counts: dict
    kinds: dict
    aggr: str | None
    edges: int
    ordered: bool
    seed: int

    def check(self):
        torch.manual_seed(self.seed)
        x, index = batch(self.counts, self.kinds, self.edges, self.seed, self.ordered)
        pair, arguments = getattr(self, self.layer)(index)
        assert_same(pair, x, index, **arguments)
        assert self.layer not in ("hgt", "with_edges") or is_all_fused(pair[1])
        if self.aggr not in ("cat", None) and not arguments:
            pair = map(TwoLayers, pair)
        # A loss on one type leaves some weights with no gradient.
        assert_same(pair, x, index, types=[next(iter(self.kinds))[2]], **arguments)

    def hetero_conv(self, index):
        return twins({relation: CONVS[kind](WIDTH) for relation, kind in self.kinds.items()}, self.aggr), {}

    def with_edges(self, index):
        kinds, options = list(EDGE_CONVS.values()), {"edge_dim": 3, "fill_value": ["mean", 0.5][self.seed % 2]}
        convs = {r: kinds[(self.seed + n) % 3](add_self_loops=r[0] == r[2], **options) for n, r in enumerate(index)}
        attributes = {r: torch.randn(ends.shape[1], 3, dtype=torch.float64) for r, ends in index.items()}
        return twins(convs, self.aggr), {"edge_attr_dict": attributes}

    def hgt(self, index):
        return hgt_twins((list(self.counts), list(index)), heads=1 + self.seed % 2), {}

    def traced(self, index):
        model, aggr = Homogeneous(list(self.kinds.values())[:2]), self.aggr if self.aggr in AGGRS[:4] else "mul"
        return traced_twins(model, (list(self.counts), list(index)), aggr), {}


@st.composite
def cases(draw):
    layer = draw(st.sampled_from(["hetero_conv", "hetero_conv", "with_edges", "hgt", "traced"]))
    # PyG's tracer and its HGTConv make attribute names of the types, and need each to have nodes.
    is_plain = layer in ("hgt", "traced")
    names = st.sampled_from(["a", "b", "c"] if is_plain else ["a", "b", "c.d", "type"])
    counts = draw(st.dictionaries(names, st.integers(int(is_plain), 8), min_size=1))
    relations = st.tuples(st.sampled_from(list(counts)), st.sampled_from(["to", "also"]), st.sampled_from(list(counts)))
    kinds = draw(st.dictionaries(relations, st.sampled_from(list(CONVS)), min_size=1, max_size=6))
    if layer == "traced":
        kinds |= {(name, "self", name): "sage" for name in counts if name not in {relation[2] for relation in kinds}}
    rest = st.sampled_from(AGGRS), st.integers(0, 20), st.booleans(), st.integers(0, 1000)
    return Case(layer, counts, kinds, *map(draw, rest))
