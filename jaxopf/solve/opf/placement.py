"""Which elements of a grid a term is stated for, and what each of them can read."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from jaxopf.errors import InputError
from jaxopf.grid import ARRAYS, Grid
from jaxopf.physics.models import FlowModel, end_buses
from jaxopf.solve.opf.indexing import Place, Rows, pick
from jaxopf.solve.opf.terms.elements import VIEWS, Element, Setting
from jaxopf.solve.opf.terms.term import BuiltIn, Term


class Network(NamedTuple):
    """A grid under a flow model. `on` says which of each "bus", "gen" and "branch" take part."""

    grid: Grid
    model: FlowModel
    on: Mapping[str, Bool[Array, "element"]]
    reactive: bool

    @property
    def setting(self) -> Setting:
        """What all its elements share."""
        return Setting(self.grid.topology, self.reactive)


class Lazy:
    """Values by name, each computed when it is read. It remembers which were."""

    def __init__(self, makers: Mapping[str, Callable[[], PyTree]]) -> None:
        self.makers, self.read = makers, set[str]()

    def __iter__(self) -> Iterator[str]:
        return iter(self.makers)

    def __getitem__(self, name: str) -> PyTree:
        self.read.add(name)
        return self.makers[name]()


@dataclass(frozen=True, eq=False)
class Elements:
    """Some elements of one kind, by row.

    `axis` is what their variables and data have a row for, `count` times: for an end, its branch.
    """

    network: Network
    kind: str
    rows: Rows
    axis: str
    count: int

    @property
    def owners(self) -> Rows:
        """Each one's row on `axis`."""
        return self.rows % self.count

    def buses(self) -> list[Rows]:
        """The buses that they can inject into."""
        topology = self.network.grid.topology
        by_kind = {
            "bus": [np.arange(self.count)],
            "gen": [topology.gen_bus],
            "branch": [topology.from_bus, topology.to_bus],
            "end": end_buses(topology)[:1],
        }
        return [buses[self.rows] for buses in by_kind.get(self.kind, ())]

    def data(self) -> dict[str, Callable[[], PyTree]]:
        """What they can read of the grid."""
        grid, _, on, _ = self.network
        arrays = {name: getattr(grid, name) for name, (axis, _) in ARRAYS.items() if axis == self.axis}
        arrays["on"] = on[self.axis] if self.axis in on else np.ones(self.count, bool)
        makers = {name: lambda array=array: pick(array, self.owners) for name, array in arrays.items()}
        ends, is_from = 2 * self.count, self.rows < self.count
        extras: dict[str, dict[str, Callable[[], PyTree]]] = {
            "bus": {"model": lambda: self._model(self.count, self.rows)},
            "end": {"model": lambda: self._model(ends, self.rows), "is_from": lambda: jnp.asarray(is_from)},
            "branch": {"model": lambda: [self._model(ends, self.rows + k) for k in (0, self.count)]},
        }
        return makers | extras.get(self.kind, {})

    def _model(self, size: int, rows: Rows) -> FlowModel:
        """Rows of the flow model's arrays by bus, or of those by end, which their length tells apart."""
        return jax.tree.map(lambda a: pick(a, rows) if len(a) == size else None, self.network.model)

    def places(self, families: Mapping[str, tuple[str, int]]) -> dict[str, Place]:
        """The variables that they can read, given each family's axis and first row."""
        places = {name: Place(at + self.owners) for name, (axis, at) in families.items() if axis == self.axis}
        va, vm = families["va"][1], families["vm"][1]
        if self.kind == "gen":
            return places | {"va": Place(va + self.buses()[0]), "vm": Place(vm + self.buses()[0])}
        if self.axis == "branch":
            own, far = (buses[self.rows] for buses in end_buses(self.network.grid.topology))
            near, other = ("own", "far") if self.kind == "end" else ("vm_from", "vm_to")
            return {
                "angle": Place(va + own, va + far),
                near: Place(vm + own),
                other: Place(vm + far),
            } | places
        return places

    def view(self, variables: Lazy | None = None) -> Element:
        """All of them at once, by default with no variables."""
        return VIEWS[self.kind](self.network.setting, variables or {}, Lazy(self.data()))

    def by_row(self, value: ArrayLike, what: str) -> Array:
        """A single number repeated for each, or an array that is known to have a row for each."""
        value = jnp.asarray(value)
        if value.ndim and len(value) != len(self.rows):
            raise InputError(
                f"{what} has shape {value.shape}, but needs a single number or a row for each {self.kind} "
                f"that the term is stated for ({len(self.rows)}). For a batch, use jax.vmap."
            )
        return value if value.ndim else jnp.broadcast_to(value, self.rows.shape)

    def with_rows(self, term: Term) -> Term:
        """The term with a row of each parameter for each element. It loses `at`, which `rows` now holds."""
        return jax.tree.map(partial(self.by_row, what="a parameter"), term)._having(at=None)


def placed(network: Network, term: Term) -> Iterator[tuple[Term, Elements]]:
    """Each part of a term that has any element, with a row of each parameter for each of them."""
    of_totals = () if isinstance(term, BuiltIn) else term.total_limits(network.grid) or ()
    for part in term.parts(network.grid):
        if len((elements := _elements_of(network, part)).rows):
            # The limits of several totals have a row for each total, so no element can read them.
            fields = [name for name, value in vars(part).items() if any(value is one for one in of_totals)]
            unfit = {
                name: None for name in fields if np.shape(vars(part)[name]) not in ((), elements.rows.shape)
            }
            yield elements.with_rows(part._having(_fingerprint=term._fingerprint, **unfit)), elements


def _elements_of(network: Network, term: Term) -> Elements:
    """The elements that a term is stated for."""
    kind = getattr(term, "on", None)
    if kind not in ("bus", "gen", "branch", "end"):
        raise InputError(f"it is on {kind!r}. Set its `on` to 'bus', 'gen' or 'branch'.")
    axis = "branch" if kind == "end" else kind
    count = network.grid.topology.sizes[axis]
    size = count * (2 if kind == "end" else 1)
    rows = np.arange(size) if term.at is None else np.ravel(term.at)
    if rows.dtype == bool and len(rows) == size:
        rows = np.flatnonzero(rows)
    if len(rows) and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= size):
        raise InputError(
            f"`at` must hold rows from 0 to {size - 1}, or be a mask of booleans with one for each {kind}. "
            "A row is a position in the grid's arrays, not the file's own number."
        )
    if not isinstance(term, BuiltIn) and len(np.unique(rows)) < len(rows):
        _check_repeats(term, rows, size)
    return Elements(network, kind, rows.astype(np.int32), axis, count)


def _check_repeats(term: Term, rows: Rows, size: int) -> None:
    """A caller may list an element twice only to state the term for it with different parameters."""
    if len(rows) == size and rows.max() <= 1:
        raise InputError("`at` holds only 0 and 1, which are read as rows. For a mask, use at.astype(bool).")
    if not any(np.shape(leaf)[:1] == rows.shape for leaf in jax.tree.leaves(term)):
        values, counts = np.unique(rows, return_counts=True)
        raise InputError(f"`at` lists row {values[counts > 1][0]} more than once. List each row once.")
