"""The ways in which PyG and OGB pack one heterogeneous graph."""

from collections.abc import Mapping
from typing import Any

from torch_geometric.data import Data, HeteroData

from heta_pyg.errors import HetaError

_OGB_NAMES = {"node_feat": "x", "edge_feat": "edge_attr", "edge_reltype": None}


def as_heterodata(content: Any, source: str) -> HeteroData:
    """From a `HeteroData`, its `to_dict()`, OGB's `Data` of dicts, or a list or collated pair of just one of those."""
    if isinstance(content, tuple | list):
        content = _only_graph(content, source)
    if isinstance(content, HeteroData):
        return content
    attributes = _attributes(content) if isinstance(content, Data) else content
    if isinstance(attributes, Mapping) and isinstance(attributes.get("edge_index_dict"), Mapping):
        return _from_dicts(attributes)
    if isinstance(content, Data) or (isinstance(content, Mapping) and "edge_index" in content):
        raise HetaError(
            f"{source} holds a Data of one type of node, not a HeteroData. Convert it with data.to_heterogeneous()."
        )
    if isinstance(content, Mapping) and content and all(map(_is_store, content.keys(), content.values())):
        return HeteroData.from_dict(content)
    keys = f" with the keys {list(content)[:8]}" if isinstance(content, Mapping) else ""
    raise HetaError(
        f"{source} holds a {type(content).__name__}{keys}, not a HeteroData. "
        f"Save the graph alone, with torch.save(data, path)."
    )


def _only_graph(items: tuple[Any, ...] | list[Any], source: str) -> Any:
    """PyG's datasets keep `(graphs, slices)` or `(graphs, slices, type)`, with no slices for a single graph."""
    is_collated = len(items) in (2, 3) and (items[1] is None or _slice_count(items[1]) is not None)
    is_list = bool(items) and all(isinstance(item, Data | HeteroData) for item in items)
    count = (_slice_count(items[1]) or 1) if is_collated else len(items) if is_list else None
    if count is not None and count > 1:
        raise HetaError(f"{source} holds {count} graphs, and a run takes one. Save it alone, such as dataset[0].")
    return items if count is None else items[0]


def _slice_count(slices: Any) -> int | None:
    """How many graphs these are the slices of, if they are slices."""
    if not isinstance(slices, dict) or "train" in slices:  # OGB's split is a dict of tensors too.
        return None
    bounds: Any = slices
    while isinstance(bounds, dict) and bounds:
        bounds = next((inner for inner in bounds.values() if not isinstance(inner, dict) or inner), None)
    are_bounds = getattr(bounds, "ndim", None) == 1 and len(bounds) > 1 and bounds[0] == 0
    return len(bounds) - 1 if are_bounds else None


def _attributes(data: Data) -> Mapping[str, Any]:
    # PyG 1 had no store, and OGB's cached files are often that old.
    return data.to_dict() if "_store" in vars(data) else vars(data)


def _is_store(key: Any, attributes: Any) -> bool:
    return isinstance(attributes, Mapping) and _is_key(key)


def _is_key(key: Any) -> bool:
    names = key if isinstance(key, tuple) and len(key) == 3 else [key]
    return all(isinstance(name, str) for name in names)


def _from_dicts(attributes: Mapping[str, Any]) -> HeteroData:
    data = HeteroData()
    for name, by_type in attributes.items():
        stem = str(name).removesuffix("_dict")
        if isinstance(by_type, Mapping) and (attribute := _OGB_NAMES.get(stem, stem)):
            for key in filter(_is_key, by_type):
                data[key][attribute] = by_type[key]
    return data
