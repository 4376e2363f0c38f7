"""What each relation's conv is called with."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

from heta_pyg.data.schema import EdgeType

_ABSENT = object()
_SUFFIX = "_dict"


@dataclass(frozen=True)
class Call:
    """A conv and its arguments.

    Attributes:
        stand_ins: Tensors that take the place of the conv's parameters for this call, by the parameter's `id`.
    """

    conv: nn.Module
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    stand_ins: Mapping[int, Tensor] = field(default_factory=dict)

    def inputs(self) -> list[Any]:
        """The arguments, with pairs and other containers unpacked."""
        return tree_leaves((self.args, self.kwargs))

    def with_stand_ins(self, stand_ins: Mapping[int, Tensor]) -> "Call":
        """The same call on other tensors, given by the `id` of the input or parameter that each replaces."""
        args, kwargs = tree_map(lambda value: stand_ins.get(id(value), value), (self.args, self.kwargs))
        return replace(self, args=args, kwargs=kwargs, stand_ins=stand_ins)

    @contextmanager
    def prepared(self) -> Iterator[None]:
        """Within this block the conv holds the stand-ins."""
        modules = self.conv.modules() if self.stand_ins else ()
        slots: list[tuple[dict[str, Any], str, Tensor | None]] = [
            (module._parameters, name, parameter)
            for module in modules
            for name, parameter in module._parameters.items()
        ]
        try:
            for holder, name, parameter in slots:
                holder[name] = self.stand_ins.get(id(parameter), parameter)
            yield
        finally:
            for holder, name, parameter in slots:
                holder[name] = parameter


Calls = Mapping[EdgeType, Call]


def bind(
    convs: Iterable[tuple[EdgeType, nn.Module]], args: Sequence[Mapping], kwargs: Mapping[str, Mapping], owner: str
) -> dict[EdgeType, Call]:
    """Share out the dictionaries by PyG's rules. A relation runs if any of them has it as a key."""
    for name in kwargs:
        if not name.endswith(_SUFFIX):
            # Scripts may match on PyG's wording, so the message starts with it.
            raise ValueError(
                f"Keyword arguments in '{owner}' need to end with '{_SUFFIX}' (got '{name}'). "
                f"Pass {name}{_SUFFIX}, with an entry for each node type or relation."
            )
    calls = {}
    for relation, conv in convs:
        if any(relation in values for values in (*args, *kwargs.values())):
            positional = (_entry(values, relation) for values in args)
            named = {name.removesuffix(_SUFFIX): _entry(values, relation) for name, values in kwargs.items()}
            calls[relation] = Call(
                conv,
                tuple(value for value in positional if value is not _ABSENT),
                {name: value for name, value in named.items() if value is not _ABSENT},
            )
    return calls


def _entry(values: Mapping, relation: EdgeType) -> Any:
    source, _, destination = relation
    if relation in values:
        return values[relation]
    if source not in values and destination not in values:
        return _ABSENT
    return values[source] if source == destination else (values.get(source), values.get(destination))
