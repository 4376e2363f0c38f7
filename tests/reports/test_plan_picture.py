from xml.etree import ElementTree

import pytest

from heta_pyg.data.schema import Nodes, Schema
from heta_pyg.errors import HetaError
from heta_pyg.partitioning.meta import meta_parts
from heta_pyg.partitioning.metatree import Metatree
from heta_pyg.partitioning.plan import Part, Plan
from heta_pyg.reports import write_plan_picture

WRITES, CITES, WROTE = ("author", "writes", "paper"), ("paper", "cites", "paper"), ("paper", "wrote", "author")
SCHEMA = Schema({"paper": Nodes(40, 8), "author": Nodes(50)}, {WRITES: 100, CITES: 300, WROTE: 100})


def meta_plan(schema, depth, parts):
    roots = tuple(schema.nodes)[:1]
    tree = Metatree(schema, roots, depth)
    return Plan(schema, roots, "meta", tuple(map(tree.relations, range(depth))), (), meta_parts(tree, parts))


def drawn(folder, plan):
    """All text, and each link's tooltip with its colour."""
    write_plan_picture(plan, folder / "plan.svg")
    root = ElementTree.parse(folder / "plan.svg").getroot()
    groups = [group for group in root.findall("{*}g") if group.findall("{*}path")]
    links = [(group.find("{*}title").text, group.findall("{*}path")[-1].get("stroke")) for group in groups]
    return [element.text for element in root.findall(".//{*}text")], links


def test_each_sub_metatree_has_its_parts_colour(tmp_path):
    _, links = drawn(tmp_path, meta_plan(SCHEMA, 2, 2))
    assert sorted(title for title, _ in links) == [
        "author:writes:paper: 100 edges, part 0",
        "author:writes:paper: 100 edges, part 1",
        "paper:cites:paper: 300 edges, part 0",
        "paper:cites:paper: 300 edges, part 0",
        "paper:wrote:author: 100 edges, part 1",
    ]
    assert len({(title[-1], colour) for title, colour in links}) == len({colour for _, colour in links}) == 2


@pytest.mark.parametrize("local", [(), ((),)])
def test_cuts_copies_and_idle_parts(tmp_path, local):
    halves = [Part(((WRITES,),), local, {"author": range(25 * n, 25 * n + 25)}, n) for n in (0, 1)]
    papers = Part(((CITES,),), local, {"paper": range(40)}, 2)
    parts = (*halves, papers, papers, Part(((),), local, {}, 3))
    texts, links = drawn(tmp_path, Plan(SCHEMA, ("paper",), "source", ((WRITES, CITES),), (), parts))
    assert [title.split("edges, ")[1] for title, _ in links] == ["parts 0, 1", "parts 2, 3"]
    legend = {"part 1: 1 relation; holds author (rows 25 to 49)", "parts 2, 3 (copies): 1 relation; holds paper"}
    assert legend | {"part 4: idle"} <= set(texts)


@pytest.mark.parametrize("types", [1, 8])
def test_a_huge_tree_shows_each_relation_once_for_each_hop(tmp_path, types):
    edges = {(f"t{n % types}", f"r{n}", f"t{n // 8 % types}"): n for n in range(64)}
    schema = Schema({f"t{n}": Nodes(5) for n in range(types)}, edges)
    _, links = drawn(tmp_path, meta_plan(schema, 3, 16))
    assert len(links) <= 3 * 64
    assert {title.split(":")[1] for title, _ in links} == {relation[1] for relation in edges}


def test_names_stay_text(tmp_path):
    name = '<a href="x">&\0'
    plan = meta_plan(Schema({name: Nodes(5)}, {(name, name, name): 1}), 1, 1)
    assert drawn(tmp_path, plan)[0].count(name.replace("\0", "\ufffd")) == 3
    write_plan_picture(plan, tmp_path / "plan.html")
    page = (tmp_path / "plan.html").read_text("utf-8")
    assert "<svg" in page and "<a " not in page


def test_a_graph_without_edges(tmp_path):
    texts, links = drawn(tmp_path, meta_plan(Schema({"paper": Nodes(5)}, {}), 2, 1))
    assert "paper" in texts and not links


def test_another_format_is_refused(tmp_path):
    with pytest.raises(HetaError, match=r"\.svg or \.html"):
        write_plan_picture(meta_plan(SCHEMA, 2, 2), tmp_path / "plan.png")
