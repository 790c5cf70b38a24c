"""The variables that the terms declare, laid out as one vector."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxopf.errors import InputError
from jaxopf.grid import ARRAYS, Topology
from jaxopf.solve.opf.placement import Elements
from jaxopf.solve.opf.problem import Layout, rows_of
from jaxopf.solve.opf.terms.controls import CONTROLS
from jaxopf.solve.opf.terms.elements import Branch
from jaxopf.solve.opf.terms.term import EQUAL_LIMITS, Variable, crossed

_UNBOUNDED, _BOTH_BOUNDS, _LOWER_BOUND = range(3)
_TAKEN = {*ARRAYS, *dir(Branch), "on", "setting", "model", "angle", "vm_from", "vm_to", "own", "far", "flow"}


class Family(NamedTuple):
    """A variable for each row of an axis. Where one is not in use, both its bounds are its start."""

    axis: str
    source: int | None
    own: bool  # whether a caller's own term declared it
    sides: int
    lower: Float[Array, "row"]
    upper: Float[Array, "row"]
    start: Float[Array, "row"]
    in_use: Bool[Array, "row"]

    def lifted(self, where: ArrayLike) -> "Family":
        """Without bounds of its own. Where they may not be passed, equal ones still fix the variable."""
        loose = self.in_use & (where | (self.upper - self.lower > EQUAL_LIMITS))
        lower, upper = jnp.where(loose, -jnp.inf, self.lower), jnp.where(loose, jnp.inf, self.upper)
        return self._replace(sides=_UNBOUNDED, lower=lower, upper=upper)


def _taken(name: str) -> InputError:
    return InputError(f"the name {name!r} is taken. Declare each variable in one term, under a new name.")


def require_new_name(name: str) -> None:
    """Raise if a caller's variable would hide one of an element's own attributes."""
    if name in _TAKEN:
        raise _taken(name)


def declare(
    families: dict[str, Family],
    name: str,
    variable: Variable,
    elements: Elements,
    applies: Array,
    source: int | None,
    own: bool,
) -> None:
    """Add a term's variable to the families. Elements that the term is not stated for hold it fixed."""
    if name in families:
        raise _taken(name)
    if not isinstance(variable, Variable):
        raise InputError(f"its variable {name} is a {type(variable).__name__}. Give a terms.Variable.")
    if len(np.unique(elements.rows)) < len(elements.rows):
        raise InputError("a term with variables may list each row only once in `at`.")
    lower, upper, start = (
        elements.by_row(jnp.asarray(default if value is None else value, float), f"The variable {name}")
        for value, default in zip(variable, (-jnp.inf, jnp.inf, 0.0), strict=False)
    )
    in_use = applies & variable.used
    arrays = [jnp.where(in_use, lower, start), jnp.where(in_use, upper, start), start, in_use]
    if not np.array_equal(elements.rows, np.arange(elements.count)):
        rest = getattr(elements.network.grid, name) if name in CONTROLS else jnp.zeros(elements.count)
        others = rest, rest, rest, jnp.zeros(elements.count, bool)
        arrays = [other.at[elements.rows].set(own) for other, own in zip(others, arrays, strict=True)]
    sides = (
        _BOTH_BOUNDS if variable.upper is not None else _UNBOUNDED if variable.lower is None else _LOWER_BOUND
    )
    families[name] = Family(elements.axis, source, own, sides, *arrays)


class Variables(NamedTuple):
    """All families end to end. The properties are those of a `Problem`."""

    lower: Float[Array, "variable"]
    upper: Float[Array, "variable"]
    start: Float[Array, "variable"]
    in_use: Bool[Array, "variable"]

    def in_units_of(self, units: Float[Array, "variable"]) -> "Variables":
        """The same variables, divided by these."""
        return Variables(self.lower / units, self.upper / units, self.start / units, self.in_use)

    @property
    def free(self) -> Bool[Array, "variable"]:
        return ~(self.upper - self.lower <= EQUAL_LIMITS)

    @property
    def rest(self) -> Float[Array, "variable"]:
        return (
            jnp.where(self.free, self.start, self.lower) + jnp.where(self.free, self.start, self.upper)
        ) / 2

    @property
    def half_range(self) -> Float[Array, "variable"]:
        return jnp.where(self.free, 0, self.upper - self.lower) / 2

    @property
    def crossed(self) -> Bool[Array, ""]:
        """Whether no value lies between the bounds of some variable."""
        return crossed(self.lower, self.upper).any()

    def bounds(self, layout: Layout) -> tuple[Float[Array, "bound"], Bool[Array, "bound"]]:
        """The lower bounds and then the upper ones, and which of them exist."""
        bounds = jnp.concatenate([rows_of(self.lower, layout.lower), rows_of(self.upper, layout.upper)])
        free = jnp.concatenate([rows_of(self.free, rows) for rows in (layout.lower, layout.upper)])
        present = free & ~jnp.isinf(bounds)
        return jnp.where(present, bounds, 0), present


def lay_out(topology: Topology, families: Mapping[str, Family]) -> tuple[Layout, Variables]:
    """Order the families by the bounds that they have, so that those of each side are one run of rows."""
    names = sorted(families, key=lambda name: families[name].sides)
    ordered: Sequence[Family] = [families[name] for name in names]
    edges = np.cumsum([0, *(len(family.start) for family in ordered)]).tolist()
    first, last = (edges[sum(f.sides < sides for f in ordered)] for sides in (_BOTH_BOUNDS, _LOWER_BOUND))
    rows, sources = tuple(map(range, edges, edges[1:])), tuple(family.source for family in ordered)
    own = tuple(name for name in names if families[name].own)
    layout = Layout(topology, tuple(names), rows, sources, range(first, edges[-1]), range(first, last), own)
    return layout, Variables._make(
        map(jnp.concatenate, zip(*(family[4:] for family in ordered), strict=True))
    )
