"""The form that every reader gives its data, and that form as a partition folder keeps it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from heta_pyg.data.graph import Graph
from heta_pyg.data.labels import SPLITS, Labels
from heta_pyg.data.schema import NodeType
from heta_pyg.data.user_ids import UserIds
from heta_pyg.files import damaged, map_array

_EXTRA = "extra."


@dataclass(frozen=True)
class Dataset:
    """A graph, and beside it what may be asked of it.

    Attributes:
        notes: What users should be told about how their input was read.
        about: Small facts for JSON that partitions keep, such as `benchmark`.
        extras: Plain arrays that they keep too, such as the users' own ids. The keys are fixed names of ours.
    """

    graph: Graph
    labels: Labels
    notes: tuple[str, ...] = ()
    about: Mapping[str, Any] = field(default_factory=dict)
    extras: Mapping[str, np.ndarray] = field(default_factory=dict)
    ids: UserIds = field(default_factory=dict)

    @property
    def target(self) -> NodeType:
        return self.labels.target

    def with_notes(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *notes))

    def facts(self) -> dict[str, Any]:
        """What is neither the graph nor an array, for JSON."""
        labels = {name: getattr(self.labels, name) for name in ("target", "names", "classes", "kind", "column")}
        return {"notes": self.notes, "about": self.about, "labels": labels}

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays beside the graph, by the stem of their file. A task has drawn any missing splits by now."""
        splits = {name: np.asarray((self.labels.splits or {}).get(name, ()), np.int64) for name in SPLITS}
        return {"labels": self.labels.values, **splits, **{_EXTRA + name: array for name, array in self.extras.items()}}

    @classmethod
    def restore(cls, graph: Graph, facts: Mapping[str, Any], files: Mapping[str, Path]) -> Self:
        """The reverse of `facts` and `arrays`."""
        arrays = {stem: map_array(path) for stem, path in files.items()}
        described = facts["labels"] | {"names": tuple(facts["labels"]["names"])}
        labels = Labels(values=arrays["labels"], splits={name: arrays[name] for name in SPLITS}, **described)
        count = graph.schema.nodes[labels.target].count
        if labels.values.shape[:1] != (count,) or (labels.names and labels.values.max() >= len(labels.names)):
            raise damaged(files["labels"], f"it does not hold a label for each of {count:,} nodes")
        extras = {stem.removeprefix(_EXTRA): array for stem, array in arrays.items() if stem.startswith(_EXTRA)}
        return cls(graph, labels, tuple(facts["notes"]), dict(facts["about"]), extras)


def from_version_one(manifest: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The facts and the arrays' stems of a partition of version 1, which kept its one task in the schema."""
    schema, about = manifest["plan"]["schema"], dict(manifest["about"])
    names = about.pop("class_names", ())
    labels = {"target": schema["target"], "names": names, "classes": schema["classes"], "kind": "category"}
    stems = ["labels", *SPLITS, *(_EXTRA + name for name in manifest["extras"])]
    return {"notes": manifest["notes"], "about": about, "labels": labels}, stems
