"""Our HeteroConv beside PyG's, with the same weights."""

import copy
import warnings
from dataclasses import dataclass

import torch
import torch_geometric.nn as pyg
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

from heta_pyg import HeteroConv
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
    "gin": lambda width: pyg.GINConv(nn.Sequential(pyg.Linear(width, WIDTH), nn.Tanh()), train_eps=True),
    "transformer": lambda width: pyg.TransformerConv(width, WIDTH // 2, heads=2),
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


class TwoLayers(nn.Module):
    def __init__(self, conv):
        super().__init__()
        self.first, self.second = conv, copy.deepcopy(conv)

    def forward(self, x, index):
        return self.second({**x, **{name: rows.tanh() for name, rows in self.first(x, index).items()}}, index)


@dataclass
class Case:
    counts: dict
    kinds: dict
    aggr: str | None
    edges: int
    ordered: bool
    seed: int

    def check(self, **options):
        torch.manual_seed(self.seed)
        pair = twins({relation: CONVS[kind](WIDTH) for relation, kind in self.kinds.items()}, self.aggr, **options)
        x, index = batch(self.counts, self.kinds, self.edges, self.seed, self.ordered)
        assert_same(pair, x, index)
        if self.aggr not in ("cat", None):
            pair = map(TwoLayers, pair)
        # A loss on one type leaves some weights with no gradient.
        assert_same(pair, x, index, types=[next(iter(self.kinds))[2]])


@st.composite
def cases(draw):
    counts = draw(st.dictionaries(st.sampled_from(["a", "b", "c.d", "type"]), st.integers(0, 8), min_size=1))
    relations = st.tuples(st.sampled_from(list(counts)), st.sampled_from(["to", "also"]), st.sampled_from(list(counts)))
    kinds = draw(st.dictionaries(relations, st.sampled_from(list(CONVS)), min_size=1, max_size=6))
    rest = st.sampled_from(AGGRS), st.integers(0, 20), st.booleans(), st.integers(0, 1000)
    return Case(counts, kinds, *map(draw, rest))
