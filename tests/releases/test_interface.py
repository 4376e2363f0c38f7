"""Programs written against an earlier release keep working."""

import json

import numpy as np
import pytest
import torch

import heta_pyg
from tests.releases.record import HERE, interface
from tests.support.graphs import academic


@pytest.mark.parametrize("path", sorted(HERE.glob("*-interface.json")), ids=lambda path: path.name)
def test_released_names_arguments_and_flags_remain(path):
    current = interface()
    for name, released in json.loads(path.read_text()).items():
        assert name in current
        for argument, usage in released.items():
            assert current[name].get(argument, "gone") in (usage, usage and usage.removesuffix(", required")), name
        added = [argument for argument in current[name] if argument not in released]
        assert not [argument for argument in added if "required" in (current[name][argument] or "")], name


def test_the_objects_that_a_program_is_handed_keep_their_attributes(tmp_path):
    data = academic()
    with heta_pyg.Engine(data, hidden=8, batch_size=10) as engine:
        spec, batch, found = engine.model.spec, next(engine.batches(0)), engine.predict([3, 1], vectors=True)
        assert (engine.rank, engine.steps_per_epoch, engine.plan.depth) == (0, 3, 2)
        assert (spec.target, spec.classes, spec.relations) == ("paper", 4, tuple(data.edge_types))
        assert torch.equal(batch.y, data["paper"].y[batch.seeds]) and batch.size == 10
        assert torch.equal(batch.x["paper"][:], data["paper"].x[batch.input_ids["paper"]])
        assert engine.model(batch).shape == (10, 4) and batch.input_nodes == sum(map(len, batch.x.values()))
        assert found.ids.tolist() == [1, 3] and found.vectors.shape == (2, 8)
        assert (found.classes.dtype, found.probabilities.dtype) == (np.int64, np.float32)
    plan, _ = heta_pyg.partition(data, 2)
    assert (plan.layout, plan.parts[0].rows["paper"], plan.parts[1].team) == ("meta", range(40), 1)
    assert set(plan.parts[0].relations) < set(data.edge_types)
