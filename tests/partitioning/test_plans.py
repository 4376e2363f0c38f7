from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch_geometric.data import HeteroData

from heta_pyg import HetaError, partition
from heta_pyg.data.datasets.published import PUBLISHED
from heta_pyg.data.schema import Nodes, Schema
from heta_pyg.options import make_options
from heta_pyg.partitioning import estimate as estimates
from heta_pyg.partitioning.estimate import memory_of
from heta_pyg.partitioning.metatree import Metatree
from heta_pyg.partitioning.placement import Placement
from heta_pyg.partitioning.plan import Plan, weight_of
from heta_pyg.partitioning.planner import choose_plan, whole_plan
from heta_pyg.partitioning.sample_size import SampleSize, counted_census
from heta_pyg.training.models import build_model, traits_of
from tests.support import graphs, models

MAG = PUBLISHED["ogbn-mag"].schema


def plan_of(schema, ranks, **given):
    options = make_options(given)
    roots = tuple(schema.nodes)[:1]
    whole = whole_plan(schema, roots, options)
    traits = traits_of(build_model(schema, roots, 349, options), whole)
    return choose_plan(whole, options, traits, ranks, counted_census(options))


def test_the_papers_worked_example():
    weights = {subtree.root[1]: weight_of(MAG, subtree.relations) for subtree in Metatree(MAG, ["paper"], 2).subtrees()}
    assert {name: round(weight / 1e6) for name, weight in weights.items()} == {
        "rev_has_topic": 16,
        "writes": 17,
        "cites": 27,
    }
    parts = sorted(plan_of(MAG, 2, layout="meta").parts, key=lambda part: -len(part.relations))
    assert [len(part.relations) for part in parts] == [5, 3]
    assert [round(sum(MAG.edges[relation] for relation in part.relations) / 1e6) for part in parts] == [30, 25]
    assert [round(sum(map(len, part.rows.values())) / 1e6, 1) for part in parts] == [1.9, 1.9]


@pytest.mark.parametrize("machines", [2, 4, 8])
def test_auto_spreads_the_memory_of_a_large_graph(machines):
    schema, settings = PUBLISHED["igb-het:full:2983"].schema, make_options({})
    plan = plan_of(schema, machines)
    sizes = [memory_of(plan, part, settings) for part in plan.parts]
    assert max(sizes) <= 1.5 * memory_of(plan, plan.whole(), settings) / machines


@st.composite
def schemas(draw):
    nodes = {name: Nodes(draw(st.integers(1, 50)), draw(st.sampled_from([0, 3]))) for name in "abcd"}
    relations = st.tuples(st.sampled_from("abcd"), st.sampled_from("xy"), st.sampled_from("abcd"))
    return Schema(nodes, draw(st.dictionaries(relations, st.integers(0, 500), max_size=9)))


@given(schemas(), st.integers(1, 4), st.integers(1, 6))
def test_meta_parts_need_nothing_from_each_other_but_the_seeds(schema, depth, count):
    plan = plan_of(schema, count, layout="meta", parts=count, fanout=[2] * depth)
    distinct = {part.team: part for part in plan.parts}.values()
    assert len(plan.parts) == count
    for layer in range(depth):
        assert sorted(r for part in distinct for r in part.shared[layer]) == sorted(schema.into("a"))
    for part in distinct:
        needed = set()
        for layer in reversed(range(depth)):
            assert set(part.local[layer]) == {relation for relation in schema.edges if relation[2] in needed}
            needed |= {relation[0] for relation in part.shared[layer] + part.local[layer]}
        assert set(part.rows) == needed | {"a"}
    assert Plan.from_json(plan.to_json()) == plan


@given(schemas(), st.integers(1, 3), st.integers(1, 6))
def test_source_parts_hold_each_node_once_with_its_relations(schema, depth, count):
    plan = plan_of(schema, count, layout="source", fanout=[2] * depth)
    for node_type in plan.types(-1):
        held = sorted(node for part in plan.parts for node in part.rows.get(node_type, ()))
        assert held == list(range(schema.nodes[node_type].count))
    for part in plan.parts:
        assert part.shared == tuple(tuple(r for r in layer if r[0] in part.rows) for layer in plan.layers)


def test_a_deep_model_on_many_relations_is_planned_without_unrolling_every_path():
    edges = {(src, "to", dst): 10 for src in "abcdefgh" for dst in "abcdefgh"}
    tree = Metatree(Schema(dict.fromkeys("abcdefgh", Nodes(5)), edges), ["a"], depth=12)
    assert tree.graph.number_of_nodes() == 1 + 12 * 8
    assert len(tree.subtrees()) == 8


def test_extra_parts_copy_the_heaviest():
    plan = plan_of(MAG, 5, layout="meta", parts=5)
    copies = [
        [part.shared[-1][0][1] for part in plan.parts].count(name) for name in ("cites", "writes", "rev_has_topic")
    ]
    assert copies == [2, 2, 1]


def test_auto_takes_source_for_tables_and_meta_for_features_or_unknown_convs():
    featured = replace(MAG, nodes={name: Nodes(nodes.count, 128) for name, nodes in MAG.nodes.items()})
    assert plan_of(MAG, 2).layout == "source"
    assert plan_of(featured, 2).layout == "meta"
    assert plan_of(MAG, 2, untied=True).layout == "meta"
    assert plan_of(MAG, 2, model=models.unfused_rgcn).layout == "meta"
    with pytest.raises(HetaError, match=r"UnknownSAGEConv of 'author:writes:paper'.*--layout meta"):
        plan_of(MAG, 2, model=models.unfused_rgcn, layout="source")


