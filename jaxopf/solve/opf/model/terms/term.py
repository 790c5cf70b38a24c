"""`Term`: the one protocol by which variables, costs and constraints are added to an OPF.

The library's own constraints and those of a user are subclasses of the same class. Its public methods state
the mathematics. Its `_traits` and the other members that start with an underscore give the solver optional
information about the term. They are not public, and have defaults that are safe for any term.
"""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal, NamedTuple, Self, dataclass_transform

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.solution import Solution
from jaxopf.solve.opf.model.terms.elements import Element

Values = ArrayLike | Sequence[ArrayLike]  # one number for an element, or several
Limit = ArrayLike | None
# "network": va, vm, pg and qg. "control": replaces the Grid's array of the same name, as a variable tap does.
# "excess": the amount by which a soft limit is exceeded. "auxiliary": any other variable in per unit.
# "user": a variable in an unknown unit, which the solver scales. "shared": one that many elements read.
VariableRole = Literal["network", "control", "excess", "auxiliary", "user", "shared"]
# A variable whose bounds are closer than this has no interior for the solver to move in, so it is fixed.
EQUAL_LIMITS = 1e-9


class Variable(NamedTuple):
    """A variable that a term adds to each of its elements. Each field is a number, or one for each element.

    Attributes:
        lower, upper: Its bounds. None or an infinite number means that there is no such bound.
        start: Its initial value. The variable is fixed at this value wherever the term does not apply.
        used: False for elements at which the variable is fixed at `start` although the term applies.
    """

    lower: Limit = None
    upper: Limit = None
    start: ArrayLike = 0.0
    used: ArrayLike = True


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ByPeriod:
    """A parameter of a term that varies by period in `multi_period_opf`.

    Attributes:
        values: Its first axis is the period. Each row is what the parameter would be in a single OPF.
    """

    values: ArrayLike


def is_by_period(value: object) -> bool:
    """Return whether a parameter is a `ByPeriod`."""
    return isinstance(value, ByPeriod)


def in_period(terms: PyTree, t: ArrayLike) -> PyTree:
    """Return the terms with the parameters of period t."""
    return jax.tree.map(lambda a: a.values[t] if is_by_period(a) else a, terms, is_leaf=is_by_period)


class Reported(NamedTuple):
    """What a term with links adds to its `TermResult`: variables, new or changed, and a price."""

    variables: Mapping[str, Array]
    price: Array


class TermTraits(NamedTuple):
    """What the solver may assume about a term. The defaults assume nothing, as a user's term needs.

    Attributes:
        vectorized: Its methods take the arrays of all its elements at once, with or without a lane axis, and
            it zeroes its own cost, injection and summand where it does not apply. Otherwise the solver maps
            the methods over the elements with `jax.vmap`, and masks their results.
        trusted: Its code is the library's. So it reads no global that might change, is finite at every point
            and compiles into a native function, and the solver need not check any of that.
        in_per_unit: Its constraints are in per unit or radians, and so need no scaling.
        linear_limits: Its `limits` are linear in the variables.
        finite_limits: Its `limits` are never infinite, which saves evaluating them to find out.
        two_sided: Its first two `limits` are a lower and an upper limit on the same quantity.
        variable_role: The kind of variable that it declares.
        total_multipliers: The field of a Solution that shows the multipliers of its totals, if any does.
        own_variables: Its variables have a row for each entry of `at`, and no other term can read them.
        cumulative_total: The limits of its totals are on their integrals over the horizon.
        reports_mu: Its `TermResult` has the multipliers of its constraints and links, although it is trusted.
    """

    vectorized: bool = False
    trusted: bool = False
    in_per_unit: bool = False
    linear_limits: bool = False
    finite_limits: bool = False
    two_sided: bool = False
    variable_role: VariableRole = "user"
    total_multipliers: str | None = None
    own_variables: bool = False
    cumulative_total: bool = False
    reports_mu: bool = False


