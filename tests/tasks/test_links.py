"""Links: nothing leaks, and the scores are what a few lines of NumPy give."""

from collections import Counter

import numpy as np
import pytest
import torch
from scipy.stats import rankdata
from sklearn.metrics import ndcg_score
from torch_geometric.data import HeteroData
from torch_geometric.transforms import ToUndirected

import heta_pyg
from heta_pyg import Engine, HetaError
from heta_pyg.tasks import links
from heta_pyg.tasks.ranking import equal_rows
from tests.support import graphs
from tests.support.graphs import CITES, WRITES, losses, result
from tests.support.oracle import SMALL, sampled_edges
from tests.support.processes import run_ranks

LIKES, SEEN_BY = ("user", "likes", "item"), ("item", "seen_by", "user")


def as_set(index):
    return set(map(tuple, np.asarray(index).T.tolist()))


def messages(engine, relation):
    return as_set(np.stack(engine.graph.ends(relation)))


def cases(engine, split):
    return as_set(engine.task.labels.pairs.triples[engine.task.splits[split], ::2].T)


def turned(pairs):
    return {(dst, src) for src, dst in pairs}


def friends(seed=0):
    """Symmetric, and with repeats."""
    index = graphs.random_edges(torch.Generator().manual_seed(seed), 80, 80, 300)
    data = HeteroData(user={"num_nodes": 80})
    data["user", "knows", "user"].edge_index = torch.cat([index, index.flip(0), index[:, :40]], 1)
    return data


def test_a_seeded_split_is_80_10_10_and_held_out_links_leave_every_copy():
    data = graphs.tastes(users=125)
    data["item", "some_fans", "user"].edge_index = data[SEEN_BY].edge_index[:, :300]
    data["user", "saw", "item"].edge_index = torch.cartesian_prod(torch.arange(125), torch.arange(40)).T
    with Engine(data, target=LIKES, **SMALL) as engine:
        training = cases(engine, "train")
        assert [len(cases(engine, split)) for split in ("train", "val", "test")] == [800, 100, 100]
        assert messages(engine, LIKES) == training == turned(messages(engine, SEEN_BY))
        assert messages(engine, ("item", "some_fans", "user")) == turned(training) & as_set(
            data[SEEN_BY].edge_index[:, :300]
        )
        assert len(messages(engine, ("user", "saw", "item"))) == 5000
        assert any("'user:saw:item' joins 100% of the pairs" in note for note in engine.notes)


def test_a_seeded_split_keeps_a_pair_with_its_repeats_and_its_mirror():
    with Engine(friends(), task="links", **SMALL) as engine:
        train, val, test = (cases(engine, split) for split in ("train", "val", "test"))
        assert all(split == turned(split) for split in (train, val, test)) and not (train & val or train & test)
        assert messages(engine, ("user", "knows", "user")) == train and not engine.task.doubts


def test_a_training_link_whose_mirror_is_held_out_stays_a_case_and_carries_no_message():
    relation = "user", "knows", "user"
    with Engine(graphs.with_edge_splits(friends(), relation), **SMALL) as engine:
        held_out = cases(engine, "val") | cases(engine, "test")
        assert cases(engine, "train") & turned(held_out)
        assert messages(engine, relation) == cases(engine, "train") - held_out - turned(held_out)
        assert "repeat or mirror a training edge" in engine.task.doubts[0]


@pytest.mark.parametrize(("make", "target"), [(graphs.academic, WRITES), (graphs.academic, CITES), (friends, "knows")])
def test_a_batch_hides_just_its_own_links(make, target):
    with Engine(make(), target=target, **SMALL | {"fanout": (-1, -1)}) as engine:
        batch, (asked,) = next(engine.batches(0)), engine.dataset.asked
        hidden = as_set(batch.pairs.pairs.triples[:, ::2].T)
        for block, edges in zip(batch.blocks, sampled_edges(batch), strict=True):
            for relation, index in edges.items():
                gone = hidden if relation == asked else set()
                gone = gone | (turned(hidden) if relation[::2] == asked[::-2] else set())
                whole = zip(*engine.graph.ends(relation), strict=True)
                expected = [edge for edge in whole if edge[1] in block.nodes[relation[2]] and edge not in gone]
                assert Counter(map(tuple, index.T.tolist())) == Counter(expected)


