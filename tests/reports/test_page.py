import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from heta_pyg.reports import RunReport, score, write_report
from heta_pyg.reports.charts import line_chart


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
        *("80.0%|test accuracy", "0.800|test macro-F1", "0.833|test ROC-AUC", "stays|2|1|leaves|0|2"),
        *("leaves|2|66.7%|100.0%|0.800", "forward|200 ms|80.0%", "3 kB in all", "4 MB|100.0%|0.5 ns/B|62.5%"),
        *("step 2: 0.5", "step 3: 75%", "fanout|25, 20"),
    ):
        assert figure in text
    assert not page.attributes & {"src", "href"} and "url(" not in page.source


def test_names_stay_text(tmp_path, report):
    name = '"><img src=x>&lt;'
    cache = [report.cache[0] | {"node_type": name}]
    named = replace(report, title=name, settings={name: name}, stages={name: 1}, cache=cache, split=name)
    page = Page(tmp_path, replace(named, class_names=[name, "\ud800\0"], result=report.result | {"layout": name}))
    assert page.tags == Page(tmp_path, report).tags
    assert page.texts.count(name) == 9


def test_a_run_with_no_figures(tmp_path):
    page = Page(tmp_path, RunReport("empty", {}, {}, [], [], {}, [], [], "test", None))
    assert "empty" in page.texts
    assert not page.tags & {"svg", "table", "h2"}


def test_a_long_run_with_many_classes_gives_a_small_page(tmp_path, report):
    steps = [report.steps[0] | {"step": step, "loss": 9 if step == 777 else 1} for step in range(1, 100_001)]
    classes = np.arange(3000)
    page = Page(tmp_path, replace(report, steps=steps, class_names=[], scores=score(classes, classes, None, 3000)))
    assert len(page.source) < 150_000
    assert "all others" in page.texts
    assert "10" in page.texts[: page.texts.index("Validation accuracy")], "the axis still covers the one spike"


@given(st.lists(st.floats(0, 1e12, width=64, allow_subnormal=False).map(lambda x: round(x, 9)), min_size=1))
def test_every_point_is_inside_its_chart(values):
    chart = line_chart("loss", np.arange(1.0, len(values) + 1), np.array(values), str)
    points = np.array([point.split(",") for point in re.search(r'"line" points="(.*?)"', chart)[1].split()], float)
    assert len(points) == len(values)
    assert (points >= 0).all() and (points <= [480, 230]).all()
    assert points[np.argmax(values), 1] == points[:, 1].min()
