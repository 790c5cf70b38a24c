"""The `Grid` pytree: a network's numbers, which JAX traces, on a static `Topology`.

The topology holds what fixes the shapes and the sparsity of a computation, such as which buses each branch
joins. JAX compiles once for each topology. Loads, limits, impedances, costs and in-service masks are array
leaves, so they can be changed, batched and differentiated without compiling again.
"""

import dataclasses
import difflib
import enum
import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxopf.errors import InputError

# MATPOWER's bus types.
PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
# The fields of a Topology that hold row numbers of generators, each with the name of the axis that it spans.
GEN_ROWS = {"dc_from_gen": "dc", "dc_to_gen": "dc", "dispatchable_gen": "dispatchable", "curve_gen": "curve"}
# The in-service masks of a Grid, which a contingency changes.
IN_SERVICE_MASKS = ("branch_on", "gen_on")
# The default of a Topology's optional arrays. `Topology.__post_init__` converts it to an empty array.
_EMPTY: Any = ()
# Marks an optional array that was not passed to `Grid(...)`. None cannot mark this, because None is a valid
# leaf in a Grid that describes the `in_axes` of `vmap`.
_NOT_GIVEN: Any = object()
# Linear constraints are treated as a dense matrix while rows^2 * columns is at most this. The OPF then needs
# less than about 1 GB.
_DENSE_LINEAR_WORK = 5e6


class Role(enum.IntEnum):
    """A generator's behaviour in a power flow, for sources such as pandapower that give it per element."""

    LOAD = 0
    """Its `pg` and `qg` are fixed."""
    INJECTION = 1
    """Its `pg` and `qg` are fixed, but `qg` is clipped to its limits when reactive limits are enforced."""
    VOLTAGE = 2
    """Its `pg` is fixed, and it regulates the voltage magnitude of its bus."""
    SLACK = 3
    """It regulates the voltage and, at a reference bus, supplies the active power that balances the grid."""
    EXTERNAL = 4
    """An external grid: a slack that leaves the reactive power to other regulating generators at its bus."""


class NoOpfReason(NamedTuple):
    """One reason why a case, as it was read, allows no OPF.

    Attributes:
        message: The sentence that the user sees. It is one line of `Topology.no_opf`.
        kind: "all_costs" if no generator's cost could be read, "cost_p" or "cost_q" if one generator's active
            or reactive cost could not, and "limits" if a pair of limits leaves no value between them. These
            stop holding once the user replaces those arrays. An "unsupported" reason always holds.
        gen: For "cost_p" and "cost_q", the row of that generator.
    """

    message: str
    kind: Literal["all_costs", "cost_p", "cost_q", "limits", "unsupported"] = "unsupported"
    gen: int | None = None


def islands(size: int, from_bus: np.ndarray, to_bus: np.ndarray) -> np.ndarray:
    """Label each of `size` buses with its connected component in the graph of the given branches."""
    graph = coo_array((np.ones(len(from_bus)), (from_bus, to_bus)), (size, size))
    return connected_components(graph, directed=False)[1]


