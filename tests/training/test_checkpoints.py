import errno
import json
import os
import shutil
import signal
import time
from pathlib import Path

import pytest

from heta_pyg.training import checkpoint, saver
from heta_pyg.training.checkpoint import Checkpoint
from heta_pyg.training.trainer import Trainer
from tests.support.graphs import QUICK, academic, losses, result, saved, steps
from tests.support.processes import heta_outcome, run_heta, run_ranks


def assert_equals_unbroken(run, unbroken):
    assert [entry["step"] for entry in steps(run)] == list(range(1, 10))
    assert losses(run) == pytest.approx(losses(unbroken), rel=1e-9)
    assert all(result(run)[name] == result(unbroken)[name] for name in ("best_step", "val_accuracy", "test_accuracy"))


def test_a_run_moves_between_rank_counts_layouts_and_caches(graph, unbroken, tmp_path):
    command = "train", graph, "--out", tmp_path, "--resume"
    run_ranks(2, run_heta, *command, *QUICK, "--max-steps", 2, "--layout", "meta", "--cache-size", 2000)
    run_ranks(4, run_heta, *command, "--max-steps", 4, "--layout", "source")
    run_ranks(3, run_heta, *command, "--max-steps", 5, "--parts", 1, "--cache-size", "1MB")
    run_ranks(4, run_heta, *command, "--max-steps", 7, "--layout", "source", "--parts", 2)
    run_heta(*command, "--epochs", 3)
    assert_equals_unbroken(tmp_path, unbroken)
    assert len(list((tmp_path / "snapshots").iterdir())) <= 2


def die_at_write(number, *arguments):
    """Be killed outright at a call that makes data durable, or that removes some."""
    calls = iter(range(10**6))

    def deadly(function):
        return lambda *args, **kwargs: (
            os.kill(os.getpid(), signal.SIGKILL) if next(calls) == number else function(*args, **kwargs)
        )

    os.fsync, os.replace, os.unlink = deadly(os.fsync), deadly(os.replace), deadly(os.unlink)
    run_heta(*arguments)


@pytest.mark.parametrize("moment", [*range(3, 14), *range(14, 50, 5)])
def test_a_run_killed_at_any_moment_resumes(graph, unbroken, tmp_path, moment):
    command = "train", graph, "--out", tmp_path, "--epochs", 3, "--checkpoint-every", 2, *QUICK
    with pytest.raises(AssertionError, match=r"exit codes \[-9\]"):
        run_ranks(1, die_at_write, moment, *command)
    if moment % 4:
        run_heta(*command, "--resume")
    else:
        run_ranks(2, run_heta, *command, "--resume")
    assert_equals_unbroken(tmp_path, unbroken)


def train_in_own_folder(graph, folder, *options):
    os.environ.update(LOCAL_RANK="0", LOCAL_WORLD_SIZE="1")
    run_heta("train", graph, "--out", folder / os.environ["RANK"], *options)


def test_machines_that_share_no_folder_score_an_earlier_best_model(graph, tmp_path):
    options = "--epochs", 8, "--eval", "sampled", *QUICK
    run_ranks(2, train_in_own_folder, graph, tmp_path, *options, "--layout", "meta")
    run_heta("train", graph, "--out", tmp_path / "alone", *options)
    assert result(tmp_path / "0")["best_step"] < 24
    assert result(tmp_path / "0")["test"] == pytest.approx(result(tmp_path / "alone")["test"])


def steps_written(monkeypatch):
    written, start = [], Checkpoint.start_writing

    def noting(self, run, step, *others):
        written.append(step)
        return start(self, run, step, *others)

    monkeypatch.setattr(Checkpoint, "start_writing", noting)
    return written


def test_a_short_run_writes_once_and_keeps_its_best_model(heta, graph, tmp_path, monkeypatch):
    command = "train", graph, "--epochs", 8, *QUICK, "--out"
    heta(*command, tmp_path / "often", "--checkpoint-every", 1)
    written = steps_written(monkeypatch)
    monkeypatch.setattr(saver, "PAUSE_SECONDS", 1000)
    heta(*command, tmp_path / "once")
    assert written == [24]
    assert result(tmp_path / "once")["best_step"] < 24
    often, once = (Checkpoint.read(tmp_path / name) for name in ("often", "once"))
    assert [(each.step, each.files) for each in once.snapshots] == [(each.step, each.files) for each in often.snapshots]


