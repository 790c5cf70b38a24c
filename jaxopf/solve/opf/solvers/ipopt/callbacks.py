"""A Problem as the callbacks that cyipopt needs, with exact sparse derivatives from JAX.

The problem is one scenario, or linked copies as lanes. Ipopt gets every array flattened.
"""

import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.sparse import csr_array

from jaxopf.solve.opf.model.terms.term import EQUAL_LIMITS
from jaxopf.solve.opf.nlp import derivatives
from jaxopf.solve.opf.nlp.derivatives import ElementMatrix
from jaxopf.solve.opf.nlp.index_maps import concatenate_rows, slice_rows
from jaxopf.solve.opf.nlp.links import Links
from jaxopf.solve.opf.nlp.problem import PrimalDual, Problem, constraints, objective
from jaxopf.solve.opf.nlp.sparsity import (
    Nonzeros,
    Triplets,
    jacobian_triplets,
    nonzeros_of,
    triplets,
    values_of,
)


@jax.tree_util.register_static
class _StaticNonzeros(tuple[Nonzeros, ...]):
    """The nonzeros of some matrices, which tracing finds, as a static result of a jitted function."""


def _flatten(*matrices: list[ElementMatrix]) -> tuple[Array, _StaticNonzeros]:
    """Return the values of these matrices as one vector, and their nonzeros."""
    values = [value for matrix in matrices for value in values_of(matrix)]
    return (concatenate_rows(values) if values else jnp.zeros(0)).ravel(), _StaticNonzeros(
        map(nonzeros_of, matrices)
    )


@jax.jit
def _objective_and_constraints(problem: Problem, x: Array) -> tuple[Array, Array]:
    return objective(problem, x).sum(), jnp.concatenate(constraints(problem, x))


@jax.jit
def _gradient_and_jacobian(problem: Problem, x: Array) -> tuple[Array, Array, _StaticNonzeros]:
    first = derivatives.first_derivatives(problem, x)
    return first.objective, *_flatten(first.equalities, first.inequalities)


@jax.jit
def _hessian(problem: Problem, x: Array, multipliers: Array, weight: Array) -> tuple[Array, _StaticNonzeros]:
    y, z = jnp.split(multipliers, [problem.n_equalities])
    iterate = PrimalDual(x, problem.links.spread(y) if problem.links else y, z)
    return _flatten(derivatives.lagrangian_hessian(problem, iterate, weight))


def _in_lanes(entries: Triplets, lanes: int, of_columns: np.ndarray, of_rows: np.ndarray) -> Triplets:
    """Return the entries of one lane's matrix for each pair of these lanes, indexed as flattened arrays."""
    source, row, column = (index[:, None] * lanes for index in entries[:3])
    indices = source + of_columns, row + of_rows, column + of_columns
    return Triplets._make([*map(np.ravel, indices), np.repeat(entries.sign, len(of_rows))])


def _in_every_lane(entries: Triplets, lanes: int) -> Triplets:
    return _in_lanes(entries, lanes, np.arange(lanes), np.arange(lanes))


def _joined(jacobian: Triplets, links: Links) -> Triplets:
    """Return the Jacobian of `links.join`, given one lane's. What a lane passes on, its children subtract."""
    is_passed = (links.passed.start <= jacobian.row) & (jacobian.row < links.passed.stop)
    passed = jacobian._replace(sign=-jacobian.sign).where(is_passed).shifted(row=-len(links.received))
    own = _in_every_lane(jacobian.where(~is_passed), links.copies)
    return Triplets.join([own, _in_lanes(passed, links.copies, links.parents, np.arange(1, links.copies))])


class _MergedTriplets:
    """Triplets with their repeated positions merged. `sum @ values` gives the entry at each (row, column)."""

    def __init__(self, entries: Triplets, n_values: int) -> None:
        width = int(entries.column.max(initial=0)) + 1
        positions, entry = np.unique(entries.row * width + entries.column, return_inverse=True)
        self.row, self.column = np.divmod(positions, width)
        self.sum = csr_array((entries.sign, (entry, entries.source)), shape=(len(positions), n_values))


