"""From a benchmark's name to its reader."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.datasets import hgb, igb, mag240m, ogbl_biokg, ogbn_mag
from heta_pyg.errors import HetaError, choices

_READERS: dict[str, Callable[[Path, bool], Dataset]] = {
    ogbn_mag.NAME: ogbn_mag.read,
    ogbl_biokg.NAME: ogbl_biokg.read,
    mag240m.NAME: mag240m.read,
    hgb.FREEBASE: partial(hgb.read, hgb.FREEBASE),
}


def is_benchmark(name: str) -> bool:
    """True for `igb-het` and `hgb:` with any variant, so that a mistyped one gets the reader's list of them."""
    return name in _READERS or name.partition(":")[0] == igb.NAME or name.startswith(f"{hgb.NAME}:")


def read_benchmark(name: str, root: Path, download: bool = False) -> Dataset:
    """Read a dataset from its own folder or from the one above, with its reverse relations."""
    if not is_benchmark(name):
        raise HetaError(f"{name!r} is not a benchmark. {choices(name, [*_READERS, igb.NAME, f'{hgb.NAME}:NAME'])}")
    root = Path(root).expanduser()
    family, _, variant = name.partition(":")
    if family == hgb.NAME:
        return hgb.read(variant, root, download)
    return _READERS[name](root, download) if name in _READERS else igb.read(root, name.split(":")[1:])
