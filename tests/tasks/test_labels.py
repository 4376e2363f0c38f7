"""Labels that used to give a run that only looked like a success. Each message's remedy is tried as it is printed."""

import re

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

import heta_pyg
from heta_pyg import Engine, HetaError
from heta_pyg.data.heterodata import from_heterodata
from tests.data.reading import task_of
from tests.support.graphs import shoppers

KIND = shoppers()["user"].y
NAN = float("nan")


def labelled(y, masks=True):
    data = shoppers(len(y))
    data["user"].y = y
    if not masks:
        del data["user"].train_mask, data["user"].val_mask, data["user"].test_mask
    return data


def task_for(y, masks=True, **settings):
    return task_of(from_heterodata(labelled(y, masks)), **settings)


def follow(message, store):
    """Run the first line of code that a message suggests, on a node store's attributes."""
    names = {"torch": torch, **store.to_dict()}
    exec(re.search(r"(?:as in|as by|take|set) (\S+ &?= .*?)(?:[.;] |, train|\.$)", message)[1], names)
    store.update({name: names[name] for name in store.to_dict()})


@pytest.mark.parametrize(
    ("y", "name", "outputs"),
    [
        (KIND, "classification", 3),
        (KIND.float().view(-1, 1), "classification", 3),
        (KIND == 1, "classification", 2),
        (F.one_hot(KIND), "classification", 3),
        (F.one_hot(KIND).half().index_fill(0, torch.tensor([5]), NAN), "classification", 3),
        (KIND - 1.5, "regression", 1),
        ((KIND / 4).view(-1, 1).numpy(), "regression", 1),
        (torch.stack([KIND > 0, KIND > 1], 1), "multilabel", 2),
        (torch.stack([KIND > 0, KIND > 1], 1).to(torch.uint8).to_sparse(), "multilabel", 2),
    ],
)
def test_the_labels_choose_the_task(y, name, outputs):
    task = task_for(y)
    assert (task.name, task.outputs) == (name, outputs)
    if name == "classification" and outputs == 3:
        assert (task.values == KIND.numpy())[task.labelled].all() and task.labelled.sum() >= 299


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (KIND * 10**7, "the limit is 1,000,000 classes"),
        (torch.stack([KIND / 4, KIND / 3], 1), "one number for each"),
        (torch.where(KIND == 0, torch.inf, KIND / 4), "is infinite"),
        (torch.where(KIND == 0, -1, 1), "the one class '1'. A negative label, such as -1"),
    ],
)
def test_a_refusals_remedy_works(tmp_path, y, message):
    data = labelled(y)
    with pytest.raises(HetaError, match=re.escape(message)) as error:
        heta_pyg.train(data, tmp_path / "run", quiet=True)
    assert not (tmp_path / "run").exists()
    follow(str(error.value), data["user"])
    assert heta_pyg.train(data, tmp_path / "run", epochs=15, quiet=True)["beats_baseline"]


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (torch.zeros(300), {}, "the one class '0'"),
        ((torch.arange(300) % 5 > 2).long(), {}, "two classes or more in the training split"),
        (torch.full((300,), 2.5), {}, "have the same label"),
        (torch.ones(300, 3), {}, "have the same label"),
        (torch.full((300,), NAN), {}, "no training nodes with a label"),
        (KIND / 4, {"task": "classification"}, "which is not a class"),
        (KIND / 4, {"balance": True}, "--balance weights classes"),
        (KIND, {"task": "multilabel"}, "takes 0 or 1 for each"),
        (KIND, {"task": "regresion"}, "Did you mean 'regression'"),
        (KIND, {"metric": "auc"}, "Did you mean 'roc_auc'"),
        (KIND, {"metric": "mae"}, "Or pass --task regression"),
        (torch.stack([KIND > 0, KIND > 1], 1), {"task": "classification"}, "Pass --task multilabel"),
        (torch.stack([KIND, KIND], 1), {}, "have shape [300, 2]"),
    ],
)
def test_labels_that_cannot_be_learned_as_asked_are_refused(tmp_path, y, options, message):
    with pytest.raises(HetaError, match=re.escape(message)):
        heta_pyg.train(labelled(y), tmp_path, quiet=True, **options)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (KIND - 1, "A negative label, such as -1"),
        (KIND + 2019, "uses 3 of the numbers up to 2,021"),
        (torch.stack([KIND > 0, KIND > 1], 1) * 2 - 1, "for only some classes"),
    ],
)
def test_a_notes_remedy_works(y, message):
    data = labelled(y)
    (note,) = [
        note
        for note in task_of(from_heterodata(data), task=None if y.ndim == 1 else "multilabel").notes
        if message in note
    ]
    follow(note, data["user"])
    task = task_of(from_heterodata(data))
    assert task.labelled.all() and not task.notes and task.outputs <= 3


