"""Modules by node type or relation, whatever characters the names have."""

from collections.abc import Iterator, Mapping
from typing import Generic, TypeVar

from torch import nn

from heta_pyg.data.schema import EdgeType, NodeType

_Key = TypeVar("_Key", NodeType, EdgeType)
_ESCAPES = str.maketrans({"%": "%25", ".": "%2E", ":": "%3A", ">": "%3E"})


def module_name(key: NodeType | EdgeType) -> str:
    """A name that torch accepts for a submodule, and that no other type or relation has."""
    return "<" + ":".join(name.translate(_ESCAPES) for name in ((key,) if isinstance(key, str) else key)) + ">"


class KeyedModules(nn.Module, Generic[_Key]):
    """Like `nn.ModuleDict`, which refuses dots and names such as `type`. PyG's confuses `a.b` with `a#b`."""

    def __init__(self, modules: Mapping[_Key, nn.Module]) -> None:
        super().__init__()
        self._names: dict[_Key, str] = {key: module_name(key) for key in modules}
        for key, module in modules.items():
            self.add_module(self._names[key], module)

    def __getitem__(self, key: _Key) -> nn.Module:
        return getattr(self, self._names[key])

    def __iter__(self) -> Iterator[_Key]:
        return iter(self._names)

    def __contains__(self, key: _Key) -> bool:
        return key in self._names
