"""The steps of one run, with their evaluations and checkpoints."""

import math
import statistics
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from heta_pyg.errors import HetaError, StoppedError
from heta_pyg.nn.batch import Batch
from heta_pyg.reports import TensorBoardLog
from heta_pyg.tasks.metrics import Scores, score_text, title_of
from heta_pyg.tasks.predictions import Predictions
from heta_pyg.training import run_folder
from heta_pyg.training.checkpoint import Checkpoint, Evaluation
from heta_pyg.training.engine import Engine
from heta_pyg.training.outcome import Timings, conclude
from heta_pyg.training.progress import Display
from heta_pyg.training.saver import Saver
from heta_pyg.training.schedule import Length, schedule_for
from heta_pyg.training.signals import StopRequest
from heta_pyg.training.snapshots import State, load_snapshot
from heta_pyg.training.summary import opening_lines, summary_lines

# A run whose length we stretched prints about this many lines, and not one for each of its short epochs.
_STRETCHED_LINES = 20


class Trainer:
    def __init__(self, engine: Engine, folder: Path, display: Display) -> None:
        self.engine, self.options, self.folder, self.display = engine, engine.options, folder, display
        fused = engine.device.type in ("cpu", "cuda")
        self._weights = list(engine.model.parameters())
        self.optimizer = torch.optim.Adam(
            self._weights, self.options.lr, weight_decay=self.options.weight_decay, fused=fused or None
        )
        self.state = State(engine.model, engine.store, self.optimizer)
        self.checkpoint, self.step, self.timings = Checkpoint(), 0, Timings()
        self.schedule = schedule_for(self.options.pick(Length), engine.steps_per_epoch)
        self._board = TensorBoardLog(folder / "tensorboard") if self.options.tensorboard and engine.rank == 0 else None
        self._losses: list[float] = []
        self._uncounted_bytes = 0
        self._best: Predictions | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._board:
            self._board.close()

    def restore(self) -> None:
        with self.engine.ranks.together():
            self.checkpoint = Checkpoint.read(self.folder)
        if len(set(self.engine.ranks.gather_json(self.checkpoint.step))) > 1:
            raise HetaError(f"The ranks see different checkpoints in {self.folder}. Put it on a shared file system.")
        if self.checkpoint.snapshots:
            load_snapshot(self.folder, self.checkpoint.snapshots[-1], self.state)
            self.step = self.checkpoint.step
            self.display.say(f"Resuming after step {self.step}.")
        if self._goes_on():
            self.checkpoint.evaluations = [entry for entry in self.checkpoint.evaluations if entry.scheduled]

    def run(self, stop: StopRequest) -> dict[str, Any]:
        for line in opening_lines(self.engine, self.schedule):
            self.display.say(line)
        self.display.begin(self.step, self.schedule.last_step)
        started = time.perf_counter()
        saver = Saver(self.folder, self.checkpoint, self.state, self.options.checkpoint_every)
        while self._goes_on():
            self._run_epoch(stop, saver)
        if not self.options.no_eval and all(entry.step != self.step for entry in self.checkpoint.evaluations):
            self._evaluate(scheduled=False)
        saver.save(self.step)
        self.timings.training = time.perf_counter() - started
        result, report = conclude(self.engine, self.folder, self.checkpoint, self._best, self.timings)
        if self._board and report:
            self._board.finish(report)
        for line in summary_lines(result, time.perf_counter() - started, self.folder):
            self.display.say(line)
        return result

    def _goes_on(self) -> bool:
        return self.step < self.schedule.last_step and not self._has_learned_enough()

    def _has_learned_enough(self) -> bool:
        best, target, patience = (
            self.checkpoint.best(scheduled_only=True),
            self.options.stop_accuracy,
            self.schedule.patience,
        )
        if best is None or not best.merit:
            return False
        waited = (self.step - best.step) // self.engine.steps_per_epoch
        return bool(target and (best.scores.get("accuracy") or 0) >= target) or bool(patience and waited >= patience)

    def _run_epoch(self, stop: StopRequest, saver: Saver) -> None:
        engine, per_epoch = self.engine, self.engine.steps_per_epoch
        epoch, done = divmod(self.step, per_epoch)
        every, factor = self.options.lr_decay or (1, 1)
        self.optimizer.param_groups[0]["lr"] = self.options.lr * factor ** (epoch // every)
        batches = engine.batches(epoch, done)
        while self._goes_on() and self.step < (epoch + 1) * per_epoch:
            started = time.perf_counter()
            engine.stages.take()
            loss, (bytes_sent, input_nodes, stopping, signals, waiting) = self._learn(batches, stop, saver)
            self.step += 1
            self._log(loss, time.perf_counter() - started, bytes_sent, input_nodes)
            self.display.advance(epoch + 1, self.step, loss)
            evaluations = self.options.evals_per_epoch
            due = self.step * evaluations // per_epoch > (self.step - 1) * evaluations // per_epoch
            improved = due and self._evaluate(scheduled=True)
            saver.after_step(self.step, self.step % per_epoch == 0, improved, bool(waiting))
            if stopping:
                saver.save(self.step)
                message = f"Stopped after step {self.step}, which is saved in {self.folder}. Continue with --resume."
                raise StoppedError(message, signals // stopping)

    def _learn(self, batches: Iterator[Batch], stop: StopRequest, saver: Saver) -> tuple[float, list[int]]:
        """The loss, and the sums over the ranks of what they count."""
        engine = self.engine
        # Bytes that a step sends after its count go into the next step's. Those between steps go into none.
        counted_bytes = engine.bytes_sent - self._uncounted_bytes
        batch = next(batches)
        self.optimizer.zero_grad()
        with engine.stages.timing("forward"), engine.autocast():
            share = engine.loss(engine.model(batch), batch)
        wait_for_gradients = engine.start_backward(share, self._weights)

        # An update that needs no other rank comes after the count, so a rank with few rows to update waits for nobody.
        update_tables = partial(engine.update_tables, batch, self.optimizer.param_groups[0]["lr"])
        if engine.store.shares_rows:
            update_tables()
        sent = engine.bytes_sent - counted_bytes
        own = sent, batch.input_nodes, bool(stop.number), stop.number, saver.is_waiting
        wait_for_counts = engine.ranks.start_sum(torch.tensor(own))
        if not engine.store.shares_rows:
            update_tables()

        loss, counts = wait_for_gradients(), wait_for_counts().tolist()
        self._uncounted_bytes = engine.bytes_sent - counted_bytes - sent
        if not math.isfinite(loss):
            raise HetaError(f"The loss is {loss} at step {self.step + 1}. Lower --lr, or scale the features down.")
        with engine.stages.timing("update weights"):
            self.optimizer.step()
        return loss, counts

    def _log(self, loss: float, seconds: float, bytes_sent: int, input_nodes: int) -> None:
        self._losses.append(loss)
        self.timings.add(seconds, self.engine.stages.take())
        entry = {"step": self.step, "loss": loss, "seconds": round(seconds, 6)}
        entry |= {"bytes_sent": bytes_sent, "input_nodes": input_nodes}
        if self.engine.rank == 0:
            run_folder.log_step(self.folder, entry)
        if self._board:
            self._board.step(entry)

    def _evaluate(self, scheduled: bool) -> bool:
        """Score the model, and return whether it is the best so far."""
        if self.options.no_eval:
            self._show_epoch({})
            return False
        engine, task = self.engine, self.engine.task
        # Where the test cases would cost more, only the best model answers for them, at the end.
        with_test = engine.inference.is_by_layer and engine.pairs is None
        with engine.store.uncounted():
            predictions = engine.predict(np.concatenate([task.watched, *[task.scored["test"]] * with_test]))
        scores = task.scores_on(task.watched, predictions)
        self.checkpoint.evaluations.append(Evaluation(self.step, scores, task.merit(scores), scheduled))
        if improved := self.checkpoint.best() is self.checkpoint.evaluations[-1]:
            self._best = predictions if with_test else None
        if self._board:
            self._board.validation(self.step, scores)
        self._show_epoch(scores)
        return improved

    def _show_epoch(self, scores: Scores) -> None:
        is_soon = len(self._losses) * _STRETCHED_LINES < self.schedule.last_step
        if self.schedule.is_stretched and is_soon and self._goes_on():
            return
        line, metric = f"epoch {self.step / self.engine.steps_per_epoch:.4g}", self.engine.task.metric
        if self._losses:
            line += f"  loss {statistics.fmean(self._losses):.4f}"
        if scores.get(metric) is not None:
            line += f"  validation {title_of(metric)} {score_text(scores[metric])}"
        self.display.say(line)
        self._losses = []
