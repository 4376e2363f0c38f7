"""An attribute of a `HeteroData` as an array."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from heta_pyg.data.pickled_arrays import PickledArray
from heta_pyg.errors import HetaError


def real_array(value: Any, what: str) -> np.ndarray:
    if isinstance(value, Tensor):
        value = value.detach().cpu().to_dense()
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
        is_numpy = isinstance(value, np.ndarray | PickledArray)
        found = "NumPy array of text, dates or objects" if is_numpy else type(value).__name__
        raise HetaError(f"The {what} is a {found}, not a tensor of real numbers. Convert it to one.")
    return value
