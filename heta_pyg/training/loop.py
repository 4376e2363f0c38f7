"""Train, evaluate, save."""

import math
import os
import statistics
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F

from heta_pyg.distributed.join import joined
from heta_pyg.errors import HetaError, StoppedError
from heta_pyg.files import write_json
from heta_pyg.nn.batch import Batch
from heta_pyg.options import DEFAULT_EPOCHS, make_options
from heta_pyg.partitioning.inputs import Data
from heta_pyg.training import run_folder
from heta_pyg.training.checkpoint import Checkpoint, Evaluation
from heta_pyg.training.engine import Engine
from heta_pyg.training.progress import Display
from heta_pyg.training.signals import StopRequest
from heta_pyg.training.snapshots import load_snapshot
from heta_pyg.training.summary import opening_lines, summarise, summary_lines


def train(
    data: Data,
    out: str | os.PathLike[str],
    *,
    resume: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Do what `heta train` does, in this process or, under torchrun, as one of the ranks.

    Args:
        data: A `HeteroData`, or anything that `heta train` takes as DATA.
        out: The folder for the log, the checkpoint and the result.
        resume: Whether to continue the run in `out`, if there is one.
        overwrite: Whether to replace the run in `out`, if there is one.
        quiet: Whether to print nothing.
        **options: The other options of `heta train`, with underscores. `model` may also be a subclass of `HGNN`.

    Returns:
        The content of `result.json`, on every rank.
    """
    if resume and overwrite:
        raise HetaError("--resume continues a run and --overwrite replaces it. Pass only one of them.")
    folder, given = Path(out), {name: value for name, value in options.items() if value is not None}
    with ExitStack() as stack:
        ranks = stack.enter_context(joined(make_options(given).timeout))
        with ranks.together():
            stored = None
            if ranks.rank == 0:
                run_folder.check_destination(folder, reuse=resume or overwrite)
                stored = run_folder.read_run(folder) if resume and (folder / run_folder.RUN).exists() else None
        stored = ranks.gather_json(stored)[0]
        engine = stack.enter_context(Engine(data, **(run_folder.resumed_options(stored, given) if stored else given)))
        engine.build()
        with ranks.together():
            record = run_folder.describe_run(engine, data)
            if stored:
                run_folder.check_same_run(folder, stored, record)
            if ranks.rank == 0:
                stack.enter_context(run_folder.claimed(folder))
                run_folder.check_destination(folder, reuse=resume or overwrite)
        trainer = _Trainer(engine, folder, stack.enter_context(Display(visible=ranks.rank == 0 and not quiet)))
        if stored:
            trainer.restore()
        with ranks.together():
            if ranks.rank == 0:
                run_folder.start_run(folder, record, trainer.step)
        return trainer.run(stack.enter_context(StopRequest()))


class _Trainer:
    def __init__(self, engine: Engine, folder: Path, display: Display) -> None:
        self.engine, self.options, self.folder, self.display = engine, engine.options, folder, display
        self.optimizer = torch.optim.Adam(engine.model.parameters(), self.options.lr, fused=True)
        self.checkpoint, self.step = Checkpoint(), 0
        epochs = self.options.epochs or (math.inf if self.options.max_steps else DEFAULT_EPOCHS)
        self.last_step = int(min(epochs * engine.steps_per_epoch, self.options.max_steps or math.inf))
        self.losses: list[float] = []
        self.seconds: list[float] = []

    def restore(self) -> None:
        with self.engine.ranks.together():
            self.checkpoint = Checkpoint.read(self.folder)
        if len(set(self.engine.ranks.gather_json(self.checkpoint.step))) > 1:
            raise HetaError(f"The ranks see different checkpoints in {self.folder}. Put it on a shared file system.")
        if self.checkpoint.snapshots:
            load_snapshot(self.folder, self.checkpoint.snapshots[-1], self.engine, self.optimizer)
            self.step = self.checkpoint.step
            self.display.say(f"Resuming after step {self.step}.")
        if self.step < self.last_step:
            self.checkpoint.evaluations = [entry for entry in self.checkpoint.evaluations if entry.scheduled]

    def run(self, stop: StopRequest) -> dict[str, Any]:
        for line in opening_lines(self.engine):
            self.display.say(line)
        self.display.begin(self.step, self.last_step)
        started = time.perf_counter()
        while self.step < self.last_step:
            self._run_epoch(stop)
        if not self.options.no_eval and all(entry.step != self.step for entry in self.checkpoint.evaluations):
            self._evaluate(scheduled=False)
        self._save()
        result = summarise(self.engine, self.checkpoint, self.seconds)
        with self.engine.ranks.together():
            if self.engine.rank == 0:
                write_json(self.folder / run_folder.RESULT, result)
        for line in summary_lines(result, time.perf_counter() - started, self.folder):
            self.display.say(line)
        return result

    def _run_epoch(self, stop: StopRequest) -> None:
        per_epoch = self.engine.steps_per_epoch
        epoch, done = divmod(self.step, per_epoch)
        batches = self.engine.batches(epoch, done)
        for _ in range(min(per_epoch - done, self.last_step - self.step)):
            started, sent = time.perf_counter(), self.engine.ranks.bytes_sent
            batch = next(batches)
            loss = self._learn(batch)
            counts = [self.engine.ranks.bytes_sent - sent, batch.input_nodes, bool(stop.number), stop.number]
            del batch
            bytes_sent, input_nodes, stopping, signals = self.engine.ranks.sum_(torch.tensor(counts)).tolist()
            self.step += 1
            self._log(loss, time.perf_counter() - started, bytes_sent, input_nodes)
            self.display.advance(epoch + 1, self.step, loss)
            improved = self.step % per_epoch == 0 and self._evaluate(scheduled=True)
            if improved or stopping or self.step % (self.options.checkpoint_every or per_epoch) == 0:
                self._save()
            if stopping:
                message = f"Stopped after step {self.step}, which is saved in {self.folder}. Continue with --resume."
                raise StoppedError(message, signals // stopping)

    def _learn(self, batch: Batch) -> float:
        self.optimizer.zero_grad()
        loss = self.engine.backward(F.cross_entropy(self.engine.model(batch), batch.y, reduction="sum") / batch.size)
        if not math.isfinite(loss):
            raise HetaError(f"The loss is {loss} at step {self.step + 1}. Lower --lr, or scale the features down.")
        self.optimizer.step()
        self.engine.update_tables(batch)
        return loss

    def _log(self, loss: float, seconds: float, bytes_sent: int, input_nodes: int) -> None:
        self.losses.append(loss)
        self.seconds.append(seconds)
        if self.engine.rank == 0:
            entry = {"loss": loss, "seconds": round(seconds, 6), "bytes_sent": bytes_sent, "input_nodes": input_nodes}
            run_folder.log_step(self.folder, {"step": self.step, **entry})

    def _evaluate(self, scheduled: bool) -> bool:
        """Score the model, and return whether it is the best so far."""
        line = f"epoch {self.step / self.engine.steps_per_epoch:.4g}"
        line += f"  loss {statistics.fmean(self.losses):.4f}" if self.losses else ""
        self.losses, improved = [], False
        if not self.options.no_eval:
            val, best = self.engine.accuracy("val"), self.checkpoint.best()
            improved = val is None or best is None or val > (best.val_accuracy or 0.0)
            test = self.engine.accuracy("test") if improved else None
            self.checkpoint.evaluations.append(Evaluation(self.step, val, test, scheduled))
            line += "" if val is None else f"  validation {val:.4f}"
        self.display.say(line)
        return improved

    def _save(self) -> None:
        self.checkpoint.save(self.folder, self.step, self.engine, self.optimizer)