@dataclass(frozen=True, eq=False, repr=False)
class Topology:
    """The static part of a Grid: how its elements are connected, and the labels that the case gave them.

    Topologies with equal content compare equal, so their grids share compiled code.

    Attributes:
        base_mva: The system base: the MVA that make 1 p.u.
        bus_id: The bus numbers that the case file uses.
        bus_type: MATPOWER's types: 1 PQ, 2 PV, 3 reference, 4 out of service.
        from_bus, to_bus, gen_bus: Row numbers of buses, from 0.
        area, zone, base_kv: Labels with an entry for each bus. No equation uses them.
        flow_limit: Whether `Grid.rate` bounds apparent power or current.
        no_opf: Why the case allowed no OPF as it was read, with one reason on each line, or "". A power flow
            works either way, and the OPF ignores a reason that new costs or limits have removed.
        origin: Named arrays that map rows back to the elements of the source, such as a pandapower net.
        dc_from_gen, dc_to_gen: The rows of the two generators that stand for each DC line's ends. They carry
            the line's set-points, limits and cost. The line is in service if both generators are, and it does
            not merge the AC islands at its ends.
        dispatchable_gen: The rows of the generators whose power factor is fixed: dispatchable loads.
        curve_gen: The row of the generator for each sloped side of a capability curve. A generator may
            appear several times.
        n_linear: The number of linear constraints.
        one_reference: Whether an OPF fixes the angle of only the first reference bus of each island, as
            pandapower's does with several external grids. Otherwise it fixes them all, as a power flow does.
        gen_role: Each generator's `Role`. If it is empty, the bus types decide, by MATPOWER's rules.
        no_opf_reasons: The record behind each line of `no_opf`. A line that has none always holds.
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
    dc_from_gen: np.ndarray = _EMPTY
    dc_to_gen: np.ndarray = _EMPTY
    dispatchable_gen: np.ndarray = _EMPTY
    curve_gen: np.ndarray = _EMPTY
    n_linear: int = 0
    one_reference: bool = False
    gen_role: np.ndarray = _EMPTY
    no_opf_reasons: tuple[NoOpfReason, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        # The hash is cached, so the arrays are read-only copies. Fixed dtypes make equal content hash alike.
        dtypes: dict[str, type] = dict.fromkeys(("bus_id", "area", "zone"), np.int64)
        dtypes |= dict.fromkeys(
            ("bus_type", "from_bus", "to_bus", "gen_bus", "gen_role", *GEN_ROWS), np.int32
        )
        for name, dtype in (dtypes | {"base_kv": np.float64}).items():
            value: np.ndarray = np.array(getattr(self, name), dtype=dtype)
            value.flags.writeable = False
            object.__setattr__(self, name, value)
        object.__setattr__(self, "base_mva", float(self.base_mva))

    @cached_property
    def digest(self) -> str:
        """A hash of the content, by which topologies are compared and compiled code is looked up."""
        return self.hash_fields(f.name for f in dataclasses.fields(self) if f.compare)

    def hash_fields(self, names: Iterable[str]) -> str:
        """Return the SHA-256 of the named fields in the given order, followed by the arrays of `origin`."""
        parts = {name: getattr(self, name) for name in names if name != "origin"}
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
        """Each bus's connected component, with every branch between in-service buses taken as closed."""
        live = self.bus_on[self.from_bus] & self.bus_on[self.to_bus]
        return islands(len(self.bus_id), self.from_bus[live], self.to_bus[live])

    @cached_property
    def dc_partner(self) -> np.ndarray:
        """For each generator, the row of the other end of its DC line, or its own row if it has no line."""
        partner = np.arange(len(self.gen_bus))
        partner[self.dc_from_gen], partner[self.dc_to_gen] = self.dc_to_gen, self.dc_from_gen
        return partner

    @property
    def sizes(self) -> dict[str, int]:
        """The number of rows on each axis of a Grid's arrays."""
        axis_of = {"bus_id": "bus", "gen_bus": "gen", "from_bus": "branch"} | GEN_ROWS
        return {axis: len(getattr(self, name)) for name, axis in axis_of.items()} | {"linear": self.n_linear}

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Topology) and self.digest == other.digest

    def __repr__(self) -> str:
        return f"Topology({len(self.bus_id)} buses, {self.digest[:8]})"


def _per(axis: str, rank: int = 1, default: Callable[[Any], np.ndarray] | None = None) -> Any:
    """Declare an array of a Grid that has `rank` axes and a row for each element of the kind `axis`.

    An optional array has a `default`, which is a function of the grid because its shape depends on the
    topology.
    """
    metadata = {"axis": axis, "rank": rank, "default": default}
    return field(default=_NOT_GIVEN if default else dataclasses.MISSING, metadata=metadata)


def _no_rows(grid: Any) -> np.ndarray:
    return np.zeros(0)


def _constant_power(grid: Any) -> np.ndarray:
    """Return ZIP shares without columns, which mean that no load depends on voltage."""
    return np.zeros((len(grid.topology.bus_id), 0))