def test_cuts_are_made_only_for_a_reason():
    def cut_types(plan):
        return {node_type for part in plan.parts for node_type in part.rows if plan.is_cut(part, node_type)}

    assert not cut_types(plan_of(MAG, 2, layout="source"))
    assert all(part.relations for part in plan_of(MAG, 6, layout="source").parts)
    lopsided = replace(MAG, nodes=MAG.nodes | {"paper": Nodes(736_389, 4096)})
    assert cut_types(plan_of(lopsided, 2, layout="source")) == {"paper"}
    limited = plan_of(MAG, 2, max_part_size="1.5GB")
    assert "author" in cut_types(limited)
    assert max(memory_of(limited, part, make_options({})) for part in limited.parts) <= 1.5e9
    with pytest.raises(HetaError, match=r"--max-part-size is 100\.0 MB\. Raise that or --parts"):
        plan_of(MAG, 2, max_part_size="100MB")


@pytest.mark.parametrize("count", [6, 8, 16])
def test_many_parts_do_not_each_get_a_piece_of_every_type(count):
    plan = plan_of(MAG, count, layout="source")
    assert sum(len(part.rows) for part in plan.parts) <= 2 * count


def test_ranks_take_the_parts_that_their_machines_have():
    plan = plan_of(MAG, 2, layout="meta")
    assert Placement.on(plan, [0, 0, 2], [[1], [1], [0]]).part_numbers == (1, 1, 0)
    assert Placement.on(plan, [0, 1], [[0, 1], [0]]).part_numbers == (1, 0)
    with pytest.raises(HetaError, match="No rank can take part-1"):
        Placement.on(plan, [0, 1], [[0], [0]])


def test_partition_returns_heterodata_that_shares_its_tensors():
    data = graphs.academic()
    data["paper", "cites", "paper"].edge_attr = torch.ones(130)
    plan, parts = partition(data, 2)
    assert "author:writes:paper" in str(plan)
    for planned, part in zip(plan.parts, parts, strict=True):
        assert part.validate()
        assert set(part.edge_types) == set(planned.relations)
        assert part["paper"].x is data["paper"].x
        assert all(part[relation].to_dict().keys() == data[relation].to_dict().keys() for relation in part.edge_types)
        assert all(part[relation].edge_index is data[relation].edge_index for relation in part.edge_types)


@pytest.mark.parametrize(
    ("metapath", "message"),
    [
        ("to", "ambiguous. Write one of: a.b:to:type, a#b:to:type"),
        ("also/too", "not a relation into 'type'.*Did you mean 'also/to'"),
        ("also/to,to,to", "has 3 relations.*--fanout"),
    ],
)
def test_bad_metapaths_are_refused(metapath, message):
    with pytest.raises(HetaError, match=message):
        partition(graphs.awkward(), 2, metapaths=[metapath])


def test_parts_are_balanced_by_what_is_sampled_and_not_by_counts():
    """Type "unread" has the most edges, and all of them lead to a node that is no seed."""
    data, rng = HeteroData(), np.random.default_rng(0)
    data["seed"].x, data["seed"].y = torch.ones(101, 1), torch.arange(101) % 2
    data["seed"].train_mask = torch.arange(101) < 100
    for name, destinations in (("a", np.arange(2000) % 100), ("b", np.arange(2000) % 100), ("unread", [100] * 9000)):
        data[name].x = torch.ones(500, 300 if name == "unread" else 100)
        data[name, "to", "seed"].edge_index = torch.tensor(
            np.stack([rng.integers(500, size=len(destinations)), destinations])
        )
    plan, _ = partition(data, 2, layout="source", fanout=[25], hidden=1)
    assert not any({"a", "b"} <= part.rows.keys() for part in plan.parts)
    assert all(len(plan.pieces(node_type)) == 1 for node_type in plan.schema.nodes)


def test_the_work_of_an_edge_follows_the_model_and_where_it_is_sampled():
    def work_of_an_edge(**given):
        options, plan = make_options(given), plan_of(MAG, 1)
        traits = traits_of(build_model(MAG, ("paper",), 349, options), plan)
        return estimates.work_of(plan, SampleSize([{}, {}], [{("paper", "cites", "paper"): 1}]), options, traits)

    row_bytes = 128 * 4
    assert work_of_an_edge(on_one_machine=True) == row_bytes
    assert work_of_an_edge(on_one_machine=False) > row_bytes
    for model in ("rgat", "hgt"):
        assert work_of_an_edge(on_one_machine=True, model=model) > 2 * row_bytes


def test_a_slow_link_trades_balance_for_less_traffic(monkeypatch):
    featured = replace(MAG, nodes={name: Nodes(nodes.count, 128) for name, nodes in MAG.nodes.items()})

    def traffic_and_work(link_speed):
        monkeypatch.setattr(estimates, "_LINK_SPEED", link_speed)
        plan, options = plan_of(featured, 2, layout="source"), make_options({})
        traits = traits_of(build_model(featured, ("paper",), 349, options), plan)
        costs = estimates.estimate(Placement.of(plan, 2), options, traits, counted_census(options))
        return max(cost.traffic for cost in costs), max(cost.work for cost in costs)

    (slow_traffic, slow_work), (fast_traffic, fast_work) = traffic_and_work(1e6), traffic_and_work(1e12)
    assert slow_traffic < fast_traffic and slow_work > fast_work
