"""A shop's tables, with a column of each kind. Users who leave are older, and items are known only from the orders."""

import numpy as np
import pandas as pd

YAML = """\
nodes:
  user: {file: users.csv, id: id, features: [age, plan, joined, taste], label: left}
edges:
  - {file: orders.csv, relation: bought, src: {type: user, column: user}, dst: {type: item, column: item}}
"""


def tables(count=150):
    rng = np.random.default_rng(0)
    users = pd.DataFrame({"id": [f"u{n}" for n in range(count)], "age": rng.integers(18, 80, count).astype(float)})
    users["plan"], users["noise"] = rng.choice(list("abc"), count), rng.random(count)
    users["joined"] = pd.date_range("2020-01-01", periods=count, freq="5D").strftime("%d/%m/%Y")
    users["taste"] = [
        str(pair) if n % 9 else "" for n, pair in enumerate(rng.normal(size=(count, 2)).round(2).tolist())
    ]
    users["left"] = np.where(users.age + rng.normal(0, 8, count) > 55, "yes", "no")
    return users, pd.DataFrame({"user": np.tile(users.id, 2), "item": rng.integers(100, size=2 * count).astype(str)})


def write(folder, users, orders, yaml=YAML):
    folder.mkdir(parents=True, exist_ok=True)
    users.to_csv(folder / "users.csv", index=False)
    orders.to_csv(folder / "orders.csv", index=False)
    (folder / "graph.yaml").write_text(yaml)
    return folder / "graph.yaml"
