"""The set of elements that a term is stated for, and the variables and data that these elements can read."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxopf.errors import InputError
from jaxopf.grid import ARRAYS
from jaxopf.physics.models import FlowModel, end_buses
from jaxopf.solve.opf.model.formulation import Network
from jaxopf.solve.opf.model.terms.elements import PREVIOUS, Element, make_element
from jaxopf.solve.opf.model.terms.term import Term
from jaxopf.solve.opf.nlp.index_maps import IndexMap, Rows, gather
from jaxopf.validation.selection import rows_of

_END_OF_SCOPE = "::"


def local_name(block: str) -> str:
    """Return the name by which a term reads a block of variables: the block's name without any scope."""
    return block.rpartition(_END_OF_SCOPE)[2]


class LazyDict:
    """A mapping that computes a value only when it is read, and records in `read` the keys that were."""

    def __init__(self, makers: Mapping[str, Callable[[], PyTree]]) -> None:
        self.makers, self.read = makers, set[str]()

    def __iter__(self) -> Iterator[str]:
        return iter(self.makers)

    def __getitem__(self, name: str) -> PyTree:
        self.read.add(name)
        return self.makers[name]()


@dataclass(frozen=True, eq=False)
class ElementSet:
    """Some elements of one kind.

    Attributes:
        kind: "bus", "gen", "branch", "end", "component", or "total" for the totals of one term.
        rows: The elements' numbers among all of their kind.
        axis: What their variables and data are indexed by. It is `kind`, except that an end uses "branch",
            and that each term's totals have an axis of their own.
        axis_size: The number of rows on that axis.
        scope: If it is not empty, the set also has variables of its own, with a row for each of its elements.
            This is their axis, and the start of their blocks' names.
    """

    network: Network
    kind: str
    rows: Rows
    axis: str
    axis_size: int
    scope: str = ""

    @property
    def axis_rows(self) -> Rows:
        """Each element's row on `axis`. For an end, that is the row of its branch."""
        return self.rows % self.axis_size

    def with_scope(self, *numbers: int | None) -> "ElementSet":
        """Return the set with the scope that these numbers identify."""
        return replace(self, scope=f"{numbers}{_END_OF_SCOPE}")

    def buses(self) -> list[Rows]:
        """Return the buses that the elements inject into: two arrays for branches, and one otherwise."""
        topology = self.network.grid.topology
        by_kind = {
            "bus": [np.arange(self.axis_size)],
            "gen": [topology.gen_bus],
            "branch": [topology.from_bus, topology.to_bus],
            "end": end_buses(topology)[:1],
        }
        return [buses[self.rows] for buses in by_kind.get(self.kind, ())]

    def data(self) -> LazyDict:
        """Return what the elements can read besides variables: their rows of the grid and the flow model."""
        grid, on, size = self.network.grid, self.network.on, self.axis_size
        arrays = {name: getattr(grid, name) for name, (axis, _) in ARRAYS.items() if axis == self.axis}
        arrays["on"] = on[self.axis] if self.axis in on else np.ones(size, bool)
        makers: dict[str, Callable[[], PyTree]] = {
            name: partial(gather, array, self.axis_rows) for name, array in arrays.items()
        }
        if self.kind == "bus":
            makers["model"] = lambda: self._flow_model(size, self.rows)
        elif self.kind == "end":
            makers["model"] = lambda: self._flow_model(2 * size, self.rows)
            makers["is_from"] = lambda: jnp.asarray(self.rows < size)
        elif self.kind == "branch":
            makers["model"] = lambda: [self._flow_model(2 * size, self.rows + k) for k in (0, size)]
        for name, value in (self.network.period._asdict() if self.network.period else {}).items():
            makers[name] = partial(jnp.broadcast_to, value, self.rows.shape)
        if self.network.previous:
            before = replace(self, network=self.network.previous).data().makers
            makers |= {PREVIOUS + name: maker for name, maker in before.items()}
        return LazyDict(makers)

    def _flow_model(self, length: int, rows: Rows) -> FlowModel:
        """Return these rows of the flow model's arrays of this length, with None for its other arrays.

        A flow model has arrays by bus, for its shunts, and arrays by branch end, for its flows.
        """
        return jax.tree.map(lambda a: gather(a, rows) if len(a) == length else None, self.network.flow_model)

    def variable_maps(self, blocks: Mapping[str, tuple[str, int]]) -> dict[str, IndexMap]:
        """Return where each variable that the elements can read is in the vector of all variables.

        `blocks` gives the axis and the first row of each block of variables. An element reads the blocks on
        its own axis and in its scope, and the voltages of the buses that it is connected to. A generator
        also reads those of its connected component.
        """
        maps = {
            name: IndexMap(first + self.axis_rows)
            for name, (axis, first) in blocks.items()
            if axis == self.axis
        }
        own = {name: first for name, (axis, first) in blocks.items() if axis == self.scope}
        maps |= {local_name(name): IndexMap(first + np.arange(len(self.rows))) for name, first in own.items()}
        va, vm = blocks["va"][1], blocks["vm"][1]
        if self.kind == "gen":
            component = self.network.grid.topology.island[self.buses()[0]]
            maps |= {
                n: IndexMap(first + component) for n, (axis, first) in blocks.items() if axis == "component"
            }
            return maps | {"va": IndexMap(va + self.buses()[0]), "vm": IndexMap(vm + self.buses()[0])}
        if self.axis == "branch":
            fr, to = (buses[self.rows] for buses in end_buses(self.network.grid.topology))
            angle = IndexMap(va + fr, va + to)
            return {"angle": angle, "vm_from": IndexMap(vm + fr), "vm_to": IndexMap(vm + to)} | maps
        return maps

    def view(self, variables: LazyDict | None = None) -> Element:
        """Return all the elements as one `Element` with array attributes. By default it has only data."""
        return make_element(self.kind, self.network.setting, variables or {}, self.data())

    def broadcast(self, value: ArrayLike, what: str) -> Array:
        """Return the value with a row for each element. `what` names it in the error for a wrong shape."""
        value = jnp.asarray(value)
        if value.ndim and len(value) != len(self.rows):
            raise InputError(
                f"{what} has shape {value.shape}, but needs a single number or a row for each {self.kind} "
                f"that the term is stated for ({len(self.rows)}). For a batch, use jax.vmap."
            )
        return value if value.ndim else jnp.broadcast_to(value, self.rows.shape)

    def broadcast_term(self, term: Term) -> Term:
        """Return the term with a row of each parameter for each element, and with `at` cleared."""
        return jax.tree.map(partial(self.broadcast, what="a parameter"), term)._copy_with(at=None)


