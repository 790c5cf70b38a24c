"""State a second-order cone program as blocks of sparse rows, and solve it on the host with Clarabel."""

import clarabel
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

# A block of rows, (matrix, offset), stands for the affine expressions matrix @ variables + offset.
Rows = tuple[sparse.csr_array, ArrayLike]
_SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)
_INFEASIBLE = (clarabel.SolverStatus.PrimalInfeasible, clarabel.SolverStatus.AlmostPrimalInfeasible)


class ConeProgram:
    """The problem of minimizing v'Pv / 2 + q'v over fixed conic constraints, for any number of vectors q.

    A constraint whose offset is infinite always holds, and is left out.

    Args:
        zero: Blocks of rows that must equal 0.
        positive: Blocks of rows that must be at least 0.
        cones: Lists of blocks [t, u, v, ...] of equal height, which require norm(u[i], v[i], ...) <= t[i] for
            each row i.
        quadratic: The matrix P, by default zero.
    """

    def __init__(
        self,
        zero: list[Rows],
        positive: list[Rows],
        cones: list[list[Rows]],
        quadratic: sparse.csr_array | None = None,
    ) -> None:
        blocks, cone_types = [], []
        for cone_type, group in ((clarabel.ZeroConeT, zero), (clarabel.NonnegativeConeT, positive)):
            if group:
                matrix, offset = _stack(group)
                blocks.append((matrix[np.isfinite(offset)], offset[np.isfinite(offset)]))
                cone_types.append(cone_type(len(blocks[-1][1])))
        for cone in cones:
            matrix, offset = _stack(cone)
            # Clarabel wants the rows of each cone together, so the blocks are interleaved.
            order = np.arange(len(offset)).reshape(len(cone), -1).T
            order = order[np.isfinite(offset[order[:, 0]])]
            blocks.append((matrix[order.ravel()], offset[order.ravel()]))
            cone_types += [clarabel.SecondOrderConeT(len(cone))] * len(order)
        matrix, offset = _stack(blocks)
        matrix.eliminate_zeros()
        size = matrix.shape[1]
        settings = clarabel.DefaultSettings()
        # Presolve would forbid a change of q, and one thread makes the result repeatable.
        settings.verbose, settings.presolve_enable, settings.max_threads = False, False, 1
        hessian = sparse.csc_matrix((size, size) if quadratic is None else quadratic)
        self._solver = clarabel.DefaultSolver(
            hessian, np.zeros(size), sparse.csc_matrix(-matrix), offset, cone_types, settings
        )

    def minimize(self, q: np.ndarray) -> np.ndarray | None:
        """Return the minimizer, or None if Clarabel finds none.

        Afterwards, `self.infeasible` says whether Clarabel found the constraints to be infeasible.
        """
        self._solver.update(q=q)
        result = self._solver.solve()
        self.infeasible = result.status in _INFEASIBLE
        return np.array(result.x) if result.status in _SOLVED else None


def _stack(blocks: list[Rows]) -> tuple[sparse.csr_array, np.ndarray]:
    """Stack blocks of rows into one matrix and one vector of offsets."""
    offsets = [np.broadcast_to(offset, matrix.shape[:1]) for matrix, offset in blocks]
    return sparse.vstack([sparse.csr_array(m) for m, _ in blocks], format="csr"), np.concatenate(offsets)


def variables(**sizes: int) -> dict[str, sparse.csr_array]:
    """Lay out named blocks of variables in one vector, and return the matrix that selects each block."""
    identity, ends = sparse.eye_array(sum(sizes.values()), format="csr"), np.cumsum(list(sizes.values()))
    return {name: identity[end - size : end] for (name, size), end in zip(sizes.items(), ends, strict=True)}


def scale_rows(factors: np.ndarray, matrix: sparse.csr_array) -> sparse.csr_array:
    """Multiply each row of the matrix by its factor."""
    return sparse.diags_array(np.asarray(factors, float)) @ matrix


def bound_rows(
    matrix: sparse.csr_array, lower: np.ndarray, upper: np.ndarray
) -> tuple[list[Rows], list[Rows]]:
    """State lower <= matrix @ variables <= upper as the blocks (zero, positive) of a ConeProgram.

    A row whose two limits are equal becomes an equality, and any other becomes two inequalities.
    """
    fixed = lower == upper
    inequalities: list[Rows] = [(matrix[~fixed], -lower[~fixed]), (-matrix[~fixed], upper[~fixed])]
    return [(matrix[fixed], -lower[fixed])], inequalities
