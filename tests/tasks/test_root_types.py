"""The engine turns seeds of several types into vectors, on any layout, for a task that it has never heard of."""

import numpy as np
import pytest
import torch

from heta_pyg import Engine
from heta_pyg.tasks.classification import Classification
from tests.support import graphs
from tests.support.oracle import SMALL, gradients_of, plain_layer
from tests.support.processes import run_ranks

OPTIONS = SMALL | {"task": "papers_and_authors", "fanout": (-1, -1), "dropout": 0}
MODELS = ("rgcn", "rgat", "hgt")


class PapersAndAuthors(Classification):
    name = "papers_and_authors"

    def fit(self, training):
        super().fit(training)
        self.roots = ("paper", "author")

    def seeds(self, cases):
        return {"paper": cases, "author": np.unique(cases % 7) * 3}


def loss_and_gradients(model, spread):
    with Engine(graphs.academic(all_features=True), model=model, **OPTIONS | spread) as engine:
        batch = next(engine.batches(0))
        h = engine.model.run_layers(batch.x, batch.blocks)
        squares = [h[node_type][: len(ids)].square().sum() for node_type, ids in batch.roots.items() if len(ids)]
        (loss,) = batch.blocks[-1].exchanges.finish(sum(squares, torch.zeros((), dtype=torch.float64)))
        return engine.backward(loss), gradients_of(engine.model)


def every_model(spread):
    return [loss_and_gradients(model, spread) for model in MODELS]


def plain(model):
    data = graphs.academic(all_features=True)
    with Engine(data, model=model, **OPTIONS) as engine:
        first, last = engine.model.layers
        h = plain_layer(first, {t: x.double() for t, x in data.x_dict.items()}, data.edge_index_dict)
        h = plain_layer(last, {t: rows.relu() for t, rows in h.items()}, data.edge_index_dict)
        loss = sum(h[node_type][ids].square().sum() for node_type, ids in next(engine.batches(0)).roots.items())
        loss.backward()
        return loss.item(), gradients_of(engine.model)


@pytest.mark.parametrize(("size", "spread"), [(3, {"layout": "meta", "parts": 2}), (3, {"layout": "source"})])
def test_two_root_types_equal_plain_pyg(size, spread):
    expected = [plain(model) for model in MODELS]
    for found in [every_model({}), *run_ranks(size, every_model, spread)]:
        for (loss, gradients), (plain_loss, plain_gradients) in zip(found, expected, strict=True):
            assert loss == pytest.approx(plain_loss, rel=1e-10)
            for name, wanted in plain_gradients.items():
                if wanted is not None and wanted.any():
                    torch.testing.assert_close(gradients[name], wanted, rtol=1e-9, atol=1e-9)
