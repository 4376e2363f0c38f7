"""Models as users would write them."""

import os
import signal
from pathlib import Path

import torch
from heta_pyg.models import HGT, RGAT, RGCN
from torch_geometric.nn import GATConv, GATv2Conv, GraphConv, SAGEConv, TransformerConv

from heta_pyg import HGNN


class UnknownSAGEConv(SAGEConv):
    """A subclass never takes the fused path."""


def unfused_rgcn(spec):
    return HGNN(spec, lambda _, sizes, width: UnknownSAGEConv(sizes, width, root_weight=False, bias=False))


def sage_mean(spec):
    return HGNN(spec, lambda _, sizes, width: SAGEConv(sizes, width), aggr="mean")


def graph_max(spec):
    return HGNN(spec, lambda _, sizes, width: GraphConv(sizes, width), aggr="max", root=False, head=True)


def weighted_in_order(outputs):
    return sum(torch.tanh(output) * (place + 1) for place, output in enumerate(outputs))


def gat_function(spec):
    def conv(relation, sizes, width):
        return GATConv(sizes, width, heads=2, concat=False, residual=True, add_self_loops=False)

    return HGNN(spec, conv, aggr=weighted_in_order)


def mixed(spec):
    """Convs that run as they are, with lazy sizes and self-loops, beside a fused one."""

    def conv(relation, sizes, width):
        if relation[0] == relation[2]:
            return GATConv(sizes, width)
        kinds = [
            lambda: TransformerConv((-1, -1), width),
            lambda: GATv2Conv(sizes, width, add_self_loops=False),
            lambda: SAGEConv(sizes, width, aggr="max"),
            lambda: SAGEConv((-1, -1), width),
        ]
        return kinds[spec.relations.index(relation) % len(kinds)]()

    return HGNN(spec, conv, aggr="mean")


def huge_scores(model):
    """Scores in the thousands, whose exponentials overflow unless the maximum is taken out."""
    with torch.no_grad():
        for name, weight in model.named_parameters():
            if "att_" in name or "p_rel" in name:
                weight *= 3000
    return model


def rgat_huge_scores(spec):
    return huge_scores(RGAT(spec))


def hgt_huge_scores(spec):
    return huge_scores(HGT(spec))


class Faulty(RGCN):
    """At step 4, rank 1 does what the variable FAULT says, unless the file FAULT_ONCE shows that it already has."""

    def forward(self, batch):
        once = Path(os.environ.get("FAULT_ONCE", "."))
        if batch.blocks[0].key[1] == 4 and os.environ["RANK"] == "1" and not once.is_file():
            if not once.is_dir():
                once.touch()
            if os.environ["FAULT"] == "raise":
                raise ZeroDivisionError("the model broke")
            os.kill(os.getpid(), getattr(signal, os.environ["FAULT"]))
        return super().forward(batch)


def other_attention(spec):
    def conv(relation, sizes, width):
        if relation[0] == "author":
            return GATv2Conv(sizes, width // 2, heads=2, add_self_loops=False)
        return TransformerConv(sizes, width // 2, heads=2)

    return HGNN(spec, conv, head=True)


def fused_but_whole(spec):
    def conv(relation, sizes, width):
        return GATConv(sizes, width) if relation[0] == relation[2] else SAGEConv(sizes, width, normalize=True)

    return HGNN(spec, conv)
