"""The variables that the terms declare, and their order in the one vector x.

Each declared name is a block: one variable for each bus, generator, branch or total. A variable that does not
exist in a scenario, such as the output of a generator that is out of service, keeps its row and is fixed. So
the size of x never depends on the scenario.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxopf.errors import InputError
from jaxopf.grid import ARRAYS
from jaxopf.solve.opf.model.terms.elements import Branch
from jaxopf.solve.opf.model.terms.term import EQUAL_LIMITS, Variable, VariableRole
from jaxopf.solve.opf.nlp.element_sets import ElementSet
from jaxopf.solve.opf.nlp.index_maps import HashedByContent, slice_rows

# Which bounds a block may have. Blocks are ordered by this, so that the variables with a lower bound are
# consecutive, and so are those with an upper bound.
_UNBOUNDED, _BOTH_BOUNDS, _LOWER_BOUND = range(3)
# An element already has these attributes, so a user's variable may not hide them.
_RESERVED_NAMES = {*ARRAYS, *dir(Branch), "on", "setting", "model", "angle", "vm_from", "vm_to", "flow"}


class VariableData(NamedTuple):
    """The bounds and initial values of some variables. One that is not `in_use` is fixed at `start`."""

    lower: Float[Array, "variable"]
    upper: Float[Array, "variable"]
    start: Float[Array, "variable"]
    in_use: Bool[Array, "variable"]

    def in_units_of(self, units: Float[Array, "variable"]) -> "VariableData":
        """Return the data of the scaled variables x / units."""
        return VariableData(self.lower / units, self.upper / units, self.start / units, self.in_use)

    @property
    def free(self) -> Bool[Array, "variable"]:
        """False where equal bounds fix a variable."""
        return ~(self.upper - self.lower <= EQUAL_LIMITS)

    @property
    def initial(self) -> Float[Array, "variable"]:
        """`start` for a free variable, and the mean of its bounds for a fixed one."""
        lower, upper = (jnp.where(self.free, self.start, bound) for bound in (self.lower, self.upper))
        return (lower + upper) / 2


class VariableBlock(NamedTuple):
    """One variable for each row of an axis, such as `pg` for each generator.

    Attributes:
        user_index: The position in the user's `terms=` of the term that declared it, or None.
        bound_kind: `_UNBOUNDED`, `_BOTH_BOUNDS` or `_LOWER_BOUND`. A single bound may still be infinite.
    """

    axis: str
    user_index: int | None
    role: VariableRole
    bound_kind: int
    data: VariableData

    def without_bounds(self, soft: ArrayLike) -> "VariableBlock":
        """Return the block with its bounds removed, for a term that restates them as soft constraints.

        A variable with equal bounds stays fixed, except where `soft` says that they may be violated.
        """
        lower, upper, start, in_use = self.data
        freed = in_use & (soft | (upper - lower > EQUAL_LIMITS))
        data = VariableData(
            jnp.where(freed, -jnp.inf, lower), jnp.where(freed, jnp.inf, upper), start, in_use
        )
        return self._replace(bound_kind=_UNBOUNDED, data=data)


def declare_block(
    blocks: dict[str, VariableBlock],
    name: str,
    variable: Variable,
    elements: ElementSet,
    applies: Bool[Array, "element"],
    user_index: int | None,
    role: VariableRole,
) -> None:
    """Add the block of a term's variable to `blocks`.

    The block covers the whole axis. Outside the term's elements it is fixed: at the grid's own value for a
    control, and otherwise at zero. If the elements have a scope, the block is theirs alone.
    """
    name = elements.scope + name
    if name in blocks or (role == "user" and name in _RESERVED_NAMES):
        raise InputError(f"the name {name!r} is taken. Declare each variable in one term, under a new name.")
    if not isinstance(variable, Variable):
        raise InputError(f"its variable {name} is a {type(variable).__name__}. Give a terms.Variable.")
    if not elements.scope and len(np.unique(elements.rows)) < len(elements.rows):
        raise InputError("a term with variables may list each row only once in `at`.")
    lower, upper, start = (
        elements.broadcast(jnp.asarray(default if value is None else value, float), f"The variable {name}")
        for value, default in zip(variable, (-jnp.inf, jnp.inf, 0.0), strict=False)
    )
    in_use = applies & variable.used
    arrays = [jnp.where(in_use, lower, start), jnp.where(in_use, upper, start), start, in_use]
    if not elements.scope and not np.array_equal(elements.rows, np.arange(elements.axis_size)):
        fixed = getattr(elements.network.grid, name) if role == "control" else jnp.zeros(elements.axis_size)
        elsewhere = fixed, fixed, fixed, jnp.zeros(elements.axis_size, bool)
        arrays = [whole.at[elements.rows].set(part) for whole, part in zip(elsewhere, arrays, strict=True)]
    if variable.upper is not None:
        bound_kind = _BOTH_BOUNDS
    else:
        bound_kind = _UNBOUNDED if variable.lower is None else _LOWER_BOUND
    blocks[name] = VariableBlock(
        elements.scope or elements.axis, user_index, role, bound_kind, VariableData(*arrays)
    )


@dataclass(frozen=True, eq=False)
class VariableIndex(HashedByContent):
    """Where each block is in the vector of all variables. `index["pg"]` is the range of that block's rows.

    Attributes:
        names, rows, roles, user_indices: One entry for each block, in order. See `VariableBlock`.
        lower, upper: The variables that may have a lower bound, and those that may have an upper bound.
    """

    names: tuple[str, ...]
    rows: tuple[range, ...]
    roles: tuple[VariableRole, ...]
    user_indices: tuple[int | None, ...]
    lower: range
    upper: range

    def __getitem__(self, name: str) -> range:
        return self.rows[self.names.index(name)]

    def with_role(self, *roles: VariableRole) -> list[str]:
        """Return the names of the blocks that have one of these roles."""
        return [name for name, role in zip(self.names, self.roles, strict=True) if role in roles]

    def mask(self, *names: str) -> Bool[np.ndarray, "variable"]:
        """Return True for the variables in these blocks."""
        return np.repeat(np.isin(self.names, names), list(map(len, self.rows)))

    def role_mask(self, role: VariableRole) -> Bool[np.ndarray, "variable"]:
        """Return True for the variables that have this role."""
        return self.mask(*self.with_role(role))

    def signed_by_bound(self, x: Array) -> Array:
        """Return the bounds' Jacobian times x: -x for each lower bound, and then x for each upper bound."""
        return jnp.concatenate([-slice_rows(x, self.lower), slice_rows(x, self.upper)])

    def by_bound(self, by_variable: Array) -> Array:
        """Return each variable's value once for its lower bound, and then once for its upper bound."""
        return jnp.concatenate([slice_rows(by_variable, self.lower), slice_rows(by_variable, self.upper)])


def stack_blocks(blocks: Mapping[str, VariableBlock]) -> tuple[VariableIndex, VariableData]:
    """Order the blocks by their kind of bounds, and return their index and their concatenated data."""
    names = tuple(sorted(blocks, key=lambda name: blocks[name].bound_kind))
    _, user_indices, roles, bound_kinds, data = zip(*(blocks[name] for name in names), strict=True)
    edges = np.cumsum([0, *(len(block.start) for block in data)]).tolist()
    first_bounded = edges[bound_kinds.count(_UNBOUNDED)]
    first_without_upper = edges[len(names) - bound_kinds.count(_LOWER_BOUND)]
    lower, upper = range(first_bounded, edges[-1]), range(first_bounded, first_without_upper)
    index = VariableIndex(names, tuple(map(range, edges, edges[1:])), roles, user_indices, lower, upper)
    return index, VariableData._make(map(jnp.concatenate, zip(*data, strict=True)))
