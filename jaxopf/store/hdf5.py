"""Read and write arrays in HDF5 files, safely against damaged files and full disks.

h5py reports damaged content with ordinary exceptions such as KeyError, which a bug of ours could raise too.
The readers here catch them only around calls to h5py, and raise `DamageError` instead. The writers give every
array a checksum, so that damage is detected and never read as a wrong number.
"""

import contextlib
import errno
import io
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from jaxopf.errors import InputError
from jaxopf.runtime.atomic import PathLike, atomic_path

# The exceptions that h5py raises for bytes that it cannot decode.
_H5PY_ERRORS = (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError)
# The values of errno after a seek to a damaged address. Any other value is a failure of the system.
_BAD_ADDRESS = (None, errno.EINVAL, errno.EOVERFLOW)
# Deflate compresses by about 1,000 to 1 at best. An array that claims to be more than this many times the
# size of its file is damaged, and is refused before memory is allocated for it.
_BEST_COMPRESSION = 1100
# The target size of a chunk of an array that grows.
_CHUNK_BYTES = 2**16


class DamageError(Exception):
    """A file's content is not what its format promises. The caller turns this into an InputError."""


def is_system_failure(error: Exception) -> bool:
    """Return whether an error came from the disk or the network, and not from the file's content."""
    return isinstance(error, OSError) and error.errno not in _BAD_ADDRESS


@contextlib.contextmanager
def decoding() -> Iterator[None]:
    """Turn h5py's errors into DamageError. Wrap only calls to h5py, or a bug would pass for damage."""
    try:
        yield
    except _H5PY_ERRORS as error:
        if is_system_failure(error):
            raise
        raise DamageError(" ".join(str(error).split())) from None


@contextlib.contextmanager
def open_file(raw: IO[bytes]) -> Iterator[h5py.File]:
    """Open a Python file object as HDF5, for reading.

    A path would not do, because HDF5 refuses to open a path that is already open with other options.
    """
    _flush_writers(raw)
    with decoding():
        file = h5py.File(raw, "r")
    with file:
        yield file


def _flush_writers(raw: IO[bytes]) -> None:
    """Flush any h5py handle by which this process is writing the same file, so that its edits are read."""
    for other in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        # The other handle may have been closed meanwhile, or have no name on the disk.
        with contextlib.suppress(*_H5PY_ERRORS):
            if other.get_intent() and os.path.samestat(os.stat(other.name), os.fstat(raw.fileno())):
                h5py.h5f.flush(other)


def members(file: h5py.File, group: str) -> set[str]:
    """Return the names in a group. The group "" is the top level."""
    with decoding():
        found = file[group or "/"]
        names = set(found) if isinstance(found, h5py.Group) else None
    if names is None:
        raise DamageError(f"{group} is not a group")
    return names


def attribute(file: h5py.File, name: str) -> Any:
    """Return an attribute of the file, or None if it is absent."""
    with decoding():
        return file.attrs[name] if name in file.attrs else None  # noqa: SIM401 (`get` hides damage)


def array_handle(file: h5py.File, name: str) -> h5py.Dataset:
    """Return the handle of an array without reading it.

    Raise if its data lives in another file, or if it claims more bytes than this file could hold.
    """
    with decoding():
        stored = file[name]
        inside = isinstance(stored, h5py.Dataset) and stored.file == file and stored.shape is not None
        inside = inside and not stored.external and not stored.is_virtual
        if inside and stored.nbytes <= _BEST_COMPRESSION * file.id.get_filesize():
            return stored
    raise DamageError(f"{name} is not an array held in this file")


def read_array(file: h5py.File, name: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Read a numeric array. If `shape` is given, any other shape is damage."""
    stored = array_handle(file, name)
    if stored.dtype.kind not in "biufc":
        raise DamageError(f"{name} is not numbers")
    if shape is not None and stored.shape != shape:
        raise DamageError(f"{name} has shape {stored.shape}, not {shape}")
    with decoding():
        return np.asarray(stored[()])


def row_count(file: h5py.File, name: str) -> int:
    """Return the length of an array's first axis, without reading the array."""
    if not (shape := array_handle(file, name).shape):
        raise DamageError(f"{name} has no rows")
    return shape[0]


class _DeferredErrorFile(io.FileIO):
    """A file that records a failed write in `failure` and reports success, so that HDF5 never sees it.

    After a failed write, such as on a full disk, HDF5 cannot close the file and may crash at exit.
    """

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        unwritten = memoryview(data).cast("B")
        size = len(unwritten)
        try:
            while unwritten and not self.failure:
                unwritten = unwritten[super().write(unwritten) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextlib.contextmanager
def create_file(path: PathLike, overwrite: bool, scratch: Path | None = None) -> Iterator[h5py.File]:
    """Yield a new HDF5 file, which appears at `path` only once it has been written without an error."""
    with atomic_path(path, overwrite, scratch) as temporary, _DeferredErrorFile(temporary, "x+") as sink:
        try:
            with h5py.File(sink, "w", libver=("v110", "v110"), rdcc_nbytes=2 * _CHUNK_BYTES) as file:
                yield file
        finally:
            if sink.failure:
                raise sink.failure


def write_array(file: h5py.File, name: str, value: Any) -> None:
    """Write a numeric array with a checksum."""
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} cannot be saved: it holds {array.dtype}. Use arrays of plain numbers.")
    if array.ndim and array.size:
        file.create_dataset(name, data=array, fletcher32=True)
    else:
        # A checksum needs chunks, which a scalar or an empty array cannot have. The compact layout puts it
        # inside HDF5's metadata, which has its own checksum.
        layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        layout.set_layout(h5py.h5d.COMPACT)
        file.create_dataset(name, data=array, dcpl=layout)


def append_rows(file: h5py.File, name: str, value: Any) -> None:
    """Append rows to a resizable array with checksums. The first call creates the array."""
    array = np.asarray(value)
    if name not in file:
        # A chunk may have no axis of length 0. If there are no rows yet to go by, it gets up to 16.
        row = tuple(max(size, 1) for size in array.shape[1:])
        rows = max(1, min(len(array) or 16, _CHUNK_BYTES // (array.itemsize * math.prod(row))))
        shape, largest = (0, *array.shape[1:]), (None, *row)
        file.create_dataset(name, shape, array.dtype, maxshape=largest, chunks=(rows, *row), fletcher32=True)
    if len(array):
        stored = file[name]
        stored.resize(len(stored) + len(array), axis=0)
        stored[-len(array) :] = array
