"""The bus power injections and their Jacobian, in the form that is fastest on a tile of lanes.

A bus's injection is linear in its |V|^2 (the self power) and in V_from conj(V_to) of each branch end at the
bus (the mutual power). So one pass over the ends sums it, and no branch flow is stored. As in
`physics/models.py`, the end in question counts as the from end.

The Jacobian has a 2x2 block d(p, q) / d(va, log vm) for each bus and for each ordered pair of neighbours.
Pairs such as (p, q) and (va, vm) are stacked into arrays shaped (bus, 2, lane).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxopf.batching.lanes import broadcast_lanes, lane_count, lane_max, lane_sum
from jaxopf.batching.rows import accumulate, add_rows, take
from jaxopf.batching.xla import native
from jaxopf.grid import Topology
from jaxopf.physics.models import ExactModel, Pair, ZipModel, both_ends, end_buses, partials, voltage_products
from jaxopf.physics.trig import phasor
from jaxopf.solve.graph import bus_pattern
from jaxopf.solve.implicit import is_accurate, verified
from jaxopf.sparse.blocks import matvec, transpose
from jaxopf.sparse.lu import LU, factorize

Stacked = Float[Array, "bus 2 lane"]

_BY_ANGLE = np.array([[True], [False]])  # selects a block's angle column, and not its magnitude column
# A pivot is zero where the reactances at a bus cancel, so one below this size (p.u.) is perturbed by it. At
# this size the factors lose about as many digits to rounding as to the perturbation.
_PIVOT_PERTURBATION = 1e-7
# The most steps of iterative refinement in a derivative's solve. Only perturbed factors need more than one.
_MAX_STEPS = 4


def stack(pair: Pair) -> Array:
    """Stack two arrays shaped (row, lane) into one shaped (row, 2, lane)."""
    return jnp.stack(jnp.broadcast_arrays(*pair), axis=1)


def unstack(array: Array) -> Pair:
    """Split an array shaped (row, 2, lane) into its two parts."""
    return array[:, 0], array[:, 1]


def log_scale(vm: Array) -> Array:
    """Return the stacked factors (1, vm), which turn a step in (va, log vm) into a step in (va, vm)."""
    return jnp.where(_BY_ANGLE, 1, vm[:, None])


def largest_mismatch(mismatches: Stacked) -> Float[Array, "lane"]:
    """Return each lane's largest absolute mismatch, or infinity if any of its mismatches is not finite."""
    p, q = unstack(mismatches)
    return lane_max(jnp.where(jnp.isfinite(p + q), jnp.maximum(jnp.abs(p), jnp.abs(q)), jnp.inf))


class _End(NamedTuple):
    """Index arrays of branch ends.

    Attributes:
        row: The end's position in the arrays by end.
        branch: The branch that it belongs to.
        from_bus, to_bus: The bus at this end, and the bus at the opposite end.
    """

    row: Int[ArrayLike, "end"]
    branch: Int[ArrayLike, "end"]
    from_bus: Int[ArrayLike, "end"]
    to_bus: Int[ArrayLike, "end"]


def _ends(topology: Topology) -> _End:
    """List all branch ends, sorted by their bus so that a sum over them stays in the cache."""
    from_bus, to_bus = end_buses(topology)
    row = np.argsort(from_bus, kind="stable").astype(np.int32)
    return _End(row, row % max(1, len(topology.from_bus)), from_bus[row], to_bus[row])


def times_j(pair: Stacked) -> Stacked:
    """Multiply stacked (real, imaginary) parts by the imaginary unit."""
    return pair[:, ::-1] * np.array([[-1.0], [1.0]])


def end_current(real: Stacked, imaginary: Stacked, e: Array, f: Array) -> Stacked:
    """Return conj(Y V) for V = e + jf. `real` and `imaginary` describe Y, as in `BusInjections`."""
    return real * e - imaginary * f


def power_from_current(e: Array, f: Array, current: Stacked) -> Stacked:
    """Return the (p, q) of V = e + jf times a sum of `end_current`s."""
    return e * current + f * times_j(current)


