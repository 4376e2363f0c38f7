"""The optimizer of `CachedEmbedding`."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn

from heta_pyg.cache.embedding import CachedEmbedding
from heta_pyg.errors import HetaError
from heta_pyg.kernels.adam import Adam

_MOMENTS = {"exp_avg": 1, "exp_avg_sq": 2}


class CachedAdam(torch.optim.Optimizer):
    """`torch.optim.SparseAdam` for cached tables. The two read each other's `state_dict`, and schedulers work.

    Gradients add up over look-ups and backward passes until `step` or `zero_grad`, either of which clears them.

    Args:
        modules: `CachedEmbedding`s, or modules that have some inside.
    """

    def __init__(
        self,
        modules: nn.Module | Iterable[nn.Module],
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
    ) -> None:
        given = [modules] if isinstance(modules, nn.Module) else list(modules)
        found = (inner for module in given if isinstance(module, nn.Module) for inner in module.modules())
        self.tables = {table.anchor: table for table in found if isinstance(table, CachedEmbedding)}
        if not self.tables:
            raise HetaError("CachedAdam found no CachedEmbedding. Pass the module itself, not its parameters().")
        if not (lr > 0 and eps > 0 and all(0 <= beta < 1 for beta in betas)):
            raise HetaError(
                f"CachedAdam got lr={lr}, betas={betas}, eps={eps}. Give lr and eps above 0, betas in [0, 1)."
            )
        super().__init__(list(self.tables), {"lr": lr, "betas": betas, "eps": eps, "maximize": False})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for anchor in group["params"]:
                self.tables[anchor].take_step(Adam(float(group["lr"]), group["betas"], group["eps"]))
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        for table in self.tables.values():
            table.zero_grad()

    def state_dict(self) -> dict[str, Any]:
        state = {
            number: {"step": table.table.steps, **{name: table.read_third(third) for name, third in _MOMENTS.items()}}
            for number, table in enumerate(self.tables.values())
        }
        return {**super().state_dict(), "state": state}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict({**state_dict, "state": {}})
        for number, table in enumerate(self.tables.values()):
            state, shape = state_dict["state"].get(number, {}), (table.num_embeddings, table.embedding_dim)
            for name, third in _MOMENTS.items():
                moment = state.get(name, torch.zeros(()).expand(shape))
                if moment.shape != shape:
                    raise HetaError(f"The state of table {number} is {tuple(moment.shape)}, not {shape}. Load its own.")
                table.write_third(third, moment)
            table.table.steps = int(state.get("step", 0))
