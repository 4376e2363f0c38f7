"""`heta check`: do this machine's devices and links compute what one CPU process does?"""

import platform
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import HeteroData

from heta_pyg import __version__
from heta_pyg.devices import CPU, choose_device, staging_buffer, upload
from heta_pyg.distributed.join import alone, joined
from heta_pyg.distributed.ranks import Ranks
from heta_pyg.errors import HetaError
from heta_pyg.training.engine import Engine
from heta_pyg.training.run_folder import RUN, read_steps
from heta_pyg.verbs.train import train

_MODELS = ("rgcn", "rgat", "hgt", "sehgnn")
_OPTIONS = {"fanout": (4, 3), "hidden": 16, "embed_dim": 8, "batch_size": 64, "precision": "fp64"}
_CACHE_BYTES, _STEPS, _NUDGE, _PROBED_BYTES = 40_000, 6, 1e-7, 1 << 24
# The largest difference that each check allows, as a share of the largest value.
_ALLOWED = {"gradients": 1e-8, "slope of the loss": 1e-3, "losses and resume": 1e-6, "bf16": 0.05}


def check(device_name: str, timeout: float) -> None:
    """Print each check's result, and raise on all ranks if one fails."""
    with joined(timeout) as ranks, warnings.catch_warnings():
        warnings.simplefilter("ignore")

        def say(line: str) -> None:
            if ranks.rank == 0:
                print(line, flush=True)

        with ranks.together():
            device = choose_device(device_name, is_for_a_rank=True)
        for rank, line in enumerate(ranks.gather_json(_versions(device))):
            say(f"rank {rank}: {line}")
        failed = []
        with _shared_folder(ranks) as folder:
            for model in _MODELS:
                for name, what, difference in _differences(model, ranks, device, folder, timeout):
                    worst = max(ranks.gather_json(float(np.nan_to_num(difference, nan=1e9, posinf=1e9))))
                    say(f"{'ok' if worst <= _ALLOWED[what] else 'FAILED':6}  {name}: {what}, off by {worst:.0e}")
                    failed += [f"{what} of {name}"] * (worst > _ALLOWED[what])
        for line in _link_speeds(ranks, device):
            say(line)
        if failed:
            raise HetaError(
                f"These differ from one CPU process: {', '.join(failed)}. Do not rely on runs with this setup. "
                f"Try --device cpu or one rank to find the part at fault, and report it with the lines above."
            )
        say("All checks passed.")


def _versions(device: torch.device) -> str:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "torch_geometric", "numba"))
    line = f"heta_pyg {__version__}, {libraries}, Python {platform.python_version()}, on {device}"
    if device.type != "cuda":
        return line
    nccl = ".".join(map(str, torch.cuda.nccl.version())) if torch.distributed.is_nccl_available() else "absent"
    return f"{line} ({torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}, NCCL {nccl})"


def _graph() -> HeteroData:
    data, generator = HeteroData(), torch.Generator().manual_seed(0)
    counts = {"paper": 400, "author": 300, "field": 20}
    for node_type, count in counts.items():
        data[node_type].num_nodes = count
    for source, name in (("author", "writes"), ("field", "covers"), ("paper", "cites")):
        edges = torch.stack([torch.randint(counts[end], (1500,), generator=generator) for end in (source, "paper")])
        data[source, name, "paper"].edge_index, data["paper", f"rev_{name}", source].edge_index = edges, edges.flip(0)
    data["paper"].x = torch.randn(400, 12, generator=generator)
    data["paper"].y = data["paper"].x[:, :3].argmax(1)
    data["paper"].train_mask, data["paper"].val_mask = torch.arange(400) < 250, torch.arange(400) >= 250
    return data


