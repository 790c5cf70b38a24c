"""Decide which of a grid's reasons to refuse an OPF still hold.

A reader records in the topology why the case, as it was read, allows no OPF. The user may since have replaced
the grid's arrays, so each reason about costs or limits is tested against the current ones. A cost that could
not be read is zero in the grid, so it counts as supplied once it is not zero.
"""

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxopf.grid import Grid, NoOpfReason, Topology
from jaxopf.tracers import is_traced
from jaxopf.validation.checks import LIMITS, crossed_limits
from jaxopf.validation.source import source_of

ScalarBool = Bool[Array, ""] | np.bool_


def refusal(grid: Grid, needs_costs: bool) -> str:
    """Return the message of the first reason that still holds, or "" if none does.

    A reason that depends on a traced array cannot be decided, and is skipped. So is a reason about costs,
    unless `needs_costs`. For limits, the message names those that are crossed in the current arrays.
    """
    missing = _missing_costs_by_reason(grid)
    for reason in _reasons(grid.topology):
        if reason in missing:
            if needs_costs and not is_traced(missing[reason]) and missing[reason]:
                return reason.message
        elif reason.kind != "limits":
            return reason.message
        elif crossed := _currently_crossed_limits(grid):
            return crossed
    return ""


def missing_costs(grid: Grid) -> list[ScalarBool]:
    """Return, for each reason about costs, whether that cost is still missing. The grid may be traced."""
    return list(_missing_costs_by_reason(grid).values())


def _reasons(topology: Topology) -> list[NoOpfReason]:
    """Return the record of each line of `no_opf`. A line without one is "unsupported", and always holds."""
    records = {reason.message: reason for reason in topology.no_opf_reasons}
    return [records.get(line, NoOpfReason(line)) for line in topology.no_opf.splitlines()]


def _missing_costs_by_reason(grid: Grid) -> dict[NoOpfReason, ScalarBool]:
    """Map each reason about costs to whether it still holds. A generator that is off needs no cost."""
    reasons = _reasons(grid.topology)
    if not reasons:
        return {}
    no_cost_p = _is_zero(grid.cost_p) & _is_zero(grid.lines_p)
    no_cost_q = _is_zero(grid.cost_q) & _is_zero(grid.lines_q)
    on = ~_is_zero(grid.gen_on)
    missing: dict[NoOpfReason, ScalarBool] = {}
    for reason in reasons:
        if reason.kind == "all_costs":
            missing[reason] = (no_cost_p & no_cost_q).all()
        elif reason.kind in ("cost_p", "cost_q"):
            missing[reason] = (on & (no_cost_p if reason.kind == "cost_p" else no_cost_q))[reason.gen]
    return missing


def _is_zero(array: Array) -> Bool[Array | np.ndarray, "gen"]:
    """Return, for each generator, whether all its entries are zero.

    NumPy does the work unless the array itself is traced, so that the answer is concrete under `jit` too.
    """
    values = array if is_traced(array) else np.asarray(array)
    return (values == 0).all(axis=tuple(range(1, values.ndim)))


def _currently_crossed_limits(grid: Grid) -> str:
    """Apply `crossed_limits` to the grid's current arrays. Return "" if any that it reads is traced."""
    arrays = {name: getattr(grid, name) for name in (*LIMITS, "gen_on", "branch_on")}
    if is_traced(arrays):
        return ""
    return crossed_limits(grid.topology, jax.device_get(arrays), source_of(grid.topology))
