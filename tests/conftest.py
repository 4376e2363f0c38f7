import os
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

from heta_pyg.cli import main
from tests.support import graphs
from tests.support.processes import run_heta

# Or the small graphs of the tests would be left to PyG's code, whole on every rank.
os.environ.update(HETA_FUSE="always", HETA_SHARD="always")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def heta(capsys):
    """Runs the command line in this process. No outcome may show a traceback."""

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as exit_info:
            main([str(argument) for argument in arguments])
        outcome = Outcome(exit_info.value.code or 0, *capsys.readouterr())
        assert "Traceback" not in outcome.err, outcome.err
        assert outcome.code == code, outcome.err
        return outcome

    return run


@pytest.fixture(scope="session")
def graph(tmp_path_factory):
    """A small graph as a `.pt` file. An epoch on it has three steps of ten seeds, the last one short."""
    return graphs.saved(graphs.academic(), tmp_path_factory.mktemp("graph") / "graph.pt")


@pytest.fixture(scope="session")
def unbroken(graph, tmp_path_factory):
    """The folder of a plain run of three epochs in one process, which every other spread must equal."""
    folder = tmp_path_factory.mktemp("unbroken")
    run_heta("train", graph, "--out", folder, "--epochs", 3, *graphs.QUICK)
    return folder
