"""What a run shows while it trains."""

import time
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

# Where no bar can be drawn, as in a log file, a line is printed this often.
_LINE_SECONDS = 30.0


class Display:
    """A progress bar with the loss and the time left, and lines of text above it."""

    def __init__(self, visible: bool) -> None:
        self._console = Console(quiet=not visible, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._bar = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            MofNCompleteColumn(),
            TextColumn("loss {task.fields[loss]}"),
            TimeRemainingColumn(),
            TextColumn("left"),
            console=self._console,
            transient=True,
            refresh_per_second=4,
            disable=not (visible and self._console.is_terminal),
        )
        self._last_line = time.monotonic()

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def say(self, text: str) -> None:
        self._console.print(text)
        self._last_line = time.monotonic()

    def begin(self, done: int, total: int) -> None:
        self._task = self._bar.add_task("starting", total=total, completed=done, loss="-")

    def advance(self, epoch: int, step: int, loss: float) -> None:
        self._bar.update(self._task, description=f"epoch {epoch}", completed=step, loss=f"{loss:.4f}")
        if self._bar.disable and time.monotonic() - self._last_line > _LINE_SECONDS:
            task = self._bar.tasks[0]
            self.say(
                f"epoch {epoch}  step {step}/{task.total:.0f}  loss {loss:.4f}  {task.time_remaining or 0:.0f} s left"
            )
