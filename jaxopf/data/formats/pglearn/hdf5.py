"""Read validated arrays from PGLearn's HDF5 files, which may be compressed or split into pieces.

Large files are published as a folder of pieces made by the Unix tool `split`: dual.h5 becomes dual/xaa,
dual/xab and so on.
"""

import contextlib
import io
import itertools
import re
import string
import struct
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from jaxopf.data.formats.common import sources
from jaxopf.data.formats.common.sources import Shape, find_file
from jaxopf.errors import InputError
from jaxopf.store.hdf5 import DamageError, array_handle, decoding, open_file

# The name of a piece, as `split` gives it with letters or with digits, and perhaps compressed.
PIECE = re.compile(r"(x[a-z]{2}|x\d{2})(?:\.gz|\.bz2)?")


def find_stored(path: Path) -> Path | None:
    """Return the file, its compressed form, or else its folder of pieces. Return None if none exists."""
    folders = (path.with_suffix(""), path, path.with_name(f"{path.name}.gz"))
    return find_file(path) or next((f for f in folders if f.is_dir() and _piece_names(f)), None)


def _piece_names(folder: Path) -> list[str]:
    """Return the sorted names of the pieces in a folder, without any suffix of compression."""
    return sorted({match[1] for file in folder.iterdir() if (match := PIECE.fullmatch(file.name))})


def _piece_files(folder: Path) -> list[Path]:
    """Return the pieces in order, and raise at a gap. HDF5 itself notices if the last ones are missing."""
    names = _piece_names(folder)
    letters = string.digits if names[0][1].isdigit() else string.ascii_lowercase
    files = []
    for suffix in itertools.islice(itertools.product(letters, repeat=2), len(names)):
        piece = folder / "".join(("x", *suffix))
        if not (file := find_file(piece)):
            raise InputError(f"{piece}: this piece is missing. Fetch the whole folder.")
        files.append(file)
    return files


class _JoinedFile(io.RawIOBase):
    """Several open files, read as if concatenated. The pieces can exceed 50 GB, so they are not copied."""

    def __init__(self, parts: Sequence[IO[bytes]]) -> None:
        self.parts, self.position = parts, 0
        self.starts = [0, *itertools.accumulate(part.seek(0, io.SEEK_END) for part in parts)]

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.starts[-1])[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        for part, (start, stop) in zip(self.parts, itertools.pairwise(self.starts), strict=True):
            if start <= self.position < stop:
                part.seek(self.position - start)
                count = part.readinto(buffer)  # type: ignore[attr-defined]
                self.position += count
                return count
        return 0


@dataclass(frozen=True)
class ArrayFile:
    """An open HDF5 file, from which only the first `limit` rows of each array are read.

    Attributes:
        path: The file or its folder of pieces, for error messages.
        raw: The stream of bytes under `file`.
    """

    path: Path
    raw: IO[bytes]
    file: h5py.File
    limit: int | None

    def __contains__(self, name: str) -> bool:
        with decoding():
            return name in self.file

    def stored(self, name: str, shape: Shape) -> h5py.Dataset:
        """Return an array without reading it, after checking that it exists and has this shape."""
        if name not in self:
            raise InputError(f"{self.path}: {name} is missing. Pass a file as its project wrote it.")
        stored = array_handle(self.file, name)
        sources.check_shape(self.path, name, stored.shape, shape)
        return stored

    def numbers(self, name: str, shape: Shape, rows: Any = slice(None)) -> np.ndarray:
        """Read the chosen `rows` of an array as floats, and refuse NaN and infinity."""
        stored = self.stored(name, shape)
        if stored.dtype.kind not in "biuf":
            raise DamageError(f"{name} is not numbers")
        with decoding():
            first = stored[: self.limit]
        return sources.require_finite(self.path, name, first[rows].astype(float))

    def strings(self, name: str, shape: Shape) -> np.ndarray:
        """Read an array of strings."""
        stored = self.stored(name, shape)
        if stored.dtype.kind == "O" and self.file.id.get_create_plist().get_sizes()[1] == 8:
            _check_heaps(self.raw)
        with decoding():
            return stored.asstr(errors="replace")[: self.limit].astype(str)


def _check_heaps(raw: IO[bytes]) -> None:
    """Raise a DamageError if a global heap, where HDF5 keeps variable-length strings, has a bad size.

    These heaps have no checksum, and HDF5 hangs on a bad size. A heap starts with the signature "GCOL". The
    heap and each object in it have a header of 16 bytes that ends in a size. Object 0 is the free space, and
    its size includes its header.
    """
    # The whole file can be read into memory, because only meta.h5 holds text, and it is small.
    raw.seek(0)
    image = raw.read()
    end = 0
    while (start := image.find(b"GCOL\x01", end)) >= 0:
        at, end = start + 16, start + int.from_bytes(image[start + 8 : start + 16], "little")
        if not at <= end <= len(image):
            raise DamageError("a heap of text has a bad size")
        while at + 16 <= end:
            number, size = struct.unpack_from("<H6xQ", image, at)
            step = 16 + (size + 7) // 8 * 8 if number else size
            if not 16 <= step <= end - at:
                raise DamageError("a piece of text has a bad size")
            at += step


@contextlib.contextmanager
def open_arrays(path: Path, limit: int | None) -> Iterator[ArrayFile]:
    """Open an HDF5 file, whole or in pieces. Compressed data is first unpacked to a temporary file."""
    if not (stored := find_stored(path)):
        raise InputError(f"{path}: the file is missing. Copy the whole data set.")
    with contextlib.ExitStack() as stack:

        def uncompressed(origin: Path, raw: Any) -> IO[bytes]:
            with sources.decompressed(origin, raw) as stream:
                if stream is raw:
                    return raw
                copy = stack.enter_context(tempfile.TemporaryFile(buffering=0))
                sources.copy_to_temporary(origin, stream, copy)
                return copy

        def open_piece(file: Path) -> IO[bytes]:
            raw = stack.enter_context(open(file, "rb"))
            # A piece with a suffix was compressed by itself. One without a suffix is left as it is, since it
            # may be the first piece of a file that was compressed and then split.
            return uncompressed(file, raw) if file.suffix else raw

        if stored.is_dir():
            joined = _JoinedFile([open_piece(file) for file in _piece_files(stored)])
            raw = uncompressed(stored, io.BufferedReader(joined))
        else:
            raw = uncompressed(stored, stack.enter_context(open(stored, "rb")))
        try:
            with open_file(raw) as file:
                yield ArrayFile(stored, raw, file, limit)
        except DamageError as error:
            raise sources.damage_error(stored, error) from None
