"""Two outer loops that adjust generator outputs and repeat the plain power flow.

Distributed slack: each island's generators share its imbalance in proportion to their weights. The imbalance
is one more unknown for each island, and its equation is that the slack supplies nothing beyond its share.
The secant method solves this around the plain power flow, so the Jacobian keeps its sparsity pattern.

DC lines: if one end of a line is an island's slack, the other end must follow it, with the line's losses.
Such lines form no cycle (see `bus_types.py`), so each power flow settles one more line of every chain.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxopf.batching.chunks import any_sample
from jaxopf.batching.lanes import tree_where
from jaxopf.batching.rows import segment_sum, take
from jaxopf.grid import Grid
from jaxopf.physics.couplings import dc_arriving, dc_sent
from jaxopf.physics.energized import GenMask, any_at_bus, any_in_island, dc_ends
from jaxopf.physics.equations import ByGen
from jaxopf.solution import Solution, Status
from jaxopf.solve.power_flow.bus_types import BusTypes
from jaxopf.solve.power_flow.precision import still_improving
from jaxopf.solve.power_flow.problem import Options, Voltages

Solve = Callable[[Grid, Options], Solution]  # a power flow whose bus types are already chosen
ByIsland = Float[Array, "bus"]  # each island's value at the row of its reference bus, and zero elsewhere

# Each unit that is distributed lowers the slack's output by one, minus marginal losses. A secant estimate of
# that derivative outside this range is noise, and is clipped.
_SLOPE_RANGE = 0.2, 5.0
# The most DC lines in series whose ends are slacks. A gradient takes memory for each, used or not.
_LONGEST_CHAIN = 3


class _Secant(NamedTuple):
    """The state of the secant method.

    Attributes:
        imbalance: The active power that is distributed over each island's generators.
        residual: The power that each island's slack still supplies beyond its share.
        step: The change of `imbalance` to try next.
        voltages: The last converged voltages, from which the next power flow starts.
        rounds, iterations: The number of power flows so far, and the sum of their iterations.
    """

    imbalance: ByIsland
    residual: ByIsland
    step: ByIsland
    voltages: Voltages
    running: Bool[Array, ""]
    rounds: Int[Array, ""]
    iterations: Int[Array, ""]


def distribute_slack(solve: Solve, types: BusTypes, grid: Grid, options: Options) -> Solution:
    """Solve the power flow with distributed slack, until each generator is within `tol` of its share.

    The secant iterations are not differentiated. One more power flow at their result gives the derivatives.
    """
    _, tol, max_iterations = options
    found = _find_imbalance(_Participation(solve, lax.stop_gradient(grid), types), options)
    islands, warm = _Participation(solve, grid, types), (found.voltages, tol, max_iterations)

    def divide(linear: Callable[[ByIsland], ByIsland], b: ByIsland) -> ByIsland:
        # No island affects another, so the Jacobian is diagonal, and one product gives all its entries.
        slope = linear(jnp.ones_like(found.residual))
        return b / jnp.where(slope == 0, 1, slope)

    # The root is already known. `custom_root` only attaches its implicit derivative.
    imbalance = lax.custom_root(lambda x: islands.flow(x, warm)[1], found.imbalance, lambda _, x: x, divide)
    return _fail_if(found.running, islands.flow(imbalance, warm)[0]).replace(iterations=found.iterations)


class _Participation:
    """The generators' participation `factors`, which add up to 1 in each island, and their power flow."""

    def __init__(self, solve: Solve, grid: Grid, types: BusTypes) -> None:
        self.solve, self.grid, self.types = solve, grid, types
        self.gen_island = take(types.island, grid.topology.gen_bus)
        weight = jnp.where(types.live & ~dc_ends(grid.topology), grid.slack_weight, 0)
        # An island without weights leaves its imbalance to its slack.
        weight = jnp.where(self.at_gens(self.total(weight)) > 0, weight, types.slack)
        self.factors = weight / jnp.where(types.live, self.at_gens(self.total(weight)), 1)

    def total(self, by_gen: Float[Array, "gen"]) -> ByIsland:
        """Sum an array by generator over the live generators of each island."""
        return segment_sum(jnp.where(self.types.live, by_gen, 0), self.gen_island, self.grid.n_bus)

    def at_gens(self, by_island: ByIsland) -> Float[Array, "gen"]:
        """Return, for each generator, the value of its island."""
        return take(by_island, self.gen_island)

    def lossless_imbalance(self) -> ByIsland:
        """Return each island's load minus its scheduled generation: the imbalance if nothing were lost."""
        load = segment_sum(jnp.where(self.types.dead, 0, self.grid.pd), self.types.island, self.grid.n_bus)
        return load - self.total(self.grid.pg)

    def flow(self, imbalance: ByIsland, options: Options) -> tuple[Solution, ByIsland]:
        """Solve the power flow with `imbalance` distributed over the generators.

        Returns the flow, and the power that each island's slack supplies beyond its share. That power counts
        as zero if the power flow failed.
        """
        pg = self.grid.pg + self.factors * self.at_gens(imbalance)
        flow = self.solve(self.grid.replace(pg=pg), options)
        assert flow.dead is not None
        counted = flow.converged & ~take(flow.dead, self.grid.topology.gen_bus)
        return flow, self.total(jnp.where(counted, flow.pg - pg, 0))


