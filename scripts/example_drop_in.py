"""An ordinary PyG script, in which only the import of `HeteroConv` and `NeighborLoader` is changed.

    python scripts/example_drop_in.py
    torchrun --nproc-per-node 2 scripts/example_drop_in.py

Both print the same losses. The second divides the relations between two processes.
"""

import torch
import torch.nn.functional as F
from torch import Tensor
from torch_geometric.data import HeteroData
from torch_geometric.nn import Linear, SAGEConv
from torch_geometric.transforms import ToUndirected

from heta_pyg import HeteroConv, NeighborLoader

TOPICS, PAPERS, AUTHORS = 4, 1200, 400


def make_graph() -> HeteroData:
    """Papers whose topic shows only in the features of their authors."""
    data = HeteroData()
    data["paper"].x, data["paper"].y = torch.randn(PAPERS, 8), torch.arange(PAPERS) % TOPICS
    data["paper"].train_mask = torch.rand(PAPERS) < 0.8
    data["author"].x = F.one_hot(torch.arange(AUTHORS) % TOPICS) + 0.4 * torch.randn(AUTHORS, TOPICS)
    papers = torch.arange(PAPERS).repeat(3)
    authors = torch.randint(AUTHORS // TOPICS, papers.shape) * TOPICS + papers % TOPICS
    data["author", "writes", "paper"].edge_index = torch.stack([authors, papers])
    data["paper", "cites", "paper"].edge_index = torch.randint(PAPERS, (2, 2 * PAPERS))
    return ToUndirected()(data)


class Model(torch.nn.Module):
    def __init__(self, data: HeteroData) -> None:
        super().__init__()
        self.convs = torch.nn.ModuleList(
            HeteroConv({relation: SAGEConv((-1, -1), 32) for relation in data.edge_types}) for _ in range(2)
        )
        self.head = Linear(32, TOPICS)

    def forward(self, batch: HeteroData) -> Tensor:
        x_dict = batch.x_dict
        for conv in self.convs:
            x_dict = conv(x_dict, batch.edge_index_dict)
            x_dict = {node_type: F.dropout(x.relu(), 0.2, self.training) for node_type, x in x_dict.items()}
        return self.head(x_dict["paper"])


def main() -> None:
    torch.manual_seed(0)
    data = make_graph()
    train_mask = data["paper"].train_mask
    loader = NeighborLoader(data, [10, 5], input_nodes=("paper", train_mask), batch_size=128, shuffle=True)
    model = Model(data)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)

    for epoch in range(3):
        for batch in loader:
            seeds = batch["paper"].batch_size
            loss = F.cross_entropy(model(batch)[:seeds], batch["paper"].y[:seeds])
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        print(f"epoch {epoch}: loss {loss.item():.4f}")

    with torch.no_grad():
        right = model.eval()(data).argmax(1) == data["paper"].y
    print(f"test accuracy {right[~train_mask].float().mean():.3f}")


if __name__ == "__main__":
    main()
