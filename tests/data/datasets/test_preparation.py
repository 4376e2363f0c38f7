from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch_geometric.utils import add_self_loops, remove_self_loops, scatter

from heta_pyg.data import edges as edges_module
from heta_pyg.data.datasets import averages, igb, prepare, read_benchmark
from heta_pyg.data.datasets.scratch import stored
from heta_pyg.data.heterodata import from_heterodata
from heta_pyg.errors import HetaError
from heta_pyg.files import write_array
from heta_pyg.options import Options
from heta_pyg.partitioning.planner import whole_plan
from heta_pyg.partitioning.stored import open_partition
from heta_pyg.partitioning.write import write_partition
from heta_pyg.rules import FIRST_RULES
from tests.data.datasets.checks import assert_same_graph, assert_same_task, is_mapped, pairs, undirected
from tests.data.reading import digest_of, task_of
from tests.support.graphs import awkward
from tests.support.layouts import CITES, small_igb, small_mag240m, small_ogbn_mag, write_igb, write_ogbn_mag


def with_named_reverses(data):
    data = data.clone()
    for src, name, dst in data.edge_types:
        data[dst, f"{name}_by", src].edge_index = data[src, name, dst].edge_index.flip(0, 1)
    return data


def as_csc(dataset):
    return replace(dataset, graph=replace(dataset.graph, edges={r: dataset.graph.csc(r) for r in dataset.graph.edges}))


def partitioned(dataset, folder, layers=3):
    options = Options(fanout=(2,) * layers)
    write_partition(folder, dataset, digest_of(dataset), whole_plan(dataset.graph.schema, ("paper",), options), {})
    return open_partition(folder).dataset()


@pytest.fixture(params=["directed", "undirected", "named reverses", "directed csc", "undirected csc"])
def form(request):
    """Turns a directed `HeteroData` into a graph in one of the forms that users bring."""

    def convert(data):
        change = {"undirected": undirected, "named": with_named_reverses}.get(request.param.split()[0])
        dataset = from_heterodata(change(data) if change else data)
        return as_csc(dataset) if "csc" in request.param else dataset

    return convert


def with_averages(data):
    data = undirected(data)
    for src, name, dst in [("paper", "rev_writes", "author"), ("author", "affiliated_with", "institution")]:
        sources, destinations = data[src, name, dst].edge_index
        data[dst].x = scatter(data[src].x[sources].double(), destinations, 0, data[dst].num_nodes, "mean").half()
    return data


def as_mlperf(data):
    cites = add_self_loops(remove_self_loops(data[CITES].edge_index)[0], num_nodes=data["paper"].num_nodes)[0]
    data = undirected(data)
    data[CITES].edge_index = torch.cat([cites, cites.flip(0)], 1)
    return data


def test_ogbn_mag(form, tmp_path):
    dataset = prepare(form(data := small_ogbn_mag()), "ogbn-mag", tmp_path)
    assert_same_graph(dataset, undirected(data))
    assert_same_task(dataset, data["paper"])
    assert len(dataset.graph.edges) == 7 and not dataset.notes


def test_the_schema_order_is_the_readers_whatever_the_input(tmp_path):
    data = small_ogbn_mag()
    read = read_benchmark("ogbn-mag", write_ogbn_mag(data, tmp_path))
    given = type(data).from_dict(dict(reversed(data.to_dict().items())))
    assert digest_of(prepare(from_heterodata(given), "ogbn-mag", tmp_path)) == digest_of(read)
    assert digest_of(prepare(read, "ogbn-mag", tmp_path)) == digest_of(read)


def test_mag240m(form, tmp_path, monkeypatch):
    monkeypatch.setattr(averages, "CHUNK_BYTES", 16 * 4 * 9)
    monkeypatch.setattr(edges_module, "PASS_EDGES", 40)
    dataset = prepare(form(data := small_mag240m(width=16)), "mag240m", tmp_path)
    expected = with_averages(data)
    assert (expected["author"].x == 0).all(1).any(), "The graph should have an author with no paper."
    assert_same_graph(dataset, expected)
    assert (
        len(dataset.graph.edges) == 5
        and is_mapped(dataset.graph.features["author"])
        and is_mapped(dataset.graph.features["institution"])
    )


