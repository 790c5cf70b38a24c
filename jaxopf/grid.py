"""A power grid as a pytree: traced numbers on a static topology."""

import dataclasses
import difflib
import enum
import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxopf.errors import InputError

PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
# The fields of a Topology that list generators, and the axis that each lies along.
GEN_ROWS = {"dc_from_gen": "dc", "dc_to_gen": "dc", "dispatchable_gen": "dispatchable", "curve_gen": "curve"}
# The default of a later field: it takes its implied value. None cannot serve, as pytrees of axes hold it.
_IMPLIED: Any = object()
# Up to this many rows squared times columns, dense linear constraints take an OPF under about 1 GB.
_DENSE_LINEAR_WORK = 5e6


class Role(enum.IntEnum):
    """What a generator does in a power flow, where the source says so by element, as pandapower does."""

    LOAD = 0
    """It keeps its `pg` and `qg`."""
    INJECTION = 1
    """The same, but where reactive limits count, `qg` is brought within them."""
    VOLTAGE = 2
    """It keeps its `pg` and holds its bus's voltage."""
    SLACK = 3
    """It holds the voltage, and on a reference bus balances the grid."""
    EXTERNAL = 4
    """A slack that leaves the reactive power to the other regulating generators on its bus."""


def islands(size: int, from_bus: np.ndarray, to_bus: np.ndarray) -> np.ndarray:
    """Each bus's connected component under the given branches."""
    graph = coo_array((np.ones(len(from_bus)), (from_bus, to_bus)), (size, size))
    return connected_components(graph, directed=False)[1]


def later_fields(kind: type) -> dict[str, Callable[[Any], Any]]:
    """The fields that a Grid, a Topology or a Solution gained after format version 1.

    Each has `implied` in its metadata: a function from a record with the fields before it to the value that
    a file without it stands for, such as `lambda grid: np.zeros_like(grid.pd)`.
    """
    return {f.name: f.metadata["implied"] for f in dataclasses.fields(kind) if f.metadata.get("implied")}


def stated_fields(record: Any) -> dict[str, Any]:
    """The fields that are stored and hashed: all but the later ones that hold their implied value."""
    later = later_fields(type(record))
    values = {
        f.name: getattr(record, f.name) for f in dataclasses.fields(record) if "derived" not in f.metadata
    }
    return {n: v for n, v in values.items() if n not in later or not np.array_equal(v, later[n](record))}


def _later(implied: Callable[[Any], Any]) -> Any:
    """A field of a Topology that came after format version 1: see `later_fields`."""
    return field(default=_IMPLIED, metadata={"implied": implied})


def _no_rows(_: object) -> np.ndarray:
    return np.zeros(0)


def _roles_by_origin(topology: Any) -> np.ndarray:
    """The roles that follow from a pandapower net's tables. Any other grid has none."""
    if "pandapower_bus" not in topology.origin:
        return np.zeros(0)
    rows, bus = np.arange(np.size(topology.gen_bus)), np.ravel(topology.gen_bus)
    first = np.isin(rows, np.unique(bus, return_index=True)[1])
    reference = np.isin(bus, np.flatnonzero(np.equal(topology.bus_type, REFERENCE)))
    roles = np.where(first & reference, Role.SLACK, Role.VOLTAGE)
    by_table = {"ext_grid": Role.EXTERNAL, "sgen": Role.INJECTION, "load": Role.LOAD, "storage": Role.LOAD}
    for table, role in by_table.items():
        roles[np.isin(rows, np.atleast_2d(topology.origin.get(f"pandapower_{table}", ()))[:, 1:])] = role
    return roles


