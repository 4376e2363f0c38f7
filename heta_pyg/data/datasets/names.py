"""From a benchmark's name to its reader."""

from pathlib import Path

from heta_pyg.data.dataset import Dataset
from heta_pyg.data.datasets import freebase, igb, mag240m, ogbn_mag
from heta_pyg.errors import HetaError, choices

_READERS = {ogbn_mag.NAME: ogbn_mag.read, mag240m.NAME: mag240m.read, freebase.NAME: freebase.read}


def is_benchmark(name: str) -> bool:
    """True for `igb-het` with any variant, so that a mistyped one gets the reader's list of them."""
    return name in _READERS or name.partition(":")[0] == igb.NAME


def read_benchmark(name: str, root: Path, download: bool = False) -> Dataset:
    """Read a dataset from its own folder or from the one above, and add the reverse relations."""
    if not is_benchmark(name):
        raise HetaError(f"{name!r} is not a benchmark. {choices(name, [*_READERS, igb.NAME])}")
    root = Path(root).expanduser()
    if name in _READERS:
        return _READERS[name](root, download)
    return igb.read(root, name.split(":")[1:])
