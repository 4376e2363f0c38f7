"""Large derived arrays, which are written once and mapped by every rank."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from filelock import FileLock

from heta_pyg.files import cannot_write, map_array, written_aside


def stored(path: Path, write: Callable[[Path], object]) -> np.ndarray:
    """Map the `.npy` file at `path`. If it is not there, the first process to ask calls `write` and the rest wait."""
    if not path.exists():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with FileLock(path.with_suffix(".lock")):
                if not path.exists():
                    # What a killed process left behind can be as large as the array.
                    for leftover in path.parent.glob(f".{path.name}.*"):
                        leftover.unlink()
                    with written_aside(path) as aside:
                        write(aside)
        except OSError as error:
            raise cannot_write(path, error) from error
    return map_array(path)