@dataclass(frozen=True, eq=False, repr=False)
class Topology:
    """What is never traced: the wiring and the file's labels. Equal content compiles once.

    Attributes:
        base_mva: The power of 1 p.u.
        bus_id: The file's own bus numbers.
        bus_type: MATPOWER's types: 1 PQ, 2 PV, 3 reference, 4 out of service.
        from_bus, to_bus, gen_bus: Row numbers of buses, from 0.
        area, zone, base_kv: One entry a bus. No equation uses them.
        flow_limit: Whether `Grid.rate` bounds apparent power or current.
        no_opf: Why the case allowed no OPF as it was read, one reason a line, or "". Power flow works either
            way, and the solvers pass over a reason that new costs or limits have removed.
        origin: Named arrays that map rows back to the elements of the source, such as a pandapower net.
        dc_from_gen, dc_to_gen: The rows of the two generators that stand for each DC line's ends. They carry
            its set-points, limits and cost. It is in service if both are, and it joins no islands.
        dispatchable_gen: The rows of the generators whose power factor is fixed: dispatchable loads.
        curve_gen: The generator of each sloped side of a capability curve. One may have several.
        n_linear: The number of linear constraints.
        one_reference: Whether an OPF keeps the angle of only the first reference bus of each island, as
            pandapower's does with several external grids. Otherwise it keeps them all, as a power flow does.
        gen_role: Each generator's `Role`. If it is empty, the bus types decide, by MATPOWER's rules.
    """

    base_mva: float
    bus_id: np.ndarray
    bus_type: np.ndarray
    from_bus: np.ndarray
    to_bus: np.ndarray
    gen_bus: np.ndarray
    area: np.ndarray
    zone: np.ndarray
    base_kv: np.ndarray
    flow_limit: Literal["power", "current"] = "power"
    no_opf: str = ""
    origin: Mapping[str, np.ndarray] = field(default_factory=dict)
    dc_from_gen: np.ndarray = _later(_no_rows)
    dc_to_gen: np.ndarray = _later(_no_rows)
    dispatchable_gen: np.ndarray = _later(_no_rows)
    curve_gen: np.ndarray = _later(_no_rows)
    n_linear: int = _later(lambda _: 0)
    one_reference: bool = _later(lambda _: False)
    gen_role: np.ndarray = _later(_roles_by_origin)

    def __post_init__(self) -> None:
        for name, implied in later_fields(Topology).items():
            if getattr(self, name) is _IMPLIED:
                object.__setattr__(self, name, implied(self))
        kinds: dict[str, type] = dict.fromkeys(("bus_id", "area", "zone"), np.int64)
        kinds |= dict.fromkeys(("bus_type", "from_bus", "to_bus", "gen_bus", "gen_role", *GEN_ROWS), np.int32)
        for name, kind in (kinds | {"base_kv": np.float64}).items():
            value: np.ndarray = np.array(getattr(self, name), dtype=kind)
            value.flags.writeable = False
            object.__setattr__(self, name, value)
        object.__setattr__(self, "base_mva", float(self.base_mva))

    @cached_property
    def digest(self) -> str:
        """A hash of the whole content."""
        parts = {name: value for name, value in stated_fields(self).items() if name != "origin"}
        state = hashlib.sha256()
        for name, value in [*parts.items(), *sorted(self.origin.items())]:
            array = np.asarray(value)
            state.update(f"{name}{array.shape}".encode() + array.tobytes())
        return state.hexdigest()

    @property
    def bus_on(self) -> np.ndarray:
        """True for each bus that is in service."""
        return self.bus_type != ISOLATED

    @cached_property
    def island(self) -> np.ndarray:
        """Each bus's connected component, counting every branch between in-service buses."""
        live = self.bus_on[self.from_bus] & self.bus_on[self.to_bus]
        return islands(len(self.bus_id), self.from_bus[live], self.to_bus[live])

    @cached_property
    def dc_partner(self) -> np.ndarray:
        """For each generator, the other end of its DC line, or else itself."""
        partner = np.arange(len(self.gen_bus))
        partner[self.dc_from_gen], partner[self.dc_to_gen] = self.dc_to_gen, self.dc_from_gen
        return partner

    @property
    def sizes(self) -> dict[str, int]:
        """The number of rows on each axis of a Grid's arrays."""
        listed = {"bus_id": "bus", "gen_bus": "gen", "from_bus": "branch"} | GEN_ROWS
        return {axis: len(getattr(self, name)) for name, axis in listed.items()} | {"linear": self.n_linear}

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Topology) and self.digest == other.digest

    def __repr__(self) -> str:
        return f"Topology({len(self.bus_id)} buses, {self.digest[:8]})"


