"""What follows a model's layers when its cases are pairs of nodes."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor, nn

from heta_pyg.data.pairs import DESTINATION, RELATION, SOURCE, find_sorted
from heta_pyg.data.schema import NodeType
from heta_pyg.distributed.exchanges import Exchanges
from heta_pyg.distributed.ranks import Message
from heta_pyg.distributed.routes import cat
from heta_pyg.nn.aggregate import rows_at
from heta_pyg.nn.batch import PairBatch
from heta_pyg.nn.decoders import Decoder
from heta_pyg.nn.keyed import KeyedModules

# The layers and the features start as a small addition to the learned rows, which begin near zero.
_FIRST_SHARE = 0.1


class PairHead(nn.Module):
    """A node's vector is its learned row, plus a linear map of its features, plus `gate` times the layers' output.

    Args:
        features: The width of each end type's features, which is 0 for none.
        width: That of a learned row, and so of a vector.
    """

    def __init__(self, features: Mapping[NodeType, int], width: int, decoder: Decoder) -> None:
        super().__init__()
        self.feature_widths, self.width, self.decoder = dict(features), width, decoder
        self.of_features = KeyedModules({t: nn.Linear(size, width, bias=False) for t, size in features.items() if size})
        for weight in self.of_features.parameters():
            weight.data *= _FIRST_SHARE
        self.gate = nn.Parameter(torch.tensor([_FIRST_SHARE]))

    def vectors(self, node_type: NodeType, inputs: Tensor, from_layers: Tensor | None) -> Tensor:
        boundary = self.feature_widths[node_type]
        terms = [inputs[:, boundary:]] if inputs.shape[1] > boundary else []
        terms += [self.of_features[node_type](inputs[:, :boundary])] if boundary else []
        terms += [] if from_layers is None else [self.gate * from_layers]
        return sum(terms[1:], terms[0]).to(self.gate.dtype)

    def forward(
        self,
        vectors: Mapping[NodeType, Tensor],
        batch: PairBatch,
        exchanges: Exchanges,
        dropped: Callable[[Tensor, str], Tensor],
    ) -> Tensor:
        """The outputs for this rank's pairs, given the vectors of its seeds. Every rank must call this."""
        table = self._from_all_ranks(vectors, batch, exchanges)
        if not len(batch.pairs):
            return self.decoder(table[:0], _tensor(np.empty(0), table), table[:0])
        ends = {end: rows_at(table, _tensor(batch.end_rows(end), table)) for end in (SOURCE, DESTINATION)}
        relations = _tensor(batch.pairs.triples[:, RELATION], table)
        if not batch.negatives:
            return self.decoder(dropped(ends[SOURCE], "src"), relations, dropped(ends[DESTINATION], "dst"))
        outputs = self.decoder(ends[SOURCE], relations, ends[DESTINATION])
        others = [
            self._against_negatives(
                self.decoder.queries(ends[known], relations, known == DESTINATION), table, batch, end
            )
            for known, end in ((SOURCE, DESTINATION), (DESTINATION, SOURCE))
        ]
        return torch.cat([outputs.repeat(2, 1), torch.cat(others).to(outputs.dtype)], dim=1)

    def _from_all_ranks(self, vectors: Mapping[NodeType, Tensor], batch: PairBatch, exchanges: Exchanges) -> Tensor:
        """The prepared vectors of all seeds, in the order of `batch.seeds_by_rank`."""
        own = [self.decoder.prepare(vectors[t]) if t in vectors else None for t in self.feature_widths]
        messages: list[Message] = [own]
        if len(batch.scorers) > 1:
            nothing = [None] * len(own)
            messages = exchanges.route([own if p in batch.scorers else nothing for p in range(exchanges.ranks.size)])
        pieces = [piece for of_type in zip(*messages, strict=True) for piece in of_type if piece is not None]
        return cat(pieces or [self.gate.new_zeros(0, self.width, requires_grad=torch.is_grad_enabled())])

    def _against_negatives(self, queries: Tensor, table: Tensor, batch: PairBatch, end: int) -> Tensor:
        """`[pairs, negatives]`. A true end among them, and what fills up a type with fewer, scores minus infinity."""
        longest, pieces, order = max(map(len, batch.negatives.values())), [], []
        groups = list(batch.pairs.by_type(end))
        for node_type, places in groups:
            negatives = batch.negatives[node_type]
            own = queries if len(groups) == 1 else rows_at(queries, _tensor(places, table))
            scores = own @ rows_at(table, _tensor(batch.rows(node_type, negatives), table)).T
            true = find_sorted(negatives, batch.pairs.triples[places, end])
            rows = np.flatnonzero(true >= 0)
            scores.index_put_((_tensor(rows, table), _tensor(true[rows], table)), scores.new_full((), -torch.inf))
            missing = longest - len(negatives)
            pieces.append(nn.functional.pad(scores, (0, missing), value=-torch.inf) if missing else scores)
            order.append(places)
        if len(groups) == 1:
            return pieces[0]
        return torch.cat(pieces).index_select(0, _tensor(np.argsort(np.concatenate(order)), table))


def _tensor(numbers: np.ndarray, beside: Tensor) -> Tensor:
    return torch.from_numpy(numbers.astype(np.int64)).to(beside.device)
