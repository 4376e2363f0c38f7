"""What a step costs on the tests' stand-in device: `standin_traffic DATA OPTIONS`, with the engine's as JSON."""

import gc
import json
import sys
from importlib import import_module
from typing import Any

from heta_pyg import Engine


def step_costs(data: Any, options: dict[str, Any], steps: int = 10) -> dict[str, Any]:
    """Without the optimizer of the weights, which on a GPU is one fused operation."""
    device = import_module("tests.support.standin_device")
    gc.collect()  # An earlier engine would count towards the peak.
    with Engine(data, device="standin", batch_size=256, **options) as engine:
        device.memory.peak = 0
        device.copied.clear()
        device.counted.clear()
        # An epoch's last steps, so that no batch is sent ahead and left unused. The very last is smaller.
        for batch in engine.batches(0, skip=engine.steps_per_epoch - steps):
            engine.model.zero_grad()
            engine.backward(engine.loss(engine.model(batch), batch))
            engine.update_tables(batch)
        costs = {name: count / steps for name, count in device.counted.items()} | {"peak": device.memory.peak}
        return costs | {"bytes": device.copied.total() / steps, "cache": engine.store.shares.report()}


if __name__ == "__main__":
    print(json.dumps(step_costs(sys.argv[1], json.loads(sys.argv[2]))))
