"""Loading `.pt` files in a way that cannot run code from them."""

import pickle
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import serialization
from torch_geometric import EdgeIndex
from torch_geometric.data import Data, HeteroData
from torch_geometric.data.data import DataEdgeAttr, DataTensorAttr
from torch_geometric.data.storage import BaseStorage, EdgeStorage, GlobalStorage, NodeStorage

from heta_pyg.data.containers import as_heterodata
from heta_pyg.data.pickled_arrays import STAND_INS, with_arrays
from heta_pyg.errors import HetaError

_PYG = [HeteroData, Data, BaseStorage, NodeStorage, EdgeStorage, GlobalStorage, DataEdgeAttr, DataTensorAttr, EdgeIndex]


def load_pt(path: Path) -> Any:
    """Load tensors, NumPy arrays and PyG's containers, mapping the tensors where the file allows it."""
    try:
        with _allowing([*_PYG, *STAND_INS]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Detected pickle protocol")
            content = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
        return with_arrays(content, set())
    except OSError as error:
        raise HetaError(f"Cannot read {path}: {error.strerror or error}. Check the path, or copy it again.") from error
    except Exception as error:  # A damaged file can fail anywhere in the unpickler, with any type of error.
        refused = re.search(r"GLOBAL (\S+)", str(error)) if isinstance(error, pickle.UnpicklingError) else None
        if refused:
            raise HetaError(
                f"{path} holds a {refused[1]}, which is not loaded because it could run code. "
                f"Save the graph again with only tensors, NumPy arrays, numbers and strings in it."
            ) from error
        raise HetaError(
            f"{path} is cut short, or was not written by torch.save with its default settings. "
            f"Copy it again, or save the graph with torch.save(data, path)."
        ) from error


def load_heterodata(path: Path) -> HeteroData:
    return as_heterodata(load_pt(path), str(path))


@contextmanager
def _allowing(ours: list[Any]) -> Iterator[None]:
    """Beside what the program has allowed, but for NumPy's own builders, whose names the stand-ins take."""
    before = serialization.get_safe_globals()
    kept = [entry for entry in before if not _name_of(entry).startswith("numpy.")]
    serialization.clear_safe_globals()
    serialization.add_safe_globals([*kept, *ours])
    try:
        yield
    finally:
        serialization.clear_safe_globals()
        serialization.add_safe_globals(before)


def _name_of(allowed: Any) -> str:
    return allowed[1] if isinstance(allowed, tuple) else f"{allowed.__module__}.{allowed.__qualname__}"
