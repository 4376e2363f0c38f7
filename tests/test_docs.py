"""The manual's examples run as they are printed."""

import re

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
    ],
)
def test_python_examples_run(page, number, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(python_blocks(page)[number], {})
    assert printed in capsys.readouterr().out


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
