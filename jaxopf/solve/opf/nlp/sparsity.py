"""Where the entries of the groups' element matrices belong in the sparse Jacobian and Hessian.

This depends only on the problem's structure, so it is worked out once, in NumPy. Both solvers use it.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxopf.solve.opf.nlp.derivatives import ElementMatrix
from jaxopf.solve.opf.nlp.group import GroupIndex

# For each group, the (row, column) of the entries that its element matrix has.
Nonzeros = tuple[tuple[tuple[int, int], ...], ...]


class Triplets(NamedTuple):
    """A sparse matrix in coordinate form, whose numbers are in a separate vector `values`.

    Each entry adds `sign * values[source]` at (row, column). Several entries may add to the same position.
    """

    source: Int[np.ndarray, "entry"]
    row: Int[np.ndarray, "entry"]
    column: Int[np.ndarray, "entry"]
    sign: Float[np.ndarray, "entry"]

    @staticmethod
    def join(parts: Sequence[Sequence[ArrayLike]]) -> "Triplets":
        """Concatenate several (source, row, column, sign). The four arrays of each are broadcast together."""
        empty = (*[np.zeros(0, np.int64)] * 3, np.zeros(0))
        arrays = zip(empty, *(np.broadcast_arrays(*part) for part in parts), strict=True)
        return Triplets._make(map(np.concatenate, arrays))

    def where(self, mask: np.ndarray) -> "Triplets":
        """Return the entries that the mask selects."""
        return Triplets._make(array[mask] for array in self)

    def shifted(self, source: int = 0, row: int = 0) -> "Triplets":
        """Return the entries with these offsets added to their sources and their rows."""
        return self._replace(source=self.source + source, row=self.row + row)

    def transposed(self) -> "Triplets":
        """Return the transposed matrix."""
        return self._replace(row=self.column, column=self.row)


def nonzeros_of(matrices: Sequence[ElementMatrix]) -> Nonzeros:
    """Return which entries each group's matrix has, in the order of `values_of`."""
    return tuple(tuple(sorted(matrix)) for matrix in matrices)


def values_of(matrices: Sequence[ElementMatrix]) -> list[Array]:
    """Return the arrays of all entries. Concatenated, they are the `values` that `Triplets` refer to."""
    return [matrix[key] for matrix in matrices for key in sorted(matrix)]


def count_values(groups: Sequence[GroupIndex], nonzeros: Nonzeros) -> int:
    """Return the length of the concatenated `values_of` matrices with these nonzeros."""
    return sum(group.size * len(entries) for group, entries in zip(groups, nonzeros, strict=True))


def triplets(
    groups: Sequence[GroupIndex], nonzeros: Nonzeros, rows: Literal["equalities", "inequalities", "inputs"]
) -> Triplets:
    """Return the global positions of element matrices whose columns are the groups' inputs.

    `rows` says what their rows are: "equalities" or "inequalities" for a Jacobian, and "inputs" for a
    Hessian. A Hessian is given by its upper triangle, and both triangles are returned.
    """
    parts, first = [], 0
    for group, entries in zip(groups, nonzeros, strict=True):
        for i, j in entries:
            source, first = first + np.arange(group.size), first + group.size
            for a, b in [(i, j), (j, i)] if rows == "inputs" and i != j else [(i, j)]:
                parts += [
                    (source, row, column, row_sign * column_sign)
                    for row, row_sign in getattr(group, rows)[a].signed_rows()
                    for column, column_sign in group.inputs[b].signed_rows()
                ]
    return Triplets.join(parts)


def jacobian_triplets(
    groups: Sequence[GroupIndex], equalities: Nonzeros, inequalities: Nonzeros, n_equalities: int
) -> Triplets:
    """Return the Jacobian of all constraints but the bounds. The inequalities' rows and values come last."""
    lower_part = triplets(groups, inequalities, "inequalities")
    lower_part = lower_part.shifted(source=count_values(groups, equalities), row=n_equalities)
    return Triplets.join([triplets(groups, equalities, "equalities"), lower_part])
