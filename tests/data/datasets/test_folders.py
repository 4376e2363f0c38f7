"""What holds for every reader: where it looks, what it leaves alone and what it says of a bad file."""

import os
import shutil
from pathlib import Path

import pytest

from heta_pyg.data.datasets import hgb, is_benchmark, read_benchmark
from heta_pyg.data.datasets.offline import import_ogb
from tests.data.datasets.checks import refusal
from tests.data.reading import digest_of
from tests.support import layouts

LAYOUTS = {
    "ogb": ("ogbn-mag", layouts.write_ogbn_mag, layouts.small_ogbn_mag),
    "pyg": ("ogbn-mag", layouts.write_pyg_mag, layouts.small_ogbn_mag),
    "mag240m": ("mag240m", layouts.write_mag240m, layouts.small_mag240m),
    "igb": ("igb-het", layouts.write_igb, layouts.small_igb),
    "freebase": ("freebase", layouts.write_freebase, layouts.small_freebase),
    "hgb": ("hgb:acm", layouts.write_hgb, layouts.small_hgb),
}
UNREAD = ("node_year", "edge_reltype", "nodetype-has", "triplet-type", "node_label_2K")


def written(layout, root):
    name, write, make = LAYOUTS[layout]
    return name, write(make(), root)


def listing(root):
    return {path: path.stat().st_mtime_ns for path in root.rglob("*")}


def test_names():
    assert all(map(is_benchmark, ["ogbn-mag", "mag240m", "freebase", "igb-het", "igb-het:full:2983", "igb-het:typo"]))
    assert not any(map(is_benchmark, ["demo", "ogbn-mag.pt", "data/freebase", "igb-het.pt", "mag240m:tiny"]))
    assert "Did you mean 'ogbn-mag'" in refusal("ogbn_mag", Path())


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_root_is_the_folder_or_any_usual_one_above_and_is_left_alone(tmp_path, layout):
    name, folder = written(layout, tmp_path)
    before = listing(tmp_path)
    roots = {tmp_path, folder, tmp_path / folder.relative_to(tmp_path).parts[0]}
    assert len({digest_of(read_benchmark(name, root, download=True)) for root in roots}) == 1
    assert listing(tmp_path) == before


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("harm", ["missing", "halved", "empty"])
def test_each_harmed_file_is_named_and_nothing_is_replaced(tmp_path, layout, harm):
    name, folder = written(layout, tmp_path)
    skipped = (*UNREAD, "num-edge-list" if harm == "missing" else "RELEASE")
    paths = [path for path in folder.rglob("*") if path.is_file() and not path.name.startswith(skipped)]
    assert len(paths) >= 5
    for path in paths:
        content = path.read_bytes()
        if harm == "missing":
            path.unlink()
        else:
            # Plain text that is cut at the end of a row is still well-formed.
            end = content.index(b"\t", len(content) // 2) if ".dat" in path.name else len(content) // 2
            os.truncate(path, end if harm == "halved" else 0)
        assert str(path) in refusal(name, tmp_path, download=True)
        path.write_bytes(content)


@pytest.mark.parametrize("layout", ["ogb", "mag240m"])
def test_another_release_is_named(tmp_path, layout):
    name, folder = written(layout, tmp_path)
    other = next(folder.glob("RELEASE*")).rename(folder / "RELEASE_v7.txt")
    assert f"{other} marks another version" in refusal(name, tmp_path, download=True)


@pytest.mark.parametrize("name", ["ogbn-mag", "mag240m", "freebase", "igb-het", "hgb:imdb"])
def test_an_absent_dataset_is_not_downloaded_unasked(tmp_path, name):
    message = refusal(name, tmp_path / "nowhere")
    assert str(tmp_path / "nowhere") in message and "--download" in message
    assert not listing(tmp_path)


def serve(monkeypatch, fetch):
    """Replace the two functions that would use the network."""
    monkeypatch.setattr(import_ogb("utils.url"), "download_url", fetch)
    monkeypatch.setattr(hgb, "download_google_url", lambda file_id, folder, name: fetch(file_id, folder))


@pytest.mark.parametrize(
    "layout, packed_as", [("ogb", "mag"), ("mag240m", "mag240m_kddcup2021"), ("freebase", "Freebase"), ("hgb", "ACM")]
)
def test_an_archive_is_unpacked_where_its_library_would_look(tmp_path, monkeypatch, layout, packed_as):
    name, folder = written(layout, tmp_path / "source")
    shutil.copytree(folder, tmp_path / "packed" / packed_as)
    serve(monkeypatch, lambda url, into: shutil.make_archive(f"{into}/data", "zip", tmp_path / "packed"))
    dataset = read_benchmark(name, tmp_path / "root", download=True)
    place = tmp_path / "root" / folder.relative_to(tmp_path / "source")
    assert digest_of(dataset) == digest_of(read_benchmark(name, folder)) == digest_of(read_benchmark(name, place))
    assert not list((tmp_path / "root").rglob("*.zip"))


def test_a_bad_archive_leaves_nothing_behind(tmp_path, monkeypatch):
    def fetch(url, into):
        (path := Path(into, "data.zip")).write_text("<html>Quota exceeded</html>")
        return str(path)

    serve(monkeypatch, fetch)
    assert "Cannot download freebase" in refusal("freebase", tmp_path, download=True)
    assert not [path for path in listing(tmp_path) if path.suffix != ".lock"]


def test_a_folder_in_the_way_is_kept(tmp_path):
    (tmp_path / "ogbn_mag").mkdir()
    (tmp_path / "ogbn_mag/notes.txt").write_text("mine")
    assert "Move it away" in refusal("ogbn-mag", tmp_path, download=True)
    assert (tmp_path / "ogbn_mag/notes.txt").read_text() == "mine"
