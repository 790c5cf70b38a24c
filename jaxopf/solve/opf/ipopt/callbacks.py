"""A Problem as cyipopt's callbacks, with exact sparse derivatives from JAX."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.sparse import csr_array

from jaxopf.solve.opf import derivatives
from jaxopf.solve.opf.derivatives import Entries
from jaxopf.solve.opf.problem import PrimalDual, Problem, constraints, objective, rows_of
from jaxopf.solve.opf.triplets import Keys, Triplets, jacobian_triplets, keys_of, triplets, values_of


@jax.tree_util.register_static
class _Keys(tuple[Keys, ...]):
    """Which entries some matrices have. Tracing finds that out, and a jitted function can return it."""


def _flat(*matrices: list[Entries]) -> tuple[Array, _Keys]:
    values = [value for matrix in matrices for value in values_of(matrix)]
    return jnp.concatenate([jnp.zeros(0), *values]), _Keys(map(keys_of, matrices))


@jax.jit
def _values(problem: Problem, x: Array) -> tuple[Array, Array]:
    return objective(problem, x), jnp.concatenate(constraints(problem, x))


@jax.jit
def _first_derivatives(problem: Problem, x: Array) -> tuple[Array, Array, _Keys]:
    first = derivatives.first_derivatives(problem, x)
    return first.objective, *_flat(first.balances, first.limits)


@jax.jit
def _second_derivatives(problem: Problem, x: Array, multipliers: Array, weight: Array) -> tuple[Array, _Keys]:
    iterate = PrimalDual(x, *jnp.split(multipliers, [len(problem.balanced)]))
    return _flat(derivatives.second_derivatives(problem, iterate, weight))


class _Sparse:
    """A sparse matrix whose entries are signed sums of a vector of values."""

    def __init__(self, entries: Triplets, size: int) -> None:
        width = int(entries.column.max(initial=0)) + 1
        places, slot = np.unique(entries.row * width + entries.column, return_inverse=True)
        self.row, self.column = np.divmod(places, width)
        self.sum = csr_array((entries.sign, (slot, entries.source)), shape=(len(places), size))


class Callbacks:
    """What `cyipopt.Problem` calls. It is shown the constraints that exist, and takes the bounds apart."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.host = problem, jax.device_get(problem)
        self.iterations = 0
        self._last: dict[Callable[..., object], tuple[np.ndarray, list[np.ndarray]]] = {}
        prices, x = len(problem.balanced), np.asarray(problem.rest)
        self.exists = np.concatenate([self.host.balanced, self.host.present])
        self.exists[prices : prices + len(problem.bounds)] = False

        wirings = [group.wiring for group in problem.groups]
        _, values, (balances, limits) = _first_derivatives(problem, x)
        first = jacobian_triplets(wirings, balances, limits, prices)
        self._jacobian = _Sparse(first.where(self.exists[first.row]), len(values))
        values, (keys,) = _second_derivatives(problem, x, np.zeros(len(self.exists)), 1.0)
        second = triplets(wirings, keys, "inputs")
        self._hessian = _Sparse(second.where(second.row >= second.column), len(values))

    def _by_variable(self, by_bound: np.ndarray, missing: float) -> list[np.ndarray]:
        """(lower, upper) with a row for each variable. A bound that does not exist gets -+`missing`."""
        host, sides = self.host, []
        ranges = host.layout.lower, host.layout.upper
        for sign, rows, values, present in zip(
            (-1, 1),
            ranges,
            host.sides(by_bound),
            host.sides(host.present),
            strict=True,  # type: ignore[arg-type]
        ):
            sides.append(np.full(len(host.free), sign * missing))
            np.copyto(sides[-1][rows.start : rows.stop], values, where=present)
        return sides

    def is_finite_at(self, x: np.ndarray) -> bool:
        """Whether the point, the bounds, the objective and the constraints are all numbers."""
        return all(np.isfinite(part).all() for part in (x, self.host.bounds, *self._once(_values, x)))

    def limits(self) -> dict[str, np.ndarray]:
        """The bounds on variables and constraints, under cyipopt's names."""
        host = self.host
        lower, upper = np.where(host.free, self._by_variable(host.bounds, np.inf), host.rest)
        is_balance = np.flatnonzero(self.exists) < len(host.balanced)
        return {
            "lb": lower,
            "ub": upper,
            "cl": np.where(is_balance, 0, -np.inf),
            "cu": np.zeros(len(is_balance)),
        }

    def pack(self, iterate: PrimalDual) -> dict[str, list[float]]:
        """An iterate under the names of `cyipopt.Problem.solve`, as lists: cyipopt 1.5 fails on arrays."""
        x, prices, z = map(np.array, iterate)
        lower, upper = self._by_variable(z, 0.0)
        parts = {"x": x, "lagrange": np.concatenate([prices, z])[self.exists], "zl": lower, "zu": upper}
        return {name: part.tolist() for name, part in parts.items()}

    def unpack(self, info: Mapping[str, np.ndarray]) -> PrimalDual:
        """The iterate in Ipopt's answer."""
        host = self.host
        prices, z = np.split(self._spread(info["mult_g"]), [len(host.balanced)])
        bounds = rows_of(info["mult_x_L"], host.layout.lower), rows_of(info["mult_x_U"], host.layout.upper)
        z[: len(host.bounds)] = np.concatenate(bounds)
        return PrimalDual._make((info["x"], prices, z * host.present))

    def _spread(self, multipliers: np.ndarray) -> np.ndarray:
        full = np.zeros(len(self.exists))
        full[self.exists] = multipliers
        return full

    def _once(self, function: Callable[..., tuple[Array, ...]], x: np.ndarray) -> list[np.ndarray]:
        """Ipopt asks for the objective and the constraints at one point in two calls."""
        if function not in self._last or not np.array_equal(self._last[function][0], x):
            self._last[function] = x.copy(), [np.asarray(part) for part in function(self.problem, x)[:2]]
        return self._last[function][1]

    def objective(self, x: np.ndarray) -> float:
        return float(self._once(_values, x)[0])

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self._once(_values, x)[1][self.exists]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._once(_first_derivatives, x)[0]

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return (np.cumsum(self.exists) - 1)[self._jacobian.row], self._jacobian.column

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._jacobian.sum @ self._once(_first_derivatives, x)[1]

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self._hessian.row, self._hessian.column

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, weight: float) -> np.ndarray:
        values, _ = _second_derivatives(self.problem, x, self._spread(multipliers), weight)
        return self._hessian.sum @ np.asarray(values)

    def intermediate(self, mode: int, iteration: int, *progress: float) -> bool:
        self.iterations = iteration
        return True
