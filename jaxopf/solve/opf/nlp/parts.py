"""The first steps of assembly: split each term into its parts, declare their variables, and trace them."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxopf.errors import InputError
from jaxopf.solve.opf.model.formulation import ModelTerm, Network
from jaxopf.solve.opf.model.terms.carried import PreviousUserValue, PreviousValue, RunningTotal
from jaxopf.solve.opf.model.terms.checks import term_label
from jaxopf.solve.opf.model.terms.elements import PREVIOUS, Element
from jaxopf.solve.opf.model.terms.term import Limit, SparseSummand, Term, Variable
from jaxopf.solve.opf.nlp.element_sets import ElementSet, parts_with_elements
from jaxopf.solve.opf.nlp.problem import TotalRows
from jaxopf.solve.opf.nlp.tracing import TermTrace, trace_term
from jaxopf.solve.opf.nlp.variables import (
    VariableBlock,
    declare_block,
)

Blocks = dict[str, VariableBlock]


class Part(NamedTuple):
    """One of the `parts` of a model's term, with a row of each parameter for each of its elements."""

    owner: ModelTerm
    term: Term
    elements: ElementSet
    applies: Bool[Array, "element"]


class TracedPart(NamedTuple):
    """A part, with what it reads and returns, and the totals that its summands add to."""

    part: Part
    trace: TermTrace
    totals: TotalRows | None


class _TotalVariable(SparseSummand):
    """The variable t in a total's equality, sum - t = 0. Its bounds are the total's limits."""

    on = "total"
    name: str
    lower: Limit
    upper: Limit

    def variables(self, elements: Element) -> dict[str, Variable]:
        return {self.name: Variable(self.lower, self.upper)}

    def summand(self, element: Element) -> Array:
        return -getattr(element, self.name)


class RowAllocator:
    """Numbers the rows of the equalities or the inequalities, and collects the masks of those that exist."""

    def __init__(self, *masks: Bool[Array | np.ndarray, "row"], after: int = 0) -> None:
        self.masks, self.size = list(masks), after + sum(map(len, masks))

    def add(self, exists: Bool[Array, "row"]) -> range:
        """Append a row for each entry of the mask, and return their numbers."""
        self.masks.append(exists)
        self.size += len(exists)
        return range(self.size - len(exists), self.size)


@contextlib.contextmanager
def naming_errors(owner: ModelTerm) -> Iterator[None]:
    """Turn any error from a user's term into an InputError that says which term it is."""
    try:
        yield
    except Exception as error:
        if owner.user_index is None:
            raise
        label = term_label(owner.user_index, owner.term)
        if isinstance(error, InputError):
            raise InputError(f"{label}: {error}") from None
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"{label}, cannot be traced and differentiated twice ({cause}). Write it for one element with "
            "jax.numpy: jnp.where in place of `if`, and no callback, while_loop or custom_vjp."
        ) from error


def declare_parts(network: Network, owner: ModelTerm, blocks: Blocks) -> list[Part]:
    """Return the parts of a term that have any elements, and add their variables to `blocks`."""
    with naming_errors(owner):
        return [_declare_part(owner, *pair, blocks) for pair in parts_with_elements(network, owner.term)]


def _declare_part(owner: ModelTerm, term: Term, elements: ElementSet, blocks: Blocks) -> Part:
    """Add one part's variables to `blocks`, and remove from there the bounds that the part replaces."""
    if term._traits.own_variables:
        elements = elements.with_scope(owner.user_index)
    applies = elements.broadcast(term.applies(elements.view()), "`applies`").astype(bool)
    for name, variable in term.variables(elements.view()).items():
        declare_block(blocks, name, variable, elements, applies, owner.user_index, term._traits.variable_role)
    for name, soft in term._replaced_bounds(elements.view()).items():
        blocks[name] = blocks[name].without_bounds(soft)
    return Part(owner, term, elements, applies)


def link_relaxations(parts_by_term: list[list[Part]]) -> list[list[Part]]:
    """Give each constraint that another term relaxes the name of the variable: see `Relaxable`."""
    names = {
        kind: n for parts in parts_by_term for p in parts for kind, n in p.term._relaxed_constraints().items()
    }

    def linked(part: Part) -> Part:
        name = names.get(type(part.term))
        return part._replace(term=part.term._copy_with(relaxed_by=name)) if name else part

    return [list(map(linked, parts)) for parts in parts_by_term]


