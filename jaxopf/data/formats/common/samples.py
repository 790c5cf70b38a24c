"""Samples held as plain arrays, and their power mismatches, branch flows and costs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array

from jaxopf import physics
from jaxopf.batching.chunks import in_chunks
from jaxopf.grid import Grid
from jaxopf.scenarios import vmap_scenarios
from jaxopf.solution import DUAL, PRIMAL

# Named arrays. Those that describe samples have one row for each.
Arrays = dict[str, np.ndarray]
# Samples are evaluated in chunks of this size, so that any number of them compiles once.
_CHUNK = 64
# A reader that must infer a convention of its files, such as the unit of angles, tests this many samples.
PROBE_SAMPLES = 64


def sum_by_bus(values: np.ndarray, bus: np.ndarray, size: int) -> np.ndarray:
    """Sum loads or shunts by bus: (..., element) becomes (..., size), given each element's `bus`."""
    return values @ csr_array((np.ones(len(bus)), (np.arange(len(bus)), bus)), (len(bus), size))


def zero_solution(grid: Grid, count: int) -> Arrays:
    """Return the primal variables, multipliers and cost of `count` samples, all zero."""
    fields = {name: np.zeros((count, grid.topology.sizes[axis])) for name, axis in (PRIMAL | DUAL).items()}
    return fields | {"cost": np.zeros(count)}


@partial(jax.jit, static_argnums=0)
def _map_chunk(function: Callable[..., Any], grid: Grid, chunk: Any) -> Any:
    return vmap_scenarios(lambda scenario, point: function(scenario, **point), grid, *chunk)


def _map_samples(function: Callable[..., Any], grid: Grid, scenarios: Arrays, solution: Arrays) -> Any:
    """Evaluate `function(grid, vm=, va=, pg=, qg=)` for each sample, with its own loads and outages."""
    point = {name: solution[name] for name in ("vm", "va", "pg", "qg")}
    # The name is cleared so that grids that differ only in it share the compiled function.
    return in_chunks(partial(_map_chunk, function, grid.replace(name="")), (scenarios, point), _CHUNK)


def _largest_mismatch(grid: Grid, **point: Any) -> Any:
    return jnp.abs(jnp.concatenate(physics.bus_balance(grid, **point))).max()


def _flows_and_cost(grid: Grid, vm: Any, va: Any, pg: Any, qg: Any) -> Any:
    return physics.branch_flows(grid, vm, va)._asdict() | {"cost": physics.cost(grid, pg, qg)}


def power_mismatch(grid: Grid, scenarios: Arrays, solution: Arrays) -> np.ndarray:
    """Return each sample's largest active or reactive mismatch at a bus, in p.u. A NaN gives infinity."""
    mismatch = _map_samples(_largest_mismatch, grid, scenarios, solution)
    return np.nan_to_num(mismatch, nan=np.inf, posinf=np.inf)


def flows_and_cost(grid: Grid, scenarios: Arrays, solution: Arrays) -> Arrays:
    """Compute each sample's branch flows and cost from its voltages and generation."""
    return _map_samples(_flows_and_cost, grid, scenarios, solution)


def mismatch_tolerance(grid: Grid) -> float:
    """Return the largest power mismatch, in p.u., that a correct sample may have.

    The first term allows for a solver with a loose tolerance. The second allows for voltages stored in
    float32, whose rounding error is multiplied by the largest series admittance.
    """
    return 1e-3 + 1e-6 / float(np.min(np.hypot(np.asarray(grid.r), np.asarray(grid.x)), initial=1))