def _find_imbalance(islands: _Participation, options: Options) -> _Secant:
    """Find each island's imbalance by the secant method, starting from the lossless estimate."""
    start, tol, max_iterations = options

    def improve(last: _Secant) -> _Secant:
        imbalance = last.imbalance + last.step
        flow, residual = islands.flow(imbalance, (last.voltages, tol, max_iterations))
        slope = jnp.where(last.step == 0, 1, jnp.clip((last.residual - residual) / last.step, *_SLOPE_RANGE))
        # In float32 `tol` is by bus. Aim for the reference bus's, but accept the largest once progress stops.
        improving = (last.rounds == 0) | still_improving(residual, last.residual)
        allowed = islands.at_gens(jnp.where(improving, tol, tol.max()))
        running = (jnp.abs(islands.factors * islands.at_gens(residual)) > allowed).any()
        voltages = tree_where(flow.converged, (flow.va, flow.vm), last.voltages)
        step, rounds, iterations = residual / slope, last.rounds + 1, last.iterations + flow.iterations
        return _Secant(imbalance, residual, step, voltages, running, rounds, iterations)

    zero, count = jnp.zeros(islands.grid.n_bus), jnp.zeros((), jnp.int32)
    first = _Secant(islands.lossless_imbalance(), zero, zero, start, jnp.array(True), count, count)
    return lax.while_loop(lambda last: last.running & (last.rounds <= max_iterations), improve, first)


class _DcRound(NamedTuple):
    """The state after one power flow of `follow_dc_slacks`.

    Attributes:
        pg: The generator outputs for the next power flow.
        updated: The ends of DC lines at which `pg` may differ from what `flow` was solved with.
    """

    flow: Solution
    pg: ByGen
    updated: GenMask


def follow_dc_slacks(solve: Solve, types: BusTypes, grid: Grid, options: Options) -> Solution:
    """Solve the power flow in which each DC line with a slack at one end has a matching `pg` at the other.

    It solves, updates those other ends, and repeats until none changes. A chain of more than `_LONGEST_CHAIN`
    such lines ends with the status ITERATION_LIMIT.
    """
    topology, partner = grid.topology, grid.topology.dc_partner
    follows = dc_ends(topology) & take(types.slack, partner)

    def solve_again(last: _DcRound, first: Bool[Array, ""]) -> _DcRound:
        flow = solve(grid.replace(pg=last.pg), options)
        wanted = last.pg.at[topology.dc_to_gen].set(dc_arriving(grid, flow.pg))
        wanted = wanted.at[topology.dc_from_gen].set(-dc_sent(grid, flow.pg))
        # An end must be updated again if the island of its slack partner had an end that was updated.
        changed = any_in_island(types.island, any_at_bus(topology, last.updated))
        updated = follows & (first | take(changed, topology.gen_bus[partner]))
        # After a failure pg stays as it is, so that the last power flow fails too.
        return _DcRound(flow, jnp.where(follows & flow.converged, wanted, last.pg), updated)

    def if_needed(last: _DcRound, first: Bool[Array, ""]) -> tuple[_DcRound, None]:
        needed = first | any_sample(last.updated.any())
        return lax.cond(needed, solve_again, lambda same, _: same, last, first), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, grid, options))
    rounds = jnp.arange(1 + min(topology.sizes["dc"], _LONGEST_CHAIN))
    end = lax.scan(if_needed, _DcRound(blank, grid.pg, follows), rounds == 0)[0]
    return _fail_if(end.updated.any(), end.flow)


def _fail_if(unsettled: Bool[Array, ""], flow: Solution) -> Solution:
    """Return the flow, marked as failed if the outer loop around it has not settled.

    Its derivatives are then zero, and a status of SOLVED becomes ITERATION_LIMIT.
    """
    status = jnp.where(flow.converged & unsettled, Status.ITERATION_LIMIT, flow.status).astype(jnp.int32)
    flow = jax.tree.map(lambda leaf: jnp.where(unsettled, lax.stop_gradient(leaf), leaf), flow)
    return flow.replace(status=status, converged=status == Status.SOLVED)
