"""An OPF's built-in terms as plain arrays, which a model's state can hold, and a point's cost under them.

    terms["prices"][name]     For "pd_shed" and each kind of soft limit, such as "rate": each element's price
                              in $/h for each p.u. or radian. It is infinite where the constraint is hard.
    terms["controls"][name]   For "tap", "shift" and "bs": which elements are "variable", and their "lower"
                              and "upper" limits.

The plain OPF has an empty dict. A *control* is a value that only a term lets the OPF choose: the load that is
shed, a tap, a phase shift or a shunt. Each has the name of its field in a Solution.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.grid import Grid
from jaxopf.physics.energized import energized
from jaxopf.physics.limits import Violations
from jaxopf.solution import SIGNED_EXCESSES, SOFT_LIMITS, TERM_OUTPUTS, Solution, as_solved, paid_limits
from jaxopf.solve.opf.model.terms.soft_constraints import LOWEST_VM, LoadShedding, SoftLimits
from jaxopf.solve.opf.model.terms.term import Term

TermArrays = Mapping[str, Any]

CONTROLS = ("pd_shed", "tap", "shift", "bs")
_PRICED_IN_MEGAWATTS = ("pd_shed", "pg", "qg", "rate")


def term_arrays(grid: Grid, terms: Sequence[Term]) -> dict[str, Any]:
    """Convert the terms that a data set records."""
    prices: dict[str, Any] = {}
    controls: dict[str, Any] = {}
    for term in terms:
        if isinstance(term, LoadShedding):
            prices["pd_shed"] = term.price
        elif isinstance(term, SoftLimits):
            prices |= {name: price for name in SOFT_LIMITS if (price := getattr(term, name)) is not None}
        else:
            _add_control(grid, controls, term)
    for name, price in prices.items():
        size = grid.topology.sizes[TERM_OUTPUTS.get(name) or TERM_OUTPUTS[f"{name}_excess"]]
        prices[name] = np.full(size, price, float) * (grid.base_mva if name in _PRICED_IN_MEGAWATTS else 1)
    return {"prices": prices, "controls": controls} if terms else {}


def _add_control(grid: Grid, controls: dict[str, Any], term: Any) -> None:
    """Add the elements of a `VariableTaps`, `VariableShifts` or `VariableShunts` to `controls`."""
    size, rows = grid.topology.sizes[term.on], slice(None) if term.at is None else np.asarray(term.at)
    empty = {"variable": np.zeros(size, bool), "lower": np.zeros(size), "upper": np.zeros(size)}
    control = controls.setdefault(term.name, empty)
    control["variable"][rows], control["lower"][rows], control["upper"][rows] = True, term.lower, term.upper


def soft_prices(terms: TermArrays) -> dict[str, Array]:
    """Return the prices of the soft limits, by kind."""
    return {name: price for name, price in terms.get("prices", {}).items() if name in SOFT_LIMITS}


def control_limits(grid: Grid, terms: TermArrays) -> dict[str, tuple[Array, Array]]:
    """Return the lower and upper limits of each control of the terms. They are equal where it is fixed."""
    limits = {}
    if (price := terms.get("prices", {}).get("pd_shed")) is not None:
        most = jnp.where(jnp.isfinite(price) & (grid.pd > 0) & grid.topology.bus_on, grid.pd, 0)
        limits["pd_shed"] = jnp.where(energized(grid).bus, 0, most), most
    for name, control in terms.get("controls", {}).items():
        lower, upper = (
            jnp.where(control["variable"], control[end], getattr(grid, name)) for end in ("lower", "upper")
        )
        limits[name] = lower, upper
    return limits


def control_fields(grid: Grid, controls: Mapping[str, Array]) -> dict[str, Array]:
    """Return these controls as a Solution's fields, with the reactive load that goes with `pd_shed`."""
    if "pd_shed" not in controls:
        return dict(controls)
    return {**controls, "qd_shed": controls["pd_shed"] * grid.qd / jnp.where(grid.pd > 0, grid.pd, 1)}


def without_soft_limits(grid: Grid, terms: TermArrays) -> Grid:
    """Return the grid with only its hard limits."""
    changes = {}
    for name, price in soft_prices(terms).items():
        floor = jnp.minimum(grid.vmin, LOWEST_VM) if name == "vm" else -jnp.inf
        for limit, none in zip(SOFT_LIMITS[name], (floor, jnp.inf), strict=True):
            if limit:
                changes[limit] = jnp.where(jnp.isfinite(price), none, getattr(grid, limit))
    return grid.replace(**changes)


def plain_scenario(grid: Grid, point: Solution) -> dict[str, Array]:
    """Return the arrays with which a point of an OPF with terms is one of the plain OPF.

    Its controls are fixed, and each limit is widened by the excess that it pays for.
    """
    solved, controlled = as_solved(grid, point), ("pd", "qd", "tap", "shift", "bs")
    changed = [name for name in controlled if getattr(solved, name) is not getattr(grid, name)]
    return paid_limits(grid, point) | {name: getattr(solved, name) for name in changed}


def priced(grid: Grid, terms: TermArrays, point: Solution, violations: Violations) -> Solution:
    """Add to an operating point the excess over each soft limit, and `terms_cost`, as an OPF reports them.

    `violations` are those of the point on `grid` with all its limits.
    """
    fields: dict[str, Array] = {}
    amounts: dict[str, Any] = {"pd_shed": point.pd_shed}
    for name, price in soft_prices(terms).items():
        excess = violations.flow if name == "rate" else getattr(violations, name)
        amounts[name] = jnp.where(jnp.isfinite(price), excess, 0)
        below = name in SIGNED_EXCESSES and getattr(point, name) < getattr(grid, str(SOFT_LIMITS[name][0]))
        fields[f"{name}_excess"] = jnp.where(below, -1, 1) * amounts[name]
    costs = (jnp.where(jnp.isfinite(p), p, 0) @ amounts[name] for name, p in terms["prices"].items())
    return point.replace(**fields, terms_cost=sum(costs, jnp.zeros((), point.pg.dtype)))