@dataclass(frozen=True)
class BusInjections:
    """The coefficients from which the bus injections and their Jacobian are computed.

    Attributes:
        square: The (p, q) that each bus sends out for each unit of its |V|^2.
        real, imaginary: The (p, q) that enters each end for each unit of these parts of V_from conj(V_to).
        in_service: The mask of the branches, or None if it is already multiplied into the coefficients.
        extra_load: `ZipModel.extra_load` if loads depend on voltage, or else None.
    """

    topology: Topology
    square: Float[Array, "bus 2 lane"]
    real: Float[Array, "end 2 lane"]
    imaginary: Float[Array, "end 2 lane"]
    in_service: Float[Array, "branch lane"] | None
    extra_load: Callable[[Array], Pair] | None

    @classmethod
    def from_model(cls, topology: Topology, exact: ExactModel, in_service: Array) -> "BusInjections":
        """Compute the coefficients from a model with all branches on, and the mask of those in service."""
        model = exact.network if isinstance(exact, ZipModel) else exact
        extra_load = exact.extra_load if isinstance(exact, ZipModel) else None
        # The flows are linear in the three products, so the unit vectors give their coefficients.
        basis: PyTree = np.eye(3).tolist()
        square, real, imaginary = (stack(model.from_products(*unit)) for unit in basis)

        def add(by_bus: Stacked, end: _End) -> Stacked:
            term = take(in_service, end.branch)[:, None] * take(square, end.row)
            return add_rows(by_bus, end.from_bus, term)

        shunts = broadcast_lanes(stack(model.shunt(jnp.ones((1, 1)))), lane_count(model, in_service))
        by_bus = accumulate(add, shunts, _ends(topology))
        # A mask that differs between lanes stays separate, so that the lanes still share the coefficients.
        if lane_count(in_service) > 1:
            return cls(topology, by_bus, real, imaginary, in_service, extra_load)
        mask = both_ends(in_service)[:, None]
        return cls(topology, by_bus, mask * real, mask * imaginary, None, extra_load)

    def outflow(self, va: Array, vm: Array) -> Stacked:
        """Return the stacked (p, q) that each bus sends into its branches and its shunt."""
        self_power = self.square * (vm * vm)[:, None]
        if self.extra_load:
            self_power += stack(self.extra_load(vm))
        return self_power + self._mutual(phasor(vm, va))

    def _mutual(self, voltages: Pair) -> Stacked:
        """Return each bus's mutual power, V conj(sum of Y_mutual V_to), from the (e, f) of V = e + jf."""
        e, f = (part[:, None] for part in voltages)

        def add(current: Stacked, end: _End) -> Stacked:
            real, imaginary = take(self.real, end.row), take(self.imaginary, end.row)
            term = end_current(real, imaginary, take(e, end.to_bus), take(f, end.to_bus))
            return add_rows(current, end.from_bus, term * self._mask(end)[:, None])

        zero = jnp.zeros((len(e), 2, lane_count(voltages, self.square)))
        current = accumulate(add, zero, _ends(self.topology))
        return power_from_current(e, f, current)

    def _mask(self, end: _End) -> Float[Array, "end lane"]:
        """Return the in-service mask of these ends, or 1 if the coefficients include it already."""
        return jnp.ones((1, 1)) if self.in_service is None else take(self.in_service, end.branch)

    def jacobian(
        self, va: Array, vm: Array, fixed: Bool[Array, "bus 2 lane"], dtype: DTypeLike = float
    ) -> Float[Array, "slot 2 2 lane"]:
        """Return d `outflow` / d (va, log vm) as 2x2 blocks, in the storage order of `bus_pattern`.

        Where `fixed` is set, the equation is "va = set-point" or "vm = set-point" instead of a power balance,
        and the row holds the derivative of that angle or magnitude.
        """
        pattern, ends, voltages = bus_pattern(self.topology), _ends(self.topology), phasor(vm, va)

        # An end's mutual power S is proportional to V_from conj(V_to). So its derivative is jS by va_from,
        # -jS by va_to, and S by the log of either magnitude. The self power goes with vm^2, hence the 2.
        mutual = self._mutual(voltages)
        by_magnitude = mutual + 2 * (self.square * (vm * vm)[:, None])
        if self.extra_load:
            by_magnitude += stack(partials(self.extra_load, (vm,))[1][0]) * vm[:, None]
        diagonal = jnp.where(_BY_ANGLE, times_j(mutual)[:, :, None], by_magnitude[:, :, None])
        diagonal = jnp.where(fixed[:, :, None], np.eye(2)[:, :, None] * log_scale(vm)[:, None], diagonal)

        def add(blocks: Array, end: _End, slot: Array) -> Array:
            products = voltage_products(voltages, end.from_bus, end.to_bus)
            real, imaginary = (part[:, None, None] for part in products)
            by_real, by_imaginary = (take(part, end.row)[:, :, None] for part in (self.real, self.imaginary))
            block = by_real * jnp.where(_BY_ANGLE, imaginary, real)
            block += by_imaginary * jnp.where(_BY_ANGLE, -real, imaginary)
            fixed_rows = take(fixed, end.from_bus)[:, :, None]
            block = jnp.where(fixed_rows, 0, block * self._mask(end)[:, None, None])
            return add_rows(blocks, slot, block.astype(dtype))

        padding = [(0, pattern.slot_count(False) - len(vm)), (0, 0), (0, 0), (0, 0)]
        slots = pattern.slot(np.asarray(ends.from_bus), np.asarray(ends.to_bus))
        return accumulate(add, jnp.pad(diagonal.astype(dtype), padding), ends, slots)


