"""A nonlinear program in CasADi, built one variable and one constraint at a time, and solved by Ipopt."""

from collections.abc import Mapping
from functools import cached_property
from typing import Literal, NamedTuple

import casadi
import numpy as np

from tests.random_problems.tolerances import BINDING, INDEPENDENT

Point = Mapping[str, np.ndarray]  # each kind of variable by name, with a row for each element

_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-9, "constr_viol_tol": 1e-8, "max_iter": 500}
_OPTIONS |= {"acceptable_tol": 1e-7}  # with Ipopt's 1e-6, it may stop well short of the optimum
# Ipopt's default barrier and pushes would throw a start far from its limits, and so out of its basin.
_STAY_NEAR = {"mu_init": 1e-6, "bound_push": 1e-7, "bound_frac": 1e-7, "bound_mult_init_method": "mu-based"}
_VERDICTS = {
    "Solve_Succeeded": "solved",
    "Solved_To_Acceptable_Level": "solved",
    "Infeasible_Problem_Detected": "infeasible",
}
_NEIGHBOURHOOD = 0.1  # p.u. around a point, in which a local optimum must have nothing better
_ROUNDING = 1e-9  # by how much a constraint without variables may be off


class Limit(NamedTuple):
    """An entry of a problem's numbers that is a limit.

    Attributes:
        side: 1 for an upper limit, and -1 for a lower one.
        unit: What 1 p.u. is in the unit of that entry.
    """

    name: str
    index: int | tuple[()]
    side: int
    unit: float = 1.0


class Result(NamedTuple):
    verdict: Literal["solved", "infeasible", "failed"]
    objective: float
    x: np.ndarray


class Program:
    """Minimize `objective` subject to what has been required."""

    ipopt_options: Mapping[str, float] = {}

    def __init__(self) -> None:
        self.objective = casadi.SX(0)
        self.impossible = False
        self._keys, self._symbols, self._start, self._bounds = [], [], [], {}
        self._required = []  # each constraint with its limits, before any is merged into a variable's bounds
        self._rows, self._row_bounds, self._limits, self._distances = [], [], [], []

    def variable(self, name: str, row: int, start: float, lower: float = -np.inf, upper: float = np.inf):
        symbol = casadi.SX.sym(f"{name}[{row}]")
        self._keys.append((name, row))
        self._symbols.append(symbol)
        self._start.append(start)
        self._bounds[symbol.name()] = -np.inf, np.inf
        self.require(symbol, lower, upper)
        return symbol

    def require(self, value, lower=-np.inf, upper=np.inf, name: str = "", repeated: bool = False) -> None:
        """lower <= value <= upper. Ipopt fails on dependent equations, so it gets no `repeated` one."""
        if lower == -np.inf and upper == np.inf:
            return
        value = casadi.SX(value)
        self._required.append((value, (lower, upper), name))
        self.impossible |= lower > upper
        if value.is_constant():
            self.impossible |= not lower - _ROUNDING <= float(value) <= upper + _ROUNDING
        elif value.is_symbolic():
            low, high = self._bounds[value.name()]
            low, high = self._bounds[value.name()] = max(low, lower), min(high, upper)
            self.impossible |= low > high
        elif not repeated:
            self._rows.append(value)
            self._row_bounds.append((lower, upper))

    def watch(self, limit: Limit, distance) -> None:
        """Note how far a point is inside a limit, in p.u."""
        self._limits.append(limit)
        self._distances.append(distance)

    def solve(self, start: np.ndarray | None = None) -> Result:
        """Solve from the variables' own starts, or find the local optimum next to `start`."""
        x = np.array(self._start) if start is None else start
        if self.impossible:
            return Result("infeasible", np.nan, x)
        if not self._symbols:
            return Result("solved", float(self.objective), x)
        options = {
            "ipopt": _OPTIONS | dict(self.ipopt_options) | ({} if start is None else _STAY_NEAR),
            "print_time": False,
        }
        options |= {"show_eval_warnings": False, "inputs_check": False, "calc_lam_p": False}
        program = {"x": self._x, "f": self.objective, "g": _column(self._rows)}
        solver = casadi.nlpsol("peer", "ipopt", program, options)
        (lbx, ubx), (lbg, ubg) = _sides(self._bounds.values()), _sides(self._row_bounds)
        found = solver(x0=x, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        if start is not None and solver.stats()["return_status"] not in _VERDICTS:
            # Ipopt's barrier pushes a variable with a flat cost and one limit on for ever. A box stops that.
            lbx, ubx = np.maximum(lbx, x - _NEIGHBOURHOOD), np.minimum(ubx, x + _NEIGHBOURHOOD)
            found = solver(x0=x, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        verdict = _VERDICTS.get(solver.stats()["return_status"], "failed")
        return Result(verdict, float(found["f"]), found["x"].full().ravel())

    def pack(self, point: Point) -> np.ndarray:
        return np.array([point[name][row] for name, row in self._keys])

    def evaluate(self, expressions, x: np.ndarray) -> np.ndarray:
        return casadi.Function("evaluate", [self._x], [_column(expressions)])(x).full().ravel()

    def violation(self, x: np.ndarray) -> float:
        """The most by which a point breaks a bound or a constraint."""
        values = np.concatenate([x, self.evaluate(self._rows, x)])
        lower, upper = _sides([*self._bounds.values(), *self._row_bounds])
        return np.inf if self.impossible else np.max([lower - values, values - upper], initial=0)

    def ambiguous_multipliers(self, x: np.ndarray) -> set[str]:
        """The names of the binding constraints whose gradients depend on each other at this point."""
        functions, sides, names = zip(*self._required, strict=True)
        values, (lower, upper) = self.evaluate(functions, x), _sides(sides)
        binding = np.minimum(values - lower, upper - values) < BINDING
        jacobian = casadi.Function("jacobian", [self._x], [casadi.jacobian(_column(functions), self._x)])
        left, singular, _ = np.linalg.svd(jacobian(x).full()[binding])
        in_null_space = np.linalg.norm(left[:, np.sum(singular > INDEPENDENT) :], axis=1) > INDEPENDENT
        return set(np.array(names)[binding][in_null_space])

    def distances(self, x: np.ndarray) -> dict[Limit, float]:
        """How far a point is inside each limit. One that is watched twice counts where it is nearer."""
        nearest = {}
        for limit, distance in zip(self._limits, self.evaluate(self._distances, x), strict=True):
            nearest[limit] = min(distance, nearest.get(limit, np.inf))
        return nearest

    @cached_property
    def _x(self) -> casadi.SX:
        return _column(self._symbols)


def _column(expressions) -> casadi.SX:
    return casadi.vertcat(casadi.SX(0, 1), *expressions)


def _sides(pairs) -> np.ndarray:
    return np.reshape(list(pairs), (-1, 2)).T
