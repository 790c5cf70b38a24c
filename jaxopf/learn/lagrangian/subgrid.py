"""The variables and constraints that one network is responsible for.

A subgrid is the whole grid, the coupling buses and branches, or one region. Its *point* is the vector
(vm, dva, pg, qg) of its variables, where dva is each branch's angle difference: from bus minus to bus. Flows
follow from vm and dva, so the constraints of a subgrid need no bus angles and no variable outside it. Bus
angles are recovered only for the final prediction, by summing dva along a spanning tree.

Arrays by branch end list all from ends and then all to ends. Values are in p.u. and radians.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from jaxopf.batching.rows import take
from jaxopf.data.regions.partition import Regions
from jaxopf.grid import REFERENCE, Grid, require_constant_power
from jaxopf.physics import models
from jaxopf.physics.equations import power_balance
from jaxopf.physics.limits import excess, overload
from jaxopf.solution import Prediction, Solution

# The arrays of a network that predicts a subgrid's point. `key_network` and `paper_network` list the keys.
Network = dict[str, Any]


class Subgrid(NamedTuple):
    """The data of a subgrid's constraints.

    Every field holds arrays, so subgrids that are padded to the same size share compiled code. Padding
    branches have no admittance and no rating, so they violate nothing.

    Attributes:
        rows: The index of each variable in the whole grid's point. Padding has an index past the end.
        learned: Whether the network predicts each variable. It is False for padding, and in a region for the
            voltages of the coupling buses, which the first stage predicts.
        lower, upper: The bounds of each variable. Both are zero for a generator that is out of service.
        from_bus, to_bus: For each branch end, the bus at that end and the bus at the opposite end.
            Buses are numbered within the subgrid.
        gen_bus: The bus of each generator, in the same numbering.
        model: The admittances of the branch ends and the shunts.
        rate: The thermal limit at each branch end.
        on_current: Whether `rate` limits current rather than apparent power.
        balanced: Whether each bus's power balance is a constraint of this subgrid.
    """

    rows: Any
    learned: Any
    lower: Any
    upper: Any
    from_bus: Any
    to_bus: Any
    gen_bus: Any
    model: models.AcModel
    rate: Any
    on_current: Any
    balanced: Any

    def split(self, point: Any) -> list[Any]:
        """Split the subgrid's point, or any array by variable, into (vm, dva, pg, qg)."""
        return split_point(point, len(self.balanced), len(self.from_bus) // 2)

    def learned_rows(self) -> np.ndarray:
        """Return `rows`, with an index past the end for each variable that the network does not predict."""
        return np.where(self.learned, self.rows, np.iinfo(np.int32).max).astype(np.int32)


class SubgridViolations(NamedTuple):
    """The violation of each of a subgrid's constraints. The multipliers are held in the same structure.

    Attributes:
        bounds: By variable: the voltage bounds (2), the generator bounds (3) and the angle difference limits.
        thermal: By branch end: the thermal limits (4).
        p_balance, q_balance: By bus: the absolute mismatch of the power balance (6).
    """

    bounds: Array
    thermal: Array
    p_balance: Array
    q_balance: Array


def split_point(point: Any, n_bus: int, n_branch: int) -> list[Any]:
    """Split a point into (vm, dva, pg, qg) along its first axis."""
    pg_start, qg_start = n_bus + n_branch, (len(point) + n_bus + n_branch) // 2
    return [point[:n_bus], point[n_bus:pg_start], point[pg_start:qg_start], point[qg_start:]]


def solution_points(grid: Grid, solution: Solution) -> np.ndarray:
    """Return the whole grid's point for a solution, or one row for each solution of a batch."""
    va, topology = np.asarray(solution.va), grid.topology
    dva = va[..., topology.from_bus] - va[..., topology.to_bus]
    return np.concatenate([solution.vm, dva, solution.pg, solution.qg], axis=-1)


def violations(subgrid: Subgrid, point: Array, demand: Any) -> SubgridViolations:
    """Return the constraint violations of one scenario's point.

    The flows are computed from vm and dva by Ohm's law (5), which therefore cannot be violated. `demand` is
    the (p, q) of each bus: its load, plus in a region the power that it sends into coupling branches.
    """
    vm, dva, *generation = subgrid.split(point)
    vm_from, vm_to = take(vm, subgrid.from_bus), take(vm, subgrid.to_bus)
    flows = subgrid.model.flow(jnp.concatenate([dva, -dva]), vm_from, vm_to)
    injections = models.outflow_at(subgrid.from_bus, subgrid.model, vm, flows)
    p, q = power_balance(subgrid.gen_bus, generation, demand, injections)
    return SubgridViolations(
        bounds=subgrid.learned * excess(point, subgrid.lower, subgrid.upper),
        thermal=overload(flows, take(vm, subgrid.from_bus), subgrid.on_current, subgrid.rate),
        p_balance=subgrid.balanced * jnp.abs(p),
        q_balance=subgrid.balanced * jnp.abs(q),
    )


def whole(grid: Grid) -> Subgrid:
    """Return the subgrid that covers the whole grid."""
    return _extract(grid, [np.arange(count) for count in (grid.n_bus, grid.n_branch, grid.n_gen)])


def coupling(regions: Regions) -> Subgrid:
    """Return the first stage's subgrid: the coupling buses and branches, with limits but no power balance."""
    subgrid = _extract(regions.grid, [regions.coupling_buses, regions.coupling_branches, np.arange(0)])
    return subgrid._replace(balanced=np.zeros_like(subgrid.balanced))


def region(regions: Regions, label: int) -> Subgrid:
    """Return one region's subgrid, padded to the most buses, branches and generators that any region has."""
    kinds = regions.buses, regions.branches, regions.generators
    sizes = [max(len(rows_of(other)) for other in regions.labels) for rows_of in kinds]
    subgrid = _extract(regions.grid, [rows_of(label) for rows_of in kinds], sizes)
    return subgrid._replace(learned=subgrid.learned & ~np.isin(subgrid.rows, regions.coupling_buses))


@jax.jit
def _model_and_bounds(grid: Grid) -> tuple[models.AcModel, Array, Array]:
    """Return the grid's admittances, and the lower and upper bounds of its point.

    An out-of-service bus or branch has no bounds, and an out-of-service generator is fixed at zero.
    """
    require_constant_power(grid, "Lagrangian training")
    gen_on, branch_on = models.gen_in_service(grid) > 0, models.branch_in_service(grid) > 0

    def bounds(vm: Array, dva: Array, pg: Array, qg: Array, unbounded: float) -> Array:
        voltages = jnp.where(grid.topology.bus_on, vm, unbounded), jnp.where(branch_on, dva, unbounded)
        return jnp.concatenate([*voltages, jnp.where(gen_on, pg, 0), jnp.where(gen_on, qg, 0)])

    lower = bounds(grid.vmin, grid.angmin, grid.pmin, grid.qmin, -np.inf)
    return models.ac_model(grid), lower, bounds(grid.vmax, grid.angmax, grid.pmax, grid.qmax, np.inf)


def _extract(grid: Grid, elements: list[np.ndarray], sizes: list[int] | None = None) -> Subgrid:
    """Build the subgrid of `elements`: the indices of its buses, of its branches and of its generators.

    The three lists are padded to the lengths in `sizes`, if it is given. The index -1 marks padding here.
    """
    topology, (model, lower, upper) = grid.topology, jax.device_get(_model_and_bounds(grid))
    sizes = sizes or [len(rows) for rows in elements]
    bus, branch, gen = (
        np.pad(rows, (0, size - len(rows)), constant_values=-1)
        for rows, size in zip(elements, sizes, strict=True)
    )
    local_bus = np.zeros(grid.n_bus, np.int32)
    local_bus[elements[0]] = np.arange(len(elements[0]))

    def pick(values: Any, rows: np.ndarray, padding: Any = 0) -> np.ndarray:
        """Return `values[rows]`, with `padding` where the index is -1."""
        return np.append(values, np.array(padding, values.dtype))[rows]

    def shift(rows: np.ndarray, offset: int) -> np.ndarray:
        return np.where(rows < 0, -1, rows + offset)

    pg_start, qg_start = grid.n_bus + grid.n_branch, grid.n_bus + grid.n_branch + grid.n_gen
    rows = np.concatenate([bus, shift(branch, grid.n_bus), shift(gen, pg_start), shift(gen, qg_start)])
    ends = np.concatenate([branch, shift(branch, grid.n_branch)])
    from_bus, to_bus = (pick(local_bus[buses], ends) for buses in models.end_buses(topology))
    admittances = [pick(by_end, ends) for by_end in model[:4]] + [pick(model.gs, bus), pick(model.bs, bus)]
    return Subgrid(
        rows=np.where(rows < 0, len(lower), rows).astype(np.int32),
        learned=rows >= 0,
        lower=pick(lower, rows),
        upper=pick(upper, rows),
        from_bus=from_bus,
        to_bus=to_bus,
        gen_bus=pick(local_bus[topology.gen_bus], gen),
        model=models.AcModel._make(admittances),
        rate=pick(np.tile(np.asarray(grid.rate), 2), ends, np.inf),
        on_current=np.bool_(topology.flow_limit == "current"),
        balanced=pick(topology.bus_on, bus),
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class BranchPrediction(Prediction):
    """A Prediction that also has each branch's predicted angle difference.

    `dva` is the from bus's angle minus the to bus's, in radians. `va` is its sum along a spanning tree.
    """

    dva: Float[Array, "branch"]


def spanning_tree(grid: Grid) -> dict[str, np.ndarray]:
    """Find the spanning forest of least impedance, along which `as_prediction` sums angle differences.

    Predicted angle differences do not add up to zero around a loop. This forest leaves that error on the
    loop's branch of highest impedance, where it changes the flow least. Each reference bus is a root, and so
    is one bus of each island that has no reference bus.

    Returns:
        Three arrays by bus. "parent" is the parent bus, or `n_bus` for a root. "branch" is the branch to the
        parent, or `n_branch` for a root. "sign" is 1 if the bus is that branch's from bus, and otherwise -1.
    """
    topology, n_bus = grid.topology, grid.n_bus
    ends = np.sort(np.stack([topology.from_bus, topology.to_bus], axis=1), axis=1)
    usable = (np.asarray(grid.branch_on) > 0) & topology.bus_on[ends].all(1) & (ends[:, 0] != ends[:, 1])
    order = [row for row in np.argsort(np.hypot(grid.r, grid.x), kind="stable").tolist() if usable[row]]
    # Of parallel branches, the one of least impedance stands for their pair of buses.
    branch_of = {tuple(ends[row]): row for row in reversed(order)}
    weights = {tuple(ends[row]): 2 + rank for rank, row in reversed(list(enumerate(order)))}
    # An extra node, numbered n_bus, joins the forest into one tree. Its edges to the reference buses weigh
    # less than any branch. Its other edges weigh more, so only an island with no reference bus uses one.
    for bus, kind in enumerate(topology.bus_type):
        weights[bus, n_bus] = 1 if kind == REFERENCE else 2 + len(order)
    graph = coo_array((list(weights.values()), tuple(np.array(list(weights), np.int32).T)), (n_bus + 1,) * 2)
    parent = breadth_first_order(minimum_spanning_tree(graph), n_bus, directed=False)[1][:n_bus]
    edges = (tuple(sorted(edge)) for edge in enumerate(parent))
    branch = np.array([branch_of.get(edge, grid.n_branch) for edge in edges], np.int32)
    is_from_bus = np.append(topology.from_bus, -1)[branch] == np.arange(n_bus)
    return {"parent": parent, "branch": branch, "sign": np.where(is_from_bus, 1, -1).astype(np.int8)}


def as_prediction(tree: dict[str, Any], grid: Grid, point: Array) -> BranchPrediction:
    """Convert the whole grid's point to a Prediction with bus angles.

    A root of the `spanning_tree` keeps its angle in `grid.va`. Any other bus has its parent's angle plus the
    difference across the branch between them. The sums are formed by pointer jumping: each round doubles the
    length of the path that a bus has summed, so about log2(n_bus) rounds suffice.
    """
    vm, dva, pg, qg = split_point(point, grid.n_bus, grid.n_branch)
    is_root = tree["parent"] == grid.n_bus
    from_parent = jnp.where(is_root, grid.va, tree["sign"] * jnp.append(dva, 0)[tree["branch"]])

    def jump(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total, ancestor = carry
        return total + total[ancestor], ancestor[ancestor]

    start = jnp.append(from_parent, 0), jnp.append(tree["parent"], grid.n_bus)
    va = jax.lax.fori_loop(0, grid.n_bus.bit_length(), jump, start)[0][:-1]
    return BranchPrediction(pg, vm[grid.topology.gen_bus], vm, va, qg, dva=dva)
