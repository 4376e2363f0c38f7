"""Opening a run's best model on some data."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from heta_pyg.data.sources import Data
from heta_pyg.training import run_folder
from heta_pyg.training.answering import Answering
from heta_pyg.training.earlier_run import EarlierRun
from heta_pyg.training.engine import Engine
from heta_pyg.training.pair_answering import PairAnswering
from heta_pyg.training.timed_answering import TimedAnswering


def open_run(run: Path, data: Data | None, given: dict[str, Any], cleanup: ExitStack) -> Answering:
    earlier = EarlierRun.read(run)
    source = run_folder.find_data(run, earlier.record) if data is None else data
    options = run_folder.resumed_options(
        run, earlier.record, {n: value for n, value in given.items() if value is not None}
    )
    # A recipe's derived arrays are in the run's own folder, but a served run may be read-only.
    scratch = run / run_folder.SCRATCH if os.access(run, os.W_OK) else None
    engine = cleanup.enter_context(Engine(earlier.for_answers(source), scratch, **options))
    with engine.ranks.together():
        run_folder.check_options(run, earlier.record, run_folder.describe_run(engine, source))
        earlier.check_own_graph(engine.digest)
    earlier.load_into(engine)
    if engine.pairs is not None:
        return PairAnswering(engine, engine.pairs)
    return Answering(engine) if engine.task.moments is None else TimedAnswering(engine, engine.task.moments)
