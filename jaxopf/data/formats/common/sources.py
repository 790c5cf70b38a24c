"""Open input files that may be compressed, and read validated arrays from JSON."""

import bz2
import contextlib
import gzip
import io
import json
import re
import shutil
import tarfile
import tempfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import IO, Any

import numpy as np

from jaxopf.errors import InputError
from jaxopf.io import files
from jaxopf.store.hdf5 import is_system_failure
from jaxopf.validation.checks import is_whole_number

# The expected shape of an array, in which None stands for any length.
Shape = tuple[int | None, ...]
_COMPRESSED = (".gz", ".bz2")
_LFS_POINTER = b"version https://git-lfs"
_PGLIB = re.compile(r"pglib_opf_case\d+[a-z]*_[a-z]+(?:_rts)?(?:__api|__sad)?")


def extension(path: PurePath) -> str:
    """Return the file's suffix in lower case, ignoring that of compression: ".json" for a.json.gz."""
    return (PurePath(path.stem) if path.suffix.lower() in _COMPRESSED else path).suffix.lower()


def find_file(path: Path) -> Path | None:
    """Return the path, or the path with .gz or .bz2 added, whichever is a file. Otherwise return None."""
    forms = (path.with_name(path.name + suffix) for suffix in ("", *_COMPRESSED))
    return next((form for form in forms if form.is_file()), None)


def pglib_name(text: str) -> str:
    """Return the last name of a PGLib case that occurs in the text, or "" if there is none."""
    return ["", *_PGLIB.findall(text.lower())][-1]


def damage_error(path: Path, error: Exception) -> InputError:
    """Turn a library's failure to decode the file into an InputError, for the caller to raise."""
    cause = " ".join(str(error).split())[:80]
    return InputError(f"{path}: the file is damaged or cut short ({cause}). Copy it again.")


@contextlib.contextmanager
def open_decompressed(path: Path) -> Iterator[IO[bytes]]:
    """Open a file for binary reading, decompressing gzip or bzip2."""
    with open(path, "rb") as raw, decompressed(path, raw) as stream:
        yield stream


@contextlib.contextmanager
def decompressed(path: Path, raw: io.BufferedReader) -> Iterator[IO[bytes]]:
    """Give a stream that decompresses `raw`, or `raw` itself if it is not compressed.

    The first bytes decide and the suffix does not, because browsers decompress downloads without renaming
    them. `path` is only for error messages.
    """
    head = raw.peek(len(_LFS_POINTER))
    if head.startswith(_LFS_POINTER):
        raise InputError(f"{path}: this is a pointer of Git LFS, not the data. Run: git lfs pull")
    opener: Any = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open}.get(head[:3], contextlib.nullcontext)
    try:
        with opener(raw) as stream:
            yield stream
    except (OSError, EOFError, zlib.error, tarfile.TarError) as error:
        if is_system_failure(error):
            raise
        raise damage_error(path, error) from None


def copy_to_temporary(path: Path, stream: IO[bytes], target: IO[bytes]) -> None:
    """Copy `stream`, which comes from `path`, to the temporary file `target`, and explain a full disk."""
    try:
        shutil.copyfileobj(stream, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise InputError(
            f"{path}: cannot be unpacked to {tempfile.gettempdir()} ({error.strerror}). "
            "Set TMPDIR to a folder with more room, or unpack it first."
        ) from None


def stream_encoding(stream: IO[bytes]) -> str:
    """Detect the text encoding from the first bytes of a stream, and rewind the stream."""
    head = stream.read(2**12)
    stream.seek(0)
    return files.detect_encoding(head)


def check_shape(source: object, name: str, actual: tuple[int, ...], shape: Shape) -> None:
    """Raise an InputError unless the array `name` has the expected `shape`."""
    if len(actual) != len(shape) or any(want not in (None, n) for want, n in zip(shape, actual, strict=True)):
        wanted = str(shape).replace("None", "any")
        raise InputError(f"{source}: {name} has shape {actual}, but needs {wanted}. Copy the data set again.")


def require_finite(source: object, name: str, array: np.ndarray) -> np.ndarray:
    """Return the array, or raise an InputError that names its first NaN or infinity."""
    if not np.isfinite(array).all():
        at = np.argwhere(~np.isfinite(array))[0].tolist() or ""
        raise InputError(f"{source}: {name}{at} is not a finite number. Correct it.")
    return array


@dataclass(frozen=True)
class Document:
    """A parsed JSON file, whose members are looked up by dotted paths such as "grid.nodes.bus".

    Attributes:
        source: The file's name, for error messages.
        content: The parsed JSON.
    """

    source: str
    content: Any

    @classmethod
    def parse(cls, source: str, stream: IO[bytes]) -> "Document":
        """Read JSON in any usual encoding, within the size limit of a case file."""
        data = bytearray()
        while block := stream.read(2**20):
            data += block
            if len(data) > files.MAX_BYTES:
                limit = files.MAX_BYTES >> 20
                raise InputError(f"{source}: the text is over the limit of {limit} MiB. Pass a smaller file.")
        text = data.decode(files.detect_encoding(bytes(data)), errors="replace").rstrip("\0\x1a")
        try:
            return cls(source, json.loads(text))
        except json.JSONDecodeError as error:
            place = f"{source}, line {error.lineno}"
            raise InputError(f"{place}: this is not JSON ({error.msg}). Copy the file again.") from None
        except (ValueError, RecursionError):
            raise InputError(f"{source}: a number is too long or nested too deeply. Correct it.") from None

    @classmethod
    def read(cls, path: Path) -> "Document":
        """Parse a JSON file that may be compressed."""
        with open_decompressed(path) as stream:
            return cls.parse(str(path), stream)

    def get(self, name: str) -> Any:
        """Return the member at a dotted path, or None if it is missing."""
        value = self.content
        for key in name.split("."):
            value = value.get(key) if isinstance(value, dict) else None
        return value

    def numbers(self, name: str, shape: Shape | None, finite: bool = True) -> np.ndarray:
        """Return a member as an array of floats, after checking its shape unless `shape` is None.

        A JSON null reads as NaN. NaN and infinity are refused unless `finite` is False.
        """
        if (value := self.get(name)) is None:
            raise InputError(f"{self.source}: {name} is missing. Pass a file as its project wrote it.")
        try:
            array = np.array(value, dtype=float)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{self.source}: {name} is not a table of numbers. Correct it.") from None
        if shape is not None:
            if array.shape == (0,) and len(shape) == 2:
                array = array.reshape(0, shape[1] or 0)
            check_shape(self.source, name, array.shape, shape)
        return require_finite(self.source, name, array) if finite else array

    def indices(self, name: str, shape: Shape, size: int, first: int = 0) -> np.ndarray:
        """Return a member as indices from 0 into a table of `size` rows. The file counts from `first`."""
        indices = self.numbers(name, shape) - first
        for bad in indices[~is_whole_number(indices) | (indices >= size)][:1]:
            span = f"from {first} to {size - 1 + first}"
            raise InputError(f"{self.source}: {name} holds {bad + first:g}. Use a whole number {span}.")
        return indices.astype(int)