def test_whole_amounts_are_named_and_train_as_regression_also_from_their_partition(tmp_path):
    data = labelled(KIND * 5000 + torch.arange(300) - 200)
    assert "If they are amounts, pass --task regression" in " ".join(task_of(from_heterodata(data)).notes)
    heta_pyg.partition(data, 1, out=tmp_path / "parts")
    direct, stored = (
        heta_pyg.train(source, tmp_path / name, task="regression", epochs=20, quiet=True)
        for name, source in {"direct": data, "stored": tmp_path / "parts"}.items()
    )
    assert direct["test"] == stored["test"] and direct["test"]["r2"] > 0.9 and not direct["notes"]


def test_classes_keep_their_numbers_and_unused_ones_never_win():
    data = labelled(KIND.clamp(max=1) * 3 + 2)
    with Engine(data) as engine:
        batch, found = next(engine.batches(0)), engine.predict()
        assert engine.model(batch).shape[1] == 6 and set(batch.y.tolist()) == {2, 5}
        assert set(found.classes) <= {2, 5} and (found.probabilities >= 0.5).all()
        assert next(iter(engine.scores("val"))) == "roc_auc"


def test_a_class_with_no_training_node_is_named():
    assert "such as '3', have no training node" in task_for(KIND.index_fill(0, torch.tensor([4]), 3)).notes[0]


@pytest.mark.parametrize(("earlier", "later"), [("train", "val"), ("train", "test"), ("val", "test")])
def test_splits_that_overlap_are_named_beside_the_scores(tmp_path, earlier, later):
    data = shoppers()
    data["user"][f"{earlier}_mask"][data["user"][f"{later}_mask"].nonzero()[:7]] = True
    message = f"7 of the 60 {later} nodes of 'user' are also in {earlier}"
    verdict = heta_pyg.train(data, tmp_path, epochs=1, quiet=True)["verdict"]
    assert message in verdict
    with Engine(data) as engine, pytest.warns(UserWarning, match=message):
        engine.accuracy(later)
    follow(verdict, data["user"])
    assert not task_of(from_heterodata(data)).doubts


@given(st.lists(st.integers(1, 200), min_size=2, max_size=6), st.integers(0, 100))
def test_a_seeded_split_gives_each_class_its_share(sizes, seed):
    y = np.random.default_rng(seed).permutation(np.repeat(np.arange(-1, len(sizes)), [3, *sizes]))
    splits = task_for(y, masks=False).splits
    assert sorted(np.concatenate(list(splits.values()))) == np.flatnonzero(y >= 0).tolist()
    for number, size in enumerate(sizes):
        held = [np.sum(y[splits[name]] == number) for name in ("val", "test")]
        assert size < 5 or (held[0] == held[1] >= 1 and abs(held[0] - size / 10) <= 0.5)


def test_seeded_splits_of_amounts_and_of_sets_are_stratified_too():
    amounts = np.random.default_rng(0).lognormal(size=300)
    for name in ("val", "test"):
        tenths = np.searchsorted(np.sort(amounts), amounts[task_for(amounts, masks=False).splits[name]]) // 10
        assert sorted(tenths) == list(range(30))
    sets = np.stack([np.arange(300) % 2 == 0, np.arange(300) % 30 == 0], 1)
    assert [sets[cases, 1].sum() for cases in task_for(sets, masks=False).splits.values()] == [8, 1, 1]


@pytest.mark.parametrize(
    "form",
    [
        lambda m: m,
        lambda m: m.numpy(),
        lambda m: m.tolist(),
        lambda m: m.to(torch.uint8),
        lambda m: m.float().view(-1, 1),
        lambda m: m.nonzero(),
    ],
)
def test_a_mask_is_never_taken_for_ids(form):
    data = shoppers()
    chosen, expected = form(data["user"].test_mask), list(range(4, 300, 5))
    assert task_of(from_heterodata(data)).find_cases(chosen).tolist() == expected
    del data["user"].test_mask
    data["user"].test_idx = torch.as_tensor(chosen)
    assert task_of(from_heterodata(data)).splits["test"].tolist() == expected


def test_the_engine_refuses_what_it_cannot_score():
    with Engine(labelled(KIND / 4)) as engine:
        for ids, message in (([True, False], "a mask of 2 values"), ([0.5], "not whole"), ([300], "from 0 to 299")):
            with pytest.raises(HetaError, match=message):
                engine.predict(ids)
        with pytest.raises(HetaError, match="lack 60 of the 60 cases"):
            engine.scores("val", engine.predict(range(4, 300, 5)))
        with pytest.raises(HetaError, match=r"Call scores\('val'\)"):
            engine.accuracy("val")
        assert engine.scores("val", engine.predict()) == pytest.approx(engine.scores("val"))
        assert len(engine.predict([]).values) == 0
