"""Features that are mostly zero, such as a bag of words."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from heta_pyg.files import row_chunks

# Dense rows are read as sparse ones from this width on, if a sample of them has at most this share of values.
_NARROWEST, _MOST_FILLED, _SAMPLED_ROWS = 128, 0.05, 256
# More than this may be a mapped file that is larger than the memory.
_LARGEST_CONVERTED = 8 << 30


@dataclass(frozen=True)
class SparseMatrix:
    """Stands in for the dense array, whose sizes it reports. Indexing keeps it sparse, and `np.asarray` does not."""

    csr: Any
    ndim = 2

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> Self:
        """Repeated entries add up."""
        dtype = np.float64 if values.dtype == np.float64 else np.float32
        return cls(sparse.csr_array((values.astype(dtype), (rows, columns)), shape=shape))

    @classmethod
    def of_entries(cls, entries: np.ndarray, shape: tuple[int, int]) -> Self:
        return cls.of(entries["row"], entries["column"], entries["value"], shape)

    @classmethod
    def if_sparse(cls, x: Any) -> Self | None:
        """From a sparse matrix of torch, torch_sparse or SciPy."""
        x = x.to_torch_sparse_coo_tensor() if hasattr(x, "to_torch_sparse_coo_tensor") else x
        if sparse.issparse(x) and x.ndim == 2 and x.dtype.kind in "biuf":
            x = x.tocoo()
            return cls.of(x.row, x.col, x.data, x.shape)
        if not isinstance(x, Tensor) or x.layout == torch.strided or x.dim() != 2 or x.dense_dim() or x.is_complex():
            return None
        x = x.detach().cpu().to_sparse_coo()
        values = x._values() if x.dtype == torch.float64 else x._values().float()
        rows, columns = x._indices().numpy()
        return cls.of(rows, columns, values.numpy(), tuple(x.shape))

    @classmethod
    def if_mostly_zero(cls, matrix: "Matrix") -> "SparseMatrix | None":
        if isinstance(matrix, SparseMatrix):
            return matrix
        if matrix.shape[1] < _NARROWEST or not 0 < matrix.nbytes <= _LARGEST_CONVERTED:
            return None
        sample = matrix[:: 1 + len(matrix) // _SAMPLED_ROWS]
        if np.count_nonzero(sample) > _MOST_FILLED * sample.size:
            return None
        return cls.joined([cls._of_dense(chunk) for chunk in row_chunks(matrix)])

    @classmethod
    def joined(cls, pieces: list[Self]) -> Self:
        return cls(sparse.vstack([piece.csr for piece in pieces], format="csr"))

    @classmethod
    def _of_dense(cls, rows: np.ndarray) -> Self:
        places = np.flatnonzero(rows != 0)
        return cls.of(*np.divmod(places, rows.shape[1]), rows.reshape(-1)[places], rows.shape)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.csr.shape[0]), int(self.csr.shape[1])

    @property
    def dtype(self) -> np.dtype:
        return self.csr.dtype

    @property
    def itemsize(self) -> int:
        return self.dtype.itemsize

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def nbytes(self) -> int:
        return self.size * self.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> "SparseMatrix":
        return SparseMatrix(self.csr[index])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.csr.toarray().astype(dtype or self.dtype, copy=False)

    def entries(self) -> np.ndarray:
        """A record of `row`, `column` and `value` for each, by row."""
        coo = self.csr.tocoo()
        entries = np.empty(coo.nnz, [("row", coo.row.dtype), ("column", coo.col.dtype), ("value", self.dtype)])
        entries["row"], entries["column"], entries["value"] = coo.row, coo.col, coo.data
        return entries

    def to_torch(self) -> Tensor:
        coo = self.csr.tocoo()
        places = torch.from_numpy(np.stack([coo.row, coo.col]).astype(np.int64))
        return torch.sparse_coo_tensor(places, torch.from_numpy(coo.data), self.shape, check_invariants=True).coalesce()


Matrix = np.ndarray | SparseMatrix
