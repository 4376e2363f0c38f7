"""Naming the modules whose results depend on how a run is spread."""

from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.nn import norm

from heta_pyg.nn.fused import fuse

_BATCH_STATISTICS = (
    nn.modules.batchnorm._NormBase,
    *(norm.GraphNorm, norm.GraphSizeNorm, norm.HeteroBatchNorm, norm.MeanSubtractionNorm, norm.PairNorm),
)


class InexactModules:
    """Finds modules that keep batch statistics by their type, and those that draw by watching them run."""

    def __init__(self, model: nn.Module, device: torch.device) -> None:
        self._device = device
        self._found: dict[str, str] = {}
        self._states: list[list[Tensor]] = []
        self._names = {module: f"{name or 'model'} ({type(module).__name__})" for name, module in model.named_modules()}
        for module, name in self._names.items():
            if isinstance(module, _BATCH_STATISTICS) or (isinstance(module, norm.LayerNorm) and module.mode == "graph"):
                self._found[name] = "keeps batch statistics"
        # Hooks would take these off the fused path, and they draw nothing.
        known = {inner for module in self._names if _draws_nothing(module) for inner in module.modules()}
        watched = [module for module in self._names if module not in known]
        self._hooks = [module.register_forward_pre_hook(self._enter) for module in watched]
        self._hooks += [module.register_forward_hook(self._leave) for module in watched]

    def finish(self) -> dict[str, str]:
        """Stop watching, and return what each module does."""
        for hook in self._hooks:
            hook.remove()
        return self._found

    def _generator_state(self) -> Tensor:
        module = torch.get_device_module(self._device)
        on_device = [module.get_rng_state(self._device)] if hasattr(module, "get_rng_state") else []
        return torch.cat([torch.get_rng_state(), *on_device])

    def _enter(self, module: nn.Module, inputs: Any) -> None:
        # A module's own code runs between its children's, so compare the state at the ends of each such stretch.
        state = self._generator_state()
        if self._states:
            self._states[-1].append(state)
        self._states.append([state])

    def _leave(self, module: nn.Module, inputs: Any, output: Any) -> None:
        states = [*self._states.pop(), self._generator_state()]
        if any(not torch.equal(before, after) for before, after in zip(states[::2], states[1::2], strict=True)):
            self._found[self._names[module]] = "draws from torch's generator"
        if self._states:
            self._states[-1].append(states[-1])


def _draws_nothing(module: nn.Module) -> bool:
    return (fused := fuse(module)) is not None and not fused.dropout


def describe(found: dict[str, str]) -> str:
    listed = "; ".join(f"{name} {what}" for name, what in found.items())
    return (
        f"On several ranks this model is not the one that a single rank would train: {listed}. "
        f"For the same model however it is spread, use HGNN.dropout, and LayerNorm in place of batch statistics."
    )
