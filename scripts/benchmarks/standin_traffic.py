"""Host-device bytes in a step, on the tests' stand-in device: `standin_traffic DATA CACHE_SIZE POLICY`."""

import json
import sys
from importlib import import_module
from itertools import islice

from heta_pyg import Engine

STEPS = 10

if __name__ == "__main__":
    copied = import_module("tests.support.standin_device").copied
    data, size, policy = sys.argv[1:]
    with Engine(data, device="standin", batch_size=256, cache_size=size, cache_policy=policy) as engine:
        copied.clear()
        for batch in islice(engine.batches(0), STEPS):
            engine.backward(engine.model(batch).sum())
            engine.update_tables(batch)
        print(json.dumps({"bytes": copied.total() / STEPS, "cache": engine.store.shares.report()}))
