"""Checking that all ranks hold the same values, by comparing a few numbers for each tensor."""

import math
from collections.abc import Mapping
from numbers import Number
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.typing import SparseTensor

from heta_pyg.data.heterodata import sparse_coordinates
from heta_pyg.distributed.ranks import CPU
from heta_pyg.dropin.peers import Peers
from heta_pyg.errors import HetaError

# What must be equal, then a number and how far it may be off.
Fingerprint = tuple[str, float, float]
_MISSING: Fingerprint = ("missing", 0.0, 0.0)
_COMPARED_VALUES = 1 << 16


def check_agreement(peers: Peers, stage: str, values: Mapping[str, Any]) -> None:
    """Raise on every rank unless all have these values. The keys name them in the message."""
    first, *others = peers.tell(stage, {name: _fingerprint(value) for name, value in values.items()})
    for rank, theirs in enumerate(others, 1):
        for name in {**first, **theirs}:
            if not _match(first.get(name, _MISSING), theirs.get(name, _MISSING)):
                raise HetaError(
                    f"Ranks 0 and {rank} have different {name}. The layer shares one computation between the "
                    f"ranks, so all need the same batch, weights and loss: call torch.manual_seed with one seed on "
                    f"every rank before making the data, the model and the loader. To give each rank its own batch, "
                    f"call init_process_group, pass no group, and wrap the model in DistributedDataParallel."
                )


def _match(first: Fingerprint, second: Fingerprint) -> bool:
    return first[0] == second[0] and abs(first[1] - second[1]) <= max(first[2], second[2])


def _fingerprint(value: Any) -> Fingerprint:
    if nn.parameter.is_lazy(value):
        return "lazy", 0.0, 0.0
    if isinstance(value, SparseTensor) or (isinstance(value, Tensor) and value.layout != torch.strided):
        entries = value.detach().to_sparse_coo()._values() if isinstance(value, Tensor) else value.storage.value()
        exact, number, tolerance = _fingerprint(entries)
        return f"{_fingerprint(torch.stack(sparse_coordinates(value)))[0]} {exact}", number, tolerance
    if not isinstance(value, Tensor):
        # Other objects may print their address.
        return repr(value) if isinstance(value, Number | str) else type(value).__name__, 0.0, 0.0
    kind = f"{value.dtype} {list(value.shape)} {value.requires_grad}"
    tensor = value.as_tensor() if hasattr(value, "as_tensor") else value.detach()
    if not tensor.numel():
        return kind, 0.0, 0.0
    tensor = _sample_of(tensor)
    if tensor.is_floating_point() or tensor.is_complex():
        number, tolerance = _project(torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor)
        return (kind, number, tolerance) if math.isfinite(number + tolerance) else (f"{kind} not finite", 0.0, 0.0)
    # Odd factors, so that no single change is lost when the sum wraps around.
    factors = torch.randint(2**62, (tensor.numel(),), generator=_generator(), device=CPU) | 1
    return f"{kind} {int((tensor.flatten() * factors.to(tensor.device)).sum())}", 0.0, 0.0


def _sample_of(tensor: Tensor) -> Tensor:
    """Evenly spaced slices along the longest dimension of a large tensor. Batches and weights differ all over."""
    if tensor.numel() <= _COMPARED_VALUES:
        return tensor
    longest = max(range(tensor.dim()), key=tensor.size)
    return tensor.transpose(0, longest)[:: tensor.numel() // _COMPARED_VALUES | 1]


def _generator() -> torch.Generator:
    """The same draws every time, which leave the script's own generator alone."""
    return torch.Generator(CPU).manual_seed(0)


def _project(tensor: Tensor) -> tuple[float, float]:
    """A random projection, and how far rounding may move it: other processors or thread counts change the last bits."""
    matrix = tensor.reshape(len(tensor) if tensor.dim() else 1, -1).to(torch.promote_types(tensor.dtype, torch.float32))
    draws = torch.rand(sum(matrix.shape), generator=_generator(), device=CPU) - 0.5
    left, right = (draws + draws.sign()).to(matrix).split(list(matrix.shape))
    # Autocast leaves an operation with `out` alone.
    number = float((torch.mv(matrix, right, out=torch.empty_like(left)) * left).sum())
    return number, float(torch.linalg.vector_norm(matrix)) * torch.finfo(tensor.dtype).eps ** 0.5 / 8