def as_a_large_model(killed_at, *arguments):
    """The disk is slow, and gives way only once two more steps have been taken."""
    saver.SMALL_BYTES = saver.PAUSE_SECONDS = 0
    taken, log, settled = [0], Trainer._log, checkpoint.settled

    def slowly(folder, entries):
        until, deadline = min(int(folder.name.split("-")[1]) + 2, 9), time.monotonic() + 30
        while taken[-1] < until:
            assert time.monotonic() < deadline, "training waited for the disk"
            time.sleep(0.01)
        return settled(folder, entries)

    def noting(self, *args):
        log(self, *args)
        taken.append(self.step)
        if self.step == killed_at:
            os.kill(os.getpid(), signal.SIGKILL)

    checkpoint.settled, Trainer._log = slowly, noting
    run_heta(*arguments)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_large_model_trains_on_while_it_is_written(graph, unbroken, tmp_path, ranks):
    command = "train", graph, "--out", tmp_path, "--epochs", 3, "--checkpoint-every", 3, "--resume", *QUICK
    with pytest.raises(AssertionError, match=r"exit codes \[.*-9"):
        run_ranks(ranks, as_a_large_model, 7, *command)
    assert Checkpoint.read(tmp_path).step == 3
    run_ranks(ranks, as_a_large_model, None, *command)
    assert_equals_unbroken(tmp_path, unbroken)


def signalled_at_step_four(number, *arguments):
    log = Trainer._log

    def log_and_signal(self, *args):
        log(self, *args)
        if self.step == 3 and self.engine.rank == 1:
            os.kill(os.getpid(), number)

    Trainer._log = log_and_signal
    return heta_outcome(*arguments)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_one_rank_saves_and_stops_all(graph, unbroken, tmp_path, number):
    command = "train", graph, "--out", tmp_path, "--epochs", 3, *QUICK
    for code, message in run_ranks(2, signalled_at_step_four, number, *command):
        assert code == 128 + number
        assert "Stopped after step 4" in message
    assert json.loads((tmp_path / "checkpoint.json").read_text())["snapshots"][-1]["step"] == 4
    run_heta("train", graph, "--out", tmp_path, "--resume")
    assert_equals_unbroken(tmp_path, unbroken)


def test_a_full_disk_leaves_the_last_checkpoint(heta, graph, unbroken, tmp_path):
    command = "train", graph, "--out", tmp_path, "--resume", *QUICK
    heta(*command, "--epochs", 1)
    before = sorted((tmp_path / "snapshots").iterdir())

    def full(path, array, sync):
        path.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("heta_pyg.training.snapshots.write_array", full)
        assert "No space left on device. Free some space" in heta(*command, "--epochs", 3, code=1).err
    assert sorted((tmp_path / "snapshots").iterdir()) == before
    assert "Resuming after step 3" in heta(*command, "--epochs", 3).out
    assert_equals_unbroken(tmp_path, unbroken)


def flip_last_byte(path):
    content = path.read_bytes()
    path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))


@pytest.mark.parametrize(
    ("pattern", "damage", "message"),
    [
        ("snapshots/step-9-*/table-1*", flip_last_byte, "checksum"),
        ("snapshots/step-9-*/weights*", lambda path: os.truncate(path, 99), "checksum"),
        ("snapshots/step-9-*/table-3*", Path.unlink, "cannot be read"),
        ("checkpoint.json", lambda path: os.truncate(path, 99), "damaged"),
        (
            "checkpoint.json",
            lambda path: path.write_text(path.read_text().replace('"version": 2', '"version": 9')),
            "Upgrade",
        ),
    ],
)
def test_a_damaged_checkpoint_is_named_and_nothing_is_changed(
    heta, graph, unbroken, tmp_path, pattern, damage, message
):
    run = shutil.copytree(unbroken, tmp_path / "run")
    damage(path := next(run.glob(pattern)))
    error = heta("train", graph, "--out", run, "--resume", "--epochs", 4, code=1).err
    assert message in error
    assert path.name in error
    assert (steps(run), result(run)) == (steps(unbroken), result(unbroken))


def test_a_resume_with_another_graph_or_model_is_refused(heta, graph, unbroken, tmp_path):
    run, rewired = shutil.copytree(unbroken, tmp_path / "run"), academic()
    rewired["paper", "cites", "paper"].edge_index[0, 0] ^= 1
    assert "another graph" in heta("train", saved(rewired, tmp_path / "other.pt"), "--out", run, "--resume", code=1).err
    assert "has --model rgcn, not hgt" in heta("train", graph, "--out", run, "--resume", "--model", "hgt", code=1).err
    assert "has --seed 0, not 5" in heta("train", graph, "--out", run, "--resume", "--seed", 5, code=1).err
    assert "already has 9 steps" in heta("train", graph, "--out", run, "--resume").out
    assert_equals_unbroken(run, unbroken)
