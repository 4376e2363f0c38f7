import traceback

import numpy as np
import pytest
import scipy.sparse
import torch

from heta_pyg import FeatureCache, HetaError, fetch_features, load_part, partition, predict, train
from heta_pyg.data.sparse_matrix import SparseMatrix
from tests.support.graphs import academic, losses, saved
from tests.support.oracle import SMALL
from tests.support.processes import run_ranks

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")
OPTIONS = SMALL | {"max_steps": 3, "quiet": True}
FORMS = {"coo": torch.Tensor.to_sparse, "csr": torch.Tensor.to_sparse_csr, "scipy": scipy.sparse.csc_array}


def with_words(form=torch.clone):
    data = academic()
    data["paper"].x = form(data["paper"].x.where(data["paper"].x > 0.7, 0))
    return data


@pytest.mark.parametrize(
    ("form", "options"),
    [("coo", {}), ("csr", {"model": "hgt"}), ("scipy", {"learn": "paper"}), ("coo", {"model": "sehgnn"})],
)
def test_a_sparse_x_gives_the_dense_ones_run(tmp_path, form, options):
    for name, data in (("dense", with_words()), ("sparse", with_words(FORMS[form]))):
        train(data, tmp_path / name, **OPTIONS | options)
    assert losses(tmp_path / "sparse") == pytest.approx(losses(tmp_path / "dense"), rel=1e-9)
    np.testing.assert_allclose(
        *(predict(tmp_path / name, details=True).distribution for name in ("dense", "sparse")), atol=1e-6
    )


def train_from(data, folder):
    train(data, folder, **OPTIONS)


def test_through_a_file_and_a_partition(tmp_path):
    file = saved(with_words(FORMS["csr"]), tmp_path / "graph.pt")
    partition(file, 3, out=tmp_path / "parts", layout="source", fanout=SMALL["fanout"])
    run_ranks(3, train_from, tmp_path / "parts", tmp_path / "sparse")
    train_from(with_words(), tmp_path / "dense")
    assert losses(tmp_path / "sparse") == pytest.approx(losses(tmp_path / "dense"), rel=1e-9)
    parts = [load_part(tmp_path / "parts", number) for number in range(3)]
    pieces = [part["paper"].x for part in parts if "paper" in part.node_types and "x" in part["paper"]]
    assert torch.equal(torch.cat(pieces).to_dense(), with_words()["paper"].x)


@pytest.mark.parametrize("model", ["rgcn", "rgat", "hgt"])
def test_training_makes_no_row_dense(tmp_path, monkeypatch, model):
    data, densify = with_words(lambda x: x.repeat(1, 3).to_sparse()), SparseMatrix.__array__
    train(data, tmp_path, **OPTIONS | {"model": model, "max_steps": 1})

    def only_outside_the_model(self, *args, **kwargs):
        assert not len(self) or not any("hgnn.py" in frame.filename for frame in traceback.extract_stack())
        return densify(self, *args, **kwargs)

    monkeypatch.setattr(SparseMatrix, "__array__", only_outside_the_model)
    assert train(data, tmp_path, resume=True, **OPTIONS)["steps"] == 3


def test_a_matrix_that_would_not_fit_densely_trains(tmp_path):
    data, count, width = academic(), 2_000_000, 50_000  # 400 GB as an array.
    places = torch.stack([torch.arange(count), torch.arange(count) % width])
    data["author"].num_nodes, data["author"].x = count, torch.sparse_coo_tensor(places, torch.ones(count))
    assert train(data, tmp_path, **OPTIONS | {"precision": "fp32"})["steps"] == 3


def test_bad_values_are_named_and_the_cache_takes_it():
    x = with_words()["paper"].x
    cache = FeatureCache({"paper": x.to_sparse()}, [{"paper": torch.arange(9)}], size=200, device="cpu")
    assert torch.equal(fetch_features(cache, {"paper": torch.tensor([30, 2, 1])})["paper"], x[[30, 2, 1]])
    data = with_words(lambda x: x.index_put((torch.tensor(7), torch.tensor(2)), torch.tensor(torch.nan)).to_sparse())
    with pytest.raises(HetaError, match=r"NaN.*row 7, column 2"):
        partition(data, 1)
