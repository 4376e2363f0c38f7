"""Finding a dataset's folder under the root that the user gave, and downloading it if asked."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import BadZipFile

from filelock import FileLock

from heta_pyg.data.datasets.offline import import_ogb
from heta_pyg.errors import HetaError


@dataclass(frozen=True)
class Source:
    """Where a dataset is kept and where it comes from.

    Attributes:
        places: Its usual folders under a root. A download goes to the first.
        marks: Entries of which any one identifies its folder, so that a missing file can be named.
        fetch: Downloads and unpacks it in an empty folder, and returns the folder that holds it.
    """

    name: str
    places: tuple[str, ...]
    marks: tuple[str, ...]
    fetch: Callable[[Path], Path]

    def locate(self, root: Path, download: bool) -> Path:
        if folder := self._find(root):
            return folder
        if not download:
            raise HetaError(
                f"{self.name} is not in {root}: neither it nor {root / self.places[0]} holds {self.marks[0]}. "
                f"Correct --root, or pass --download."
            )
        try:
            root.mkdir(parents=True, exist_ok=True)
            # Every rank comes here, and the first downloads for all.
            with FileLock(root / f".{self.name}.lock"):
                return self._find(root) or self._download(root)
        except (OSError, RuntimeError, HTTPException, BadZipFile) as error:
            raise HetaError(
                f"Cannot download {self.name} to {root}: {error}. Check the network and the free space, and try again."
            ) from error

    def _find(self, root: Path) -> Path | None:
        folders = [*(root / place for place in self.places), root]
        return next((folder for folder in folders if any(os.path.lexists(folder / m) for m in self.marks)), None)

    def _download(self, root: Path) -> Path:
        # The dataset classes of ogb and PyG ask on stdin and replace folders, so only their downloaders are used.
        folder = root / self.places[0]
        if folder.exists() and any(folder.iterdir()):
            raise HetaError(f"{folder} holds other files than {self.name}. Move it away, or choose another --root.")
        with TemporaryDirectory(prefix=f".{self.name}.", suffix=".partial", dir=root) as staging:
            unpacked = self.fetch(Path(staging))
            folder.parent.mkdir(parents=True, exist_ok=True)
            return unpacked.replace(folder)


def fetch_with_ogb(url: str, staging: Path) -> None:
    downloads = import_ogb("utils.url")
    downloads.extract_zip(downloads.download_url(url, str(staging)), str(staging))


def check_release(folder: Path, version: int) -> None:
    """OGB marks a dataset's version by the name of a file."""
    expected = folder / f"RELEASE_v{version}.txt"
    if expected.exists():
        return
    if others := sorted(folder.glob("RELEASE_v*.txt")):
        problem = f"{others[-1]} marks another version of the dataset than {expected.name}, which the leaderboard uses"
    else:
        problem = f"{expected} is missing, so the dataset is incomplete or of another version"
    raise HetaError(f"{problem}. Move the folder away and pass --download, or copy it again.")
