"""From the vectors of two nodes to what is asked of the pair."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from heta_pyg.errors import HetaError

_TEMPERATURE = 0.15


class Decoder(nn.Module):
    def prepare(self, vectors: Tensor) -> Tensor:
        """What is done to each node's vector on its own."""
        return vectors

    def forward(self, sources: Tensor, relations: Tensor, destinations: Tensor) -> Tensor:
        """`[pairs, outputs]`, from prepared vectors and the numbers of the relations."""
        return (self.queries(sources, relations, backwards=False) * destinations).sum(1, keepdim=True)

    def queries(self, known: Tensor, relations: Tensor, backwards: bool) -> Tensor:
        """Vectors whose products with those of candidates score them: as destinations, or `backwards` as sources."""
        return known


class Cosine(Decoder):
    def prepare(self, vectors: Tensor) -> Tensor:
        return F.normalize(vectors, dim=1) * _TEMPERATURE**-0.5


class DistMult(Decoder):
    """Yang et al., 2015."""

    def __init__(self, relations: int, width: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(0.5 * torch.randn(relations, width))

    def queries(self, known: Tensor, relations: Tensor, backwards: bool) -> Tensor:
        return known * self.weight.index_select(0, relations)


class ComplEx(DistMult):
    """Trouillon et al., 2016. A vector has its real parts first."""

    def __init__(self, relations: int, width: int) -> None:
        if width % 2:
            raise HetaError(f"--decoder complex reads numbers in twos, and --embed-dim is {width}. Make it even.")
        super().__init__(relations, width)

    def queries(self, known: Tensor, relations: Tensor, backwards: bool) -> Tensor:
        (real, imaginary), (scale, turn) = known.chunk(2, 1), self.weight.index_select(0, relations).chunk(2, 1)
        turn = -turn if backwards else turn
        return torch.cat([real * scale - imaginary * turn, real * turn + imaginary * scale], dim=1)


class PairNetwork(Decoder):
    """For outputs other than a link's score: a linear map of both vectors and their product, plus a hidden layer."""

    def __init__(self, relations: int, width: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.direct = nn.Linear(3 * width, outputs)
        self.first, self.second = nn.Linear(3 * width, hidden), nn.Linear(hidden, outputs, bias=False)
        self.of_relation = nn.Parameter(torch.zeros(relations, hidden))

    def forward(self, sources: Tensor, relations: Tensor, destinations: Tensor) -> Tensor:
        both = torch.cat([sources, destinations, sources * destinations], dim=1)
        return self.direct(both) + self.second((self.first(both) + self.of_relation.index_select(0, relations)).relu())


def link_decoder(name: str, relations: int, width: int) -> Decoder:
    if name in ("dot", "cosine"):
        return Decoder() if name == "dot" else Cosine()
    return (DistMult if name == "distmult" else ComplEx)(relations, width)
