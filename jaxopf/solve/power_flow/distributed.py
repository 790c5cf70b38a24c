"""Distributed slack: each island's generators take up its imbalance in proportion to their weights.

The imbalance is one more unknown for each island, in one more equation: that nothing is left for the
reference bus. The secant method finds it around the plain power flow, whose Jacobian so keeps its pattern.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxopf.grid import Grid
from jaxopf.physics.energized import dc_ends
from jaxopf.solution import Solution
from jaxopf.solve.power_flow.bus_types import BusTypes
from jaxopf.solve.power_flow.precision import still_improving
from jaxopf.solve.power_flow.problem import Options, Solve, Voltages, failed_if
from jaxopf.sparse.rows import sum_rows, take

ByIsland = Float[Array, "bus"]  # at the row of the island's reference, and zero elsewhere

# A unit handed out relieves the reference of one, less marginal losses. A slope beyond these is noise.
_SLOPES = 0.2, 5.0


class _Secant(NamedTuple):
    """`left` remains once `imbalance` is handed out, and `step` is the change to try next."""

    imbalance: ByIsland
    left: ByIsland
    step: ByIsland
    voltages: Voltages
    going: Bool[Array, ""]
    rounds: Int[Array, ""]
    iterations: Int[Array, ""]


def distribute_slack(solve: Solve, types: BusTypes, grid: Grid, options: Options) -> Solution:
    """The power flow in which no generator is further than `tol` from its share."""
    _, tol, max_iterations = options
    found = _search(_Islands(solve, lax.stop_gradient(grid), types), options)
    islands, near = _Islands(solve, grid, types), (found.voltages, tol, max_iterations)

    def divide(linear: Callable[[ByIsland], ByIsland], b: ByIsland) -> ByIsland:
        slope = linear(jnp.ones_like(found.left))  # no island affects another
        return b / jnp.where(slope == 0, 1, slope)

    imbalance = lax.custom_root(lambda x: islands.flow(x, near)[1], found.imbalance, lambda _, x: x, divide)
    return failed_if(found.going, islands.flow(imbalance, near)[0]).replace(iterations=found.iterations)


class _Islands:
    """Each generator's share of its island's imbalance, and the power flow that follows."""

    def __init__(self, solve: Solve, grid: Grid, types: BusTypes) -> None:
        self.solve, self.grid, self.types = solve, grid, types
        self.of_gen = take(types.island, grid.topology.gen_bus)
        self.live = types.live
        weight = jnp.where(self.live & ~dc_ends(grid.topology), grid.slack_weight, 0)
        weight = jnp.where(self.at_gens(self.total(weight)) > 0, weight, types.slack)
        self.share = weight / jnp.where(self.live, self.at_gens(self.total(weight)), 1)

    def total(self, by_gen: Float[Array, "gen"]) -> ByIsland:
        return sum_rows(jnp.where(self.live, by_gen, 0), self.of_gen, self.grid.n_bus)

    def at_gens(self, by_island: ByIsland) -> Float[Array, "gen"]:
        return take(by_island, self.of_gen)

    def lossless_imbalance(self) -> ByIsland:
        load = sum_rows(jnp.where(self.types.dead, 0, self.grid.pd), self.types.island, self.grid.n_bus)
        return load - self.total(self.grid.pg)

    def flow(self, imbalance: ByIsland, options: Options) -> tuple[Solution, ByIsland]:
        """The power flow with this much handed out, and what is left for the references."""
        pg = self.grid.pg + self.share * self.at_gens(imbalance)
        flow = self.solve(self.grid.replace(pg=pg), options)
        assert flow.dead is not None
        counts = flow.converged & ~take(flow.dead, self.grid.topology.gen_bus)
        return flow, self.total(jnp.where(counts, flow.pg - pg, 0))


def _search(islands: _Islands, options: Options) -> _Secant:
    start, tol, max_iterations = options

    def improve(last: _Secant) -> _Secant:
        imbalance = last.imbalance + last.step
        flow, left = islands.flow(imbalance, (last.voltages, tol, max_iterations))
        slope = jnp.where(last.step == 0, 1, jnp.clip((last.left - left) / last.step, *_SLOPES))
        # In float32 the aim is the reference's own tolerance, and the stiffest bus's is the least accepted.
        improving = (last.rounds == 0) | still_improving(left, last.left)
        allowed = islands.at_gens(jnp.where(improving, tol, tol.max()))
        going = (jnp.abs(islands.share * islands.at_gens(left)) > allowed).any()
        voltages = jax.tree.map(
            lambda a, b: jnp.where(flow.converged, a, b), (flow.va, flow.vm), last.voltages
        )
        return _Secant(
            imbalance, left, left / slope, voltages, going, last.rounds + 1, last.iterations + flow.iterations
        )

    zero, count = jnp.zeros(islands.grid.n_bus), jnp.zeros((), jnp.int32)
    first = _Secant(islands.lossless_imbalance(), zero, zero, start, jnp.array(True), count, count)
    return lax.while_loop(lambda last: last.going & (last.rounds <= max_iterations), improve, first)
