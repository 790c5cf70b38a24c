"""From a list of terms to a Problem."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopf.errors import InputError
from jaxopf.solve.opf import scaling
from jaxopf.solve.opf.group import Group, Member, Slots, Wiring
from jaxopf.solve.opf.indexing import Place
from jaxopf.solve.opf.placement import Elements, Lazy, Network, placed
from jaxopf.solve.opf.probing import Probe, blamed_on, is_native, probe
from jaxopf.solve.opf.problem import Layout, Problem, Totals
from jaxopf.solve.opf.terms.elements import Element
from jaxopf.solve.opf.terms.term import BuiltIn, Limit, PartOfTotals, Term, Variable
from jaxopf.solve.opf.variables import Family, Variables, declare, lay_out, require_new_name


class Entry(NamedTuple):
    """A term, the weight of its cost, and its position among the caller's terms if it is one of them."""

    term: Term
    weight: Float[Array, ""] | None = None
    source: int | None = None


class _Part(NamedTuple):
    """A term on one kind of element, with a row of each parameter for each."""

    entry: Entry
    term: Term
    elements: Elements
    applies: Bool[Array, "element"]


class _Stated(NamedTuple):
    """A part, what tracing it showed, and the totals that its summands go to."""

    part: _Part
    probe: Probe
    totals: Totals | None


class _TotalValue(PartOfTotals):
    """A total is a balance: its summands, less a variable that has the total's limits as its bounds."""

    on = "total"
    name: str
    lower: Limit
    upper: Limit

    def variables(self, elements: Element) -> dict[str, Variable]:
        return {self.name: Variable(self.lower, self.upper)}

    def summand(self, element: Element) -> Array:
        return -getattr(element, self.name)


class _Rows:
    """Hands out the rows of the balances or of the inequalities, and keeps which of them exist."""

    def __init__(self, first: Bool[Array | np.ndarray, "row"]) -> None:
        self.masks, self.size = [first], len(first)

    def add(self, exists: Bool[Array, "row"]) -> range:
        self.masks.append(exists)
        self.size += len(exists)
        return range(self.size - len(exists), self.size)


def _blamed(entry: Entry) -> contextlib.AbstractContextManager[None]:
    if entry.source is None:
        return contextlib.nullcontext()
    return blamed_on(f"terms[{entry.source}], a {type(entry.term).__name__}")


def assemble(network: Network, entries: Sequence[Entry], scale: Float[Array, ""]) -> Problem:
    """The problem that these terms state."""
    balances = _Rows(jnp.concatenate([network.on["bus"], network.on["bus"] & network.reactive]))
    families: dict[str, Family] = {}
    by_entry = [_parts(network, entry, families) for entry in entries]
    stated: list[_Stated] = []
    for entry, parts in zip(entries, by_entry, strict=True):
        with _blamed(entry):
            stated += _stated(network, entry, parts, families, balances)
    layout, variables = lay_out(network.grid.topology, families)
    starts = {name: (family.axis, layout[name].start) for name, family in families.items()}

    sharing: dict[tuple[str, str, bytes], list[_Stated]] = {}
    for one in stated:
        elements = one.part.elements
        sharing.setdefault((elements.kind, elements.axis, elements.rows.tobytes()), []).append(one)
    limits = _Rows(np.ones(len(layout.lower) + len(layout.upper), bool))
    groups, impossible, native = [], [], []
    for members in sharing.values():
        parts = [one.part for one in members]
        places = parts[0].elements.places(starts)
        groups.append(group := _group(members, places, balances, limits))
        for part, member in zip(parts, group.members, strict=True):
            with _blamed(part.entry):
                native.append(isinstance(part.term, BuiltIn) or is_native(group, member))
        impossible += _impossible(parts, places, variables)

    layout = dataclasses.replace(
        layout,
        totals=tuple(dict.fromkeys(one.totals for one in stated if one.totals)),
        given=sum(entry.source is not None for entry in entries),
        native=all(native),
    )
    placings = [members[0].part.elements for members in sharing.values()]
    always, never = _settled_limits(layout, groups, sharing.values(), variables)
    scales = scaling.find_scales(layout, groups, placings, variables, balances.size, limits.size)
    if scales is not None:
        groups = [scaling.scaled_group(layout, group, scales) for group in groups]
        variables = variables.in_units_of(scales.point)
    bounds, bounded = variables.bounds(layout)
    exists = jnp.concatenate([bounded, *limits.masks[1:]])
    return Problem(
        layout=layout,
        groups=tuple(groups),
        scale=scale,
        scales=scales,
        bounds=bounds,
        rest=variables.rest,
        half_range=variables.half_range,
        vm_range=jax.lax.stop_gradient(network.grid.vmax - network.grid.vmin),
        free=variables.free,
        in_use=variables.in_use,
        balanced=jnp.concatenate(balances.masks),
        present=exists & ~always,
        trivially_infeasible=jnp.array([*impossible, variables.crossed, (exists & never).any()]).any(),
    )


