"""Which rank runs which relation."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch_geometric.typing import SparseTensor

from heta_pyg.data.schema import EdgeType
from heta_pyg.dropin.calls import Call, Calls
from heta_pyg.dropin.relations import Forms
from heta_pyg.dropin.terms import FusedCall

_WEIGHT_OF_OWN_TYPE = 2


def assign(calls: Calls, forms: Forms, num_ranks: int) -> dict[EdgeType, int]:
    """Give the heaviest remaining relations to the lightest rank, until none remain.

    The work into a relation's own type counts most, since a loss on one type leaves the others no backward pass.
    """
    bundles = [
        (sum(work_of(calls[relation], forms[relation]) for relation in bundle), bundle) for bundle in _bundles(calls)
    ]
    loads, owners = np.zeros(num_ranks), dict[EdgeType, int]()
    by_type = {relation[2]: np.zeros(num_ranks) for relation in calls}
    for work, bundle in sorted(bundles, key=lambda entry: -entry[0]):
        into = by_type[bundle[0][2]]
        rank = int((loads + _WEIGHT_OF_OWN_TYPE * into).argmin())
        loads[rank] += work
        into[rank] += work
        owners.update(dict.fromkeys(bundle, rank))
    return {relation: owners[relation] for relation in calls}


def _bundles(calls: Calls) -> list[list[EdgeType]]:
    """Relations whose convs share a buffer stay together, since each updates it from where the last one left it."""
    bundles: list[tuple[list[EdgeType], set[int]]] = []
    for relation, call in calls.items():
        relations, buffers = [relation], set(map(id, call.conv.buffers()))
        for other in [bundle for bundle in bundles if bundle[1] & buffers]:
            bundles.remove(other)
            relations, buffers = other[0] + relations, other[1] | buffers
        bundles.append((relations, buffers))
    return [relations for relations, _ in bundles]


def tensors_of(call: Call) -> Iterator[Tensor]:
    """The dense inputs and weights."""
    tensors = (value for value in (*call.inputs(), *call.conv.parameters()) if isinstance(value, Tensor))
    return (tensor for tensor in tensors if not nn.parameter.is_lazy(tensor) and tensor.layout == torch.strided)


def work_of(call: Call, form: FusedCall | str) -> int:
    """Edges, and unless every rank computes the term of the nodes themselves, destination rows."""
    if isinstance(form, FusedCall):
        return 1 + form.edge_index.shape[1]
    x = call.args[0] if call.args else call.kwargs.get("x")
    x_dst = x[-1] if isinstance(x, tuple) and x else x
    rows = len(x_dst) if isinstance(x_dst, Tensor) and x_dst.dim() else 0
    return 1 + rows + max(map(edges_in, call.inputs()), default=0)


def edges_in(value: Any) -> int:
    if isinstance(value, SparseTensor):
        return value.nnz()
    if not isinstance(value, Tensor):
        return 0
    if value.layout != torch.strided:
        return value._nnz()
    return value.shape[1] if value.dim() == 2 and len(value) == 2 and not value.is_floating_point() else 0
