"""The shape that docs/architecture.md describes."""

import ast
import re

import pytest

from tests.support.processes import ROOT

PACKAGE = ROOT / "heta_pyg"
SOURCES = {str(path.relative_to(PACKAGE)): path for path in PACKAGE.rglob("*.py")}
SOURCES |= {f"models/{path.name}": path for path in (ROOT / "models").glob("*.py")}
# Each may import only from those before it.
ORDER = [
    *("errors", "rules", "files", "devices", "kernels", "distributed", "recipes", "options"),
    *("data", "tasks", "partitioning", "averaging", "sampling", "cache", "nn", "models", "dropin", "reports"),
    *("training", "verbs", "cli", "__main__"),
]
MAY_KNOW_LABELS = ("dropin/loader.py", "data/", "tasks/", "reports/", "nn/spec.py", "cli/drafting.py")
MAY_TAKE_ALL_OPTIONS = ("options.py", "training/problem.py", "training/startup.py", "cli/parameters.py")


def floor_of(name):
    return name.split("/")[0].removesuffix(".py")


def imports(path):
    """The dotted name of all that a file imports from heta_pyg, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name.startswith("heta_pyg"))
        elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("heta_pyg"):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_packages_import_in_order():
    for name in SOURCES.keys() - {"__init__.py"}:
        floors = {imported.split(".")[1] for imported in imports(SOURCES[name]) if "." in imported}
        assert not floors & set(ORDER[ORDER.index(floor_of(name)) + 1 :]), name


def test_the_engines_packages_know_no_task():
    for name, path in SOURCES.items():
        if floor_of(name) in ("partitioning", "sampling", "cache", "nn", "models", "dropin"):
            assert not [imported for imported in imports(path) if imported.startswith("heta_pyg.tasks")], name


def test_only_the_top_takes_all_options():
    taking = {name for name, path in SOURCES.items() if "heta_pyg.options.Options" in imports(path)}
    assert taking <= set(MAY_TAKE_ALL_OPTIONS)


def words(path):
    """In names, messages and comments, but for Python's own classes."""
    text = re.sub(r"(?m)^ *class |:Class\b|ClassVar", "", path.read_text())
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", text)}


@pytest.mark.parametrize("word", ["class", "classes", "label", "labels", "labelled", "unlabelled"])
def test_only_tasks_readers_reports_and_views_speak_of(word):
    assert [
        name for name, path in SOURCES.items() if not name.startswith(MAY_KNOW_LABELS) and word in words(path)
    ] == []


def test_a_graph_knows_no_labels():
    assert not {"labels", "classes", "target"} & (words(SOURCES["data/graph.py"]) | words(SOURCES["data/schema.py"]))
