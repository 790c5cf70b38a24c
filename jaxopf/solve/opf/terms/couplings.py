"""The terms of the constraints that only some grids have. `physics/couplings.py` measures their violation."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopf.grid import Grid
from jaxopf.physics.models import gen_in_service
from jaxopf.solve.opf.indexing import summed
from jaxopf.solve.opf.terms.elements import Element
from jaxopf.solve.opf.terms.relief import can_vary
from jaxopf.solve.opf.terms.term import BuiltIn, PartOfTotals, Term

_ROUNDING = 1e-6  # p.u. by which fixed powers in a case file may miss their power factor


def coupling_terms(grid: Grid, reactive: bool, given: Sequence[Term]) -> list[Term]:
    """The grid's DC lines and linear constraints, and with `reactive` its power factors and curves.

    `given` are the caller's terms.
    """
    topology = grid.topology
    terms: dict[str, Term] = {"dc": DcLines(), "linear": _linear_constraints(grid, reactive)}
    if reactive:
        at = topology.dispatchable_gen
        free = (can_vary(grid, given, name)[at] for name in ("pg", "qg"))
        terms["dispatchable"] = PowerFactor(grid.q_per_p, *free, at=at)
        terms["curve"] = CapabilityCurve(grid.curve_p, grid.curve_q, grid.curve_max, at=topology.curve_gen)
    return [term for axis, term in terms.items() if topology.sizes[axis]]


class PowerFactor(BuiltIn):
    """qg = q_per_p pg. Where neither side can vary it is only checked, or the Jacobian would be singular."""

    on = "gen"
    q_per_p: Float[Array, "dispatchable"]
    p_free: Bool[Array, "dispatchable"]
    q_free: Bool[Array, "dispatchable"]

    def applies(self, gen: Element) -> Array:
        return gen.on & (self.q_free | (self.p_free & (self.q_per_p != 0)))

    def impossible(self, gen: Element) -> Array:
        return gen.on & ~self.applies(gen) & (jnp.abs(self.equations(gen)) > _ROUNDING)

    def equations(self, gen: Element) -> Array:
        return gen.qg - self.q_per_p * gen.pg


class CapabilityCurve(BuiltIn):
    """One sloped side of a generator's capability curve."""

    on = "gen"
    p: Float[Array, "curve"]
    q: Float[Array, "curve"]
    most: Float[Array, "curve"]

    def limits(self, gen: Element) -> Array:
        return self.p * gen.pg + self.q * gen.qg - self.most


class DcLines(BuiltIn):
    """A DC line gives out what it takes in, less its losses: pg_to + (1 - loss1) pg_from = -loss0."""

    def total_limits(self, grid: Grid) -> tuple[Array, Array]:
        on = gen_in_service(grid)[grid.topology.dc_to_gen] > 0
        return jnp.where(on, -grid.dc_loss0, -jnp.inf), jnp.where(on, -grid.dc_loss0, jnp.inf)

    def parts(self, grid: Grid) -> list[Term]:
        ends = np.concatenate([grid.topology.dc_from_gen, grid.topology.dc_to_gen])
        weights = jnp.concatenate([1 - grid.dc_loss1, jnp.ones_like(grid.dc_loss1)])
        return [_WeightedSum("gen", {"pg": weights}, at=ends, into=np.tile(np.arange(len(ends) // 2), 2))]


class LinearConstraints(BuiltIn):
    """lower <= grid.linear @ (va, vm, pg, qg) <= upper, over the entries in `grid.linear_pattern`."""

    priced_in = "mu_linear"
    lower: Float[Array, "linear"]
    upper: Float[Array, "linear"]

    def total_limits(self, grid: Grid) -> tuple[Array, Array]:
        return self.lower, self.upper

    def parts(self, grid: Grid) -> list[Term]:
        listed = np.ones(grid.linear.shape, bool)
        if grid.linear_pattern is not None:
            listed = np.isin(np.arange(listed.size), np.frombuffer(grid.linear_pattern, int)).reshape(
                listed.shape
            )
        parts, first = [], 0
        for on, names, count in (("bus", ("va", "vm"), grid.n_bus), ("gen", ("pg", "qg"), grid.n_gen)):
            into, at = np.nonzero(listed[:, first : first + 2 * count].reshape(-1, 2, count).any(1))
            weights = {name: grid.linear[into, first + k * count + at] for k, name in enumerate(names)}
            parts.append(_WeightedSum(on, weights, at=at, into=into))
            first += 2 * count
        # A traced matrix may have a nonzero that the pattern lacks. The solve then fails, and drops nothing.
        used = sum(jnp.count_nonzero(weight) for part in parts for weight in part.weights.values())
        whole = jnp.where(used == jnp.count_nonzero(grid.linear), 1, jnp.nan)
        return [jax.tree.map(whole.__mul__, part) for part in parts]


def _linear_constraints(grid: Grid, reactive: bool) -> LinearConstraints:
    """A model without reactive power leaves out the rows that involve `vm` or `qg`."""
    if reactive or not grid.topology.n_linear:
        return LinearConstraints(grid.linear_min, grid.linear_max)
    _, vm, _, qg = jnp.split(grid.linear != 0, np.cumsum([grid.n_bus, grid.n_bus, grid.n_gen]), axis=1)
    out = vm.any(1) | qg.any(1)
    return LinearConstraints(
        jnp.where(out, -jnp.inf, grid.linear_min), jnp.where(out, jnp.inf, grid.linear_max)
    )


class _WeightedSum(PartOfTotals):
    """Each element adds its variables, times their weights. A dead one adds nothing."""

    on: str  # type: ignore[misc]
    weights: dict[str, Float[Array, "element"]]

    def summand(self, element: Element) -> Array:
        return element.on * summed(weight * getattr(element, name) for name, weight in self.weights.items())
