"""What planning needs to know about a model."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ModelTraits:
    """The widths are by layer.

    Attributes:
        widths: Of a partial aggregation.
        unprojected_widths: Of what the source layout sends in its place for each relation, or 0.
        query_widths: Of what attention needs from a destination, for each relation or, if `query_by_type`, each type.
        combines_first: Whether a rank sends one partial for all its relations into a type.
        weights: How many weights outside the tables get a gradient.
        unsplittable: Names a module that cannot run in the source layout, if there is one.
        counts_nodes: Names a module that needs each node on exactly one rank, if there is one.
    """

    widths: tuple[int, ...]
    unprojected_widths: tuple[int, ...]
    query_widths: tuple[int, ...]
    query_by_type: bool
    combines_first: bool
    weights: int
    unsplittable: str | None
    counts_nodes: str | None
