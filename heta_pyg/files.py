"""Writing so that a crash loses nothing, and reading versioned files."""

import json
import mmap
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from heta_pyg.errors import HetaError

CHUNK_BYTES = 64 << 20


@contextmanager
def written_aside(path: Path) -> Iterator[Path]:
    """Yield a path beside `path` for a file or a folder, which takes the place of `path` once it is whole."""
    aside = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield aside
        if aside.is_dir() and path.is_dir() and any(path.iterdir()):
            replaced = path.rename(aside.with_suffix(".replaced"))
            aside.rename(path)
            shutil.rmtree(replaced)
        else:
            aside.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from error
    finally:
        if aside.is_dir():
            shutil.rmtree(aside, ignore_errors=True)
        elif aside.exists():
            aside.unlink()


def cannot_write(path: Path, error: OSError) -> HetaError:
    return HetaError(f"Cannot write {path}: {error.strerror or error}. Free some space or choose another place.")


def write_json(path: Path, content: dict[str, Any]) -> None:
    with written_aside(path) as aside, aside.open("w", encoding="utf-8") as file:
        json.dump(content, file, indent=1)
        file.write("\n")
        file.flush()
        os.fsync(file.fileno())


def read_stamped(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Read a JSON file that is stamped as format `kind`, at `version` or an earlier one."""
    try:
        content = json.loads(path.read_bytes())
        found_kind, found_version = content["format"], int(content["version"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise damaged(path, error) from error
    if found_kind != kind:
        raise HetaError(f"{path} describes a {found_kind!r}, not a {kind!r}. Check the path.")
    if found_version > version:
        raise HetaError(
            f"{path} has format version {found_version}, and this heta_pyg reads up to {version}. Upgrade heta-pyg."
        )
    return content


def damaged(path: Path, cause: object) -> HetaError:
    problem = "is missing" if isinstance(cause, FileNotFoundError) else f"is damaged or cut short ({cause})"
    return HetaError(f"{path} {problem}. Copy or write it again.")


def row_chunks(array: Any) -> Iterator[np.ndarray]:
    """Consecutive slices of bounded size, so that a mapped or sparse array is never in memory whole."""
    rows = max(1, CHUNK_BYTES // max(1, array[:1].nbytes))
    return (np.asarray(array[start : start + rows]) for start in range(0, len(array), rows))


def write_chunks(
    path: Path, chunks: Iterable[np.ndarray], dtype: DTypeLike, row_shape: tuple[int, ...] = (), sync: bool = True
) -> int:
    """Write consecutive chunks as one `.npy` file, and return its number of rows. `sync` waits for the disk."""
    header = {"descr": np.lib.format.dtype_to_descr(np.dtype(dtype)), "fortran_order": False}
    rows = 0
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header | {"shape": (0, *row_shape)})
        for chunk in chunks:
            file.write(np.ascontiguousarray(chunk, dtype).reshape(-1).data)
            rows += len(chunk)
        # NumPy pads the header so that the first dimension can grow in place.
        file.seek(0)
        np.lib.format.write_array_header_1_0(file, header | {"shape": (rows, *row_shape)})
        if sync:
            file.flush()
            os.fsync(file.fileno())
    return rows


def write_array(path: Path, array: np.ndarray, sync: bool = True) -> None:
    write_chunks(path, row_chunks(array), array.dtype, array.shape[1:], sync)


def map_array(path: Path, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Map a `.npy` file read-only, checking its shape if one is expected."""
    try:
        array = np.asarray(np.lib.format.open_memmap(path, mode="r"))
    except (OSError, ValueError, EOFError) as error:
        raise damaged(path, error) from error
    if shape is not None and array.shape != shape:
        raise damaged(path, f"its shape is {list(array.shape)}, not {list(shape)}")
    return array


def take_and_unmap(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`matrix[rows]` of what `new_matrix` made. The file's pages do not add up in the process's memory."""
    if (mapping := _mapping_of(matrix)) is None:
        return matrix[rows]
    taken = np.empty((len(rows), matrix.shape[1]), matrix.dtype)
    windows = rows // max(1, CHUNK_BYTES // matrix[:1].nbytes)
    for window in np.unique(windows):
        places = np.flatnonzero(windows == window)
        taken[places] = matrix[rows[places]]
        mapping.madvise(mmap.MADV_DONTNEED)
    return taken


def copy_and_unmap(out: np.ndarray, matrix: np.ndarray) -> None:
    """`out[:] = matrix`. If that is a read-only map, its pages are given back on the way."""
    mapping, start = _mapping_of(matrix), 0
    for chunk in row_chunks(matrix):
        out[start : start + len(chunk)] = chunk
        start += len(chunk)
        if mapping is not None and memoryview(mapping).readonly:
            mapping.madvise(mmap.MADV_DONTNEED)


def _mapping_of(array: Any) -> Any:
    """The map of a file that holds an array's values, if there is one whose pages can be given back."""
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED") else None


def new_matrix(scratch: Path, shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """In memory if it is small, and otherwise in a file."""
    small = shape[0] * shape[1] * dtype.itemsize <= CHUNK_BYTES
    return np.empty(shape, dtype) if small else scratch_matrix(scratch, shape, dtype)


def scratch_matrix(folder: Path, shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """Zeros in a file that has no name, and so is gone with the process however that ends."""
    size = shape[0] * shape[1] * dtype.itemsize
    if not size:
        return np.zeros(shape, dtype)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as file:
            # Reserved now, because a full disk under a mapping would kill the process with SIGBUS.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            return np.asarray(np.memmap(file, dtype, "r+" if file.seek(0, os.SEEK_END) else "w+", shape=shape))
    except OSError as error:
        raise cannot_write(folder, error) from error
