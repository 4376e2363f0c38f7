"""The published counts of the large benchmarks, so that they can be planned without their files."""

from dataclasses import replace

from heta_pyg.data.schema import EdgeType, Nodes, Schema


def _schema(nodes: dict[str, Nodes], edges: dict[EdgeType, int], classes: int) -> Schema:
    """With the reverse relations that the readers add. A relation within one type is counted in both directions."""
    forward = {relation: count * (2 if relation[0] == relation[2] else 1) for relation, count in edges.items()}
    reverse = {(dst, f"rev_{name}", src): count for (src, name, dst), count in edges.items() if src != dst}
    return Schema(nodes, forward | reverse, "paper", classes)


# Without the two relations to journals and conferences, whose sizes are not published.
_IGB_NODES = {"paper": 269_346_174, "author": 277_220_883, "institute": 26_918, "fos": 712_960}
_IGB_EDGES = {
    ("paper", "cites", "paper"): 3_996_442_004,
    ("paper", "written_by", "author"): 716_761_549,
    ("author", "affiliated_to", "institute"): 48_521_486,
    ("paper", "topic", "fos"): 1_050_280_600,
}
_IGB = {
    classes: _schema({t: Nodes(n, 1024) for t, n in _IGB_NODES.items()}, _IGB_EDGES, classes) for classes in (19, 2983)
}

PUBLISHED = {
    "ogbn-mag": _schema(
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
    "mag240m": _schema(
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


def published_schema(name: str, prepare: str | None) -> Schema:
    schema = PUBLISHED[name]
    if prepare == "mag240m":  # It gives the other types the mean of their papers' features.
        paper = schema.nodes["paper"]
        return replace(schema, nodes={t: replace(paper, count=nodes.count) for t, nodes in schema.nodes.items()})
    return schema
