import sys
from dataclasses import replace

import pytest

from heta_pyg.errors import HetaError
from heta_pyg.reports import TensorBoardLog
from tests.reports.conftest import figures


def read_events(folder):
    module = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    return module.EventAccumulator(str(folder)).Reload()


@pytest.fixture
def log(tmp_path):
    pytest.importorskip("tensorboard")
    return TensorBoardLog(tmp_path)


def test_the_reports_figures_are_logged(tmp_path, log, report):
    for entry in report.steps:
        log.step(entry)
    log.validation(3, {"accuracy": 0.75, "roc_auc": None})
    log.finish(replace(report, figures=figures(["a|b", "<i>"])))
    log.close()
    events = read_events(tmp_path)
    assert [(event.step, event.value) for event in events.Scalars("train/loss")][:2] == [(1, 1), (2, 0.5)]
    expected = {"step/bytes_sent": 1000, "validation/accuracy": 0.75, "best/test_roc_auc": 5 / 6}
    expected |= {"best/baseline_loss": 0.65, "stage_seconds/forward": 0.2, "cache_hit_rate/rank0/item": 0.625}
    assert {tag: events.Scalars(tag)[-1].value for tag in expected} == pytest.approx(expected)
    table = events.Tensors("confusion/test/text_summary")[0].tensor_proto.string_val[0].decode()
    assert table.endswith("| a&#124;b | 2 | 1 |\n| &#60;i&#62; | 0 | 2 |")


def test_a_resumed_run_replaces_the_steps_that_it_repeats(tmp_path, log, report):
    for entry in report.steps:
        log.step(entry)
    log.close()
    for number, path in enumerate(tmp_path.iterdir()):  # Within one second, the files' names need not sort by age.
        path.rename(tmp_path / f"events.out.tfevents.0.{number}")
    resumed = TensorBoardLog(tmp_path)
    resumed.step(report.steps[1] | {"loss": 7})
    resumed.close()
    assert [(event.step, event.value) for event in read_events(tmp_path).Scalars("train/loss")] == [(1, 1), (2, 7)]


def test_the_missing_package_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch.utils.tensorboard", None)
    with pytest.raises(HetaError, match=r"\[tensorboard\]"):
        TensorBoardLog(tmp_path)