def trace_parts(
    network: Network, owner: ModelTerm, parts: list[Part], blocks: Blocks, equalities: RowAllocator
) -> list[TracedPart]:
    """Trace the parts of a term, to find what each reads and returns.

    If the term has totals, this also adds their rows to `equalities` and their variables to `blocks`, and
    returns one more part, which holds those variables. What it carries between periods adds parts too.
    """

    def trace(part: Part) -> TermTrace:
        readable = part.elements.variable_maps({name: (block.axis, 0) for name, block in blocks.items()})
        before = [PREVIOUS + name for name in readable if network.period]
        return trace_term(part.term, part.elements, [*readable, *before])

    def add(term: Term, elements: ElementSet) -> None:
        parts.append(_declare_part(owner, elements.broadcast_term(term), elements, blocks))
        traces.append(trace(parts[-1]))

    parts, traces, totals, traits = list(parts), list(map(trace, parts)), None, owner.term._traits
    for k, (part, read) in enumerate(list(zip(parts, traces, strict=True))):
        if previous := _previous_values(part, read, blocks):
            parts[k] = part._replace(elements=part.elements.with_scope(owner.user_index, k))
            for term in previous:
                add(term, parts[k].elements)
    if (limits := owner.term.total_limits(network.grid)) is not None:
        lower, upper = (None if limit is None else jnp.asarray(limit, float) for limit in limits)
        shape = jnp.broadcast_shapes(*(limit.shape for limit in (lower, upper) if limit is not None))
        if not traits.trusted:
            shape = _checked_total_shape(parts, traces, shape)
        count, name = int(np.prod(shape)), f"total {equalities.size}"
        rows = equalities.add(jnp.ones(count, bool))
        totals = TotalRows(owner.user_index, rows, name, shape, traits.in_per_unit, traits.total_multipliers)
        elements = ElementSet(network, "total", np.arange(count), name, count)
        own_limits = (None, None) if traits.cumulative_total else (lower, upper)
        add(_TotalVariable(name, *own_limits, into=elements.rows), elements)
        if traits.cumulative_total:
            add(RunningTotal(name, lower, upper), elements.with_scope(owner.user_index))
    elif any(one.values.summand for one in traces):
        raise InputError("it has a summand, but its total_limits gives None. Return (lower, upper).")
    return [TracedPart(part, one, totals) for part, one in zip(parts, traces, strict=True)]


def _previous_values(part: Part, trace: TermTrace, blocks: Blocks) -> list[Term]:
    """Return a term for each variable of the period before that the part reads."""
    names = sorted(name.removeprefix(PREVIOUS) for name in trace.variables if name.startswith(PREVIOUS))
    in_user_units = {name for name, block in blocks.items() if block.role == "user"}
    return [(PreviousUserValue if n in in_user_units else PreviousValue)(n, part.applies) for n in names]


def _checked_total_shape(
    parts: list[Part], traces: list[TermTrace], limit_shape: tuple[int, ...]
) -> tuple[int, ...]:
    """Return () for a user's term with one total, or (k,) for k. Raise if summands and limits disagree."""
    counts = {len(one.values.summand) for one in traces} - {0}
    if parts and not counts:
        raise InputError("it has total_limits, but no summand. Add that method.")
    if len(counts) > 1:
        raise InputError("its parts share a total, so their summands must have the same length.")
    count = max(counts, default=int(np.prod(limit_shape)))
    if limit_shape not in ((), (count,)):
        raise InputError(
            f"its limits have shape {limit_shape}, but each must be a single number, or have one for each "
            f"value of the summand ({count}). For a batch, use jax.vmap."
        )
    if not limit_shape and count > 1 and any(len(part.elements.rows) == count for part in parts):
        raise InputError(
            f"its summand has {count} values, as many as there are elements. Give an array with a row for "
            f"each element as a parameter. If {count} totals are meant, give a limit for each."
        )
    return limit_shape or ((count,) if count > 1 else ())
