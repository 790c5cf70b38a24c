"""A hash of what a caller's term computes, so that a changed global or closure compiles again.

JAX reuses a compiled solver as long as the term holds the same function object, whatever that function reads
from outside. So each call traces the term alone, which takes milliseconds, and makes the hash of that trace
a static part of the term.
"""

import hashlib
import re
import uuid
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array, PyTree

from jaxopf.grid import Grid
from jaxopf.solve.opf.group import state
from jaxopf.solve.opf.placement import Lazy, Network, placed
from jaxopf.solve.opf.probing import first_row, first_row_of_data
from jaxopf.solve.opf.terms.elements import Element
from jaxopf.solve.opf.terms.term import BuiltIn, Term

_ADDRESS = re.compile("0x[0-9a-f]+")  # in the repr of a function, where it differs from trace to trace


class _AnyVariable(Lazy):
    """Stands in for every variable and flow, since which of them exist depends on the other terms."""

    def __init__(self, value: Array, data: Lazy) -> None:
        super().__init__({})
        self.value, self.data = value, data

    def __contains__(self, name: str) -> bool:
        return name not in self.data

    def __getitem__(self, name: str) -> Array:
        self.read.add(name)
        return self.value


def fingerprinted(term: Term, grid: Grid, reactive: bool) -> Term:
    """The term with its fingerprint. One that cannot be traced alone gets a new one at each call."""
    if isinstance(term, BuiltIn):
        return term
    structure: list[object] = []

    def trace(term: Term, grid: Grid, value: Array) -> list[PyTree]:
        on = {axis: jnp.ones(grid.topology.sizes[axis], bool) for axis in ("bus", "gen", "branch")}
        network, stated = Network(grid, None, on, reactive), [term.total_limits(grid)]  # type: ignore[arg-type]
        for part, elements in placed(network, term):
            data, all_rows = first_row_of_data(elements), elements.view()
            variables = _AnyVariable(value, data)
            said = state(first_row(part), Element(network.setting, variables, data))
            stated += [said, dict(part.variables(all_rows)), part.applies(all_rows)]  # type: ignore[list-item]
            structure.extend([elements.kind, elements.rows.tobytes(), sorted(variables.read)])
        structure.append(jax.tree.structure(stated))
        return stated

    digest = hashlib.sha256()
    try:
        for piece in _content(jax.make_jaxpr(trace)(term, grid, 0.0)):
            digest.update(piece)
    except Exception:  # the solver's own trace then reports what is wrong, and names the term
        return term._having(_fingerprint=uuid.uuid4().hex)
    digest.update(repr(structure).encode())
    return term._having(_fingerprint=digest.hexdigest())


def _content(value: object) -> Iterator[bytes]:
    """The operations and the numbers of a trace. Its printed form leaves out the numbers of large arrays."""
    if isinstance(value, ClosedJaxpr):
        yield from (np.asarray(constant).tobytes() for constant in value.consts)
        value = value.jaxpr
    if isinstance(value, Jaxpr):
        results = (var for equation in value.eqns for var in equation.outvars)
        number = {var: k for k, var in enumerate([*value.constvars, *value.invars, *results])}
        for operands in [*(equation.invars for equation in value.eqns), value.outvars]:
            yield from (
                np.asarray(var.val).tobytes() if isinstance(var, Literal) else b"%d," % number[var]
                for var in operands
            )
        for equation in value.eqns:
            yield from _content((equation.primitive.name, *equation.params.values()))
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _content(item)
    else:
        yield _ADDRESS.sub("", repr(value)).encode()