def _per(axis: str, rank: int = 1, implied: Callable[[Any], Any] | None = None) -> Any:
    """An array of a Grid. A new one needs `implied`: see `later_fields`."""
    default = _IMPLIED if implied else dataclasses.MISSING
    return field(default=default, metadata={"axis": axis, "rank": rank, "implied": implied})


def _constant_power(grid: Any) -> np.ndarray:
    return np.zeros((len(grid.topology.bus_id), 0))


def _external_grids(grid: Any) -> np.ndarray:
    roles = grid.topology.gen_role
    return 1.0 * (roles == Role.EXTERNAL) if len(roles) else np.zeros(len(grid.topology.gen_bus))


def _no_linear_rows(grid: Any) -> np.ndarray:
    return np.zeros((0, 2 * (len(grid.topology.bus_id) + len(grid.topology.gen_bus))))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Grid:
    """A grid and one operating scenario, in per unit on `base_mva`, radians and $/h.

    Every array is a floating-point leaf, so each can be batched and differentiated. Rows keep the file's
    order and count. A missing limit is infinite.

    Attributes:
        pd, qd: Load.
        gs, bs: Shunt conductance and susceptance.
        vm, va: The voltages that a power flow starts from. A reference bus keeps its `va`.
        vmin, vmax: Limits on voltage magnitude.
        pg, qg, vg: Generator set-points.
        pmin, pmax, qmin, qmax: Generator limits.
        gen_on, branch_on: 1 in service, 0 out.
        cost_p, cost_q: Polynomial cost of active and reactive power: column k multiplies the k-th power.
        lines_p, lines_q: Piecewise-linear cost, added to the polynomial: the largest of the lines
            (intercept, slope). There are no lines if no generator has such a cost.
        r, x: Series impedance.
        r_asym, x_asym: What the series impedance gains when seen from the to end. Mostly zero.
        g_fr, b_fr, g_to, b_to: Shunt admittance at each end of a branch, behind the tap.
        tap, shift: Ratio and phase shift of the ideal transformer at the from end.
        rate: Limit at both ends, on apparent power or current (`topology.flow_limit`).
        angmin, angmax: Limits on the from bus's angle minus the to bus's.
        dc_loss0, dc_loss1: A DC line takes in sent = -pg[topology.dc_from_gen], and in an OPF gives out
            pg[topology.dc_to_gen] = sent - dc_loss0 - dc_loss1 * sent. A power flow holds both ends' `pg`.
        q_per_p: In an OPF, qg = q_per_p * pg for each of `topology.dispatchable_gen`.
        curve_p, curve_q, curve_max: In an OPF, curve_p * pg + curve_q * qg <= curve_max for each of
            `topology.curve_gen`. As read, (curve_p, curve_q) has length 1.
        linear, linear_min, linear_max: In an OPF, linear_min <= linear @ concatenate([va, vm, pg, qg]) <=
            linear_max, where what is out of service counts as zero. Equal limits make an equation.
        zip_p, zip_q: The shares (i, z) of `pd` and `qd` with constant current and constant impedance. A bus
            draws pd (1 + i (vm - 1) + z (vm^2 - 1)). There are no columns if no load depends on voltage.
        slack_weight: In proportion to these, generators share the slack: the slacks on one bus, or under
            `distributed_slack` all generators of an island.
    """

    topology: Topology = field(metadata={"static": True})
    name: str = field(default="", metadata={"static": True})
    # Where `linear` is not zero, for solvers that get it as a traced array: see `with_linear_pattern`.
    linear_pattern: bytes | None = field(default=None, metadata={"static": True, "derived": True})

    pd: Float[Array, "bus"] = _per("bus")
    qd: Float[Array, "bus"] = _per("bus")
    gs: Float[Array, "bus"] = _per("bus")
    bs: Float[Array, "bus"] = _per("bus")
    vm: Float[Array, "bus"] = _per("bus")
    va: Float[Array, "bus"] = _per("bus")
    vmin: Float[Array, "bus"] = _per("bus")
    vmax: Float[Array, "bus"] = _per("bus")

    pg: Float[Array, "gen"] = _per("gen")
    qg: Float[Array, "gen"] = _per("gen")
    vg: Float[Array, "gen"] = _per("gen")
    pmin: Float[Array, "gen"] = _per("gen")
    pmax: Float[Array, "gen"] = _per("gen")
    qmin: Float[Array, "gen"] = _per("gen")
    qmax: Float[Array, "gen"] = _per("gen")
    gen_on: Float[Array, "gen"] = _per("gen")
    cost_p: Float[Array, "gen term"] = _per("gen", 2)
    cost_q: Float[Array, "gen term"] = _per("gen", 2)
    lines_p: Float[Array, "gen line 2"] = _per("gen", 3)
    lines_q: Float[Array, "gen line 2"] = _per("gen", 3)

    r: Float[Array, "branch"] = _per("branch")
    x: Float[Array, "branch"] = _per("branch")
    r_asym: Float[Array, "branch"] = _per("branch")
    x_asym: Float[Array, "branch"] = _per("branch")
    g_fr: Float[Array, "branch"] = _per("branch")
    b_fr: Float[Array, "branch"] = _per("branch")
    g_to: Float[Array, "branch"] = _per("branch")
    b_to: Float[Array, "branch"] = _per("branch")
    tap: Float[Array, "branch"] = _per("branch")
    shift: Float[Array, "branch"] = _per("branch")
    rate: Float[Array, "branch"] = _per("branch")
    angmin: Float[Array, "branch"] = _per("branch")
    angmax: Float[Array, "branch"] = _per("branch")
    branch_on: Float[Array, "branch"] = _per("branch")

    dc_loss0: Float[Array, "dc"] = _per("dc", implied=_no_rows)
    dc_loss1: Float[Array, "dc"] = _per("dc", implied=_no_rows)
    q_per_p: Float[Array, "dispatchable"] = _per("dispatchable", implied=_no_rows)
    curve_p: Float[Array, "curve"] = _per("curve", implied=_no_rows)
    curve_q: Float[Array, "curve"] = _per("curve", implied=_no_rows)
    curve_max: Float[Array, "curve"] = _per("curve", implied=_no_rows)
    linear: Float[Array, "linear variable"] = _per("linear", 2, implied=_no_linear_rows)
    linear_min: Float[Array, "linear"] = _per("linear", implied=_no_rows)
    linear_max: Float[Array, "linear"] = _per("linear", implied=_no_rows)
    zip_p: Float[Array, "bus share"] = _per("bus", 2, implied=_constant_power)
    zip_q: Float[Array, "bus share"] = _per("bus", 2, implied=_constant_power)
    slack_weight: Float[Array, "gen"] = _per("gen", implied=_external_grids)

    def __post_init__(self) -> None:
        for name, implied in _LATER_ARRAYS.items():
            if getattr(self, name) is _IMPLIED:
                object.__setattr__(self, name, self._like_the_rest(implied(self)))

    def _like_the_rest(self, value: np.ndarray) -> Any:
        """In the dtype and with the batch axes of `x`. In a pytree of `vmap`'s axes, the axis of `x`."""
        if not hasattr(self.x, "dtype"):
            return self.x
        return np.broadcast_to(value.astype(self.x.dtype), (*self.x.shape[:-1], *value.shape))

    @property
    def base_mva(self) -> float:
        """The power of 1 p.u."""
        return self.topology.base_mva

    @property
    def bus_id(self) -> np.ndarray:
        """The file's own bus numbers."""
        return self.topology.bus_id

    @property
    def n_bus(self) -> int:
        """The number of buses, out-of-service ones included."""
        return len(self.topology.bus_id)

    @property
    def n_gen(self) -> int:
        """The number of generators, out-of-service ones included."""
        return len(self.topology.gen_bus)

    @property
    def n_branch(self) -> int:
        """The number of branches, out-of-service ones included."""
        return len(self.topology.from_bus)

    @property
    def has_zip_loads(self) -> bool:
        """Whether loads may depend on voltage."""
        return bool(self.zip_p.shape[-1] or self.zip_q.shape[-1])

    def replace(self, **changes: Any) -> "Grid":
        """A copy with some arrays changed. A scalar fills its array, and masks may be booleans."""
        for name, value in changes.items():
            if name in ARRAYS:
                changes[name] = self._conform(name, value)
            elif name not in ("name", "topology"):
                near = difflib.get_close_matches(name, ARRAYS) or ARRAYS
                raise InputError(f"A Grid has no array {name!r}. Use one of: {', '.join(near)}.")
        changed = dataclasses.replace(self, **changes)
        return with_linear_pattern(changed) if "linear" in changes else changed

    def _conform(self, name: str, value: Any) -> Array:
        old, (axis, rank) = getattr(self, name), ARRAYS[name]
        # One dtype for all callers, or a list of ints or a boolean mask would cause a recompile.
        new = jnp.asarray(value, dtype=jnp.result_type(old))
        if name in ("zip_p", "zip_q") and new.shape[-1:] not in ((0,), (2,)):
            raise InputError(
                f"{name} has shape {new.shape}. Give each bus two shares: current and impedance."
            )
        if new.ndim == 0:
            return jnp.broadcast_to(new, old.shape)
        rows = self.topology.sizes[axis]
        if new.ndim < rank or new.shape[-rank] != rows:
            raise InputError(f"{name} has shape {new.shape}, but needs one row for each {axis} ({rows}).")
        return new

    def __repr__(self) -> str:
        return f"Grid({self.name!r}, {self.n_bus} buses, {self.n_gen} generators, {self.n_branch} branches)"


