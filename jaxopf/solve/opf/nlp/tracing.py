"""What tracing a term with JAX reveals, without running it.

`trace_term` finds what a term reads and returns, and refuses a user's term that could not be enforced.
`compiles_natively` checks its operations. `with_fingerprint` notices when its code starts to compute
something else.
"""

import hashlib
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jaxtyping import Array, PyTree

from jaxopf.batching.xla import fits_native
from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.solve.opf.model.formulation import Network
from jaxopf.solve.opf.model.terms.elements import Element, Lookup, Period, make_element
from jaxopf.solve.opf.model.terms.functions import FunctionTerm
from jaxopf.solve.opf.model.terms.term import Term, in_period
from jaxopf.solve.opf.nlp.derivatives import partial_derivatives
from jaxopf.solve.opf.nlp.element_sets import ElementSet, LazyDict, parts_with_elements
from jaxopf.solve.opf.nlp.group import METHODS, GroupTerm, TermGroup, TermValues, as_list, evaluate_term

_AS_DIFFERENCE = "Write `a <= b` as the difference `a - b`, which a limit keeps at or below zero."
# The memory address in the repr of a function, which differs between two traces of the same code.
_ADDRESS = re.compile("0x[0-9a-f]+")


class TermTrace(NamedTuple):
    """The shapes of the values that a term returns, and the names of the variables and data that it reads."""

    values: TermValues
    variables: set[str]
    data: set[str]


def _first_row(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda array: array[0], tree)


def _first_element_data(elements: ElementSet) -> LazyDict:
    """Return the data of the first element alone, for a term whose methods take one element."""
    data = elements.data()
    return LazyDict({name: partial(lambda name: _first_row(data[name]), name) for name in data})


def trace_term(term: Term, elements: ElementSet, readable: Iterable[str]) -> TermTrace:
    """Trace a term that may read these variables. Raise if it would not be enforced as written."""
    vectorized = term._traits.vectorized
    data = elements.data() if vectorized else _first_element_data(elements)
    variables = LazyDict(
        dict.fromkeys(readable, partial(jnp.zeros, elements.rows.shape if vectorized else ()))
    )
    view = partial(make_element, elements.kind, elements.network.setting, data=data)

    def trace() -> TermValues:
        if vectorized:
            values = evaluate_term(term, element := view(variables))
            # These are called only to record what they read.
            term._initial_values(element)
            term._solution_fields(element, values.limits)
            if values.received:
                term._link_report(element, values.received[0])
            return values
        for method in METHODS:
            _check_method(_first_row(term), method, view, LazyDict(variables.makers))
        values = evaluate_term(_first_row(term), view(variables))
        _check_shapes(values, n_injections=2 * len(elements.buses()))
        return values

    return TermTrace(jax.eval_shape(trace), variables.read, data.read)


def _check_method(term: Term, method: str, view: Callable[[Lookup], Element], variables: LazyDict) -> None:
    """Raise if a method returns None, a boolean or a step function. A solver would ignore each in silence."""
    if getattr(type(term), method) is getattr(Term, method):
        return
    values, names = getattr(term, method)(view(variables)), sorted(variables.read)
    what = "its function" if isinstance(term, FunctionTerm) else f"its method `{method}`"
    leaves = jax.tree.leaves(values, is_leaf=lambda value: value is None)
    if any(leaf is None for leaf in leaves) and (names or isinstance(term, FunctionTerm)):
        raise InputError(f"{what} gives None. Add the missing `return`.")
    is_boolean = any(jnp.result_type(leaf).kind == "b" for leaf in jax.tree.leaves(values))
    if is_boolean and (names or method in ("limits", "equations")):
        raise InputError(f"{what} gives a comparison, but must give a number. {_AS_DIFFERENCE}")

    def function(*inputs: Array) -> list[Array]:
        given = {name: partial(jnp.asarray, value) for name, value in zip(names, inputs, strict=True)}
        return as_list(term, getattr(term, method)(view(LazyDict({**variables.makers, **given}))))

    if _is_step_function(function, [jnp.zeros(())] * len(names)):
        raise InputError(f"{what} only jumps, and has no derivative for a solver to follow. {_AS_DIFFERENCE}")


def _is_step_function(function: Callable[..., list[Array]], inputs: list[Array]) -> bool:
    """Return whether a function depends on its inputs although all its derivatives are identically zero."""
    derivatives = [partial_derivatives(function, inputs, k) for k in range(len(inputs))]
    if not inputs or jax.tree.leaves(derivatives):
        return False
    try:  # with out_axes=None, `vmap` raises if a result depends on a mapped input
        jax.vmap(function, out_axes=None)(*(value[None] for value in inputs))
    except ValueError:
        return True
    return False


