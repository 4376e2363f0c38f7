"""A cached `nn.Embedding` for users' own scripts."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from heta_pyg.cache import owners
from heta_pyg.cache.shares import cache_budget, hottest
from heta_pyg.cache.table import Table
from heta_pyg.devices import choose_device
from heta_pyg.distributed.ranks import Ranks
from heta_pyg.errors import HetaError
from heta_pyg.kernels.adam import Adam
from heta_pyg.options import parse_size


class CachedEmbedding(nn.Module):
    """Keeps a table and its Adam moments in host memory, and the hottest rows of both on the device.

    The table is not among `parameters()`: `CachedAdam` trains it, with the update of `torch.optim.SparseAdam`.
    Its `state_dict` is that of a plain `nn.Embedding`.

    .. code-block:: python

        table = CachedEmbedding(nn.Embedding(10_000_000, 128), cache_size="2GB", device="cuda")
        optimizer = CachedAdam(table, lr=0.01)
        loss(table(batch["author"].n_id)).backward()
        optimizer.step()

    Args:
        embedding: Gives the initial rows, in float32 or float64. It is not changed, and can be dropped.
        cache_size: Bytes, or text such as `"4GB"`. By default 4 GB on an accelerator and nothing on the CPU.
        device: Where look-ups return their rows. `to` moves the cache as well.
        group: Ranks that keep one copy between them, row `id` on rank `id mod ranks`. They sum their gradients,
            and all must make the same look-ups, steps and `state_dict` calls, each with ids of its own.
    """

    def __init__(
        self,
        embedding: nn.Embedding,
        cache_size: int | str | None = None,
        device: str | torch.device = "auto",
        group: dist.ProcessGroup | None = None,
    ) -> None:
        super().__init__()
        weight = embedding.weight.detach()
        if embedding.max_norm is not None or embedding.scale_grad_by_freq:
            raise HetaError(
                "CachedEmbedding has no max_norm or scale_grad_by_freq. Make the nn.Embedding without them."
            )
        if weight.dtype not in (torch.float32, torch.float64):
            raise HetaError(
                f"CachedEmbedding keeps Adam's state in float32 or float64, not {weight.dtype}. Call float()."
            )
        self.num_embeddings, self.embedding_dim = weight.shape
        self.padding_idx, self._ranks = embedding.padding_idx, Ranks(group)
        self._size = None if cache_size is None else parse_size("cache_size", cache_size)
        self._owners = list(range(self._ranks.size))
        owned = owners.owned_ids(range(len(weight)), self._owners, self._ranks.rank)
        state = np.zeros((len(owned), 3 * self.embedding_dim), weight[:0].cpu().numpy().dtype)
        self.table = Table(state, owned, choose_device(device))
        self.anchor = torch.empty(0, requires_grad=embedding.weight.requires_grad)
        self._visits, self._gradients = np.zeros(len(owned), np.int32), list[tuple[np.ndarray, Tensor]]()
        # A FeatureCache that takes this table in decides what is cached. Otherwise the table does, from its use.
        self.managed = False
        self.write_third(0, weight)
        self._refill()

    @property
    def weight(self) -> Tensor:
        """A copy of the whole table, on the host."""
        return self.read_third(0)

    @property
    def hit_rate(self) -> float:
        return self.table.hits / max(1, self.table.reads)

    def forward(self, ids: Tensor) -> Tensor:
        """`[*ids.shape, embedding_dim]` on the device, for ids on any device."""
        return _LookUp.apply(self.anchor, self, checked_ids(ids, self.num_embeddings, "this CachedEmbedding"))

    def take_step(self, adam: Adam) -> None:
        """Apply the gradients that backward passes have left since the last step, and forget them."""
        pieces = self._gradients
        if not self._ranks.sum_(torch.tensor(len(pieces))):
            return
        if self._ranks.size > 1:
            nothing = np.empty(0, np.int64), self.table.fast.new_empty(0, self.embedding_dim)
            pieces = owners.deliver(self._ranks, [self._owners], *owners.add_up([nothing, *pieces]))
        ids, grad = owners.add_up(pieces)
        self.table.update(ids, grad, adam)
        self._visits[self.table.places(ids)] += 1
        self.zero_grad()
        if self.table.steps.bit_count() == 1:  # At ever longer intervals, as the counts settle.
            self._refill()

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._gradients = []

    def read_third(self, third: int) -> Tensor:
        """The whole table's rows (0), first moments (1) or second moments (2)."""
        own = torch.from_numpy(self.table.state()).split(self.embedding_dim, dim=1)[third]
        whole = own.new_empty(self.num_embeddings, self.embedding_dim)
        for rank, (rows,) in enumerate(self._ranks.gather([own])):
            assert rows is not None
            whole[rank :: self._ranks.size] = rows
        return whole

    def write_third(self, third: int, whole: Tensor) -> None:
        own = torch.from_numpy(self.table.state()).split(self.embedding_dim, dim=1)[third]
        own.copy_(whole.detach()[self._ranks.rank :: self._ranks.size])
        self.table.reload()

    def extra_repr(self) -> str:
        return f"{self.num_embeddings}, {self.embedding_dim}, cached_rows={len(self.table.fast)}"

    def _refill(self) -> None:
        if not self.managed:
            self.table.cache(np.empty(0, np.int64))
            device = self.table.device
            budget = 0 if self._size is None and device.type == "cpu" else cache_budget(self._size, device)
            self.table.cache(hottest(self._visits, budget // self.table.row_bytes))

    def _read(self, ids: np.ndarray) -> Tensor:
        if self._ranks.size == 1:
            return self.table.read(ids)
        asked = owners.ask(self._ranks, self._owners, ["rows"], {"rows": ids})
        rows = self.table.read(asked["rows"].ids)
        return owners.answer(self._ranks, ["rows"], asked, {"rows": rows}, self.table.device)["rows"]

    def _add_gradient(self, ids: np.ndarray, grad: Tensor) -> None:
        if self.padding_idx is not None:
            kept = np.flatnonzero(ids != self.padding_idx)
            ids, grad = ids[kept], grad[torch.from_numpy(kept).to(grad.device)]
        self._gradients.append((ids, grad))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        moved = fn(self.table.fast[:0])
        if moved.dtype != self.table.dtype:
            raise HetaError(
                f"A CachedEmbedding cannot become {moved.dtype}. Convert the nn.Embedding before wrapping it."
            )
        if moved.device != self.table.device:
            self.table.state()
            self.table.device = moved.device
            self.table.reload()
            self._refill()
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        destination[prefix + "weight"] = self.weight

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *details: Any) -> None:
        _, _, missing, unexpected, errors = details
        key, shape = prefix + "weight", (self.num_embeddings, self.embedding_dim)
        unexpected.extend(name for name in state_dict if name.startswith(prefix) and name != key)
        if key not in state_dict:
            missing.append(key)
        elif state_dict[key].shape != shape:
            errors.append(f"size mismatch for {key}: it has the shape {tuple(state_dict[key].shape)}, not {shape}.")
        else:
            self.write_third(0, state_dict[key])


class _LookUp(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, anchor: Tensor, embedding: CachedEmbedding, ids: np.ndarray) -> Tensor:
        ctx.embedding, ctx.ids = embedding, ids.reshape(-1)
        return embedding._read(ctx.ids).view(*ids.shape, embedding.embedding_dim).detach()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[None, None, None]:
        ctx.embedding._add_gradient(ctx.ids, grad.reshape(len(ctx.ids), grad.shape[-1]).clone())
        return None, None, None


def checked_ids(ids: Tensor, count: int, what: str) -> np.ndarray:
    """A copy of the ids as int64 on the host. The kernels do not check them."""
    if ids.dtype not in (torch.int32, torch.int64):
        raise HetaError(f"The ids for {what} are {ids.dtype}. Give int32 or int64.")
    values = ids.cpu().numpy().astype(np.int64)
    if values.size and (values.min() < 0 or values.max() >= count):
        wrong = values.min() if values.min() < 0 else values.max()
        raise IndexError(f"The id {wrong} is out of range for {what}, which has {count} rows.")
    return values