# Each array of a Grid: the element that its rows stand for, and its number of axes.
ARRAYS: dict[str, tuple[str, int]] = {
    f.name: (f.metadata["axis"], f.metadata["rank"]) for f in dataclasses.fields(Grid) if "axis" in f.metadata
}
_LATER_ARRAYS = later_fields(Grid)


def with_linear_pattern(grid: Grid, always: bool = False) -> Grid:
    """The grid with the flat positions of the nonzeros of `linear` in its static `linear_pattern`.

    A matrix that is small enough to solve as a dense one gets none, unless `always`. So such grids can be
    stacked whatever their nonzeros, and differentiated by each entry. A traced one keeps the grid's pattern.
    """
    rows, columns = grid.linear.shape[-2:]
    small, traced = rows * rows * columns <= _DENSE_LINEAR_WORK, isinstance(grid.linear, jax.core.Tracer)
    if not rows or (small and (traced or not always)):
        pattern = None
    elif traced:
        pattern = grid.linear_pattern
    else:
        pattern = np.flatnonzero(np.asarray(grid.linear).reshape(-1, rows * columns).any(0)).tobytes()
    return grid if pattern == grid.linear_pattern else dataclasses.replace(grid, linear_pattern=pattern)


def require_constant_power(grid: Grid, purpose: str) -> None:
    """Raise if the grid's loads depend on voltage."""
    if grid.has_zip_loads:
        raise InputError(f"{purpose} does not model voltage-dependent loads. Give them constant power.")


def require_grid(grid: Any, purpose: str) -> None:
    """Raise unless this is a Grid."""
    if not isinstance(grid, Grid):
        raise InputError(f"{purpose} takes a Grid, not a {type(grid).__name__}. See jaxopf.load_grid.")
