import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

from heta_pyg.reports import score


@given(st.integers(2, 20), st.integers(1, 60), st.integers(0, 1000))
def test_scores_agree_with_scikit_learn(classes, count, seed):
    true, predicted = np.random.default_rng(seed).integers(classes, size=(2, count))
    scores = score(true, predicted, None, classes)
    assert scores.confusion == metrics.confusion_matrix(true, predicted, labels=range(classes)).tolist()
    assert scores.macro_f1 == pytest.approx(metrics.f1_score(true, predicted, average="macro"))
    assert scores.accuracy == pytest.approx(metrics.accuracy_score(true, predicted))
    assert scores.roc_auc is None


@given(st.lists(st.tuples(st.integers(0, 1), st.sampled_from([0, 0.2, 0.5, 0.7, 1]))))
def test_roc_auc_agrees_with_scikit_learn_under_ties(rows):
    true, probability = np.array([(0, 0.5), (1, 0.5), *rows]).T
    assert score(true, probability > 0.5, probability, 2).roc_auc == pytest.approx(
        metrics.roc_auc_score(true, probability)
    )


def test_many_classes_give_a_small_matrix_and_an_exact_f1():
    true, predicted = np.random.default_rng(0).integers(3000, size=(2, 20_000))
    true[:500] = predicted[:400] = 2999
    scores = score(true, predicted, None, 3000)
    assert (np.shape(scores.confusion), np.sum(scores.confusion), scores.shown[-1]) == ((21, 21), 20_000, 2999)
    assert scores.confusion[19][19] == np.sum((true == 2999) & (predicted == 2999))
    assert scores.majority_share == np.mean(true == 2999)
    assert scores.macro_f1 == pytest.approx(metrics.f1_score(true, predicted, average="macro"))


@pytest.mark.parametrize("true", [[], [1, 1]])
def test_roc_auc_needs_both_classes(true):
    assert score(np.array(true), np.array(true), np.ones(len(true)), 2).roc_auc is None
