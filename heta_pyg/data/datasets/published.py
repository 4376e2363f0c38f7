"""The published counts of the large benchmarks, so that they can be planned without their files."""

from dataclasses import dataclass, replace

from heta_pyg.data.schema import EdgeType, Nodes, NodeType, Schema


@dataclass(frozen=True)
class Counts:
    """A benchmark's schema, the type that it asks about, and the width of a model's answer."""

    schema: Schema
    outputs: int
    roots: tuple[NodeType, ...] = ("paper",)


def _counts(nodes: dict[str, Nodes], edges: dict[EdgeType, int], classes: int) -> Counts:
    """With the reverse relations that the readers add. A relation within one type is counted in both directions."""
    forward = {relation: count * (2 if relation[0] == relation[2] else 1) for relation, count in edges.items()}
    reverse = {(dst, f"rev_{name}", src): count for (src, name, dst), count in edges.items() if src != dst}
    return Counts(Schema(nodes, forward | reverse), classes)


# Without the two relations to journals and conferences, whose sizes are not published.
_IGB_NODES = {"paper": 269_346_174, "author": 277_220_883, "institute": 26_918, "fos": 712_960}
_IGB_EDGES = {
    ("paper", "cites", "paper"): 3_996_442_004,
    ("paper", "written_by", "author"): 716_761_549,
    ("author", "affiliated_to", "institute"): 48_521_486,
    ("paper", "topic", "fos"): 1_050_280_600,
}
_IGB = {
    classes: _counts({t: Nodes(n, 1024) for t, n in _IGB_NODES.items()}, _IGB_EDGES, classes) for classes in (19, 2983)
}

PUBLISHED = {
    "ogbn-mag": _counts(
        {
            "paper": Nodes(736_389, 128),
            "author": Nodes(1_134_649),
            "institution": Nodes(8_740),
            "field_of_study": Nodes(59_965),
        },
        {
            ("author", "affiliated_with", "institution"): 1_043_998,
            ("author", "writes", "paper"): 7_145_660,
            ("paper", "cites", "paper"): 5_416_271,
            ("paper", "has_topic", "field_of_study"): 7_505_078,
        },
        classes=349,
    ),
    "mag240m": _counts(
        {"paper": Nodes(121_751_666, 768, "float16"), "author": Nodes(122_383_112), "institution": Nodes(25_721)},
        {
            ("author", "writes", "paper"): 386_022_720,
            ("author", "affiliated_with", "institution"): 44_592_586,
            ("paper", "cites", "paper"): 1_297_748_926,
        },
        classes=153,
    ),
    **dict.fromkeys(("igb-het", "igb-het:full", "igb-het:full:19"), _IGB[19]),
    **dict.fromkeys(("igb-het:2983", "igb-het:full:2983"), _IGB[2983]),
}


def published_counts(name: str, prepare: str | None) -> Counts:
    counts = PUBLISHED[name]
    if prepare != "mag240m":
        return counts
    # It gives the other types the mean of their papers' features.
    paper = counts.schema.nodes["paper"]
    nodes = {node_type: replace(paper, count=each.count) for node_type, each in counts.schema.nodes.items()}
    return replace(counts, schema=replace(counts.schema, nodes=nodes))