def test_averages_are_reused_for_the_same_graph_only(tmp_path):
    def files():
        return {path: path.stat().st_ino for path in tmp_path.iterdir() if path.suffix != ".lock"}

    data = small_mag240m(width=4)
    prepare(from_heterodata(data), "mag240m", tmp_path)
    first = files()
    prepare(from_heterodata(data), "mag240m", tmp_path)
    assert files() == first and len(first) == 2
    data["paper"].x *= 2
    assert_same_graph(prepare(from_heterodata(data), "mag240m", tmp_path), with_averages(data))


def test_averages_beyond_float16_are_refused(tmp_path):
    data = small_mag240m(width=4)
    data["paper"].x = data["paper"].x.float() * 1e6
    with pytest.raises(HetaError, match="too large for float16"):
        prepare(from_heterodata(data), "mag240m", tmp_path)
    assert all(path.suffix == ".lock" for path in tmp_path.iterdir())


def test_one_of_several_callers_writes_and_clears_what_a_killed_one_left(tmp_path):
    (leftover := tmp_path / ".means.npy.0123abcd.partial").write_bytes(b"half")
    writes = []

    def write(path):
        writes.append(path)
        write_array(path, np.arange(1_000_000))

    with ThreadPoolExecutor(4) as pool:
        arrays = list(pool.map(lambda _: stored(tmp_path / "means.npy", write), range(4)))
    assert len(writes) == 1 and all(array[-1] == 999_999 for array in arrays) and not leftover.exists()


@pytest.mark.parametrize("venues", [True, False])
def test_igbh(form, tmp_path, venues):
    data = small_igb(venues=venues)
    # Without repeats or mutual citations, the undirected forms have lost nothing.
    cites = data[CITES].edge_index
    data[CITES].edge_index = cites[:, cites[0] <= cites[1]].unique(dim=1)
    dataset = prepare(form(data), "igbh", tmp_path)
    assert_same_graph(dataset, as_mlperf(data))
    assert_same_task(dataset, data["paper"])
    assert len(dataset.graph.edges) == (11 if venues else 7)


@pytest.mark.parametrize("loops", [True, False])
def test_igbh_keeps_repeated_and_mutual_citations(tmp_path, loops):
    data = small_igb()
    if not loops:
        data[CITES].edge_index = remove_self_loops(data[CITES].edge_index)[0]
    read = read_benchmark("igb-het", write_igb(data, tmp_path, "large"))
    symmetric = from_heterodata(as_mlperf(data))
    for given in (read, from_heterodata(data), symmetric):
        dataset = prepare(given, "igbh", tmp_path / "scratch")
        assert_same_graph(dataset, as_mlperf(data))
        assert any("undirected already" in note for note in dataset.notes) == (given is symmetric)


@pytest.mark.parametrize(
    ("size", "setting", "has_venues"),
    [("small", "igbh", False), ("medium", "igbh", False), ("large", "igbh", True), ("large", "reverses", False)],
)
def test_journals_and_conferences_are_used_where_the_published_setting_has_them(tmp_path, size, setting, has_venues):
    dataset = prepare(read_benchmark("igb-het", write_igb(small_igb(), tmp_path, size)), setting, tmp_path / "scratch")
    assert len(dataset.graph.schema.nodes) == (6 if has_venues else 4)
    assert len(dataset.graph.edges) == (11 if has_venues else 7)
    assert any("'journal'" in note for note in dataset.notes) != has_venues
    as_an_old_run = prepare(read_benchmark("igb-het", tmp_path), setting, tmp_path / "scratch", FIRST_RULES)
    assert len(as_an_old_run.graph.schema.nodes) == 6


def test_igbh_draws_mlperfs_split_unless_one_is_saved(tmp_path, monkeypatch):
    monkeypatch.setitem(igb._LABELLED_IN_FULL, "2983", 300)
    folder = write_igb(small_igb(), tmp_path, "full")
    dataset = prepare(read_benchmark("igb-het:2983", folder), "igbh", tmp_path)
    torch.manual_seed(42)
    order = torch.randperm(300).tolist()
    assert [ids.tolist() for ids in task_of(dataset).splits.values()] == [sorted(order[:180]), order[180:181], []]
    assert len(dataset.notes) == 1 and "MLPerf" in dataset.notes[0]

    torch.save(torch.tensor([1, 2]), folder / "train_idx.pt")
    torch.save(torch.tensor([3]), folder / "val_idx.pt")
    dataset = prepare(read_benchmark("igb-het:2983", folder), "igbh", tmp_path)
    assert [ids.tolist() for ids in task_of(dataset).splits.values()] == [[1, 2], [3], []]