def _parts(network: Network, entry: Entry, families: dict[str, Family]) -> list[_Part]:
    """The parts of a term that have any element. Their variables are added to the families."""
    with _blamed(entry):
        return [_declared(entry, *pair, families) for pair in placed(network, entry.term)]


def _declared(entry: Entry, term: Term, elements: Elements, families: dict[str, Family]) -> _Part:
    applies = elements.by_row(term.applies(elements.view()), "`applies`").astype(bool)
    for name, variable in term.variables(elements.view()).items():
        if not isinstance(term, BuiltIn):
            require_new_name(name)
        declare(families, name, variable, elements, applies, entry.source, not isinstance(term, BuiltIn))
    for name, where in term.lifts(elements.view()).items() if isinstance(term, BuiltIn) else ():
        families[name] = families[name].lifted(where)
    return _Part(entry, term, elements, applies)


def _stated(
    network: Network, entry: Entry, parts: list[_Part], families: dict[str, Family], balances: _Rows
) -> Iterator[_Stated]:
    """Trace a term's parts. If it has totals, they get their balances, and one more part for their values."""

    def probed(part: _Part) -> Probe:
        axes = {name: (family.axis, 0) for name, family in families.items()}
        return probe(part.term, part.elements, part.elements.places(axes))

    probes, totals = list(map(probed, parts)), None
    if (limits := entry.term.total_limits(network.grid)) is not None:
        lower, upper = (None if limit is None else jnp.asarray(limit, float) for limit in limits)
        shape = jnp.broadcast_shapes(*(limit.shape for limit in (lower, upper) if limit is not None))
        if not isinstance(entry.term, BuiltIn):
            shape = _shape_of_total(parts, probes, shape)
        count, name = int(np.prod(shape)), f"total {balances.size}"
        field = entry.term.priced_in if isinstance(entry.term, BuiltIn) else None
        totals = Totals(entry.source, balances.add(jnp.ones(count, bool)), name, shape, field)
        elements = Elements(network, "total", np.arange(count), name, count)
        value = elements.with_rows(_TotalValue(name, lower, upper, into=elements.rows))
        parts = [*parts, _declared(entry, value, elements, families)]
        probes.append(probed(parts[-1]))
    elif any(one.statement.summand for one in probes):
        raise InputError("it has a summand, but its total_limits gives None. Return (lower, upper).")
    return (_Stated(part, one, totals) for part, one in zip(parts, probes, strict=True))


def _shape_of_total(parts: list[_Part], probes: list[Probe], of_limits: tuple[int, ...]) -> tuple[int, ...]:
    """() for one total of a caller's term, and (k,) for several."""
    counts = {len(one.statement.summand) for one in probes} - {0}
    if parts and not counts:
        raise InputError("it has total_limits, but no summand. Add that method.")
    if len(counts) > 1:
        raise InputError("its parts share a total, so their summands must have the same length.")
    count = max(counts, default=int(np.prod(of_limits)))
    if of_limits not in ((), (count,)):
        raise InputError(
            f"its limits have shape {of_limits}, but each must be a single number, or have one for each "
            f"value of the summand ({count}). For a batch, use jax.vmap."
        )
    if not of_limits and count > 1 and any(len(part.elements.rows) == count for part in parts):
        raise InputError(
            f"its summand has {count} values, as many as there are elements. Give an array with a row for "
            f"each element as a parameter. If {count} totals are meant, give a limit for each."
        )
    return of_limits or ((count,) if count > 1 else ())


