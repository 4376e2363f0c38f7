"""The report's figures as TensorBoard events."""

import os
import re
from pathlib import Path
from typing import Any

from heta_pyg.errors import HetaError
from heta_pyg.files import cannot_write
from heta_pyg.reports.markup import shortened
from heta_pyg.reports.run_report import RunReport
from heta_pyg.tasks.figures import Confusion
from heta_pyg.tasks.metrics import Scores

_STEP_TAGS = {
    "loss": "train/loss",
    "seconds": "step/seconds",
    "bytes_sent": "step/bytes_sent",
    "input_nodes": "step/input_nodes",
}


class TensorBoardLog:
    """Writes events to `folder`. A resumed run's first step hides what an earlier attempt logged from there on."""

    def __init__(self, folder: Path) -> None:
        try:
            from torch.utils.tensorboard import SummaryWriter
        except ImportError as error:
            raise HetaError(
                "--tensorboard needs the package tensorboard, which the extra [tensorboard] installs: "
                "pip install tensorboard"
            ) from error
        self._folder, self._writer_class = Path(folder).resolve(), SummaryWriter
        self._writer: Any = None

    def step(self, entry: dict[str, Any]) -> None:
        """Log a line of `steps.jsonl`."""
        for key, tag in _STEP_TAGS.items():
            self._opened(first_step=entry["step"]).add_scalar(tag, entry[key], entry["step"])

    def validation(self, step: int, scores: Scores) -> None:
        for metric, score in scores.items():
            if score is not None:
                self._opened().add_scalar(f"validation/{metric}", score, step)

    def finish(self, report: RunReport) -> None:
        """Log what is known only at the end: scores, time by stage, the cache and any confusion matrix."""
        writer, result, step = self._opened(), report.result, report.result.get("steps", 0)
        scalars = {f"stage_seconds/{name}": seconds for name, seconds in result["stage_seconds"].items()}
        scalars |= {f"cache_hit_rate/rank{e['rank']}/{e['node_type']}": e["hit_rate"] for e in result["cache"]}
        for key in ("val", "test", "baseline"):
            scalars |= {f"best/{key}_{metric}": score for metric, score in result.get(key, {}).items()}
        for confusion in (figure for figure in report.figures if isinstance(figure, Confusion)):
            names = list(map(_literal, confusion.names))
            rows = [["true, by predicted", *names], ["---"] * (len(names) + 1)]
            rows += [[name, *map(str, counts)] for name, counts in zip(names, confusion.counts, strict=True)]
            writer.add_text(f"confusion/{report.split}", "\n".join(f"| {' | '.join(row)} |" for row in rows), step)
        for tag, value in scalars.items():
            if value is not None:
                writer.add_scalar(tag, value, step)
        writer.flush()

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
            self._writer = None

    def _opened(self, first_step: int | None = None) -> Any:
        if self._writer is None:
            try:
                self._writer = self._writer_class(os.fspath(self._folder), purge_step=first_step, flush_secs=10)
            except OSError as error:
                raise cannot_write(self._folder, error) from error
        return self._writer


def _literal(name: str) -> str:
    """TensorBoard renders text as Markdown with HTML, so every sign becomes a character reference."""
    return re.sub(r"[^\w ]|_", lambda sign: f"&#{ord(sign[0])};", shortened(name, 40))