def test_reverses_are_pygs(tmp_path):
    for data in (small_ogbn_mag(), undirected(small_ogbn_mag())):
        for dataset in (from_heterodata(data), as_csc(from_heterodata(data))):
            assert_same_graph(prepare(dataset, "reverses", tmp_path), undirected(small_ogbn_mag()))


def test_reverses_are_recognised_by_content(tmp_path):
    data = with_named_reverses(small_ogbn_mag())
    data["paper", "thanks", "author"].edge_index = torch.tensor([[0], [1]])
    dataset = prepare(from_heterodata(data), "reverses", tmp_path)
    data["author", "rev_thanks", "paper"].edge_index = torch.tensor([[1], [0]])
    assert_same_graph(dataset, data)


def test_reverses_of_an_awkward_graph(tmp_path):
    dataset = prepare(from_heterodata(awkward()), "reverses", tmp_path)
    for src, name, dst in awkward().edge_types:
        flipped = sorted(pair[::-1] for pair in pairs(dataset, (src, name, dst)))
        assert flipped in [pairs(dataset, other) for other in dataset.graph.edges if other[::2] == (dst, src)]


def test_a_partition_can_be_prepared(tmp_path):
    data = small_mag240m(width=4)
    before = partitioned(from_heterodata(undirected(data)), tmp_path / "parts")
    dataset = prepare(before, "mag240m", tmp_path)
    assert_same_graph(dataset, with_averages(data))
    assert digest_of(dataset) != digest_of(before)
    assert_same_graph(partitioned(dataset, tmp_path / "again"), with_averages(data))
    assert digest_of(prepare(before, "reverses", tmp_path)) == digest_of(before)


@pytest.mark.parametrize("name", ["ogbn-mag", "reverses"])
def test_a_partition_of_ogbn_mag_as_read_needs_no_relation_that_it_lacks(tmp_path, name):
    read = read_benchmark("ogbn-mag", write_ogbn_mag(small_ogbn_mag(), tmp_path))
    before = replace(partitioned(read, tmp_path / "parts", layers=1), about=read.about)
    dataset = prepare(before, name, tmp_path)
    assert dataset.graph.partition is before.graph.partition and dataset.about["prepared"] == name


def test_what_the_published_graph_lacks_is_left_out_with_a_note(tmp_path):
    data = small_ogbn_mag()
    data["author"].x = torch.ones(70, 3)
    data["venue"].num_nodes = 2
    data["paper", "in", "venue"].edge_index = data["paper", "thanks", "author"].edge_index = torch.tensor([[0], [1]])
    dataset = prepare(from_heterodata(data), "ogbn-mag", tmp_path)
    assert_same_graph(dataset, undirected(small_ogbn_mag()))
    for part in ("type 'venue'", "features of 'author'", "paper:in:venue", "paper:thanks:author"):
        assert part in dataset.notes[0]


@pytest.mark.parametrize(
    "name, missing",
    [
        ("ogbn-mag", "node type 'field_of_study', .*'paper:has_topic:field_of_study'"),
        ("igbh", "node type 'institute', .*features for 'author', .*'paper:written_by:author'"),
        ("mag240", "Did you mean 'mag240m'"),
    ],
)
def test_a_wrong_schema_or_name_is_refused(tmp_path, name, missing):
    with pytest.raises(HetaError, match=missing):
        prepare(from_heterodata(small_mag240m(width=4)), name, tmp_path)


def test_facts_are_kept_and_a_prepared_graph_is_returned_as_it_is(tmp_path):
    dataset = replace(from_heterodata(small_mag240m(width=4)), about={"a": 1}, extras={"b": np.arange(2)}, notes=("c",))
    dataset = prepare(dataset, "mag240m", tmp_path)
    assert (dataset.about, list(dataset.extras), dataset.notes) == ({"a": 1, "prepared": "mag240m"}, ["b"], ("c",))
    without_arrays = replace(dataset, graph=None, labels=None)
    assert prepare(without_arrays, "mag240m", tmp_path) is without_arrays