def factorize_jacobian(topology: Topology, blocks: Float[Array, "slot 2 2 lane"]) -> LU:
    """Return the sparse LU factors of a Jacobian, with any pivot that is nearly zero perturbed."""
    return factorize(bus_pattern(topology), blocks, _PIVOT_PERTURBATION)


def _jacobian_product(
    topology: Topology, blocks: Float[Array, "slot 2 2 lane"], x: Stacked, transposed: bool
) -> Stacked:
    """Multiply x by the Jacobian, or by its transpose."""
    orient = transpose if transposed else lambda block: block
    row, column = np.unique(np.stack(end_buses(topology)), axis=1)
    row, column = row[row != column], column[row != column]

    def add(product: Stacked, slot: Array, target: Array, source: Array) -> Stacked:
        return add_rows(product, target, matvec(orient(take(blocks, slot)), take(x, source)))

    slots = bus_pattern(topology).slot(row, column)
    targets, sources = (column, row) if transposed else (row, column)
    return accumulate(add, matvec(orient(blocks[: len(x)]), x), slots, targets, sources)


class _Refinement(NamedTuple):
    """The state of iterative refinement: x, the `product` J x, and the lanes in which x is inaccurate."""

    x: Stacked
    product: Stacked
    inaccurate: Bool[Array, "lane"]
    steps: Int[Array, ""]


def jacobian_solver(topology: Topology, transposed: bool) -> Callable[..., Pair]:
    """Return the kernel (model, in_service, fixed, voltages, b) -> x that solves J x = b or its transpose.

    J is the Jacobian of `problem.residual` by (va, vm), so this is the linear solve behind implicit
    derivatives. Iterative refinement removes the error of a perturbed pivot, and a lane whose answer stays
    inaccurate gets NaN.
    """

    def solve(model: ExactModel, in_service: Array, fixed: Pair, voltages: Pair, b: Pair) -> Array:
        blocks = BusInjections.from_model(topology, model, in_service).jacobian(*voltages, stack(fixed))
        scale = log_scale(voltages[1])  # the blocks are by log magnitude, but the caller's unknown is vm
        rhs = scale * stack(b) if transposed else stack(b)
        factors = factorize_jacobian(topology, blocks)

        def refine(last: _Refinement) -> _Refinement:
            x = last.x + jnp.where(last.inaccurate, factors.solve(rhs - last.product, transposed), 0)
            product = _jacobian_product(topology, blocks, x, transposed)
            inaccurate = ~is_accurate(x, rhs, product, lane_sum)
            return _Refinement(x, product, inaccurate, last.steps + 1)

        lanes = lane_count(rhs, blocks)
        zero = jnp.zeros((len(rhs), 2, lanes))
        start = _Refinement(zero, zero, jnp.ones(lanes, bool), jnp.array(0))
        end = lax.while_loop(lambda last: last.inaccurate.any() & (last.steps < _MAX_STEPS), refine, start)
        x = verified(end.x, rhs, end.product, lane_sum)
        return x if transposed else scale * x

    return lambda *args: unstack(native(solve)(*args))
