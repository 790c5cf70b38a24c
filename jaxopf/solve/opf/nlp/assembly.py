"""`assemble`, which turns a model's list of terms into a nonlinear program."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxopf.errors import InputError
from jaxopf.solve.opf.model.formulation import PERIOD_AXIS, Model, ModelTerm, Network
from jaxopf.solve.opf.model.terms.carried import PreviousUserValue, PreviousValue, RunningTotal
from jaxopf.solve.opf.model.terms.checks import term_label
from jaxopf.solve.opf.model.terms.elements import PREVIOUS, Element
from jaxopf.solve.opf.model.terms.term import Limit, SparseSummand, Term, Variable, crossed
from jaxopf.solve.opf.nlp import scaling
from jaxopf.solve.opf.nlp.element_sets import ElementSet, LazyDict, parts_with_elements, scope_name
from jaxopf.solve.opf.nlp.group import GroupIndex, GroupTerm, TermGroup, TermRows
from jaxopf.solve.opf.nlp.index_maps import IndexMap, slice_rows
from jaxopf.solve.opf.nlp.links import Links
from jaxopf.solve.opf.nlp.problem import Problem, TotalRows
from jaxopf.solve.opf.nlp.tracing import TermTrace, compiles_natively, trace_term
from jaxopf.solve.opf.nlp.variables import (
    VariableBlock,
    VariableData,
    VariableIndex,
    declare_block,
    stack_blocks,
)

Blocks = dict[str, VariableBlock]


class _Part(NamedTuple):
    """One of the `parts` of a model's term, with a row of each parameter for each of its elements."""

    owner: ModelTerm
    term: Term
    elements: ElementSet
    applies: Bool[Array, "element"]


class _TracedPart(NamedTuple):
    """A part, with what it reads and returns, and the totals that its summands add to."""

    part: _Part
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


class _RowAllocator:
    """Numbers the rows of the equalities or the inequalities, and collects the masks of those that exist."""

    def __init__(self, *masks: Bool[Array | np.ndarray, "row"], after: int = 0) -> None:
        self.masks, self.size = list(masks), after + sum(map(len, masks))

    def add(self, exists: Bool[Array, "row"]) -> range:
        """Append a row for each entry of the mask, and return their numbers."""
        self.masks.append(exists)
        self.size += len(exists)
        return range(self.size - len(exists), self.size)


@contextlib.contextmanager
def _naming_errors(owner: ModelTerm) -> Iterator[None]:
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


def assemble(model: Model) -> Problem:
    """Return the nonlinear program of a model."""
    network, on = model.network, model.network.on
    equalities = _RowAllocator(jnp.concatenate([on["bus"], on["bus"] & network.reactive]))
    blocks: Blocks = {}

    # Every variable is declared before any term is traced, since a term may read the variables of another.
    parts_by_term = [_declare_parts(network, owner, blocks) for owner in model.terms]
    traced: list[_TracedPart] = []
    for owner, parts in zip(model.terms, _link_relaxations(parts_by_term), strict=True):
        with _naming_errors(owner):
            traced += _trace_parts(network, owner, parts, blocks, equalities)
    index, variables = stack_blocks(blocks)

    # Parts on the same elements form a group, which takes the next rows for its constraints.
    by_elements: dict[tuple[str, str, str, bytes], list[_TracedPart]] = {}
    for one in traced:
        elements = one.part.elements
        by_elements.setdefault(
            (elements.kind, elements.axis, elements.scope, elements.rows.tobytes()), []
        ).append(one)
    positions = {name: (block.axis, index[name].start) for name, block in blocks.items()}
    inequalities = _RowAllocator(np.ones(len(index.lower) + len(index.upper), bool))
    links = _place_links(traced, equalities.size)
    received = _RowAllocator(after=links.received.start if links else 0)
    groups, element_sets, infeasible, native = [], [], [], True
    for members in by_elements.values():
        element_sets.append(elements := members[0].part.elements)
        maps = elements.variable_maps(positions)
        groups.append(group := _make_group(members, maps, equalities, inequalities, received, links))
        view = elements.view(LazyDict({name: partial(maps[name].read, variables.initial) for name in maps}))
        for (part, _, _), member in zip(members, group.terms, strict=True):
            with _naming_errors(part.owner):
                native &= part.term._traits.trusted or compiles_natively(group, member)
            infeasible.append(jnp.any(part.term._trivially_infeasible(view)))

    always_met, never_met = _constant_inequalities(index, variables, groups, list(by_elements.values()))
    limits_on = inequalities.masks[1:]
    # A value is always passed on. The period that receives it decides whether the link exists.
    equality_on = jnp.concatenate([*equalities.masks, *received.masks, *map(jnp.ones_like, received.masks)])

    def problem_for(variables: VariableData) -> Problem:
        bounds = jnp.concatenate(
            [slice_rows(variables.lower, index.lower), slice_rows(variables.upper, index.upper)]
        )
        bound_on = index.by_bound(variables.free) & ~jnp.isinf(bounds)
        exists = jnp.concatenate([bound_on, *limits_on])
        reasons = [*infeasible, crossed(variables.lower, variables.upper).any(), (exists & never_met).any()]
        return Problem(
            topology=network.grid.topology,
            index=index,
            totals=tuple(dict.fromkeys(one.totals for one in traced if one.totals)),
            n_user_terms=sum(owner.user_index is not None for owner in model.terms),
            native=native,
            links=links,
            groups=tuple(groups),
            objective_scale=model.objective_scale,
            scaling=None,
            bounds=jnp.where(bound_on, bounds, 0),
            initial=variables.initial,
            half_range=jnp.where(variables.free, 0, variables.upper - variables.lower) / 2,
            vm_range=jax.lax.stop_gradient(network.grid.vmax - network.grid.vmin),
            free=variables.free,
            in_use=variables.in_use,
            equality_on=equality_on,
            inequality_on=exists & ~always_met,
            trivially_infeasible=jnp.array(reasons).any(),
        )

    problem = problem_for(variables)
    if not any(map(problem.has_user_units, groups)):
        return problem
    factors = scaling.find_scaling(problem, element_sets, variables)
    return scaling.with_scaled_groups(problem_for(variables.in_units_of(factors.x)), factors)