def _differences(
    model: str, ranks: Ranks, device: torch.device, folder: Path, timeout: float
) -> Iterator[tuple[str, str, float]]:
    plain = _OPTIONS | {"model": model, "device": "cpu"}
    with alone(), tempfile.TemporaryDirectory(prefix="heta-") as own:
        gradients, losses = _gradients(plain)[0], _losses(Path(own), plain, [_STEPS])
    for layout in ("meta", "source") if ranks.size > 1 and model != "sehgnn" else ("auto",):
        name = model if layout == "auto" else f"{model} in the {layout} layout"
        options = plain | {"device": device, "layout": layout, "cache_size": _CACHE_BYTES, "timeout": timeout}
        found, slopes = _gradients(options)
        yield name, "gradients", _difference(found, gradients)
        yield name, "slope of the loss", _difference(*slopes)
        resumed = _losses(folder / f"{model}-{layout}", options, [_STEPS // 2, _STEPS])
        yield name, "losses and resume", _difference(resumed, losses)
    if device.type == "cuda" and all(ranks.gather_json(torch.cuda.is_bf16_supported())):
        mixed = _losses(folder / f"{model}-bf16", options | {"precision": "bf16"}, [_STEPS])
        yield model, "bf16", _difference(mixed[:2], losses[:2])


def _gradients(options: Mapping[str, Any]) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """Those of a first step, and the loss's slope in one direction: by them, and by nudging the weights."""
    with Engine(_graph(), **options) as engine:
        batch, weights = next(engine.batches(0)), list(engine.model.parameters())
        engine.backward(engine.loss(engine.model(batch), batch))
        of_weights = [torch.zeros_like(weight) if weight.grad is None else weight.grad for weight in weights]
        found = [grad.cpu().flatten() for grad in of_weights]
        for node_type, nodes in engine.plan.schema.nodes.items():
            rows = torch.zeros(nodes.count * nodes.has_learned_rows, engine.options.embed_dim, dtype=torch.float64)
            if len(rows) and node_type in batch.x:
                ids = torch.from_numpy(batch.input_ids[node_type])
                rows.index_add_(0, ids, engine.store.gradient_of(batch.x[node_type]).cpu())
            found.append(engine.ranks.sum_(rows).flatten() if len(rows) else rows.flatten())
        generator = torch.Generator().manual_seed(0)
        direction = [torch.randn(weight.shape, generator=generator).to(weight) for weight in weights]

        @torch.no_grad()
        def loss_after(step: float) -> Tensor:
            for weight, change in zip(weights, direction, strict=True):
                weight.add_(change, alpha=step)
            return engine.ranks.sum_(engine.loss(engine.model(batch), batch).cpu().clone())

        slope = torch.stack([(grad * change).sum() for grad, change in zip(of_weights, direction, strict=True)]).sum()
        return torch.cat(found), (slope.cpu(), (loss_after(_NUDGE) - loss_after(-2 * _NUDGE)) / (2 * _NUDGE))


def _losses(folder: Path, options: Mapping[str, Any], stops: list[int]) -> Tensor:
    """Of each step, and then the validation loss."""
    for steps in stops:
        result = train(_graph(), folder, resume=True, quiet=True, max_steps=steps, **options)
    return torch.tensor([*(step["loss"] for step in read_steps(folder)), result["val"]["loss"]], dtype=torch.float64)


def _difference(found: Tensor, expected: Tensor) -> float:
    return float((found - expected).abs().max() / expected.abs().max())


@contextmanager
def _shared_folder(ranks: Ranks) -> Iterator[Path]:
    """A resume needs one that all ranks see. On several machines it is in the current directory."""
    parent = None if ranks.on_one_machine else "."
    with tempfile.TemporaryDirectory(prefix=".heta-check-", dir=parent) as own:
        (Path(own) / RUN).touch()
        folder = Path(ranks.gather_json(own)[0])
        with ranks.together():
            if not (folder / RUN).exists():
                raise HetaError("The machines do not share the current directory. Start in one that they all see.")
        yield folder
        ranks.gather_json(None)  # No rank still reads it.


def _link_speeds(ranks: Ranks, device: torch.device) -> Iterator[str]:
    def seconds(work: Callable[[], Tensor]) -> float:
        started = time.perf_counter()
        work()[:1].cpu()  # Waits for the device.
        return time.perf_counter() - started

    def best(work: Callable[[], Tensor]) -> float:
        return max(ranks.gather_json(min(seconds(work) for _ in range(4))))

    staged = staging_buffer([_PROBED_BYTES // 4], torch.float32, device).zero_()
    if device != CPU:
        yield f"host to device: {_PROBED_BYTES / best(lambda: upload(staged, device)) / 1e9:.2f} GB/s"
    if ranks.size > 1:
        values = upload(staged, device)
        latency, whole = best(lambda: ranks.sum_(values[:1])), best(lambda: ranks.sum_(values))
        yield f"a sum over the ranks: {latency * 1e3:.2f} ms for one value, {_PROBED_BYTES / whole / 1e9:.2f} GB/s"
