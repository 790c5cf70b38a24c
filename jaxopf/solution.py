"""The results of solvers and proxies: `Solution`, `Prediction`, and the samples left `Unsolved`."""

import dataclasses
import enum
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self, SupportsInt

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxopf.errors import brief
from jaxopf.grid import Grid, Topology
from jaxopf.scenarios import ScenarioRecord
from jaxopf.tracers import is_traced

RESIDUALS = ("primal_residual", "dual_residual", "duality_gap")
# The next three tables give the kind of element that each array of a Solution has a row for. They list the
# operating point, the prices and multipliers, and the results of an OPF's optional terms.
PRIMAL = {"vm": "bus", "va": "bus", "pg": "gen", "qg": "gen"}
PRIMAL |= dict.fromkeys(("pf", "qf", "pt", "qt"), "branch")
DUAL = {"lmp": "bus", "lmq": "bus", "mu_vm": "bus", "mu_pg": "gen", "mu_qg": "gen"}
DUAL |= dict.fromkeys(("mu_sf", "mu_st", "mu_angle"), "branch")
TERM_OUTPUTS = dict.fromkeys(("pd_shed", "qd_shed", "vm_excess", "bs"), "bus")
TERM_OUTPUTS |= dict.fromkeys(("pg_excess", "qg_excess"), "gen")
TERM_OUTPUTS |= dict.fromkeys(("rate_excess", "angle_excess", "tap", "shift"), "branch")
# The Grid's lower and upper limit for each kind of soft limit. A rating has no lower one.
SOFT_LIMITS = {
    "pg": ("pmin", "pmax"),
    "qg": ("qmin", "qmax"),
    "vm": ("vmin", "vmax"),
    "rate": (None, "rate"),
    "angle": ("angmin", "angmax"),
}
SIGNED_EXCESSES = ("pg", "qg", "vm")  # their excess is negative below the lower limit


class Status(enum.IntEnum):
    """Why a solver stopped. `Solution.status` holds these as integers."""

    SOLVED = 0
    INFEASIBLE = 1
    """The problem is locally infeasible. The AC model is not convex, so a solution may still exist."""
    ITERATION_LIMIT = 2
    FAILED = 3
    """The iteration broke down: it diverged, met a singular matrix, or was given a NaN."""


def status_in_words(status: SupportsInt) -> str:
    """Return the name of a Status as a message gives it, such as "iteration limit"."""
    return Status(int(status)).name.lower().replace("_", " ")


def _summary(fields: Mapping[str, Any]) -> Iterator[str]:
    """Yield the phrases of the one-line repr of a Solution or a Prediction.

    The leaves need not be numbers: JAX also fills pytrees with tracers, shapes and the axes of `vmap`.
    """
    shapes = {name: getattr(fields.get(name), "shape", ()) for name in ("vm", "pg")}
    if not shapes["pg"]:
        yield from (f"{name}={brief(value)}" for name, value in fields.items() if value is not None)
        return
    if batch := shapes["pg"][:-1]:
        yield f"batch of {' x '.join(map(str, batch))}"
    if is_traced(dict(fields)):
        yield "traced"
    elif (status := concrete(fields.get("status"), "iu")) is not None:
        yield from _outcome(status, concrete(fields["cost"], "f"), concrete(fields["iterations"], "iu"))
    elif (pg := concrete(fields["pg"], "f")) is not None and not batch:
        yield f"{pg.sum():.4g} p.u. generated"
    nouns = {"vm": "buses", "pg": "generators"}
    yield from (f"{shape[-1]} {nouns[name]}" for name, shape in shapes.items() if shape)
    if "status" not in fields:
        yield f"with {' '.join(name for name, value in fields.items() if value is not None)}"


def concrete(leaf: object, kinds: str) -> np.ndarray | None:
    """Return a leaf in NumPy if its values can be read and its `dtype.kind` is in `kinds`, or else None."""
    readable = isinstance(leaf, np.ndarray | np.generic) or (
        isinstance(leaf, jax.Array) and not leaf.is_deleted() and leaf.is_fully_addressable
    )
    return np.asarray(leaf) if readable and np.asarray(leaf).dtype.kind in kinds else None


