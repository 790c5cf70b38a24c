"""Where the elements' derivatives go in a sparse matrix. This is host work, which both back ends share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxopf.solve.opf.derivatives import Entries
from jaxopf.solve.opf.group import Wiring
from jaxopf.solve.opf.indexing import Place

Keys = tuple[tuple[tuple[int, int], ...], ...]  # for each group, which entries it has


class Triplets(NamedTuple):
    """A sparse matrix in which each (row, column) gains `sign * values[source]`."""

    source: Int[np.ndarray, "entry"]
    row: Int[np.ndarray, "entry"]
    column: Int[np.ndarray, "entry"]
    sign: Float[np.ndarray, "entry"]

    @staticmethod
    def join(parts: Sequence[Sequence[ArrayLike]]) -> "Triplets":
        """All of several (source, row, column, sign), each of which is broadcast together."""
        empty = (*[np.zeros(0, np.int64)] * 3, np.zeros(0))
        arrays = zip(empty, *(np.broadcast_arrays(*part) for part in parts), strict=True)
        return Triplets._make(map(np.concatenate, arrays))

    def where(self, mask: np.ndarray) -> "Triplets":
        """Some of the entries."""
        return Triplets._make(array[mask] for array in self)

    def moved(self, source: int = 0, row: int = 0) -> "Triplets":
        """With the values, or the rows, further on."""
        return self._replace(source=self.source + source, row=self.row + row)

    def transposed(self) -> "Triplets":
        """With rows and columns exchanged."""
        return self._replace(row=self.column, column=self.row)


def keys_of(by_group: Sequence[Entries]) -> Keys:
    """Which entries there are, in the order of `values_of`."""
    return tuple(tuple(sorted(entries)) for entries in by_group)


def values_of(by_group: Sequence[Entries]) -> list[Array]:
    """The entries, to be laid end to end."""
    return [entries[key] for entries in by_group for key in sorted(entries)]


def count_values(wirings: Sequence[Wiring], keys: Keys) -> int:
    """The length of those values."""
    return sum(wiring.size * len(entries) for wiring, entries in zip(wirings, keys, strict=True))


def triplets(wirings: Sequence[Wiring], keys: Keys, rows: str) -> Triplets:
    """The derivatives by the variables of the "balances" or the "limits"; or for "inputs" a Hessian."""
    parts, first = [], 0
    for wiring, entries in zip(wirings, keys, strict=True):
        targets: Sequence[Place] = getattr(wiring, rows)
        for i, j in entries:
            source, first = first + np.arange(wiring.size), first + wiring.size
            for a, b in [(i, j), (j, i)] if rows == "inputs" and i != j else [(i, j)]:
                parts += [
                    (source, row, column, row_sign * column_sign)
                    for row, row_sign in targets[a].signed()
                    for column, column_sign in wiring.inputs[b].signed()
                ]
    return Triplets.join(parts)


def jacobian_triplets(wirings: Sequence[Wiring], balances: Keys, limits: Keys, first_limit: int) -> Triplets:
    """The Jacobian of all constraints. The limits' values follow the balances', and so do their rows."""
    of_limits = triplets(wirings, limits, "limits").moved(count_values(wirings, balances), first_limit)
    return Triplets.join([triplets(wirings, balances, "balances"), of_limits])
