import numpy as np
import pytest
import torch

import heta_pyg
from heta_pyg import Engine
from heta_pyg.data.datasets.offline import import_ogb
from tests.data.datasets.checks import refusal
from tests.support.layouts import write_ogbl_biokg


def test_reads_what_ogb_reads_and_scores_as_its_evaluator_does(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")  # ogb's own loader is older than that default.
    write_ogbl_biokg(tmp_path)
    ogb = import_ogb("linkproppred")
    theirs = ogb.LinkPropPredDataset("ogbl-biokg", str(tmp_path))
    with pytest.warns(UserWarning, match="WEIGHTS_ONLY"):
        test = theirs.get_edge_split()["test"]
    relations = {int(numbers[0, 0]): relation for relation, numbers in theirs[0]["edge_reltype"].items()}

    with Engine("ogbl-biokg", root=tmp_path, recipe="triples", embed_dim=8, precision="fp64") as engine:
        assert {t: nodes.count for t, nodes in engine.graph.schema.nodes.items()} == theirs[0]["num_nodes_dict"]
        for relation, index in theirs[0]["edge_index_dict"].items():
            assert sorted(zip(*engine.graph.ends(relation), strict=True)) == sorted(map(tuple, index.T))
        rows = {
            t: torch.complex(*torch.tensor(table.slow[:, :8]).chunk(2, 1)) for t, table in engine.store.tables.items()
        }
        weights = torch.complex(*engine.model.pair_head.decoder.weight.detach().chunk(2, 1))
        true, false = [], []
        for head, number, tail, *others in zip(
            *map(test.get, ("head", "relation", "tail", "head_neg", "tail_neg")), strict=True
        ):
            relation = relations[number]
            matrix = (
                (rows[relation[0]] * weights[engine.dataset.asked.index(relation)]) @ rows[relation[2]].conj().T
            ).real
            true += [matrix[head, tail]] * 2
            false += [matrix[others[0], tail], matrix[head, others[1]]]
        found = ogb.Evaluator("ogbl-biokg").eval({"y_pred_pos": torch.stack(true), "y_pred_neg": torch.stack(false)})
        scores = engine.scores("test")
    assert scores["mrr"] == pytest.approx(found["mrr_list"].mean().item(), rel=1e-6)
    assert scores["hits@3"] == pytest.approx(found["hits@3_list"].mean().item(), rel=1e-6)


def test_a_partition_keeps_the_given_negatives(tmp_path):
    write_ogbl_biokg(tmp_path)
    options = {"recipe": "triples", "max_steps": 2, "quiet": True}
    heta_pyg.partition("ogbl-biokg", 2, root=tmp_path, recipe="triples", out=tmp_path / "parts")
    direct = heta_pyg.train("ogbl-biokg", tmp_path / "direct", root=tmp_path, **options)
    assert heta_pyg.train(tmp_path / "parts", tmp_path / "run", **options)["test"] == direct["test"]
    with heta_pyg.load(tmp_path / "direct") as model:
        assert len(model.top(2, {"relation": "drug-disease", "src": [0, 1]})) == 4


@pytest.mark.parametrize("key", ["tail_neg", "head", "relation"])
def test_an_id_out_of_range_names_its_file(tmp_path, key):
    path = write_ogbl_biokg(tmp_path) / "split/random/valid.pt"
    content = torch.load(path, weights_only=False)
    torch.save(content | {key: np.full_like(content[key], 999)}, path)
    assert "valid.pt" in refusal("ogbl-biokg", tmp_path)
