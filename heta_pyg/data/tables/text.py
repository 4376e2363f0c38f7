"""Opening a file that may be gzipped, and finding the encoding of its text."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from heta_pyg.errors import HetaError

FALLBACK_ENCODING = "cp1252"
_BLOCK_BYTES = 1 << 20
# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def open_bytes(path: Path) -> Iterator[io.BufferedReader | gzip.GzipFile]:
    """The file's content, unpacked if it is gzipped, whatever its name says."""
    try:
        with path.open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise HetaError(f"{path} is damaged or cut short ({error}). Copy or export it again.") from error
    except OSError as error:
        raise HetaError(f"Cannot read {path}: {error.strerror or error}. Check the path and its rights.") from error


@contextmanager
def open_text(path: Path, encoding: str) -> Iterator[io.TextIOWrapper]:
    """The file's text, with every kind of line end as a line feed."""
    try:
        with open_bytes(path) as file, io.TextIOWrapper(file, encoding) as text:
            yield text
    except UnicodeError as error:
        line = _first_undecodable(path, encoding) or 1
        raise HetaError(
            f"{path}, line {line}: the text is not valid {encoding}. "
            f"Save the file as UTF-8, or name a table's encoding with `encoding:`."
        ) from error


def find_encoding(path: Path, declared: str | None = None) -> str:
    """A byte-order mark wins, then the declared encoding, then UTF-8 if the whole file is valid as such."""
    with open_bytes(path) as file:
        start = file.read(4096)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if declared:
        return declared
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 8:  # In UTF-16, one byte of each Latin letter, digit and separator is zero.
        return "utf-16-le" if odd > even else "utf-16-be"
    if not (line := _first_undecodable(path, "utf-8")):
        return "utf-8"
    if _is_mostly_utf8(path):
        raise HetaError(
            f"{path}, line {line}: the text is not valid UTF-8, although most of the file is. "
            f"Correct that line, or name a table's encoding with `encoding:`."
        )
    return FALLBACK_ENCODING


def _first_undecodable(path: Path, encoding: str) -> int | None:
    """The number of the first line that does not decode."""
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    with open_bytes(path) as file:
        while True:
            block = file.read(_BLOCK_BYTES)
            try:
                line += decoder.decode(block, final=not block).count("\n")
            except UnicodeDecodeError as error:
                return line + error.object[: error.start].count(b"\n")
            except UnicodeError:
                return line
            if not block:
                return None


def _is_mostly_utf8(path: Path) -> bool:
    """Of the letters beyond ASCII. A few of those in Windows-1252 text are valid UTF-8 by chance."""
    beyond_ascii = invalid = 0
    with open_bytes(path) as file, io.TextIOWrapper(file, "utf-8", errors="replace") as stream:
        while text := stream.read(_BLOCK_BYTES):
            beyond_ascii += len(text) - len(text.encode("ascii", errors="ignore"))
            invalid += text.count("\ufffd")
    return 2 * invalid <= beyond_ascii
