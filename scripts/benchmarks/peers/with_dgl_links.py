"""Links in DGL 1.1: 1,024 of them in a step, hidden from its sample, against 1,024 shared negatives at each end."""

from typing import Any

import dgl
import torch
import torch.nn.functional as F

from scripts.benchmarks.peers.dgl_model import Layer, read_graph, tables_for
from scripts.benchmarks.peers.workload import BATCH, DROPOUT, EMBED, FANOUTS, HIDDEN, LR, arguments, report

args = arguments()
graph, papers = read_graph(args.graph)
tables = tables_for(graph)
layers = torch.nn.ModuleList([Layer(graph, EMBED, HIDDEN), Layer(graph, HIDDEN, HIDDEN)])
dense, sparse = torch.optim.Adam(layers.parameters(), LR), dgl.optim.SparseAdam(list(tables.values()), LR)
sampler, (authors, written) = dgl.dataloading.NeighborSampler(FANOUTS[::-1]), graph.edges(etype="writes")
graph = graph.formats("csc")


def step(links: Any) -> int:
    ends = {"author": authors[links], "paper": written[links]}
    ends = {t: torch.cat([ids, torch.randint(graph.num_nodes(t), (BATCH,))]) for t, ids in ends.items()}
    seeds = {t: ids.unique(return_inverse=True) for t, ids in ends.items()}
    hidden = {"writes": links, "rev_writes": links}
    inputs, _, blocks = sampler.sample(graph, {t: ids for t, (ids, _) in seeds.items()}, hidden)
    x = {t: tables[t](ids) if t in tables else papers["x"][ids] for t, ids in inputs.items()}
    h = layers[1](blocks[1], {t: F.dropout(v.relu(), DROPOUT) for t, v in layers[0](blocks[0], x).items()})
    (author, other_authors), (paper, other_papers) = (h[t][seeds[t][1]].split(BATCH) for t in ("author", "paper"))
    true = (author * paper).sum(1, keepdim=True).repeat(2, 1)
    scores = torch.cat([true, torch.cat([author @ other_papers.T, paper @ other_authors.T])], 1)
    dense.zero_grad()
    sparse.zero_grad()
    F.cross_entropy(scores, torch.zeros(2 * BATCH, dtype=torch.int64)).backward()
    dense.step()
    sparse.step()
    return sum(len(ids) for ids in inputs.values())


report(torch.randperm(len(authors)).split(BATCH), step, args.steps)
