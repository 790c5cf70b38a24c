"""What solvers and proxies return."""

import dataclasses
import enum
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxopf.errors import brief
from jaxopf.grid import Grid, Topology

RESIDUALS = ("primal_residual", "dual_residual", "duality_gap")
# The element that each array of a Solution has a row for.
PRIMAL = {"vm": "bus", "va": "bus", "pg": "gen", "qg": "gen"} | dict.fromkeys(
    ("pf", "qf", "pt", "qt"), "branch"
)
DUAL = {"lmp": "bus", "lmq": "bus", "mu_vm": "bus", "mu_pg": "gen", "mu_qg": "gen"} | dict.fromkeys(
    ("mu_sf", "mu_st", "mu_angle"), "branch"
)
OF_TERMS = (
    dict.fromkeys(("pd_shed", "qd_shed", "vm_excess", "bs"), "bus")
    | dict.fromkeys(("pg_excess", "qg_excess"), "gen")
    | dict.fromkeys(("rate_excess", "angle_excess", "tap", "shift"), "branch")
)


class Status(enum.IntEnum):
    """Why a solver stopped. `Solution.status` holds these as integers."""

    SOLVED = 0
    INFEASIBLE = 1
    """The limits cannot be met near the solver's path. On the non-convex AC model this is no proof."""
    ITERATION_LIMIT = 2
    FAILED = 3
    """The iteration broke down: it diverged, met a singular matrix, or was given a NaN."""


def _summary(fields: Mapping[str, Any]) -> Iterator[str]:
    """A few words on a record. Its leaves may be whatever JAX puts in a pytree: tracers, shapes, axes."""
    shapes = {name: getattr(fields.get(name), "shape", ()) for name in ("vm", "pg")}
    if not shapes["pg"]:
        yield from (f"{name}={brief(value)}" for name, value in fields.items() if value is not None)
        return
    if batch := shapes["pg"][:-1]:
        yield f"batch of {' x '.join(map(str, batch))}"
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(dict(fields))):
        yield "traced"
    elif (status := _known(fields.get("status"), "iu")) is not None:
        yield from _outcome(status, _known(fields["cost"], "f"), _known(fields["iterations"], "iu"))
    elif (pg := _known(fields["pg"], "f")) is not None and not batch:
        yield f"{pg.sum():.4g} p.u. generated"
    nouns = {"vm": "buses", "pg": "generators"}
    yield from (f"{shape[-1]} {nouns[name]}" for name, shape in shapes.items() if shape)
    if "status" not in fields:
        yield f"with {' '.join(name for name, value in fields.items() if value is not None)}"


def _known(leaf: object, kinds: str) -> np.ndarray | None:
    """The numbers of a leaf that has some, of one of these kinds of dtype."""
    has_numbers = isinstance(leaf, np.ndarray | np.generic) or (
        isinstance(leaf, jax.Array) and not leaf.is_deleted() and leaf.is_fully_addressable
    )
    return np.asarray(leaf) if has_numbers and np.asarray(leaf).dtype.kind in kinds else None


def _outcome(status: np.ndarray, cost: np.ndarray | None, iterations: np.ndarray | None) -> Iterator[str]:
    for kind in Status:
        if count := np.sum(status == kind):
            yield f"{count if status.ndim else ''} {kind.name.lower().replace('_', ' ')}".strip()
    if iterations is not None and not iterations.ndim:
        yield f"{iterations} iterations"
    if cost is not None and not cost.ndim and np.all(status == Status.SOLVED):
        yield f"cost {cost:.2f} $/h"


class _Record:
    def __init_subclass__(cls) -> None:
        # A dataclass keeps a repr of its own, but would replace an inherited one by all of its numbers.
        cls.__repr__ = _Record.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(_summary(vars(self)))})"

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TermResult:
    """What became of one of an OPF's terms.

    Attributes:
        cost: Its cost in $/h.
        variables: Its own variables by name, each with a row for every element of its kind in the grid.
        mu: For a term of your own, the multipliers of each limit and then of each equation, by element.
        total, price: Its total, if it has one, and -d objective / d limit of the limit that binds it.
            Each is a vector if the total is.
    """

    cost: Float[Array, ""]
    variables: dict[str, Float[Array, "element"]]
    mu: tuple[Float[Array, "element"], ...]
    total: Float[Array, "*total"] | None
    price: Float[Array, "*total"] | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(_Record):
    """An operating point in per unit and radians. Where `converged` is False the numbers mean nothing.

    A power flow has no cost, prices or multipliers. A multiplier `mu_*` is in $/h for each p.u. or
    radian: positive at an upper limit and negative at a lower one, so it equals -d cost / d limit.

    Attributes:
        vm, va: Bus voltages.
        pg, qg: Generation; zero for a generator that is off.
        pf, qf, pt, qt: Power entering each branch at its from and to ends.
        status: A `Status`, as an integer.
        dead: The buses that are out of service or de-energized. Nothing flows or is generated there, and
            their voltages mean nothing.
        primal_residual: The most by which a balance or a limit was broken when the solver stopped.
        dual_residual, duality_gap: The same for an OPF's stationarity and complementarity, each relative.
            All three hold for a failed sample too, and show how near it came.
        kink: With `kinks=True`: whether the set of binding limits is about to change or the optimum is not
            unique, so that the derivatives differ from one side to the other.
        cost: Generation cost in $/h.
        lmp, lmq: Prices in $/MWh and $/MVArh: d cost / d pd / base_mva, and the same for qd.
        mu_sf, mu_st: Multipliers of `rate` at the from and to ends.
        mu_linear: Multipliers of the grid's linear constraints, if it has any.
        terms_cost: What an OPF's terms cost, in $/h. It and the fields after it are None without such a term.
        pd_shed, qd_shed: The load that is not served.
        rate_excess, angle_excess: How far a soft limit is passed.
        vm_excess, pg_excess, qg_excess: The same, and negative below a lower limit.
        tap, shift, bs: The values that the OPF chose, and the grid's own elsewhere.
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
        """`cost` plus `terms_cost`, in $/h: what an OPF minimizes."""
        return self.cost if self.cost is None or self.terms_cost is None else self.cost + self.terms_cost


def live_buses(topology: Topology, solution: Solution) -> np.ndarray:
    """Which buses have a voltage, on the host: those in service, less any that a power flow de-energized."""
    return topology.bus_on if solution.dead is None else ~np.asarray(solution.dead)


def as_solved(grid: Grid, solution: Solution) -> Grid:
    """The grid in which a solution balances: with the loads that it serves and the controls that it chose."""
    changes = {name: getattr(solution, name) for name in ("tap", "shift", "bs")}
    if solution.pd_shed is not None and solution.qd_shed is not None:
        changes |= {"pd": grid.pd - solution.pd_shed, "qd": grid.qd - solution.qd_shed}
    return dataclasses.replace(grid, **{name: new for name, new in changes.items() if new is not None})


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Prediction(_Record):
    """A proxy's guess at the optimum: set-points for each generator, and more where the method gives it."""

    pg: Float[Array, "gen"]
    vg: Float[Array, "gen"]
    vm: Float[Array, "bus"] | None = None
    va: Float[Array, "bus"] | None = None
    qg: Float[Array, "gen"] | None = None
