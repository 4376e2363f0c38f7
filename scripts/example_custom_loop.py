"""A model and a training loop of your own, on the engine of `heta train`.

    python scripts/example_custom_loop.py
    torchrun --nproc-per-node 2 scripts/example_custom_loop.py

Both print the same losses. In the second, each process samples and computes only its own relations.
"""

import torch
import torch.nn.functional as F
from torch_geometric.data import HeteroData
from torch_geometric.nn import GraphConv
from torch_geometric.transforms import RandomNodeSplit, ToUndirected

from heta_pyg import HGNN, Engine, ModelSpec

TOPICS, PAPERS, AUTHORS = 4, 1200, 200


def make_graph() -> HeteroData:
    """Papers whose topic shows only in who wrote them. Authors have no features, so the engine learns their rows."""
    torch.manual_seed(0)
    data = HeteroData()
    data["paper"].x, data["paper"].y = torch.randn(PAPERS, 8), torch.arange(PAPERS) % TOPICS
    data["author"].num_nodes = AUTHORS
    papers = torch.arange(PAPERS).repeat(3)
    authors = torch.randint(AUTHORS // TOPICS, papers.shape) * TOPICS + papers % TOPICS
    data["author", "writes", "paper"].edge_index = torch.stack([authors, papers])
    data["paper", "cites", "paper"].edge_index = torch.randint(PAPERS, (2, 2 * PAPERS))
    return RandomNodeSplit(num_val=0.1, num_test=0.1)(ToUndirected()(data))


class MeanGraphConv(HGNN):
    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec, conv=lambda relation, sizes, width: GraphConv(sizes, width, aggr="mean"), aggr="mean")


def main() -> None:
    with Engine(make_graph(), model=MeanGraphConv, fanout=(10, 5), batch_size=128, hidden=32) as engine:
        model = engine.model
        optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
        for epoch in range(3):
            for batch in engine.batches(epoch):
                optimizer.zero_grad()
                # Each rank scores its own seeds, so the ranks' sums are divided by the size of the whole batch.
                loss = engine.backward(F.cross_entropy(model(batch), batch.y, reduction="sum") / batch.size)
                optimizer.step()
                engine.update_tables(batch)
            if engine.rank == 0:
                print(f"epoch {epoch}: loss {loss:.4f}")
        accuracy = engine.accuracy("test")
        if engine.rank == 0:
            print(f"test accuracy {accuracy:.3f}")


if __name__ == "__main__":
    main()