def _outcome(status: np.ndarray, cost: np.ndarray | None, iterations: np.ndarray | None) -> Iterator[str]:
    """Yield the count of each status in a batch, or the status, iterations and cost of a single solve."""
    for kind in Status:
        if count := np.sum(status == kind):
            yield f"{count if status.ndim else ''} {status_in_words(kind)}".strip()
    if iterations is not None and not iterations.ndim:
        yield f"{iterations} iterations"
    if cost is not None and not cost.ndim and np.all(status == Status.SOLVED):
        yield f"cost {cost:.2f} $/h"


class _Record:
    """Gives a dataclass of results a one-line repr and a `replace` method."""

    def __init_subclass__(cls) -> None:
        # `dataclass` overrides an inherited repr with one that prints every array, but it keeps a repr that
        # is set on the class itself.
        cls.__repr__ = _Record.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(_summary(vars(self)))})"

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TermResult:
    """The values that one of an OPF's terms takes at the solution.

    Attributes:
        cost: The term's cost in $/h.
        variables: The variables that the term declares, by name. Each has a row for every element of its
            kind in the grid.
        mu: For a term of your own, the multipliers of each limit and then of each equation, by element.
        total, price: If the term limits a sum over its elements, the value of that sum and the shadow price
            -d objective / d limit of the binding limit. Both are vectors if the sum is a vector.
    """

    cost: Float[Array, ""]
    variables: dict[str, Float[Array, "element"]]
    mu: tuple[Float[Array, "element"], ...]
    total: Float[Array, "*total"] | None
    price: Float[Array, "*total"] | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(_Record):
    """An operating point in per unit and radians. Its numbers mean nothing unless `converged` is True.

    A power flow has no cost, prices or multipliers. A multiplier `mu_*` is in $/h for each p.u. or
    radian: positive at an upper limit and negative at a lower one, so it equals -d cost / d limit.

    Attributes:
        vm, va: Bus voltages.
        pg, qg: Generation; zero for a generator that is off.
        pf, qf, pt, qt: Power entering each branch at its from and to ends.
        status: A `Status`, as an integer.
        dead: The buses that are out of service or de-energized. Nothing flows or is generated there, and
            their voltages mean nothing.
        primal_residual: The largest violation of a power balance or a limit when the solver stopped.
        dual_residual, duality_gap: An OPF's relative errors in stationarity and in complementarity. All three
            residuals are valid for a failed solve too, and show how close it came to converging.
        kink: With `kinks=True`: whether the set of binding limits is about to change or the optimum is not
            unique, so that the left and right derivatives of the solution differ.
        cost: Generation cost in $/h.
        lmp, lmq: Prices in $/MWh and $/MVArh: d cost / d pd / base_mva, and the same for qd.
        mu_sf, mu_st: Multipliers of `rate` at the from and to ends.
        mu_linear: Multipliers of the grid's linear constraints, if it has any.
        terms_cost: The cost of an OPF's terms, in $/h. This attribute and those listed below it are None
            unless the OPF has a term that produces them.
        pd_shed, qd_shed: The load that is not served.
        rate_excess, angle_excess: The amount by which a soft limit is exceeded.
        vm_excess, pg_excess, qg_excess: The amount by which a soft limit is exceeded: positive above the
            upper limit and negative below the lower one.
        tap, shift, bs: The values that the OPF chose where they are variable, and the grid's elsewhere.
        terms: A `TermResult` for each term, in their order.
    """

    vm: Float[Array, "bus"]
    va: Float[Array, "bus"]
    pg: Float[Array, "gen"]
    qg: Float[Array, "gen"]
    pf: Float[Array, "branch"]
    qf: Float[Array, "branch"]
    pt: Float[Array, "branch"]
    qt: Float[Array, "branch"]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]
    cost: Float[Array, ""] | None = None
    lmp: Float[Array, "bus"] | None = None
    lmq: Float[Array, "bus"] | None = None
    mu_vm: Float[Array, "bus"] | None = None
    mu_pg: Float[Array, "gen"] | None = None
    mu_qg: Float[Array, "gen"] | None = None
    mu_sf: Float[Array, "branch"] | None = None
    mu_st: Float[Array, "branch"] | None = None
    mu_angle: Float[Array, "branch"] | None = None
    terms_cost: Float[Array, ""] | None = None
    pd_shed: Float[Array, "bus"] | None = None
    qd_shed: Float[Array, "bus"] | None = None
    rate_excess: Float[Array, "branch"] | None = None
    angle_excess: Float[Array, "branch"] | None = None
    vm_excess: Float[Array, "bus"] | None = None
    pg_excess: Float[Array, "gen"] | None = None
    qg_excess: Float[Array, "gen"] | None = None
    tap: Float[Array, "branch"] | None = None
    shift: Float[Array, "branch"] | None = None
    bs: Float[Array, "bus"] | None = None
    terms: tuple[TermResult, ...] | None = None
    dead: Bool[Array, "bus"] | None = None
    primal_residual: Float[Array, ""] | None = None
    dual_residual: Float[Array, ""] | None = None
    duality_gap: Float[Array, ""] | None = None
    kink: Bool[Array, ""] | None = None
    mu_linear: Float[Array, "linear"] | None = None

    @property
    def objective(self) -> Float[Array, ""] | None:
        """The value that an OPF minimizes: `cost` plus `terms_cost`, in $/h."""
        return self.cost if self.cost is None or self.terms_cost is None else self.cost + self.terms_cost


