"""How long a run trains, and what it does to the weights besides following the gradient."""

import pytest
import torch
import torch.nn.functional as F

from heta_pyg import Engine, train
from heta_pyg.options import SMALL_DATA_STEPS
from heta_pyg.rules import CURRENT_RULES
from heta_pyg.training.schedule import Length, schedule_for
from tests.support.graphs import losses, result, saved, shoppers


def noise():
    data = shoppers()
    data["user"].y = torch.randint(3, (300,), generator=torch.Generator().manual_seed(5))
    return data


@pytest.mark.parametrize(
    ("steps_per_epoch", "last_step", "patience"), [(1, 400, 100), (17, 408, 6), (40, 400, None), (615, 6150, None)]
)
def test_only_small_data_gets_more_than_ten_epochs(steps_per_epoch, last_step, patience):
    schedule = schedule_for(Length(None, None, None, SMALL_DATA_STEPS, CURRENT_RULES), steps_per_epoch)
    assert (schedule.last_step, schedule.patience) == (last_step, patience)


def test_few_labels_get_enough_steps_for_a_curved_boundary(tmp_path, capsys):
    data = shoppers(1000)
    data["user"].y = (data["user"].x[:, :2].square().sum(1) // 1).clamp(max=2).long()
    assert train(data, tmp_path)["test_accuracy"] > 0.8
    assert capsys.readouterr().out.count("\nepoch ") <= 21


def test_by_default_a_run_stops_when_validation_stalls_and_a_given_length_goes_on(tmp_path):
    stopped = train(noise(), tmp_path, quiet=True)
    assert stopped["steps"] == stopped["best_step"] + 100 < 400
    assert train(noise(), tmp_path, resume=True, quiet=True)["steps"] == stopped["steps"]
    assert (
        train(noise(), tmp_path, resume=True, epochs=stopped["steps"] + 2, quiet=True)["steps"] == stopped["steps"] + 2
    )


def test_patience_counts_epochs_and_survives_a_resume(heta, tmp_path):
    command = "train", saved(noise(), tmp_path / "graph.pt"), "--batch-size", 64
    heta(*command, "--out", tmp_path / "whole", "--epochs", 50, "--patience", 4)
    whole = result(tmp_path / "whole")
    assert whole["steps"] == whole["best_step"] + 4 * 3 < 150
    heta(*command, "--out", tmp_path / "broken", "--max-steps", whole["steps"] - 4, "--patience", 4)
    heta(*command, "--out", tmp_path / "broken", "--resume", "--epochs", 50)
    assert losses(tmp_path / "broken") == losses(tmp_path / "whole")
    assert result(tmp_path / "broken")["test"] == whole["test"]
    assert "only one" in heta(*command, "--out", tmp_path / "other", "--patience", 4, "--no-eval", code=1).err
    assert (
        "has --task classification"
        in heta(*command, "--out", tmp_path / "whole", "--resume", "--task", "regression", code=1).err
    )


def test_weight_decay_is_that_of_torchs_adam(tmp_path):
    train(shoppers(), tmp_path, epochs=5, weight_decay=0.3, precision="fp64", no_eval=True, quiet=True)
    expected = []
    with Engine(shoppers(), precision="fp64") as engine:
        optimizer = torch.optim.Adam(engine.model.parameters(), lr=0.01, weight_decay=0.3)
        for epoch in range(5):
            (batch,) = engine.batches(epoch)
            optimizer.zero_grad()
            expected.append(engine.backward(F.cross_entropy(engine.model(batch), batch.y)))
            optimizer.step()
    assert losses(tmp_path) == pytest.approx(expected, rel=1e-9)
