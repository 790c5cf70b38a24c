"""What a term is."""

import dataclasses
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self, dataclass_transform

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.solution import Solution
from jaxopf.solve.opf.terms.elements import Element

Values = ArrayLike | Sequence[ArrayLike]  # one number for an element, or several
Limit = ArrayLike | None

EQUAL_LIMITS = 1e-9  # limits closer than this leave no interior, and so fix their variable


class Variable(NamedTuple):
    """A variable that a term adds to each of its elements. Each part is one number, or one for each element.

    Attributes:
        lower, upper: Its bounds. None or an infinite number means that there is none.
        start: Where the search starts. The variable stays there wherever the term does not apply.
        used: False where it stays at `start` although the term applies.
    """

    lower: Limit = None
    upper: Limit = None
    start: ArrayLike = 0.0
    used: ArrayLike = True


class _Mask(tuple[bool, ...]):
    """A mask as a static value. A plain (False, True) equals the rows (0, 1), and would share their code."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Mask) and tuple(self) == tuple(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(("mask", *self))


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field,))
class _Pytree:
    """Each subclass is a frozen dataclass and a pytree, in which text, functions and `at` are static."""

    _ROWS: ClassVar[tuple[str, ...]] = ("at",)
    # For a caller's own term, a hash of what its methods compute: see `fingerprint.py`.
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
            if name in self._ROWS and value is not None:
                rows = np.ravel(value)
                static[name] = (_Mask if rows.dtype == bool else tuple)(rows.tolist())
            elif isinstance(value, str) or callable(value):
                static[name] = value  # type: ignore[assignment]
            else:
                traced[name] = value
        return tuple(traced.values()), (tuple(traced), tuple(static.items()))

    @classmethod
    def _unflatten(cls, names: tuple[tuple[str, ...], tuple[PyTree, ...]], traced: PyTree) -> Self:
        new = object.__new__(cls)
        vars(new).update(zip(names[0], traced, strict=True), **dict(names[1]))
        return new

    def replace(self, **changes: PyTree) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _having(self, **attributes: PyTree) -> Self:
        """A copy with these attributes, made without the constructor, which a subclass may have extended."""
        new = object.__new__(type(self))
        vars(new).update(vars(self), **attributes)
        return new


class Term(_Pytree):
    """Variables, a cost and constraints, stated for one bus, generator or branch.

    A subclass sets `on`, lists its parameters as annotated fields, and overrides the methods that it needs.
    It is then a frozen dataclass and a pytree, so its parameters can be batched and differentiated. Each
    is a single number, or has a row for each element. A method sees one element and that element's row.

    Attributes:
        on: "bus", "gen" or "branch".
        at: The rows of the elements that it is stated for, from 0, or a mask. By default all of them.
    """

    on: ClassVar[str]
    at: Sequence[int] | np.ndarray | None = field(default=None, kw_only=True)

    def cost(self, element: Element) -> ArrayLike | None:
        """What the element adds to the objective, in $/h."""
        return None

    def limits(self, element: Element) -> Values:
        """What must not be above zero. A value of minus infinity is no limit."""
        return ()

    def equations(self, element: Element) -> Values:
        """What must be zero."""
        return ()

    def injection(self, element: Element) -> Sequence[ArrayLike]:
        """The (p, q) put into the element's bus, in p.u. For a branch: into its from bus, then its to bus."""
        return ()

    def summand(self, element: Element) -> Values | None:
        """The element's part of a total over all elements, or of several, which `total_limits` bounds."""
        return None

    def total_limits(self, grid: Grid) -> tuple[Limit, Limit] | None:
        """The lower and the upper limit of that total. This method sees the parameters as they were given."""
        return None if type(self).summand is Term.summand else (None, None)

    def variables(self, elements: Element) -> Mapping[str, Variable]:
        """New variables by name, which every term can then read. This method sees all rows at once."""
        return {}

    def applies(self, elements: Element) -> ArrayLike:
        """Where the term counts: by default, on what is in service. This method sees all rows at once."""
        return elements.on

    def parts(self, grid: Grid) -> Sequence["Term"]:
        """The terms that this one consists of, if it spans several kinds of element. They share a total."""
        return (self,)


class BuiltIn(Term):
    """A term whose methods are elementwise, so that they take whole arrays, with or without lanes.

    Only its variables and constraints are masked by `applies`: it sees to its own cost and injections.

    Attributes:
        curved: Whether its limits are nonlinear.
        finite: Whether its limits are never infinite, which saves evaluating them to find out.
        priced_in: The field of a Solution that shows the multipliers of its totals.
    """

    priced_in: ClassVar[str | None] = None
    curved: ClassVar[bool] = False
    finite: ClassVar[bool] = False

    def impossible(self, elements: Element) -> ArrayLike:
        """Where no point can meet it."""
        return False

    def lifts(self, elements: Element) -> Mapping[str, ArrayLike]:
        """The variables whose bounds it states in its own way, and where those may be passed."""
        return {}

    def start(self, elements: Element) -> Mapping[str, Array]:
        """First values of its variables, if they follow from those of the others."""
        return {}

    def report(self, elements: Element, mu: Sequence[Array]) -> Mapping[str, Array]:
        """What it adds to the fields of a Solution, given the multipliers of its limits."""
        return {}

    def multipliers(self, solution: Solution) -> Sequence[Array]:
        """The multipliers of its limits, if a Solution shows them."""
        return ()


class PartOfTotals(BuiltIn):
    """A part of a built-in term with several totals. `into` says which one each element adds to."""

    _ROWS = ("at", "into")
    into: Sequence[int] | np.ndarray = field(kw_only=True)


def crossed(lower: Array, upper: Array) -> Array:
    """Where no value lies between two limits."""
    return (lower > upper + EQUAL_LIMITS) | (lower == np.inf) | (upper == -np.inf)
