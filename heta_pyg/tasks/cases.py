"""What a task's cases are: nodes, nodes at times, or pairs of nodes. Any task of labels takes them all."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.mirrors import Families, find_families, link_keys, withhold
from heta_pyg.data.pairs import PairIndex, Pairs, distinct, find_sorted
from heta_pyg.data.schema import NodeIds, NodeType
from heta_pyg.data.times import Moments
from heta_pyg.data.user_ids import places_by_id
from heta_pyg.tasks.ranking import StatedLinks
from heta_pyg.tasks.splits import Splits


class Cases:
    """The nodes of one type. Case `i` is node `i`.

    Attributes:
        dataset: After `hold_out`, with the graph that a model may read.
        roots: The types whose vectors the cases need.
    """

    def __init__(self, dataset: Dataset) -> None:
        self.dataset = dataset
        self.roots: tuple[NodeType, ...] = (dataset.target,)

    def seeds(self, cases: np.ndarray) -> NodeIds:
        return {self.dataset.target: cases}

    def groups(self) -> np.ndarray:
        """A number for each case that sorting a table does not reorder. A seeded split keeps equal ones together."""
        return self._places_by_id(self.dataset.target)

    def hold_out(self, splits: Splits) -> None:
        """Take out of the graph what would give away the answers of validation and test."""

    def doubts(self, splits: Splits) -> Iterator[str]:
        """Reasons not to trust the scores on these splits."""
        return iter(())

    def arrays(self) -> list[np.ndarray]:
        """What tells these cases from as many others."""
        return []

    def _places_by_id(self, node_type: NodeType) -> np.ndarray:
        return places_by_id(self.dataset.ids.get(node_type), self.dataset.graph.schema.nodes[node_type].count)


class TimedCases(Cases):
    """The nodes of one type at some times."""

    def __init__(self, dataset: Dataset, moments: Moments) -> None:
        super().__init__(dataset)
        self.moments = moments

    def seeds(self, cases: np.ndarray) -> NodeIds:
        return {self.dataset.target: self.moments.nodes[cases]}

    def groups(self) -> np.ndarray:
        times, numbers = np.unique(self.moments.times, return_inverse=True)
        return super().groups()[self.moments.nodes] * len(times) + numbers

    def doubts(self, splits: Splits) -> Iterator[str]:
        times, last = self.moments.times, splits["train"][self.moments.times[splits["train"]].argmax()]
        held_out = np.concatenate([splits["val"], splits["test"]])
        if early := np.count_nonzero(times[held_out] < times[last]):
            yield (
                f"The split is not by time, but random or by node: {early:,} of the {len(held_out):,} validation and "
                f"test cases come before the last training case, at {self.moments.shown(last)}. Later rows and answers "
                f"can leak into them through what the model learns, so the scores may be too good. Split by date."
            )

    def arrays(self) -> list[np.ndarray]:
        return [self.moments.nodes, self.moments.times]


class PairCases(Cases):
    """The edges of some relations.

    Attributes:
        families: The relations that state the same links as those.
    """

    def __init__(self, dataset: Dataset, pairs: Pairs) -> None:
        notes: list[str] = []
        self.pairs, self.roots, self.schema = pairs, pairs.node_types, dataset.graph.schema
        self.families: Families = (
            dataset.withheld.families if dataset.withheld else find_families(dataset.graph, pairs.relations, notes)
        )
        self.dataset = dataset.with_notes(*notes)

    def seeds(self, cases: np.ndarray) -> NodeIds:
        return self.pairs.take(cases).nodes()

    def groups(self) -> np.ndarray:
        return self.links_by_id

    @cached_property
    def links_by_id(self) -> np.ndarray:
        """`links` of all cases, as if each type's nodes were sorted by their ids."""
        return self.links(self.pairs.renumbered({node_type: self._places_by_id(node_type) for node_type in self.roots}))

    def links(self, pairs: Pairs) -> np.ndarray:
        """A number for each pair, which its repeats and its mirrors share."""
        return link_keys(pairs, self.families, self.schema)

    def hold_out(self, splits: Splits) -> None:
        if self.dataset.withheld is None:  # A partition's graph is without them already.
            held_out = self.pairs.take(np.concatenate([splits["val"], splits["test"]]))
            graph, withheld = withhold(self.dataset.graph, self.families, held_out)
            self.dataset = replace(self.dataset, graph=graph, withheld=withheld)

    @cached_property
    def carry_messages(self) -> np.ndarray:
        """Whether each case is still an edge of the graph."""
        assert self.dataset.withheld is not None
        return find_sorted(distinct(self.links(self.dataset.withheld.edges)), self.links(self.pairs)) < 0

    @cached_property
    def index(self) -> PairIndex:
        return PairIndex(self.pairs, self.schema)

    @cached_property
    def stated(self) -> StatedLinks:
        return StatedLinks(self.pairs, self.schema)

    def doubts(self, splits: Splits) -> Iterator[str]:
        training = distinct(self.links(self.pairs.take(splits["train"])))
        for name in ("val", "test"):
            own = self.pairs.take(splits[name][find_sorted(splits["train"], splits[name]) < 0])
            if seen := np.count_nonzero(find_sorted(training, self.links(own)) >= 0):
                yield (
                    f"{seen:,} of the {len(splits[name]):,} {name} edges repeat or mirror a training edge. That one "
                    f"carries no message but is still learned, so the {name} scores are better than for new pairs."
                )

    def arrays(self) -> list[np.ndarray]:
        return [self.pairs.triples.astype(np.int64)]


def cases_in(dataset: Dataset) -> Cases:
    if dataset.labels.moments is not None:
        return TimedCases(dataset, dataset.labels.moments)
    return Cases(dataset) if dataset.labels.pairs is None else PairCases(dataset, dataset.labels.pairs)
