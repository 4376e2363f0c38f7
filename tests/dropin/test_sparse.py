import os

import pytest
import torch
from torch.testing import assert_close
from torch_geometric.transforms import ToSparseTensor
from torch_geometric.utils import coalesce

from heta_pyg import HetaError, NeighborLoader, load_part, partition
from tests.dropin.twins import COUNTS, assert_same, batch, outcome, twins_of
from tests.support.graphs import academic
from tests.support.processes import run_ranks

pytestmark = pytest.mark.filterwarnings("ignore:Sparse", "ignore:Converting sparse tensor")


@pytest.fixture(params=["coo", "csr", "SparseTensor"])
def form(request):
    if request.param == "SparseTensor":
        pytest.importorskip("torch_sparse")
    return request.param


def transposed(form, ends, sources, destinations, values=None):
    ends = coalesce(ends.flip(0))
    values = torch.ones(ends.shape[1], dtype=torch.float64) if values is None else values[: ends.shape[1]]
    if form == "SparseTensor":
        from torch_sparse import SparseTensor

        return SparseTensor.from_edge_index(ends, values, (destinations, sources))
    matrix = torch.sparse_coo_tensor(ends, values, (destinations, sources), check_invariants=True).coalesce()
    return matrix.to_sparse_csr() if form == "csr" else matrix


def check_hetero_conv(form):
    x, index = batch()

    def adjacencies(values=None):
        return {r: transposed(form, ends, COUNTS[r[0]], COUNTS[r[2]], values) for r, ends in index.items()}

    for kind in ("sage", "graph", "gin"):
        assert_same(twins_of(kind), x, adjacencies())
    if form == "SparseTensor":
        results = []
        for conv in twins_of("graph"):
            values = torch.linspace(1, 2, 7, dtype=torch.float64, requires_grad=True)
            results.append((outcome(conv, x, adjacencies(values)), values.grad))
        assert_close(*results)


def test_hetero_conv(form):
    check_hetero_conv(form)


def check_sharded(form):
    check_hetero_conv(form)
    x, index = batch()
    if os.environ["RANK"] == "1":
        index = batch(seed=1)[1]
    conv = twins_of("sage")[1]
    with pytest.raises(HetaError, match="different batches"):
        conv(x, {r: transposed(form, ends, COUNTS[r[0]], COUNTS[r[2]]) for r, ends in index.items()})


def test_hetero_conv_on_two_ranks(form):
    run_ranks(2, check_sharded, form, make_group=False)


def test_partition(form, tmp_path):
    plain, sparse = academic(), academic()
    for relation, store in sparse.edge_items():
        plain[relation].edge_index = coalesce(store.edge_index)
        store.adj_t = transposed(form, store.pop("edge_index"), *(plain[end].num_nodes for end in relation[::2]))
    expected_plan, _ = partition(plain, 2, out=tmp_path / "plain")
    plan, parts = partition(sparse, 2, out=tmp_path / "sparse")
    assert plan.parts == expected_plan.parts
    for number, part in enumerate(parts):
        assert all(store.adj_t is sparse[relation].adj_t for relation, store in part.edge_items())
        assert_close(*(load_part(tmp_path / name, number).edge_index_dict for name in ("plain", "sparse")))


def test_loader_takes_a_sparse_tensor():
    pytest.importorskip("torch_sparse")
    plain = academic()
    sparse = ToSparseTensor()(plain.clone())
    expected, actual = (next(iter(NeighborLoader(data, [-1, -1], "paper", batch_size=3))) for data in (plain, sparse))
    for relation in plain.edge_types:
        found = []
        for sample, ends in ((expected, expected[relation].edge_index), (actual, actual[relation].adj_t.coo()[1::-1])):
            ids = (sample[end].n_id[rows].tolist() for end, rows in zip(relation[::2], ends, strict=True))
            found.append(sorted(zip(*ids, strict=True)))
        assert found[0] == found[1]


def test_loader_refuses_torchs_sparse_tensors():
    with pytest.raises(HetaError, match="Give it an edge_index"):
        NeighborLoader(ToSparseTensor(layout=torch.sparse_csr)(academic()), [2], "paper")


def test_segment_reductions_serve_unfused_convs(monkeypatch):
    torch_scatter = pytest.importorskip("torch_scatter")
    calls, segment_csr = [], torch_scatter.segment_csr
    monkeypatch.setattr(torch_scatter, "segment_csr", lambda *a, **k: calls.append(a) or segment_csr(*a, **k))
    x, index = batch(ordered=True)
    assert_same(twins_of("sage with projection"), x, index)
    assert len(calls) == len(index)
