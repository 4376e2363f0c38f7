"""The manual's examples run as they are printed."""

import re
import shlex
import subprocess

import numpy as np
import pytest

import heta_pyg.tasks
from tests.support.graphs import result, saved, shoppers
from tests.support.processes import ROOT, run_heta, run_ranks


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize(
    ("page", "number", "printed"),
    [
        ("docs/python.md", 0, "meta plan for 'player'"),
        ("docs/python.md", 1, "1 {'accuracy': 0.6"),
        ("docs/cache.md", 0, "hit_rate"),
        ("docs/predicting.md", 0, "BOS-1918"),
    ],
)
def test_python_examples_run(page, number, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(python_blocks(page)[number], {})
    assert printed in capsys.readouterr().out


def test_the_readmes_first_example_answers_for_a_later_row(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in re.search(r"```\npip install.*?\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[
        1
    ].splitlines():
        if line.startswith("heta "):
            run_heta(*shlex.split(line, comments=True)[1:], *["--epochs", 1] * ("heta train" in line))
        else:
            subprocess.run(line, shell=True, check=True)
    assert re.fullmatch(r"id,prediction,probability\nrookie01,[a-z ]+,0\.\d+\n", (tmp_path / "later.csv").read_text())


def test_the_example_of_churn_learns_from_the_last_orders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, rng = (ROOT / "docs/time.md").read_text(), np.random.default_rng(0)
    (tmp_path / "graph.yaml").write_text(re.search(r"```yaml\n(.*?)```", page, re.DOTALL)[1])
    first, ends, names = np.datetime64("2024-01-01"), rng.integers(20, 400, 150), [f"c{n}" for n in range(150)]
    ends[17] = 250
    orders = [
        (name, first + day, 9.5 + day % 3) for name, end in zip(names, ends, strict=True) for day in range(0, end, 9)
    ]
    asked = [
        (name, first + day, end < day) for name, end in zip(names, ends, strict=True) for day in range(30, 330, 30)
    ]
    for file, columns, rows in (
        ("customers.csv", "customer,joined,country", [(name, first, rng.choice(["de", "fr"])) for name in names]),
        ("orders.csv", "customer,placed,amount", orders),
        ("churn.csv", "customer,asked_on,churned", asked),
        ("today.csv", "id,time", [("c17", "2025-02-10")]),
    ):
        (tmp_path / file).write_text("\n".join([columns, *(",".join(map(str, row)) for row in rows)]))
    for line in re.findall(r"^heta (.*)", page, re.MULTILINE):
        run_heta(*line.split(), *["--epochs", 15] * line.startswith("train"))
    assert result(tmp_path / "run")["test"]["roc_auc"] > 0.95
    assert re.search(r"c17,2025-02-10.*,True,", (tmp_path / "answers.csv").read_text())


def train_in(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        run_heta("train", "demo", "--model", "my_model:NormedGraphConv", "--out", "run", "--epochs", 2)


def test_the_example_model_trains_on_two_ranks(tmp_path):
    (tmp_path / "my_model.py").write_text(python_blocks("docs/models.md")[0])
    run_ranks(2, train_in, tmp_path)
    assert result(tmp_path / "run")["test_accuracy"] > 0.55


def train_with_task_in(folder):
    heta_pyg.tasks.__path__.append(str(folder))
    run_heta("train", folder / "graph.pt", "--task", "huber", "--out", folder / "run", "--epochs", 20)


def test_the_example_task_needs_only_its_file(tmp_path):
    (tmp_path / "huber.py").write_text(python_blocks("docs/architecture.md")[0])
    saved(shoppers(), tmp_path / "graph.pt")
    run_ranks(2, train_with_task_in, tmp_path)
    assert result(tmp_path / "run")["task"] == "huber" and result(tmp_path / "run")["test"]["r2"] > 0.8


def test_links_lead_to_files():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / link).exists(), f"{page.name}: {link}"