def test_rewiring_the_test_links_changes_no_loss(tmp_path):
    data = graphs.with_edge_splits(graphs.tastes(), LIKES)
    options = SMALL | {"max_steps": 12, "quiet": True, "negatives": 9}
    heta_pyg.train(data, tmp_path / "before", **options)
    data[LIKES].edge_index[1, data[LIKES].test_mask] += 1  # To another group, where the user has no link.
    data[LIKES].edge_index[1] %= 40
    data[SEEN_BY].edge_index = data[LIKES].edge_index.flip(0)
    heta_pyg.train(data, tmp_path / "after", **options)
    assert losses(tmp_path / "after") == losses(tmp_path / "before")
    assert result(tmp_path / "after")["test"]["mrr"] != result(tmp_path / "before")["test"]["mrr"]


@pytest.mark.parametrize("options", [{}, {"fanout": (5, 5)}])
def test_tastes_are_learned_and_random_links_score_chance(options, tmp_path):
    options |= {"target": LIKES, "epochs": 15, "embed_dim": 16, "batch_size": 256, "quiet": True}
    learned = heta_pyg.train(graphs.tastes(users=200, items=80), tmp_path / "tastes", **options)
    assert learned["beats_baseline"] and learned["test"]["mrr"] > 1.8 * learned["baseline"]["mrr"]
    chance = heta_pyg.train(graphs.tastes(users=200, items=200, each=20, groups=1), tmp_path / "random", **options)
    assert chance["test"]["mrr"] == pytest.approx(np.mean(1 / np.arange(1, 182)), abs=0.008)
    assert not chance["beats_baseline"]


def test_the_defaults_suit_the_relations():
    def chosen(data, **options):
        with Engine(data, **options) as engine:
            return engine.options.decoder, engine.options.fanout, engine.task.metric

    assert chosen(graphs.tastes(), task="links") == ("cosine", (), "mrr")
    assert chosen(graphs.tastes(), task="links", model="rgat") == ("cosine", (10, 10), "mrr")
    assert chosen(graphs.academic(), target="author:writes:paper", metric="NDCG@20") == ("cosine", (10, 10), "ndcg@20")
    assert chosen(graphs.academic(), target=[WRITES, CITES])[0] == chosen(friends(), task="links")[0] == "complex"


def plain_scores(scores, stated, test, length):
    """From a matrix of scores and sets of pairs."""
    known = np.zeros(scores.shape, bool)
    known[*np.array(list(stated)).T] = True
    ranks = []
    for src, dst in test:
        for row, is_known, true in ((scores[src], known[src], dst), (scores[:, dst], known[:, dst], src)):
            ranks.append(rankdata(-np.append(row[~is_known], row[true]))[-1])
    wanted = np.zeros(scores.shape, bool)
    wanted[*np.array(list(test)).T] = True
    listed, wanted = np.where(known & ~wanted, -1e9, scores)[wanted.any(1)], wanted[wanted.any(1)]
    found = np.take_along_axis(wanted, np.argsort(-listed)[:, :length], 1)
    return {
        "mrr": np.mean(1 / np.array(ranks)),
        "hits@3": np.mean(np.array(ranks) <= 3),
        f"recall@{length}": np.mean(found.sum(1) / wanted.sum(1)),
        f"ndcg@{length}": ndcg_score(wanted, listed, k=length),
    }


def scores_and_baseline(spread):
    with Engine(graphs.tastes(), target=LIKES, **SMALL | spread) as engine:
        return engine.scores("test"), engine.baseline("test")


def test_the_metrics_and_the_baseline_equal_numpys_on_any_ranks(monkeypatch):
    monkeypatch.setattr("heta_pyg.tasks.ranking.CHUNK_SCORES", 500)
    data = graphs.tastes()
    with Engine(data, target=LIKES, **SMALL) as engine:
        vectors = engine.pairs.view(-1)
        vectors.compute_all(["user", "item"])
        matrix, test, training = (
            vectors.of("user") @ vectors.of("item").T,
            cases(engine, "test"),
            cases(engine, "train"),
        )
    expected, stated = plain_scores(matrix, as_set(data[LIKES].edge_index), test, 10), as_set(data[LIKES].edge_index)
    of_user, of_item = (
        np.bincount(ends, minlength=size) for ends, size in zip(np.array([*training]).T, (60, 40), strict=True)
    )
    popular = plain_scores(of_user[:, None] + of_item, stated, test, 10)
    for scores, baseline in [scores_and_baseline({}), *run_ranks(3, scores_and_baseline, {"layout": "source"})]:
        assert {name: scores[name] for name in expected} == pytest.approx(expected)
        assert (baseline["mrr"], baseline["hits@3"]) == pytest.approx((popular["mrr"], popular["hits@3"]))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [0, 1, 40])
