"""Read a caller's choice of elements, which is a list of rows or a mask."""

from typing import Any

import numpy as np

from jaxopf.errors import InputError


def rows_of(name: str, selection: Any, size: int, element: str) -> np.ndarray:
    """Return the rows that the argument `name` selects among `size` of an `element`, such as "bus"."""
    rows = np.ravel(sorted(selection) if isinstance(selection, set | frozenset) else selection)
    if rows.dtype == bool and len(rows) == size:
        return np.flatnonzero(rows)
    if len(rows) and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= size):
        raise InputError(
            f"{name} must hold rows from 0 to {size - 1}, or be a mask with a boolean for each {element}. "
            "A row is a position in the grid's arrays, not the file's own number."
        )
    return rows.astype(int)