def _group(stated: Sequence[_Stated], places: dict[str, Place], balances: _Rows, limits: _Rows) -> Group:
    """The terms on one set of elements, which take their rows from `balances` and `limits`."""
    elements, said = stated[0].part.elements, [one.probe.statement for one in stated]
    size, buses = len(elements.rows), elements.network.grid.n_bus
    injects = any(statement.injection for statement in said)
    rows = [first + bus for bus in elements.buses() for first in (0, buses) if injects]
    slots, members = [], []
    for (entry, term, _, applies), (statement, *_), totals in stated:
        equations = tuple(balances.add(applies) for _ in statement.equations)
        rows += map(np.array, equations)
        if statement.summand and totals and isinstance(term, PartOfTotals):
            rows.append(totals.balances.start + np.array(term.into))
        elif statement.summand and totals:
            rows += [np.full(size, row) for row in totals.balances]
        slots.append(Slots(entry.source, tuple(limits.add(applies) for _ in statement.limits), equations))
        weight = entry.weight if statement.cost else None
        members.append(Member(term, weight, None if isinstance(term, BuiltIn) else applies))

    names = tuple(name for name in places if any(name in one.probe.variables for one in stated))
    wiring = Wiring(
        elements.network.setting,
        elements.kind,
        size,
        names,
        inputs=tuple(places[name] for name in names),
        balances=tuple(Place(np.asarray(row, np.int32)) for row in rows),
        slots=tuple(slots),
        priced=any(statement.cost for statement in said),
    )
    makers, data = elements.data(), sorted({name for one in stated for name in one.probe.data})
    return Group(wiring, tuple(members), {name: makers[name]() for name in data})


def _impossible(parts: Sequence[_Part], places: dict[str, Place], variables: Variables) -> list[Array]:
    at_rest = Lazy({name: partial(place.read, variables.rest) for name, place in places.items()})
    view = parts[0].elements.view(at_rest)
    return [jnp.any(part.term.impossible(view)) for part in parts if isinstance(part.term, BuiltIn)]


def _settled_limits(
    layout: Layout, groups: Sequence[Group], stated: Iterable[Sequence[_Stated]], variables: Variables
) -> tuple[Array, Array]:
    """Which inequalities hold at every point, and so are left out, and which hold at none.

    A caller's function may be infinite at one point only, as a logarithm is, so it is tried at several.
    """
    variables = jax.lax.stop_gradient(variables)
    values = [jnp.zeros((1, len(layout.lower) + len(layout.upper)))]
    for group, members in zip(groups, stated, strict=True):
        for member, slots, (part, probed, _) in zip(group.members, group.wiring.slots, members, strict=True):
            alone = dataclasses.replace(group, members=(member,))
            if not slots.limits or (isinstance(member.term, BuiltIn) and member.term.finite):
                values += [jnp.zeros((1, len(rows))) for rows in slots.limits]
            elif isinstance(member.term, BuiltIn):
                values += [limit[None] for limit in alone.outputs(*group.read(variables.rest)).limits]
            else:
                points = scaling.trial_points(layout, variables)
                inputs = scaling.trial_inputs(group, part.elements, points)
                tried = jax.vmap(alone.outputs, axis_size=len(points))(*inputs).limits
                constant = _reads_only_fixed(group, probed.variables, variables)
                values += [jnp.where(constant & (limit < 0), -jnp.inf, limit) for limit in tried]
    always, never = (jnp.concatenate([(v == end).all(0) for v in values]) for end in (-jnp.inf, jnp.inf))
    return always, never


def _reads_only_fixed(group: Group, read: set[str], variables: Variables) -> Bool[Array, "element"]:
    """For each element, whether all these variables are fixed. Its limits then have no slope to scale by."""
    places = (
        place for name, place in zip(group.wiring.names, group.wiring.inputs, strict=True) if name in read
    )
    fixed = [(variables.lower == variables.upper)[rows] for place in places for rows, _ in place.signed()]
    # A branch is tried at voltages of its own, which say nothing of its value at fixed ones.
    return jnp.array([np.full(group.wiring.size, group.wiring.kind != "branch"), *fixed]).all(0)
