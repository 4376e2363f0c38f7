"""When a run writes its checkpoint. Every rank must make the same calls."""

import time
from pathlib import Path

from heta_pyg.training.checkpoint import Checkpoint, Writing
from heta_pyg.training.snapshots import Captured, State, capture

# Up to this size on a rank, the best model waits in memory for the next write.
SMALL_BYTES = 256 << 20
# Unless checkpoints are asked for by step, they are at least this far apart.
PAUSE_SECONDS = 5.0


class Saver:
    """A small model is written at most every few seconds. A large one reaches the disk while training goes on.

    Args:
        every: The steps between checkpoints, if the user has said.
    """

    def __init__(self, run: Path, checkpoint: Checkpoint, state: State, every: int | None) -> None:
        self.run, self.checkpoint, self.state, self.every = run, checkpoint, state, every
        self._is_small = max(state.store.ranks.gather_json(state.nbytes)) <= SMALL_BYTES
        self._best: list[Captured] = []
        self._writing: Writing | None = None
        self._last_write = time.monotonic()

    @property
    def is_waiting(self) -> bool:
        """Whether this rank wants no write now, as its last is recent or under way."""
        if self._writing is not None:
            return not self._writing.is_on_disk
        return time.monotonic() - self._last_write < PAUSE_SECONDS

    def after_step(self, step: int, ends_epoch: bool, is_best: bool, any_is_waiting: bool) -> None:
        if self.every:
            is_due = step % self.every == 0 or is_best
        else:
            has_paused = not any_is_waiting and self._writing is None
            is_due = has_paused and (ends_epoch or is_best)
        if not any_is_waiting:
            self._finish()
        if is_due or (is_best and not self._is_small):
            self._start(step)
            if self._is_small:
                self._finish()
        elif is_best:
            self._best = [capture(self.state, step, copy=True)]

    def save(self, step: int) -> None:
        """Return once the checkpoint is whole."""
        self._start(step)
        self._finish()

    def _start(self, step: int) -> None:
        self._finish()
        self._writing, self._best = self.checkpoint.start_writing(self.run, step, self.state, self._best), []

    def _finish(self) -> None:
        if self._writing is not None:
            writing, self._writing = self._writing, None
            self.checkpoint.finish_writing(writing)
            self._last_write = time.monotonic()