def energized_buses(topology: Topology, solution: Solution) -> np.ndarray:
    """Return a NumPy mask of the buses that are in service and that the solver did not de-energize."""
    return topology.bus_on if solution.dead is None else ~np.asarray(solution.dead)


def as_solved(grid: Grid, solution: Solution) -> Grid:
    """Return the grid whose power balance the solution satisfies.

    The shed load is subtracted, and the taps, phase shifts and shunts are those that the OPF chose.
    """
    return with_controls(grid, vars(solution))


def with_controls(grid: Grid, fields: Mapping[str, Any]) -> Grid:
    """Return `as_solved` for some of a Solution's fields, by name."""
    changes = {name: fields.get(name) for name in ("tap", "shift", "bs")}
    if fields.get("pd_shed") is not None and fields.get("qd_shed") is not None:
        changes |= {"pd": grid.pd - fields["pd_shed"], "qd": grid.qd - fields["qd_shed"]}
    return dataclasses.replace(grid, **{name: new for name, new in changes.items() if new is not None})


def paid_limits(grid: Grid, solution: Solution) -> dict[str, Array]:
    """Return the Grid's soft limits by name, each moved by the excess that the solution pays for."""
    limits = {}
    for name, (lower, upper) in SOFT_LIMITS.items():
        if (excess := getattr(solution, f"{name}_excess")) is not None:
            limits[upper] = getattr(grid, upper) + jnp.maximum(excess, 0)
            if lower:
                below = jnp.minimum(excess, 0) if name in SIGNED_EXCESSES else -excess
                limits[lower] = getattr(grid, lower) + below
    return limits


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Prediction(_Record):
    """A proxy's estimate of the optimum: generator set-points, and `vm`, `va` and `qg` if it gives them."""

    pg: Float[Array, "gen"]
    vg: Float[Array, "gen"]
    vm: Float[Array, "bus"] | None = None
    va: Float[Array, "bus"] | None = None
    qg: Float[Array, "gen"] | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Unsolved(ScenarioRecord):
    """The samples of a data set for which no solution was found.

    Attributes:
        index: Each sample's position among all the samples that were tried, solved or not.
        status: The `Status` from the last solver that tried it.
        pd, qd: Loads in p.u.
        branch_on, gen_on: Each sample's in-service masks, or None if the grid's apply.
        arrays: The other arrays of the grid that vary by sample, by name.
    """

    index: Int[Array, "batch"]
    status: Int[Array, "batch"]
    pd: Float[Array, "batch bus"]
    qd: Float[Array, "batch bus"]
    branch_on: Bool[Array, "batch branch"] | None = None
    gen_on: Bool[Array, "batch gen"] | None = None
    arrays: dict[str, Float[Array, "batch ..."]] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.index)
