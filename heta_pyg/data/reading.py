"""What a reader is told beyond the data itself."""

from dataclasses import dataclass

from heta_pyg.data.encodings import Encodings
from heta_pyg.data.schema import EdgeType, NodeType
from heta_pyg.rules import CURRENT_RULES


@dataclass(frozen=True)
class Reading:
    """How a run wants its data read.

    Attributes:
        target: The type or the relations that are asked about. By default those that the data marks.
        kind: How to read a table's label, in place of what the file says or its cells suggest.
        encodings: Those of a model that the data is meant for.
        relations: That model's too.
        asked: The relations that it answers for, if its cases are edges.
        is_timed: Whether its cases have times. None with no model.
        has_dates: Whether those are dates.
        time_attr: The attribute of a `HeteroData` that has the times.
        trains: False if a model is only to answer for the data, which then needs no labels.
    """

    target: NodeType | None = None
    kind: str | None = None
    rules: int = CURRENT_RULES
    encodings: Encodings | None = None
    relations: tuple[EdgeType, ...] = ()
    asked: tuple[EdgeType, ...] = ()
    is_timed: bool | None = None
    has_dates: bool | None = None
    time_attr: str | None = None
    trains: bool = True


AS_IT_IS = Reading()