def parts_with_elements(network: Network, term: Term) -> Iterator[tuple[Term, ElementSet]]:
    """Split a term into its parts, and yield each with the elements that it is stated for, if there are any.

    Each part's parameters are broadcast to a row for each of those elements.
    """
    total_limits = term.total_limits(network.grid) or ()
    for part in term.parts(network.grid):
        elements = _element_set(network, part)
        if len(elements.rows):
            # A parameter that holds the limits of several totals has no row for each element, so it is
            # None in this copy. Assembly reads those limits from the original term.
            dropped = {
                name: None
                for name, value in vars(part).items()
                if any(value is limit for limit in total_limits)
                and np.shape(value) not in ((), elements.rows.shape)
            }
            yield (
                elements.broadcast_term(part._copy_with(_fingerprint=term._fingerprint, **dropped)),
                elements,
            )


def _element_set(network: Network, term: Term) -> ElementSet:
    """Return the elements that a term's `on` and `at` select. Raise an InputError if these are invalid."""
    kind = getattr(term, "on", None)
    if kind == "component" and term._traits.trusted:
        count = int(network.grid.topology.island.max()) + 1
        return ElementSet(network, kind, np.arange(count), kind, count)
    if kind not in ("bus", "gen", "branch", "end"):
        raise InputError(f"it is on {kind!r}. Set its `on` to 'bus', 'gen' or 'branch'.")
    axis = "branch" if kind == "end" else kind
    axis_size = network.grid.topology.sizes[axis]
    return ElementSet(
        network, kind, selected_rows(term, axis_size * (2 if kind == "end" else 1)), axis, axis_size
    )


def selected_rows(term: Term, size: int) -> Rows:
    """Return the rows that a term's `at` selects among `size` elements. Raise if it is invalid."""
    rows = np.arange(size) if term.at is None else rows_of("`at`", term.at, size, term.on)
    if not term._traits.trusted and len(np.unique(rows)) < len(rows):
        _check_repeated_rows(term, rows, size)
    return rows.astype(np.int32)


def _check_repeated_rows(term: Term, rows: Rows, size: int) -> None:
    """Raise unless `at` repeats rows on purpose: to state the term twice with different parameters."""
    if len(rows) == size and rows.max() <= 1:
        raise InputError("`at` holds only 0 and 1, which are read as rows. For a mask, use at.astype(bool).")
    if not any(np.shape(leaf)[:1] == rows.shape for leaf in jax.tree.leaves(term)):
        values, counts = np.unique(rows, return_counts=True)
        raise InputError(f"`at` lists row {values[counts > 1][0]} more than once. List each row once.")
