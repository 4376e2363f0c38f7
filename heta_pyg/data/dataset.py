"""The form that every reader gives its data, and that form as partitions and runs keep it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from heta_pyg.data.encodings import Encodings, encodings_from_json, encodings_to_json
from heta_pyg.data.graph import Graph
from heta_pyg.data.labels import SPLITS, Labels
from heta_pyg.data.mirrors import Withheld
from heta_pyg.data.pairs import Pairs
from heta_pyg.data.schema import EdgeType, Nodes, NodeType, Schema
from heta_pyg.data.times import Moments, Times
from heta_pyg.data.user_ids import UserIds, id_arrays, read_ids, read_text_ids
from heta_pyg.files import damaged, map_array

_EXTRA = "extra."
_LABEL_FACTS = ("target", "names", "classes", "kind", "column", "are_splits_drawn", "scale")
_FIRST_IDS = ("extra.id_offsets", "extra.id_bytes")


@dataclass(frozen=True)
class Dataset:
    """A graph, and beside it what may be asked of it.

    Attributes:
        notes: What users should be told about how their input was read.
        about: Small facts for JSON that partitions keep, such as `benchmark`.
        extras: Plain arrays that they keep too, such as a benchmark's hidden splits. The keys are fixed names of ours.
        ids: The users' own ids, for the types that have some.
        encodings: How a table's columns became features. None for a partition of tables that was written without.
        surprises: What a reader that was given a model's encodings found new in the columns.
        withheld: The edges that a task has taken out of the graph, if its cases are edges.
    """

    graph: Graph
    labels: Labels
    notes: tuple[str, ...] = ()
    about: Mapping[str, Any] = field(default_factory=dict)
    extras: Mapping[str, np.ndarray] = field(default_factory=dict)
    ids: UserIds = field(default_factory=dict)
    encodings: Encodings | None = field(default_factory=dict)
    surprises: tuple[str, ...] = ()
    withheld: Withheld | None = None

    @property
    def target(self) -> NodeType:
        return self.labels.target

    @property
    def moments(self) -> Moments | None:
        """The node and the time of each case, if they have times."""
        return self.labels.moments

    @property
    def asked(self) -> tuple[EdgeType, ...]:
        """The relations whose edges are the cases. Empty if nodes are."""
        return () if self.labels.pairs is None else self.labels.pairs.relations

    @property
    def case_count(self) -> int:
        listed = self.labels.pairs if self.labels.moments is None else self.labels.moments
        return self.graph.schema.nodes[self.target].count if listed is None else len(listed)

    def with_notes(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *notes))

    def means_the_same_as(self, other: "Dataset") -> bool:
        """Whether a model's outputs mean the same for both, once a task has been fitted to each."""
        mine, theirs = (
            (each.target, each.names, each.classes, tuple(each.scale or ())) for each in (self.labels, other.labels)
        )
        return mine == theirs and self.asked == other.asked

    def facts(self) -> dict[str, Any]:
        """What is neither the graph nor an array, for JSON."""
        return {
            "notes": self.notes,
            "about": self.about,
            "labels": {name: getattr(self.labels, name) for name in _LABEL_FACTS},
            "encodings": None if self.encodings is None else encodings_to_json(self.encodings),
            "fingerprints": self.graph.fingerprints,
            "relations": {stem: pairs.to_json() for stem, pairs in self._pairs().items()},
            "has_dates": None if self.labels.moments is None else self.labels.moments.are_dates,
            "families": self.withheld and list(self.withheld.families.values()),
        }

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays beside the graph, by the stem of their file. A task has drawn any missing splits by now."""
        splits = {name: np.asarray((self.labels.splits or {}).get(name, ()), np.int64) for name in SPLITS}
        extras = {_EXTRA + name: array for name, array in self.extras.items()}
        triples = {stem: pairs.triples for stem, pairs in self._pairs().items()}
        ids = id_arrays(self.ids, self.graph.schema)
        return {"labels": self.labels.values, **splits, **triples, **self._times(), **extras, **ids}

    def _times(self) -> dict[str, np.ndarray]:
        moments, times = self.labels.moments, self.graph.times
        of_cases = {} if moments is None else {"case-nodes": moments.nodes, "case-times": moments.times}
        numbers = {node_type: number for number, node_type in enumerate(self.graph.schema.nodes)}
        return of_cases | {
            f"times-{numbers[t]}": own for t, own in (times.nodes if times else {}).items() if t in numbers
        }

    def _pairs(self) -> dict[str, Pairs]:
        by_stem = {"pairs": self.labels.pairs, "withheld": self.withheld.edges if self.withheld else None}
        return {stem: pairs for stem, pairs in by_stem.items() if pairs is not None}

    @classmethod
    def restore(cls, graph: Graph, facts: Mapping[str, Any], files: Mapping[str, Path]) -> Self:
        """The reverse of `facts` and `arrays`."""
        described = facts["labels"] | {"names": tuple(facts["labels"]["names"])}
        splits = {name: map_array(files[name]) for name in SPLITS}
        pairs = {stem: _read_pairs(files[stem], names, graph) for stem, names in facts.get("relations", {}).items()}
        labels = Labels(values=map_array(files["labels"]), splits=splits, pairs=pairs.get("pairs"), **described)
        if facts.get("has_dates") is not None:
            labels = replace(
                labels, moments=_read_moments(files, graph.schema.nodes[labels.target], facts["has_dates"])
            )
            graph = replace(graph, times=_read_times(files, graph.schema))
        count = cls(graph, labels).case_count
        if labels.values.shape[:1] != (count,) or (labels.names and labels.values.max(initial=0) >= len(labels.names)):
            raise damaged(files["labels"], f"it does not hold a label for each of {count:,} {labels.noun}s")
        stems = [stem for stem in files if stem.startswith(_EXTRA) and stem not in _FIRST_IDS]
        ids = read_ids(files, graph.schema)
        if _FIRST_IDS[0] in files:
            ids = {labels.target: read_text_ids(files[_FIRST_IDS[0]], files[_FIRST_IDS[1]], count)}
        withheld = None
        if (edges := pairs.get("withheld")) is not None:
            withheld = Withheld(dict(zip(edges.relations, facts["families"], strict=True)), edges)
        return cls(
            replace(graph, known_fingerprints=facts["fingerprints"]),
            labels,
            tuple(facts["notes"]),
            dict(facts["about"]),
            {stem.removeprefix(_EXTRA): map_array(files[stem]) for stem in stems},
            ids,
            None if facts["encodings"] is None else encodings_from_json(facts["encodings"]),
            withheld=withheld,
        )


def _read_moments(files: Mapping[str, Path], of_type: Nodes, are_dates: bool) -> Moments:
    nodes = map_array(files["case-nodes"])
    if nodes.dtype != np.int64 or nodes.min(initial=0) < 0 or nodes.max(initial=-1) >= of_type.count:
        raise damaged(files["case-nodes"], "it holds ids out of range")
    return Moments(nodes, map_array(files["case-times"], nodes.shape), are_dates)


def _read_times(files: Mapping[str, Path], schema: Schema) -> Times:
    paths = {node_type: files.get(f"times-{number}") for number, node_type in enumerate(schema.nodes)}
    return Times({t: map_array(path, (schema.nodes[t].count,)) for t, path in paths.items() if path})


def _read_pairs(path: Path, relations: Sequence[Sequence[str]], graph: Graph) -> Pairs:
    pairs = Pairs.from_json(relations, map_array(path))
    if not pairs.fits(graph.schema):
        raise damaged(path, "it holds ids out of range")
    return pairs


def from_version_one(manifest: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The facts and the arrays' stems of a partition of version 1, which kept its one task in the schema."""
    schema, about = manifest["plan"]["schema"], dict(manifest["about"])
    names = about.pop("class_names", ())
    labels = {"target": schema["target"], "names": names, "classes": schema["classes"], "kind": "category"}
    stems = ["labels", *SPLITS, *(_EXTRA + name for name in manifest["extras"])]
    facts = {"notes": manifest["notes"], "about": about, "labels": labels, "fingerprints": {}}
    return facts | {"encodings": None if _FIRST_IDS[0] in stems else {}}, stems