def _check_shapes(values: TermValues, n_injections: int) -> None:
    """Raise unless a term returned scalars, with at most one cost, and with all injections or none."""
    if len(values.cost) > 1 or any(a.shape for a in jax.tree.leaves(values)):
        raise InputError(
            "it is stated for one element, so a cost must be a single number, and so must each of several "
            "limits or summands. Give an array with a row for each element as a parameter."
        )
    if len(values.injection) not in (0, n_injections):
        raise InputError(f"its injection has {len(values.injection)} values, but needs {n_injections}.")


def compiles_natively(group: TermGroup, member: GroupTerm) -> bool:
    """Return whether a user's term and its first two derivatives use only operations of a native function.

    Tracing the derivatives also raises if the term cannot be differentiated twice.
    """

    def derivatives(term: Term, applies: Array, data: PyTree, inputs: list[Array]) -> PyTree:
        def sum_of_values(inputs: list[Array]) -> Array:
            return sum(jax.tree.leaves(group.evaluate_element(term, applies, inputs, data)), jnp.zeros(()))

        return jax.jvp(lambda at: (sum_of_values(at), jax.grad(sum_of_values)(at)), (inputs,), (inputs,))

    args = jax.eval_shape(_first_row, (member.term, member.applies, group.data))
    traced = jax.make_jaxpr(derivatives)(*args, [0.0] * len(group.index.inputs))
    if any(isinstance(constant, jax.core.Tracer) for constant in traced.consts):
        raise InputError("its function closes over a traced array. Give that array as a parameter.")
    return fits_native(traced)


class _AnyVariable(LazyDict):
    """Gives one placeholder value for every name that is not data.

    A term that is traced alone needs this, since the other terms decide which variables exist.
    """

    def __init__(self, value: Array, data: LazyDict) -> None:
        super().__init__({})
        self.value, self.data = value, data

    def __contains__(self, name: str) -> bool:
        return name not in self.data and f"{name}.on" not in self.data  # the second is for `previous`

    def __getitem__(self, name: str) -> Array:
        self.read.add(name)
        return self.value


def with_fingerprint(term: Term, grid: Grid, reactive: bool, over_time: bool = False) -> Term:
    """Return a user's term with a hash of what it computes as a static field.

    JAX reuses a compiled solver for as long as the term holds the same function object, even if a global or a
    closure that the function reads has changed. So each call traces the term alone, which takes milliseconds.
    If the trace differs, so does the hash, and the solver is compiled again.
    """
    if term._traits.trusted:
        return term
    structure: list[object] = []

    def trace(term: Term, grid: Grid, value: Array) -> list[PyTree]:
        on = {axis: jnp.ones(grid.topology.sizes[axis], bool) for axis in ("bus", "gen", "branch")}
        network = Network(grid, None, on, reactive)  # type: ignore[arg-type]
        if over_time:
            term, network = in_period(term, 0), network._replace(period=Period(value, value > 0, value > 0))
            network = network._replace(previous=network)
        results: list[PyTree] = [term.total_limits(grid)]
        for part, elements in parts_with_elements(network, term):
            data, all_elements = _first_element_data(elements), elements.view()
            variables = _AnyVariable(value, data)
            values = evaluate_term(_first_row(part), Element(network.setting, variables, data))
            results += [values, dict(part.variables(all_elements)), part.applies(all_elements)]
            structure.extend([elements.kind, elements.rows.tobytes(), sorted(variables.read)])
        structure.append(jax.tree.structure(results))
        return results

    try:
        content = b"".join(_serialize(jax.make_jaxpr(trace)(term, grid, 0.0)))
    except Exception:  # A new hash forces the solver's own trace, which reports any error and names the term.
        return term._copy_with(_fingerprint=uuid.uuid4().hex)
    return term._copy_with(_fingerprint=hashlib.sha256(content + repr(structure).encode()).hexdigest())


def _serialize(value: object) -> Iterator[bytes]:
    """Yield a jaxpr's operations and constants as bytes. Its printed form omits large arrays."""
    if isinstance(value, ClosedJaxpr):
        yield from (np.asarray(constant).tobytes() for constant in value.consts)
        value = value.jaxpr
    if isinstance(value, Jaxpr):
        results = (var for equation in value.eqns for var in equation.outvars)
        number = {var: k for k, var in enumerate([*value.constvars, *value.invars, *results])}
        for operands in [*(equation.invars for equation in value.eqns), value.outvars]:
            for var in operands:
                yield np.asarray(var.val).tobytes() if isinstance(var, Literal) else b"%d," % number[var]
        for equation in value.eqns:
            yield from _serialize((equation.primitive.name, *equation.params.values()))
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _serialize(item)
    else:
        yield _ADDRESS.sub("", repr(value)).encode()