def _external_grids(grid: Any) -> np.ndarray:
    """Return slack weights of 1 for external grids and 0 for all other generators."""
    roles = grid.topology.gen_role
    return 1.0 * (roles == Role.EXTERNAL) if len(roles) else np.zeros(len(grid.topology.gen_bus))


def _no_linear_rows(grid: Any) -> np.ndarray:
    """Return a constraint matrix with no rows, and a column for each entry of va, vm, pg and qg."""
    return np.zeros((0, 2 * (len(grid.topology.bus_id) + len(grid.topology.gen_bus))))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Grid:
    """A grid and one operating scenario, in per unit on `base_mva`, radians and $/h.

    Every array is a floating-point leaf, so each can be batched and differentiated. There is a row for each
    element of the case file, in service or not, in the file's order. A missing limit is infinite.

    Attributes:
        pd, qd: Active and reactive load.
        gs, bs: Shunt conductance and susceptance.
        vm, va: The voltages that a power flow starts from. The angle of a reference bus stays at its `va`.
        vmin, vmax: Limits on voltage magnitude.
        pg, qg, vg: Generator set-points for active power, reactive power and voltage magnitude.
        pmin, pmax, qmin, qmax: Generator limits.
        gen_on, branch_on: 1 in service, 0 out.
        cost_p, cost_q: Polynomial cost of active and reactive power: column k multiplies the k-th power.
        lines_p, lines_q: Piecewise-linear cost, added to the polynomial: the largest of the lines
            (intercept, slope). There are no lines if no generator has such a cost.
        r, x: Series impedance.
        r_asym, x_asym: The series impedance seen from the to end, minus `r` and `x`. Usually zero.
        g_fr, b_fr, g_to, b_to: Shunt admittance at each end of a branch, behind the tap.
        tap, shift: Ratio and phase shift of the ideal transformer at the from end.
        rate: Limit at both ends, on apparent power or current (`topology.flow_limit`).
        angmin, angmax: Limits on the from bus's angle minus the to bus's.
        dc_loss0, dc_loss1: The losses of a DC line. It draws sent = -pg[topology.dc_from_gen], and in an OPF
            delivers pg[topology.dc_to_gen] = sent - dc_loss0 - dc_loss1 * sent. In a power flow, `pg` is
            fixed at both ends.
        q_per_p: In an OPF, qg = q_per_p * pg for each of `topology.dispatchable_gen`.
        curve_p, curve_q, curve_max: In an OPF, curve_p * pg + curve_q * qg <= curve_max for each of
            `topology.curve_gen`. The readers scale the vector (curve_p, curve_q) to length 1.
        linear, linear_min, linear_max: In an OPF, linear_min <= linear @ concatenate([va, vm, pg, qg]) <=
            linear_max, where the variables of out-of-service elements count as zero. Equal limits make an
            equality constraint.
        zip_p, zip_q: The shares (i, z) of `pd` and `qd` with constant current and constant impedance. A bus
            draws pd (1 + i (vm - 1) + z (vm^2 - 1)). There are no columns if no load depends on voltage.
        slack_weight: Participation factors in a power flow. The slack generators at one bus share the
            imbalance in proportion to them, and under `distributed_slack` all generators of an island do.
    """

    topology: Topology = field(metadata={"static": True})
    name: str = field(default="", metadata={"static": True})
    # The sparsity pattern of `linear`, for solvers that receive it traced. See `with_linear_pattern`.
    linear_pattern: bytes | None = field(default=None, metadata={"static": True})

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

    dc_loss0: Float[Array, "dc"] = _per("dc", default=_no_rows)
    dc_loss1: Float[Array, "dc"] = _per("dc", default=_no_rows)
    q_per_p: Float[Array, "dispatchable"] = _per("dispatchable", default=_no_rows)
    curve_p: Float[Array, "curve"] = _per("curve", default=_no_rows)
    curve_q: Float[Array, "curve"] = _per("curve", default=_no_rows)
    curve_max: Float[Array, "curve"] = _per("curve", default=_no_rows)
    linear: Float[Array, "linear variable"] = _per("linear", 2, default=_no_linear_rows)
    linear_min: Float[Array, "linear"] = _per("linear", default=_no_rows)
    linear_max: Float[Array, "linear"] = _per("linear", default=_no_rows)
    zip_p: Float[Array, "bus share"] = _per("bus", 2, default=_constant_power)
    zip_q: Float[Array, "bus share"] = _per("bus", 2, default=_constant_power)
    slack_weight: Float[Array, "gen"] = _per("gen", default=_external_grids)

    def __post_init__(self) -> None:
        for name, default in ARRAY_DEFAULTS.items():
            if getattr(self, name) is _NOT_GIVEN:
                object.__setattr__(self, name, self._match_other_arrays(default(self)))

    def _match_other_arrays(self, value: np.ndarray) -> Any:
        """Give a default the dtype and the batch axes of the other arrays, for which `x` stands.

        If this Grid holds the `in_axes` of `vmap` instead of arrays, return the axis of `x`.
        """
        if not hasattr(self.x, "dtype"):
            return self.x
        return np.broadcast_to(value.astype(self.x.dtype), (*self.x.shape[:-1], *value.shape))

    @property
    def base_mva(self) -> float:
        """The system base: the MVA that make 1 p.u."""
        return self.topology.base_mva

    @property
    def bus_id(self) -> np.ndarray:
        """The bus numbers that the case file uses."""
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
        """Return a copy with some arrays changed. A scalar fills its array, and masks may be booleans."""
        for name, value in changes.items():
            if name not in ("name", "topology"):
                require_array_name(name)
                changes[name] = self._conform(name, value)
        changed = dataclasses.replace(self, **changes)
        return with_linear_pattern(changed) if "linear" in changes else changed

    def _conform(self, name: str, value: Any) -> Array:
        """Convert a new value for the array `name` to that array's dtype, and check its shape."""
        old, (axis, rank) = getattr(self, name), ARRAYS[name]
        # Without the cast, a list of ints or a boolean mask would make JAX compile again.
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


