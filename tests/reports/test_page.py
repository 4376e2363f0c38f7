import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import confusion_matrix

from heta_pyg.reports import RunReport, write_report
from heta_pyg.reports.charts import line_chart
from heta_pyg.tasks.figures import Confusion
from tests.reports.conftest import figures
from tests.support.graphs import saved, shoppers


class Page(HTMLParser):
    def __init__(self, folder, report):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), set(), []
        write_report(folder, report)
        self.source = (folder / "report.html").read_text("utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, text):
        self.texts.append(text)


def test_the_page_has_every_figure_and_needs_no_other_file(tmp_path, report):
    page = Page(tmp_path, report)
    text = "|".join(page.texts)
    for figure in (
        *("Predicting 'churned' of 'user'. Data: shop/graph.yaml.", "It beats it.", "A row was left out."),
        *("0.8333|test ROC-AUC", "ROC-AUC|0.7500|0.5000|0.8333|0.5000", "stays|2|1|leaves|0|2", "leaves|0.250"),
        *("leaves|2|66.7%|100.0%|0.800", "forward|200 ms|80.0%", "3 kB in all", "4 MB|100.0%|0.5 ns/B|62.5%"),
        *("step 2: 0.5", "step 3: 0.75", "fanout|25, 20"),
    ):
        assert figure in text
    assert not page.attributes & {"src", "href"} and "url(" not in page.source


def test_names_stay_text(tmp_path, report):
    name = '"><img src=x>&lt;'
    result = {"cache": [report.result["cache"][0] | {"node_type": name}], "stage_seconds": {name: 1}}
    result |= {"layout": name, "notes": [name], "verdict": name}
    named = replace(report, title=name, data=name, question=name, settings={name: name}, split=name)
    page = Page(tmp_path, replace(named, figures=figures([name, "\ud800\0"]), result=report.result | result))
    assert page.tags == Page(tmp_path, report).tags
    assert page.texts.count(name) == 14


def test_a_run_with_no_figures(tmp_path):
    page = Page(tmp_path, RunReport("empty", "", "", {}, {}, [], [], "test", []))
    assert "empty" in page.texts
    assert not page.tags & {"svg", "table", "h2"}


def test_no_chart_is_empty(tmp_path, report):
    alone = [entry | {"bytes_sent": 0} for entry in report.steps]
    page = Page(tmp_path, replace(report, steps=alone, validation=[(3, {"roc_auc": None, "loss": 0.5})]))
    assert "Validation loss" in page.texts
    assert not {"Traffic per step", "Validation ROC-AUC"} & set(page.texts)


@pytest.mark.parametrize(
    ("label", "titles"),
    [
        (lambda kind: kind, {"Confusion matrix", "By class", "Validation accuracy"}),
        (lambda kind: kind > 0, {"Confusion matrix", "ROC curve", "Validation ROC-AUC"}),
        (lambda kind: kind / 4, {"Predicted against true", "true y", "Validation RMSE"}),
        (lambda kind: torch.stack([kind > 0, kind > 1], 1), {"F1 by class", "By class", "Validation micro-F1"}),
    ],
)
def test_each_task_has_charts_that_suit_it(heta, tmp_path, label, titles):
    data = shoppers()
    data["user"].y = label(data["user"].y)
    heta("train", saved(data, tmp_path / "people.pt"), "--out", tmp_path / "run", "--epochs", 5)
    source = (tmp_path / "run" / "report.html").read_text()
    assert all(f">{title}<" in source for title in titles) and "people.pt" in source
    assert ("Confusion" in source) == ("Confusion matrix" in titles)


def test_a_long_run_with_many_classes_gives_a_small_page(tmp_path, report):
    steps = [report.steps[0] | {"step": step, "loss": 9 if step == 777 else 1} for step in range(1, 100_001)]
    true, predicted = np.random.default_rng(0).integers(3000, size=(2, 20_000))
    true[:500] = predicted[:400] = 2999
    confusion = Confusion.of(true, predicted, list(map(str, range(3000))))
    assert (np.shape(confusion.counts), np.sum(confusion.counts), confusion.names[19]) == ((21, 21), 20_000, "2999")
    assert confusion.counts[19][19] == np.sum((true == 2999) & (predicted == 2999))
    page = Page(tmp_path, replace(report, steps=steps, figures=[confusion]))
    assert len(page.source) < 150_000
    assert "all others" in page.texts
    assert "10" in page.texts[: page.texts.index("Validation ROC-AUC")], "the axis still covers the one spike"


def test_a_confusion_matrix_is_scikit_learns():
    true, predicted = np.random.default_rng(0).integers(5, size=(2, 60))
    assert Confusion.of(true, predicted, "abcde").counts == confusion_matrix(true, predicted).tolist()


@given(st.lists(st.floats(0, 1e12, width=64, allow_subnormal=False).map(lambda x: round(x, 9)), min_size=1))
def test_every_point_is_inside_its_chart(values):
    chart = line_chart("loss", np.arange(1.0, len(values) + 1), np.array(values), str)
    points = np.array([point.split(",") for point in re.search(r'"line" points="(.*?)"', chart)[1].split()], float)
    assert len(points) == len(values)
    assert (points >= 0).all() and (points <= [480, 230]).all()
    assert points[np.argmax(values), 1] == points[:, 1].min()