def test_equal_vectors_are_found_with_the_first_of_their_kind(count, dtype):
    vectors = np.random.default_rng(0).integers(3, size=(count, 3)).astype(dtype)
    firsts = [vectors.tolist().index(row) for row in vectors.tolist()]
    expected = [(row, first) for row, first in enumerate(firsts) if row != first]
    assert list(zip(*equal_rows(vectors), strict=True)) == expected


def test_a_constant_model_has_the_mean_rank():
    with Engine(graphs.tastes(), target=LIKES, **SMALL | {"fanout": "none"}) as engine:
        for table in engine.store.tables.values():
            table.slow[:] = 1
        assert (engine.predict(engine.task.splits["test"]).ranks[:, 0] == 1 + (40 - 8) / 2).all()


def test_a_costly_split_is_ranked_on_a_fixed_sample_of_whole_lists(monkeypatch, tmp_path):
    monkeypatch.setattr(links, "SCORES_EACH_EPOCH", 1500)
    with Engine(graphs.tastes(), target=LIKES, **SMALL) as engine:
        task = engine.task
    sources = task.labels.pairs.triples[:, 0]
    assert 15 <= len(task.watched) < 20
    assert set(task.watched) == {case for case in task.splits["val"] if sources[case] in sources[task.watched]}
    found = heta_pyg.train(graphs.tastes(), tmp_path, target=LIKES, **SMALL, max_steps=1, quiet=True)
    assert f"a fixed sample of {len(task.watched)} of the 48 val links" in " ".join(found["notes"])
    assert np.array_equal(task.scored["val"], task.splits["val"])


def test_the_reverse_that_to_undirected_adds_is_no_second_target():
    data = graphs.with_edge_splits(graphs.tastes(), LIKES)
    del data[SEEN_BY]
    data[LIKES].y = torch.arange(480.0).sin()
    with Engine(ToUndirected()(data), **SMALL) as engine:
        assert (engine.task.name, engine.dataset.asked) == ("regression", (LIKES,))
        assert turned(messages(engine, ("item", "rev_likes", "user"))) == cases(engine, "train")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"target": "author:wrote:paper"}, "Did you mean 'author:writes:paper'"),
        ({"target": "paper", "task": "links"}, "is a node type"),
        ({"target": "writes", "task": "regression"}, "has no labels"),
        ({"target": "writes", "model": "sehgnn"}, "part of its own input"),
        ({"target": "writes", "metric": "hits@0"}, "K is a number"),
        ({"target": "writes", "metric": "accuracy"}, "does not score links"),
        ({"target": "writes", "decoder": "transe"}, "distmult"),
        ({"target": "cites", "embed_dim": 7}, "Make it even"),
        ({"target": "writes", "negatives": 0}, "above 0"),
        ({"target": "writes", "balance": True}, "--balance"),
        ({"decoder": "dot"}, "--decoder is for links"),
        ({"fanout": "none"}, "--fanout none is for pairs"),
    ],
)
def test_what_cannot_work_is_named(options, words):
    with pytest.raises(HetaError, match=words):
        Engine(graphs.academic(), **options)


def test_the_recipe_completes_a_graph_of_a_hundred_entities(tmp_path):
    """A relation moves an entity some steps round a ring, to one of four neighbors."""
    data, entities = HeteroData(entity={"num_nodes": 100}), torch.arange(100).repeat(4)
    for steps in (5, 17, 30):
        data["entity", f"plus {steps}", "entity"].edge_index = torch.stack(
            [entities, (entities + steps + torch.arange(400) // 100) % 100]
        )
    found = heta_pyg.train(data, tmp_path, recipe="triples", quiet=True, patience=15)
    assert found["test"]["hits@3"] > 0.8
