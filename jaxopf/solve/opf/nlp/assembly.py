"""`assemble`, which turns a model's list of terms into a nonlinear program."""

import dataclasses
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxopf.solve.opf.model.formulation import COPY_AXIS, Model
from jaxopf.solve.opf.model.terms.term import crossed
from jaxopf.solve.opf.nlp import scaling
from jaxopf.solve.opf.nlp.element_sets import LazyDict
from jaxopf.solve.opf.nlp.group import GroupIndex, GroupTerm, TermGroup, TermRows
from jaxopf.solve.opf.nlp.index_maps import IndexMap, slice_rows
from jaxopf.solve.opf.nlp.links import Links
from jaxopf.solve.opf.nlp.parts import (
    Blocks,
    RowAllocator,
    TracedPart,
    declare_parts,
    link_relaxations,
    naming_errors,
    trace_parts,
)
from jaxopf.solve.opf.nlp.problem import Problem
from jaxopf.solve.opf.nlp.tracing import compiles_natively
from jaxopf.solve.opf.nlp.variables import (
    VariableData,
    VariableIndex,
    stack_blocks,
)


def assemble(model: Model) -> Problem:
    """Return the nonlinear program of a model."""
    network, on = model.network, model.network.on
    equalities = RowAllocator(jnp.concatenate([on["bus"], on["bus"] & network.reactive]))
    blocks: Blocks = {}

    # Every variable is declared before any term is traced, since a term may read the variables of another.
    parts_by_term = [declare_parts(network, owner, blocks) for owner in model.terms]
    traced: list[TracedPart] = []
    for owner, parts in zip(model.terms, link_relaxations(parts_by_term), strict=True):
        with naming_errors(owner):
            traced += trace_parts(network, owner, parts, blocks, equalities)
    index, variables = stack_blocks(blocks)

    # Parts on the same elements form a group, which takes the next rows for its constraints.
    by_elements: dict[tuple[str, str, str, bytes], list[TracedPart]] = {}
    for one in traced:
        elements = one.part.elements
        key = elements.kind, elements.axis, elements.scope, elements.rows.tobytes()
        by_elements.setdefault(key, []).append(one)
    positions = {name: (block.axis, index[name].start) for name, block in blocks.items()}
    inequalities = RowAllocator(np.ones(len(index.lower) + len(index.upper), bool))
    links = _place_links(traced, equalities.size, is_star=network.period is None)
    received = RowAllocator(after=links.received.start if links else 0)
    groups, element_sets, infeasible, native = [], [], [], True
    for members in by_elements.values():
        element_sets.append(elements := members[0].part.elements)
        maps = elements.variable_maps(positions)
        groups.append(group := _make_group(members, maps, equalities, inequalities, received, links))
        view = elements.view(LazyDict({name: partial(maps[name].read, variables.initial) for name in maps}))
        for (part, _, _), member in zip(members, group.terms, strict=True):
            with naming_errors(part.owner):
                native &= part.term._traits.trusted or compiles_natively(group, member)
            infeasible.append(jnp.any(part.term._trivially_infeasible(view)))

    always_met, never_met = _constant_inequalities(index, variables, groups, list(by_elements.values()))
    limits_on = inequalities.masks[1:]
    # A value is always passed on. The copy that receives it decides whether the link exists.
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
            costless=model.costless,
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


def _place_links(traced: Sequence[TracedPart], n_equalities: int, is_star: bool) -> Links | None:
    """Return the rows of the links, which follow the `n_equalities` so far and the terms' equations."""
    first = n_equalities + sum(len(one.trace.values.equations) * len(one.part.applies) for one in traced)
    count = sum(len(one.trace.values.received) * len(one.part.applies) for one in traced)
    if not count:
        return None
    return Links(
        range(first, first + count),
        range(first + count, first + 2 * count),
        jax.lax.axis_size(COPY_AXIS),
        is_star,
    )


def _make_group(
    members: Sequence[TracedPart],
    maps: dict[str, IndexMap],
    equalities: RowAllocator,
    inequalities: RowAllocator,
    received: RowAllocator,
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
        if links:  # the rows that it receives, and then those that it passes on
            targets += [np.array(rows) + k for k in (0, len(links.received)) for rows in own_links]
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
    members_by_group: Sequence[Sequence[TracedPart]],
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
