"""Loading `.pt` files in a way that cannot run code from them."""

import pickle
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch_geometric import EdgeIndex
from torch_geometric.data import Data, HeteroData
from torch_geometric.data.data import DataEdgeAttr, DataTensorAttr
from torch_geometric.data.storage import BaseStorage, EdgeStorage, GlobalStorage, NodeStorage

from heta_pyg.errors import HetaError

_PYG = [HeteroData, Data, BaseStorage, NodeStorage, EdgeStorage, GlobalStorage, DataEdgeAttr, DataTensorAttr, EdgeIndex]
_NUMPY_BUILDERS: list[Any] = [np.zeros(0).__reduce__()[0], np.int64(0).__reduce__()[0]]
_NUMPY = [
    np.ndarray,
    np.dtype,
    *{type(np.dtype(code)) for code in "?bBhHiIlLqQefdU"},
    *_NUMPY_BUILDERS,
    # The names that NumPy 1 wrote.
    *((builder, f"numpy.core.multiarray.{builder.__name__}") for builder in _NUMPY_BUILDERS),
]


def load_pt(path: Path) -> Any:
    """Load tensors, NumPy arrays and PyG's containers, mapping the tensors where the file allows it."""
    try:
        with torch.serialization.safe_globals([*_PYG, *_NUMPY]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Detected pickle protocol")
            return torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except OSError as error:
        raise HetaError(f"Cannot read {path}: {error.strerror or error}. Check the path, or copy it again.") from error
    except Exception as error:  # A damaged file can fail anywhere in the unpickler, with any type of error.
        refused = re.search(r"GLOBAL (\S+)", str(error)) if isinstance(error, pickle.UnpicklingError) else None
        if refused:
            raise HetaError(
                f"{path} holds a {refused[1]}, which is not loaded because it could run code. "
                f"Save the graph again with only tensors, numbers and strings in it."
            ) from error
        raise HetaError(
            f"{path} is cut short, or was not written by torch.save with its default settings. "
            f"Copy it again, or save the graph with torch.save(data, path)."
        ) from error


def load_heterodata(path: Path) -> HeteroData:
    content = load_pt(path)
    # PyG's datasets keep a single graph as (dict, None, class) in processed/data.pt.
    if isinstance(content, tuple) and len(content) == 3 and content[1] is None and content[2] is HeteroData:
        return HeteroData.from_dict(content[0])
    if not isinstance(content, HeteroData):
        remedy = "Convert it with to_heterogeneous()." if isinstance(content, Data) else "Save one with torch.save."
        raise HetaError(f"{path} holds a {type(content).__name__}, not a HeteroData. {remedy}")
    return content
