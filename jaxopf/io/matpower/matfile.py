"""Read the matrices, text and structs of a MATLAB level 5 file (`save -v6` or `-v7`).

`scipy.io.loadmat` is not used, because it crashes the interpreter on some damaged files and decompresses
without a limit on size.
"""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from jaxopf.errors import InputError
from jaxopf.io.files import MAX_BYTES, read_bytes

# This bounds the time that a file can take, as MAX_BYTES bounds the memory.
MAX_ELEMENTS = 100_000
# The format's codes for the types of data elements.
_MATRIX, _COMPRESSED = 14, 15
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_DTYPES |= {16: "u1", 17: "u2", 18: "u4"}
# Its codes for the classes of arrays, and the bits of an array's flags.
_STRUCT, _CHAR, _SPARSE, _NUMERIC, _OPAQUE = 2, 4, 5, range(6, 16), 17
_COMPLEX, _LOGICAL = 0x800, 0x200

Element = tuple[int, memoryview]


def read_mat(path: Path) -> dict[str, Any]:
    """Return the fields of the case in a MAT-file, which holds them as a struct or as loose variables."""
    data = read_bytes(path)
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(data[124:128])
    if order is None:
        raise InputError(f"{path}: this is not a MAT-file of version 5 to 7. Save it again with save -v7.")
    try:
        variables = dict(_Reader(order, path).variables(memoryview(data)[128:]))
    except InputError:
        raise
    except (ValueError, LookupError, OverflowError, struct.error, zlib.error):
        raise InputError(f"{path}: the MAT-file is damaged or cut short. Save or copy it again.") from None
    cases = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path}: the file holds several cases, {list(cases)}. Name the one to load mpc.")
    return cases.get("mpc") or next(iter(cases.values()), variables)


class _Reader:
    """Parses one file of a given byte order. Damage shows as a built-in error that `read_mat` reports."""

    def __init__(self, order: str, path: Path) -> None:
        self.order, self.path = order, path
        self.bytes_left, self.elements_left = MAX_BYTES, MAX_ELEMENTS

    def variables(self, data: memoryview) -> Iterator[tuple[str, Any]]:
        """Yield the name and value of each variable in the data after the file's header."""
        for kind, body in self._elements(data):
            if kind == _COMPRESSED:
                ((kind, body),) = self._elements(self._inflate(body))
            if kind != _MATRIX:
                raise ValueError
            yield self._matrix(body, depth=0)

    def _charge(self, size: int = 0, elements: int = 0) -> None:
        """Count decompressed bytes and data elements against their limits."""
        self.bytes_left -= size
        self.elements_left -= elements
        if self.bytes_left < 0 or self.elements_left < 0:
            limit = f"{MAX_BYTES >> 20} MiB or {MAX_ELEMENTS:,} parts"
            raise InputError(f"{self.path}: the file unpacks to over {limit}. Save the case by itself.")

    def _inflate(self, body: memoryview) -> memoryview:
        stream = zlib.decompressobj()
        data = stream.decompress(body, self.bytes_left + 1)
        self._charge(size=len(data))
        if not stream.eof:
            raise ValueError
        return memoryview(data)

    def _elements(self, data: memoryview) -> Iterator[Element]:
        """Yield the type and body of each data element.

        An element is a type, a size and a body, padded to 8 bytes unless it is compressed. In the small
        format, type and size share 4 bytes and the body takes the other 4.
        """
        at = 0
        while at < len(data):
            self._charge(elements=1)
            kind, size = struct.unpack_from(f"{self.order}II", data, at)
            if kind >> 16:
                kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
            else:
                start, at = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(at, len(data)):
                raise ValueError
            yield kind, data[start : start + size]

    def _numbers(self, element: Element) -> np.ndarray:
        return np.frombuffer(element[1], self.order + _DTYPES[element[0]])

    def _matrix(self, body: memoryview, depth: int) -> tuple[str, Any]:
        """Return an array's name and value.

        The value is None for what a case does not need: cells, objects, structs nested over two deep, and
        sparse matrices that are complex or logical.
        """
        if not body:
            return "", np.zeros((0, 0))
        head, *parts = self._elements(body)
        flags = int(self._numbers(head)[0])
        kind = flags & 0xFF
        if kind == _OPAQUE:
            return "", None
        shape, name = [int(n) for n in self._numbers(parts[0])[:64]], _text(parts[1][1])
        if 0 in shape:
            return name, np.zeros((0, 0))
        if kind in _NUMERIC:
            value = self._numbers(parts[2]).reshape(shape, order="F")
            if flags & _COMPLEX:
                value = value + 1j * self._numbers(parts[3]).reshape(shape, order="F")
            return name, value
        if kind == _SPARSE and not flags & (_COMPLEX | _LOGICAL):
            return name, self._sparse(shape, *parts[2:5])
        if kind == _CHAR:
            return name, _text(self._numbers(parts[2]).astype("u1").data)
        if kind == _STRUCT and shape == [1, 1] and depth < 2:
            width, names, fields = int(self._numbers(parts[2])[0]), parts[3][1], parts[4:]
            if len(names) != width * len(fields):
                raise ValueError
            keys = [_text(names[n * width : (n + 1) * width]) for n in range(len(fields))]
            return name, {key: self._matrix(f[1], depth + 1)[1] for key, f in zip(keys, fields, strict=True)}
        return name, None

    def _sparse(self, shape: list[int], *parts: Element) -> coo_array:
        """Build a matrix from its compressed sparse columns. SciPy checks that the indices are in range."""
        rows, starts, values = map(self._numbers, parts)
        entry = np.arange(min(len(rows), int(starts[-1])))
        columns = np.searchsorted(starts, entry, side="right") - 1
        indices = rows[entry].astype(int), columns
        return coo_array((values[entry].astype(float), indices), (shape[0], shape[1]))


def _text(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode("latin-1")