# For each array of a Grid, the kind of element that its rows stand for, and its number of axes.
ARRAYS: dict[str, tuple[str, int]] = {
    f.name: (f.metadata["axis"], f.metadata["rank"]) for f in dataclasses.fields(Grid) if "axis" in f.metadata
}
# For each optional array of a Grid, the function of the grid that gives its default.
ARRAY_DEFAULTS = {
    f.name: f.metadata["default"] for f in dataclasses.fields(Grid) if f.metadata.get("default")
}


def require_array_name(name: str) -> None:
    """Raise unless a Grid has an array of this name. The message suggests similar names."""
    if name not in ARRAYS:
        near = difflib.get_close_matches(name, ARRAYS) or ARRAYS
        raise InputError(f"A Grid has no array {name!r}. Use one of: {', '.join(near)}.")


def with_linear_pattern(grid: Grid, always: bool = False) -> Grid:
    """Return the grid with the sparsity pattern of `linear` recorded in its static `linear_pattern`.

    The pattern is the flat indices of the entries that are nonzero in any sample of a batch. Unless `always`
    is set, a matrix that is small enough to treat as dense gets no pattern. Such grids can then be stacked
    whatever their nonzeros, and differentiated with respect to every entry. The values of a traced matrix are
    unknown, so a large one keeps the pattern that the grid already has, and a small one gets none.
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
    """Raise if the grid's loads depend on voltage. `purpose` names the caller in the message."""
    if grid.has_zip_loads:
        raise InputError(f"{purpose} does not model voltage-dependent loads. Give them constant power.")


def require_grid(grid: Any, purpose: str) -> None:
    """Raise unless `grid` is a Grid. `purpose` names the caller in the message."""
    if not isinstance(grid, Grid):
        raise InputError(f"{purpose} takes a Grid, not a {type(grid).__name__}. See jaxopf.load_grid.")