class Callbacks:
    """The object whose methods `cyipopt.Problem` calls.

    Ipopt takes the variables' bounds separately, and has no use for constraints that are masked out.

    Attributes:
        host: The problem with NumPy arrays.
        shown: Which rows of (h, g) are Ipopt's constraints: those that exist and are not bounds.
    """

    def __init__(self, problem: Problem) -> None:
        """Evaluate the Jacobian and the Hessian once, to find the sparsity patterns that Ipopt needs."""
        self.problem, self.host = problem, jax.device_get(problem)
        self.iterations = 0
        self._cache: dict[Callable[..., object], tuple[np.ndarray, list[np.ndarray]]] = {}
        n_equalities, x = problem.n_equalities, np.asarray(problem.initial)
        self.shown = np.concatenate([self.host.unknown.y, self.host.inequality_on])
        self.shown[n_equalities : n_equalities + len(problem.bounds)] = False
        groups, lanes = [group.index for group in problem.groups], math.prod(x.shape[1:])

        _, values, (equalities, inequalities) = _gradient_and_jacobian(problem, x)
        jacobian = jacobian_triplets(groups, equalities, inequalities, n_equalities)
        jacobian = _joined(jacobian, problem.links) if problem.links else _in_every_lane(jacobian, lanes)
        if problem.links:
            self._hide_constant_equalities(jacobian, x)
        self._jacobian = _MergedTriplets(jacobian.where(self.shown.flat[jacobian.row]), len(values))

        values, (nonzeros,) = _hessian(problem, x, np.zeros(self.shown.shape), 1.0)
        hessian = _in_every_lane(triplets(groups, nonzeros, "inputs"), lanes)
        self._hessian = _MergedTriplets(hessian.where(hessian.row >= hessian.column), len(values))

    def _hide_constant_equalities(self, jacobian: Triplets, x: np.ndarray) -> None:
        """Hide the equalities that hold and have no free variable, such as a fixed generator's ramp."""
        varies = np.zeros(self.shown.shape, bool)
        varies.flat[jacobian.row[self.host.free.flat[jacobian.column]]] = True
        rows = slice(self.problem.n_equalities)
        self.shown[rows] &= varies[rows] | (
            np.abs(self._cached(_objective_and_constraints, x)[1][rows]) > EQUAL_LIMITS
        )

    def _by_variable(self, by_bound: np.ndarray, missing: float) -> np.ndarray:
        """Return the bounds' values as (2, variable), with -`missing` or +`missing` where there is none."""
        host, sides = self.host, np.multiply.outer([-missing, missing], np.ones(self.host.free.shape))
        values, exists = host.split_bounds(by_bound), host.split_bounds(host.inequality_on)  # type: ignore[arg-type]
        for k, rows in enumerate((host.index.lower, host.index.upper)):
            np.copyto(sides[k, rows.start : rows.stop], values[k], where=exists[k])
        return sides

    def is_finite_at(self, x: np.ndarray) -> bool:
        """Return whether x, the bounds, the objective and the constraints are all finite."""
        parts = x, self.host.bounds, *self._cached(_objective_and_constraints, x)
        return all(np.isfinite(part).all() for part in parts)

    def bounds(self) -> dict[str, np.ndarray]:
        """Return the bounds of the variables and of the constraints, as arguments of `cyipopt.Problem`."""
        host = self.host
        lower, upper = np.where(host.free, self._by_variable(host.bounds, np.inf), host.initial)
        is_equality = np.flatnonzero(self.shown) < host.equality_on.size
        return {
            "lb": lower.ravel(),
            "ub": upper.ravel(),
            "cl": np.where(is_equality, 0, -np.inf),
            "cu": np.zeros(len(is_equality)),
        }

    def pack(self, iterate: PrimalDual) -> dict[str, list[float]]:
        """Return an iterate as arguments of cyipopt's `solve`. They are lists, as version 1.5 needs."""
        x, y, z = map(np.array, iterate)
        lower, upper = self._by_variable(z, 0.0)
        parts = {"x": x, "lagrange": np.concatenate([y, z])[self.shown], "zl": lower, "zu": upper}
        return {name: part.ravel().tolist() for name, part in parts.items()}

    def unpack(self, info: Mapping[str, np.ndarray]) -> PrimalDual:
        """Return the iterate in the dict that `cyipopt.Problem.solve` returned."""
        host = self.host
        y, z = np.split(self._with_hidden_rows(info["mult_g"]), [host.n_equalities])
        x, lower, upper = (info[name].reshape(host.free.shape) for name in ("x", "mult_x_L", "mult_x_U"))
        z[: len(host.bounds)] = np.concatenate(
            [slice_rows(lower, host.index.lower), slice_rows(upper, host.index.upper)]
        )
        return PrimalDual._make((x, host.links.spread(y) if host.links else y, z * host.inequality_on))

    def _with_hidden_rows(self, multipliers: np.ndarray) -> np.ndarray:
        """Return Ipopt's multipliers with a zero for each row of (h, g) that Ipopt is not shown."""
        full = np.zeros(self.shown.shape)
        full[self.shown] = multipliers
        return full

    def _cached(self, function: Callable[..., tuple[Array, ...]], x: np.ndarray) -> list[np.ndarray]:
        """Return the function's first two results at x. They are cached, as Ipopt asks for each apart."""
        x = x.reshape(self.host.free.shape)
        if function not in self._cache or not np.array_equal(self._cache[function][0], x):
            self._cache[function] = x.copy(), [np.asarray(part) for part in function(self.problem, x)[:2]]
        return self._cache[function][1]

    # cyipopt calls the methods below by these names.

    def objective(self, x: np.ndarray) -> float:
        return float(self._cached(_objective_and_constraints, x)[0])

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self._cached(_objective_and_constraints, x)[1][self.shown]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._cached(_gradient_and_jacobian, x)[0].ravel()

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return (np.cumsum(self.shown) - 1)[self._jacobian.row], self._jacobian.column

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._jacobian.sum @ self._cached(_gradient_and_jacobian, x)[1]

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._hessian.row, self._hessian.column

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, weight: float) -> np.ndarray:
        values, _ = _hessian(
            self.problem, x.reshape(self.host.free.shape), self._with_hidden_rows(multipliers), weight
        )
        return self._hessian.sum @ np.asarray(values)

    def intermediate(self, mode: int, iteration: int, *progress: float) -> bool:
        self.iterations = iteration
        return True
