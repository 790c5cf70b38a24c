"""Cut a batch of power flows into tiles, and choose the method that each sample gets.

In a batch, each array's first axis is the sample, or has length 1 if all samples share the array.
"""

import jax
import jax.numpy as jnp

from jaxopf.batching.devices import accelerator_schedule, has_float64
from jaxopf.batching.lanes import accelerator_width, map_tiles, recompute_tiles, sample_count
from jaxopf.grid import Topology
from jaxopf.solution import Solution
from jaxopf.solve.graph import bus_pattern
from jaxopf.solve.power_flow import chord, newton
from jaxopf.solve.power_flow.bus_types import Rules
from jaxopf.solve.power_flow.problem import FlowOutcome, FlowProblem, Options

# The lanes in a CPU's tile, and the numbers of buses from which the first two widths outgrow the cache.
_WIDE_TILE, _NARROW_TILE, _NARROWEST_TILE = 64, 32, 8
_WIDE_TILE_BUSES, _NARROW_TILE_BUSES = 300, 1000
# A lane's scratch memory for each block of its factors, as measured by benchmarks/accelerator.py.
_BYTES_PER_BLOCK = 100


def tile_width(topology: Topology, own_factors: bool = False, max_width: int = _WIDE_TILE) -> int:
    """Return how many samples to solve together in one tile.

    A CPU's tile is wide enough to vectorize, narrow enough for the cache, and at most `max_width`. An
    accelerator's is much wider, as far as memory allows. `own_factors` says that each lane has its own LU
    factors, which on a large grid calls for a narrower tile.
    """
    n_bus, width = len(topology.bus_id), _NARROW_TILE
    if n_bus < _WIDE_TILE_BUSES:
        width = _WIDE_TILE
    elif own_factors and n_bus >= _NARROW_TILE_BUSES:
        width = _NARROWEST_TILE
    if accelerator_schedule():
        return accelerator_width(width, _BYTES_PER_BLOCK * bus_pattern(topology).slot_count(False))
    return min(width, max_width)


def tries_chord(rules: Rules) -> bool:
    """Return whether a batch first tries the chord method, which needs float64 and keeps no log."""
    return has_float64() and not rules.verbose


def solve_batch(problem: FlowProblem, options: Options) -> tuple[FlowOutcome, Solution]:
    """Solve a batch of power flows, tile by tile.

    Several samples in float64 first try the chord method, and those that it leaves unsolved are gathered into
    new tiles for Newton's method. One sample, float32 or `verbose` goes straight to Newton's method.
    """
    newton_kernel, width = jax.jit(newton.solve), tile_width(problem.topology, own_factors=True)
    if sample_count((problem, options)) <= 1 or not tries_chord(problem.rules):
        return map_tiles(newton_kernel, width, (problem, options, jnp.zeros(1, jnp.int32)))
    chord_width = tile_width(problem.topology)
    remaining, outcome, solution = map_tiles(jax.jit(chord.solve), chord_width, (problem, options))
    args = problem, ((solution.va, solution.vm), *options[1:]), outcome.iterations
    return recompute_tiles(newton_kernel, width, args, remaining, (outcome, solution))