def _place_links(traced: Sequence[_TracedPart], n_equalities: int) -> Links | None:
    """Return the rows of the links, which follow the `n_equalities` so far and the terms' equations."""
    first = n_equalities + sum(len(one.trace.values.equations) * len(one.part.applies) for one in traced)
    count = sum(len(one.trace.values.received) * len(one.part.applies) for one in traced)
    if not count:
        return None
    return Links(
        range(first, first + count), range(first + count, first + 2 * count), jax.lax.axis_size(PERIOD_AXIS)
    )


def _declare_parts(network: Network, owner: ModelTerm, blocks: Blocks) -> list[_Part]:
    """Return the parts of a term that have any elements, and add their variables to `blocks`."""
    with _naming_errors(owner):
        return [_declare_part(owner, *pair, blocks) for pair in parts_with_elements(network, owner.term)]


def _declare_part(owner: ModelTerm, term: Term, elements: ElementSet, blocks: Blocks) -> _Part:
    """Add one part's variables to `blocks`, and remove from there the bounds that the part replaces."""
    if term._traits.own_variables:
        elements = dataclasses.replace(elements, scope=scope_name(owner.user_index))
    applies = elements.broadcast(term.applies(elements.view()), "`applies`").astype(bool)
    for name, variable in term.variables(elements.view()).items():
        declare_block(blocks, name, variable, elements, applies, owner.user_index, term._traits.variable_role)
    for name, soft in term._replaced_bounds(elements.view()).items():
        blocks[name] = blocks[name].without_bounds(soft)
    return _Part(owner, term, elements, applies)


def _link_relaxations(parts_by_term: list[list[_Part]]) -> list[list[_Part]]:
    """Give each constraint that another term relaxes the name of the variable: see `Relaxable`."""
    names = {
        kind: n for parts in parts_by_term for p in parts for kind, n in p.term._relaxed_constraints().items()
    }

    def linked(part: _Part) -> _Part:
        name = names.get(type(part.term))
        return part._replace(term=part.term._copy_with(relaxed_by=name)) if name else part

    return [list(map(linked, parts)) for parts in parts_by_term]


def _trace_parts(
    network: Network, owner: ModelTerm, parts: list[_Part], blocks: Blocks, equalities: _RowAllocator
) -> list[_TracedPart]:
    """Trace the parts of a term, to find what each reads and returns.

    If the term has totals, this also adds their rows to `equalities` and their variables to `blocks`, and
    returns one more part, which holds those variables. What it carries between periods adds parts too.
    """

    def trace(part: _Part) -> TermTrace:
        readable = part.elements.variable_maps({name: (block.axis, 0) for name, block in blocks.items()})
        before = [PREVIOUS + name for name in readable if network.period]
        return trace_term(part.term, part.elements, [*readable, *before])

    def add(term: Term, elements: ElementSet) -> None:
        parts.append(_declare_part(owner, elements.broadcast_term(term), elements, blocks))
        traces.append(trace(parts[-1]))

    parts, traces, totals, traits = list(parts), list(map(trace, parts)), None, owner.term._traits
    for k, part in enumerate(list(parts)):
        elements = dataclasses.replace(part.elements, scope=scope_name(owner.user_index, k))
        for name in sorted(n.removeprefix(PREVIOUS) for n in traces[k].variables if n.startswith(PREVIOUS)):
            parts[k] = part._replace(elements=elements)
            in_user_units = name in blocks and blocks[name].role == "user"
            add((PreviousUserValue if in_user_units else PreviousValue)(name, part.applies), elements)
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
            add(
                RunningTotal(name, lower, upper),
                dataclasses.replace(elements, scope=scope_name(owner.user_index)),
            )
    elif any(one.values.summand for one in traces):
        raise InputError("it has a summand, but its total_limits gives None. Return (lower, upper).")
    return [_TracedPart(part, one, totals) for part, one in zip(parts, traces, strict=True)]