# The usual traits of a library term. One with nonlinear limits, say, changes that trait with `_replace`.
LIBRARY_TRAITS = TermTraits(
    vectorized=True, trusted=True, in_per_unit=True, linear_limits=True, variable_role="auxiliary"
)


class _Mask(tuple[bool, ...]):
    """A boolean mask as a static value of a pytree.

    In Python the mask (False, True) equals the rows (0, 1), so as plain tuples they would share compiled
    code.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Mask) and tuple(self) == tuple(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(("mask", *self))


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field,))
class _Pytree:
    """Makes each subclass a frozen dataclass and a pytree. Text, functions and row numbers are static."""

    # The fields that hold row numbers. They decide the problem's structure, and so cannot be traced.
    _ROW_FIELDS: ClassVar[tuple[str, ...]] = ("at",)
    # A hash of what the methods compute, set on each instance by `nlp/tracing.py:with_fingerprint`.
    _fingerprint: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        for name in inspect.get_annotations(cls):
            if callable(getattr(super(cls, cls), name, None)):
                raise InputError(f"{cls.__name__}.{name} is a method of every term. Rename that field.")
        if vars(cls).get("at") is not None and "at" not in inspect.get_annotations(cls):
            raise InputError(
                f"{cls.__name__}.at has no annotation, so it would be ignored. Write `at: tuple = (...)`, "
                "or give `at=` when you make the term."
            )
        dataclass(frozen=True, eq=False)(cls)
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[tuple[PyTree, ...], tuple[tuple[str, ...], tuple[PyTree, ...]]]:
        traced, static = {}, {}
        for name, value in sorted(vars(self).items()):
            if name in self._ROW_FIELDS and value is not None:
                rows = np.ravel(value)
                static[name] = (_Mask if rows.dtype == bool else tuple)(rows.tolist())
            elif isinstance(value, str) or callable(value):
                static[name] = value  # type: ignore[assignment]
            else:
                traced[name] = value
        return tuple(traced.values()), (tuple(traced), tuple(static.items()))

    @classmethod
    def _unflatten(cls, structure: tuple[tuple[str, ...], tuple[PyTree, ...]], traced: PyTree) -> Self:
        new, (names, static) = object.__new__(cls), structure
        vars(new).update(zip(names, traced, strict=True), **dict(static))
        return new

    def replace(self, **changes: PyTree) -> Self:
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _copy_with(self, **attributes: PyTree) -> Self:
        """Return a copy with these attributes. It bypasses the constructor, which a user may have changed."""
        new = object.__new__(type(self))
        vars(new).update(vars(self), **attributes)
        return new


class Term(_Pytree):
    """Variables, a cost and constraints of an OPF, stated for one bus, generator or branch.

    A subclass sets `on`, lists its parameters as annotated fields, and overrides the methods that it needs.
    It is then a frozen dataclass and a pytree, so its parameters can be batched and differentiated. Each
    parameter is a single number, or has a row for each element. A method is called with one element, and
    sees that element's row of each parameter.

    Attributes:
        on: The kind of element: "bus", "gen" or "branch".
        at: The rows of the elements that it is stated for, from 0, or a mask. By default all of them.
    """

    on: ClassVar[str]
    at: Sequence[int] | np.ndarray | None = field(default=None, kw_only=True)

    def cost(self, element: Element) -> ArrayLike | None:
        """Return what the element adds to the objective, in $/h."""
        return None

    def limits(self, element: Element) -> Values:
        """Return the values g of the inequality constraints g <= 0. Minus infinity means no constraint."""
        return ()

    def equations(self, element: Element) -> Values:
        """Return the values h of the equality constraints h = 0."""
        return ()

    def injection(self, element: Element) -> Sequence[ArrayLike]:
        """Return the (p, q) put into its bus, in p.u. A branch returns (p_from, q_from, p_to, q_to)."""
        return ()

    def summand(self, element: Element) -> Values | None:
        """Return the element's part of one or more totals: sums over the elements, within `total_limits`."""
        return None

    def total_limits(self, grid: Grid) -> tuple[Limit, Limit] | None:
        """Return the lower and upper limits of the totals. This method sees the parameters as given."""
        return None if type(self).summand is Term.summand else (None, None)

    def variables(self, elements: Element) -> Mapping[str, Variable]:
        """Return new variables by name, which every term can read. This method sees all elements at once."""
        return {}

    def applies(self, elements: Element) -> ArrayLike:
        """Return where the term counts: by default, where in service. It sees all elements at once."""
        return elements.on

    def parts(self, grid: Grid) -> Sequence["Term"]:
        """Return the terms that this one consists of, if it spans kinds of element. They share its totals."""
        return (self,)

    # What follows is not public. Each method sees all of the term's elements at once. So do the methods above
    # if the term's traits say `vectorized`. The library's terms may also be `on` an "end" of a branch,
    # or on a connected "component" of the grid.

    _traits: ClassVar[TermTraits] = TermTraits()

    def _check_ends(self) -> None:
        """Raise if the parameters do not suit the first or the last period. Some may still be `ByPeriod`."""

    def _check_parameters(self) -> None:
        """Raise an InputError if a user gave this term parameters that it cannot take."""

    def _differentiable(self) -> Self:
        """Return the term with the parameters at which to differentiate, if its own may be degenerate."""
        return self

    def _link_received(self, element: Element) -> Values:
        """Return the values that must equal those passed by the parent copy, or zero in the first."""
        return ()

    def _link_passed(self, element: Element) -> Values:
        """Return the values that it passes to its children, one for each of `_link_received`."""
        return ()

    def _link_report(self, elements: Element, multiplier: Array) -> Reported | None:
        """Return what it adds to its `TermResult`, given the multiplier of its first link."""
        return None

    def _trivially_infeasible(self, elements: Element) -> ArrayLike:
        """Return True for each element whose data alone rule out any solution, as crossed limits do."""
        return False

    def _relaxed_constraints(self) -> Mapping[type["Term"], str]:
        """Return each constraint that this term relaxes, with the name of the variable that relaxes it."""
        return {}

    def _replaced_bounds(self, elements: Element) -> Mapping[str, ArrayLike]:
        """Return the variables whose bounds its `limits` replace, each with a mask of where they are soft."""
        return {}

    def _total_rows(self) -> Sequence[int] | np.ndarray | None:
        """Return which one total each element adds to, or None if every element adds to every total."""
        return None

    def _initial_values(self, elements: Element) -> Mapping[str, Array]:
        """Return initial values of its variables, where they depend on those of the other variables."""
        return {}

    def _solution_fields(self, elements: Element, multipliers: Sequence[Array]) -> Mapping[str, Array]:
        """Return what it adds to the fields of a Solution, given the multipliers of its `limits`."""
        return {}

    def _multipliers_in(self, solution: Solution) -> Sequence[Array]:
        """Return the multipliers of its `limits` from a Solution that has them, for a warm start."""
        return ()

    def _limit_perturbation(self) -> Array | None:
        """Return how to shift its first limit in the test for kinks, if a random shift would mislead."""
        return None


class SparseSummand(Term):
    """A part of a term with many totals, whose elements each add to only one: the total numbered `into`."""

    _traits, _ROW_FIELDS = LIBRARY_TRAITS, ("at", "into")
    into: Sequence[int] | np.ndarray = field(kw_only=True)

    def _total_rows(self) -> Sequence[int] | np.ndarray:
        return self.into


def crossed(lower: Array, upper: Array) -> Array:
    """Return True where no value lies between a lower and an upper limit."""
    return (lower > upper + EQUAL_LIMITS) | (lower == np.inf) | (upper == -np.inf)
