"""From the tables of edges to a graph's relations."""

from collections.abc import Iterator, Sequence

from heta_pyg.data.edges import EdgeList
from heta_pyg.data.names import folded, some_of
from heta_pyg.data.schema import EdgeType, NodeType, relation_name
from heta_pyg.data.tables.ids import NodeIds
from heta_pyg.data.tables.links import Pieces, ReadEdges, read_edges
from heta_pyg.data.tables.source import ROW_NUMBER
from heta_pyg.data.tables.spec import EdgeSpec, GraphSpec
from heta_pyg.data.tables.table import Table
from heta_pyg.errors import HetaError


def read_relations(
    spec: GraphSpec, tables: list[Table], ids: dict[NodeType, NodeIds], trained: Sequence[EdgeType], notes: list[str]
) -> tuple[dict[EdgeType, EdgeList], list[ReadEdges]]:
    """The edges by relation and by entry. Also adds the types that appear only in edges to `ids`.

    Args:
        trained: A model's relations. One whose name a column no longer holds has no edges.
    """
    entries = []
    for edge, table in zip(spec.edges, tables, strict=True):
        for end in edge.ends:
            ids.setdefault(end.node_type, NodeIds.to_be_met(end.node_type))
        entries.append(read_edges(table, edge, ids, [*spec.for_task(edge), *filter(None, [edge.time])], notes))
    read = [(entry.edge, name, pieces) for entry in entries for name, pieces in entry.pieces.items()]

    # Those types are numbered by id, so that neither the rows' order nor the batches' bounds change the graph.
    places = {name: each.places_when_sorted() for name, each in ids.items() if not each.closed}
    for edge, _, pieces in read:
        for piece in pieces:
            for end, numbers in zip(edge.ends, piece, strict=True):
                if end.node_type in places:
                    numbers[:] = places[end.node_type][numbers]
    notes += [doubt for name in places for doubt in ids[name].doubts("nodes")]
    notes += [*_unused_columns(spec, tables), *_doubts(spec)]
    edges = _with_reverses(read)
    return edges | {r: EdgeList(()) for r in trained if r not in edges and _could_be_in_a_column(spec, r)}, entries


def _with_reverses(read: list[tuple[EdgeSpec, str, Pieces]]) -> dict[EdgeType, EdgeList]:
    forward = [(edge, edge.relations(name)[0], EdgeList(tuple(pieces))) for edge, name, pieces in read]
    backward = [(edge, edge.relations(r[1])[1], listed.reversed()) for edge, r, listed in forward if edge.has_reverse]
    edges = {}
    for edge, relation, listed in forward + backward:
        if relation in edges:
            raise HetaError(
                f"{edge.source.files[0]}: the relation {relation_name(relation)!r} is there twice, counting reverse "
                f"relations. List all files of the same relations in one entry, or set `reverse: false`."
            )
        edges[relation] = listed
    return edges


def _could_be_in_a_column(spec: GraphSpec, relation: EdgeType) -> bool:
    by_column = (edge for edge in spec.edges if edge.is_named_by_column)
    return any(relation[::2] == other[::2] for edge in by_column for other in edge.relations(edge.name))


def _unused_columns(spec: GraphSpec, tables: list[Table]) -> Iterator[str]:
    """Of the tables that give only edges."""
    others = [node.source for node in spec.nodes.values()] + ([spec.label.source] if spec.label else [])
    for table in tables:
        if any(map(table.source.shares_a_file_with, others)):
            continue
        entries = [edge for edge in spec.edges if edge.source.shares_a_file_with(table.source)]
        used = {"", *(folded(column) for edge in entries for column in (*edge.columns, *spec.for_task(edge)))}
        if unused := [name for name in table.files[0].header if folded(name) not in used]:
            # As nodes, the rows of a table that is asked about would show the model its held-out pairs.
            remedy = (
                " To use them, list the table under `nodes` with them as features, and its ends under `references`."
            )
            remedy *= spec.target is not None
            yield f"{table.source.files[0].name}: edge attributes are not used: {some_of(unused)}.{remedy}"


def _doubts(spec: GraphSpec) -> Iterator[str]:
    numbered = {name for name, node in spec.nodes.items() if node.id == (ROW_NUMBER,)}
    for edge in spec.edges:
        file = edge.source.files[0].name
        for end in edge.ends:
            if end.node_type in numbered and end.key != (ROW_NUMBER,):
                yield (
                    f"{end.node_type!r} has no `id`, so column {end.key[0]!r} of {file} is read as the numbers of its "
                    f"rows, from 0. If its table has a key, name that as `id`."
                )
        if edge.split and spec.target is not None:
            yield f"{file}: the model reads the edges of all splits, as it is asked about nodes."
