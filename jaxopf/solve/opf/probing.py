"""Tracing a term once, to learn what it reads and states, and whether a native function can hold it."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxopf.errors import InputError
from jaxopf.solve.opf.derivatives import partial_derivatives
from jaxopf.solve.opf.group import Group, Member, Statement, listed, state
from jaxopf.solve.opf.indexing import Place
from jaxopf.solve.opf.placement import Elements, Lazy
from jaxopf.solve.opf.terms.elements import VIEWS, Element, Lookup
from jaxopf.solve.opf.terms.functions import FunctionTerm
from jaxopf.solve.opf.terms.term import BuiltIn, Term
from jaxopf.sparse.xla import fits_native

_AS_DIFFERENCE = "Write `a <= b` as the difference `a - b`, which a limit keeps at or below zero."


@contextlib.contextmanager
def blamed_on(name: str) -> Iterator[None]:
    """Say which term an error comes from."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"{name}, cannot be traced and differentiated twice ({cause}). Write it for one element with "
            "jax.numpy: jnp.where in place of `if`, and no callback, while_loop or custom_vjp."
        ) from error


class Probe(NamedTuple):
    """The shapes of what a term states, and the names of the variables and of the data that it read."""

    statement: Statement
    variables: set[str]
    data: set[str]


def first_row(tree: PyTree) -> PyTree:
    """The first row of each array."""
    return jax.tree.map(lambda array: array[0], tree)


def first_row_of_data(elements: Elements) -> Lazy:
    """What the first of the elements can read of the grid."""
    return Lazy({name: lambda make=make: first_row(make()) for name, make in elements.data().items()})


def probe(term: Term, elements: Elements, places: Mapping[str, Place]) -> Probe:
    """Trace a term. Raises if a caller's own term would not be enforced as it is written."""
    built_in = isinstance(term, BuiltIn)
    data = Lazy(elements.data()) if built_in else first_row_of_data(elements)
    variables = Lazy(dict.fromkeys(places, partial(jnp.zeros, elements.rows.shape if built_in else ())))
    view = partial(VIEWS[elements.kind], elements.network.setting, data=data)

    def trace() -> Statement:
        if isinstance(term, BuiltIn):
            said = state(term, all_rows := view(variables))
            term.start(all_rows)
            term.report(all_rows, said.limits)
            return said
        for method in Statement._fields:
            _check_method(first_row(term), method, view, Lazy(variables.makers))
        return state(first_row(term), view(variables))

    said = jax.eval_shape(trace)
    if not built_in:
        _check_shapes(said, 2 * len(elements.buses()))
    return Probe(said, variables.read, data.read)


def _check_method(term: Term, method: str, view: Callable[[Lookup], Element], variables: Lazy) -> None:
    """Raise if a method returns nothing, a comparison, or a step: no solver could follow any of them."""
    if getattr(type(term), method) is getattr(Term, method):
        return
    values, names = getattr(term, method)(view(variables)), sorted(variables.read)
    what = "its function" if isinstance(term, FunctionTerm) else f"its method `{method}`"
    leaves = jax.tree.leaves(values, is_leaf=lambda value: value is None)
    if any(leaf is None for leaf in leaves) and (names or isinstance(term, FunctionTerm)):
        raise InputError(f"{what} gives None. Add the missing `return`.")
    is_constraint = method in ("limits", "equations")
    if (names or is_constraint) and any(
        jnp.result_type(leaf).kind == "b" for leaf in jax.tree.leaves(values)
    ):
        raise InputError(f"{what} gives a comparison, but must give a number. {_AS_DIFFERENCE}")

    def function(*inputs: Array) -> list[Array]:
        given = {name: partial(jnp.asarray, value) for name, value in zip(names, inputs, strict=True)}
        return listed(term, getattr(term, method)(view(Lazy({**variables.makers, **given}))))

    if _is_step(function, [jnp.zeros(())] * len(names)):
        raise InputError(f"{what} only jumps, and has no slope for a solver to follow. {_AS_DIFFERENCE}")


def _is_step(function: Callable[..., list[Array]], inputs: list[Array]) -> bool:
    """Whether a function depends on its inputs, although all its derivatives are zero everywhere."""
    if not inputs or any(
        jax.tree.leaves(partial_derivatives(function, inputs, k)) for k in range(len(inputs))
    ):
        return False
    try:  # `vmap` refuses to leave the batch axis off a result that depends on a batched input
        jax.vmap(function, out_axes=None)(*(value[None] for value in inputs))
    except ValueError:
        return True
    return False


def _check_shapes(said: Statement, injections: int) -> None:
    if len(said.cost) > 1 or any(a.shape for a in jax.tree.leaves(said)):
        raise InputError(
            "it is stated for one element, so a cost must be a single number, and so must each of several "
            "limits or summands. Give an array with a row for each element as a parameter."
        )
    if len(said.injection) not in (0, injections):
        raise InputError(f"its injection has {len(said.injection)} values, but needs {injections}.")


def is_native(group: Group, member: Member) -> bool:
    """Whether a native function can hold a caller's term and its derivatives. Raises if it has none."""

    def derivatives(term: Term, applies: Array, data: PyTree, inputs: list[Array]) -> PyTree:
        def everything(inputs: list[Array]) -> Array:
            return sum(jax.tree.leaves(group.one_element(term, applies, inputs, data)), jnp.zeros(()))

        return jax.jvp(lambda at: (everything(at), jax.grad(everything)(at)), (inputs,), (inputs,))

    args = jax.eval_shape(first_row, (member.term, member.applies, group.data))
    traced = jax.make_jaxpr(derivatives)(*args, [0.0] * len(group.wiring.inputs))
    if any(isinstance(constant, jax.core.Tracer) for constant in traced.consts):
        raise InputError("its function closes over a traced array. Give that array as a parameter.")
    return fits_native(traced)