def _checked_total_shape(
    parts: list[_Part], traces: list[TermTrace], limit_shape: tuple[int, ...]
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


def _make_group(
    members: Sequence[_TracedPart],
    maps: dict[str, IndexMap],
    equalities: _RowAllocator,
    inequalities: _RowAllocator,
    received: _RowAllocator,
    links: Links | None,
) -> TermGroup:
    """Return the group of some parts on the same elements, with new rows for their constraints."""
    elements, traces = members[0].part.elements, [one.trace for one in members]
    size, n_bus = len(elements.rows), elements.network.grid.n_bus
    injects = any(trace.values.injection for trace in traces)
    # The equality rows that the group's outputs add to, in the order of `TermGroup.evaluate`.
    targets = [first + bus for bus in elements.buses() for first in (0, n_bus) if injects]
    term_rows, terms = [], []
    for (owner, term, _, applies), (values, _, _), totals in members:
        equations = tuple(equalities.add(applies) for _ in values.equations)
        targets += map(np.array, equations)
        if values.summand and totals and (into := term._total_rows()) is not None:
            targets.append(totals.equalities.start + np.array(into))
        elif values.summand and totals:
            targets += [np.full(size, row) for row in totals.equalities]
        limits = tuple(inequalities.add(applies) for _ in values.limits)
        own_links = tuple(received.add(applies) for _ in values.received)
        targets += [
            np.array(rows) + k for k in ((0, len(links.received)) if links else ()) for rows in own_links
        ]
        term_rows.append(TermRows(owner.user_index, limits, equations, own_links))
        weight = owner.weight if values.cost else None
        terms.append(GroupTerm(term, weight, None if term._traits.vectorized else applies))
    names = tuple(name for name in maps if any(name in trace.variables for trace in traces))
    index = GroupIndex(
        elements.network.setting,
        elements.kind,
        size,
        elements.scope,
        names,
        inputs=tuple(maps[name] for name in names),
        equalities=tuple(IndexMap(np.asarray(rows, np.int32)) for rows in targets),
        term_rows=tuple(term_rows),
        has_cost=any(trace.values.cost for trace in traces),
    )
    data, read = elements.data(), sorted({name for trace in traces for name in trace.data})
    return TermGroup(index, tuple(terms), {name: data[name] for name in read})


def _constant_inequalities(
    index: VariableIndex,
    variables: VariableData,
    groups: Sequence[TermGroup],
    members_by_group: Sequence[Sequence[_TracedPart]],
) -> tuple[Bool[Array, "inequality"], Bool[Array, "inequality"]]:
    """Return which inequalities hold at every point, and so can be left out, and which hold at none.

    These are the limits that evaluate to minus and plus infinity, as with an infinite `angmax`. A user's
    function may be infinite at a single point, as a logarithm is, so it is tried at several. It is also left
    out if it is met and reads only fixed variables, since it then has no derivative to be scaled by.
    """
    variables = jax.lax.stop_gradient(variables)
    values = [jnp.zeros((1, len(index.lower) + len(index.upper)))]  # each is (trial point, inequality)
    for group, members in zip(groups, members_by_group, strict=True):
        for member, rows, (part, trace, _) in zip(group.terms, group.index.term_rows, members, strict=True):
            alone, traits = dataclasses.replace(group, terms=(member,)), member.term._traits
            if not rows.limits or traits.finite_limits:
                values += [jnp.zeros((1, len(limit))) for limit in rows.limits]
            elif traits.trusted:
                values += [
                    limit[None] for limit in alone.evaluate(*group.read(variables.initial)).inequalities
                ]
            else:
                points = scaling.trial_points(index, variables)
                inputs = scaling.trial_inputs(group, part.elements, points)
                tried = jax.vmap(alone.evaluate, axis_size=len(points))(*inputs).inequalities
                constant = _reads_only_fixed(group, trace.variables, variables)
                values += [jnp.where(constant & (limit < 0), -jnp.inf, limit) for limit in tried]
    always, never = (jnp.concatenate([(v == end).all(0) for v in values]) for end in (-jnp.inf, jnp.inf))
    return always, never


def _reads_only_fixed(group: TermGroup, names: set[str], variables: VariableData) -> Bool[Array, "element"]:
    """Return True for each element of the group whose variables of these names are all fixed."""
    maps = (one for name, one in zip(group.index.names, group.index.inputs, strict=True) if name in names)
    fixed = [(variables.lower == variables.upper)[rows] for one in maps for rows, _ in one.signed_rows()]
    # A branch never counts: `trial_inputs` makes up its voltages, so the values tried are not the fixed ones.
    return jnp.array([np.full(group.index.size, group.index.kind != "branch"), *fixed]).all(0)
