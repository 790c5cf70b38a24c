"""What the solvers check of a caller's terms before they are traced."""

import dataclasses
import difflib
import inspect
from collections.abc import Sequence
from numbers import Number
from types import CodeType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxopf.errors import InputError
from jaxopf.solve.opf.terms.controls import VariableTaps
from jaxopf.solve.opf.terms.relief import LoadShedding, SoftLimits
from jaxopf.solve.opf.terms.term import BuiltIn, Term

Terms = Term | Sequence[Term]
_POSITIVE = LoadShedding, SoftLimits, VariableTaps
_STATING = "cost", "limits", "equations", "injection", "summand", "variables", "parts"
_METHODS = *_STATING, "total_limits", "applies"
# What other modelling tools call those methods.
_SYNONYMS = {"constraints": "limits", "inequality": "limits", "equality": "equations", "objective": "cost"}
_LIKENESS = 0.8  # of two names, by difflib: enough for a plural or one wrong letter in five


def checked_terms(terms: Terms | None) -> tuple[Term, ...]:
    """The terms as a tuple, with arrays for parameters. Raises if one is unfit."""
    listed = list(terms) if isinstance(terms, list | tuple) else [] if terms is None else [terms]
    return tuple(_checked(term, f"terms[{k}]") for k, term in enumerate(listed))


def _checked(term: object, name: str) -> Term:
    if not isinstance(term, Term):
        raise InputError(f"{name} is {term!r}, not a term such as jaxopf.terms.LoadShedding(price=1000.0).")
    name = f"{name}, a {type(term).__name__}"
    if isinstance(term.at, jax.core.Tracer):
        raise InputError(f"{name}: `at` cannot be traced. Give a list or a NumPy array.")
    try:
        term = jax.tree.map(_as_array, term, is_leaf=_is_list_of_numbers)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: its parameters must be numbers or arrays.") from error
    if isinstance(term, BuiltIn):
        _check_built_in(term, name)
    else:
        _check_methods(type(term), name)
    return term


def _check_methods(kind: type[Term], name: str) -> None:
    """Raise if a method looks like a misspelling of one that the solver calls, or if it has none."""
    missing = [method for method in _METHODS if getattr(kind, method) is getattr(Term, method)]
    meant = {method: method for method in missing} | {k: v for k, v in _SYNONYMS.items() if v in missing}
    own = {key: f for key, f in inspect.getmembers(kind, inspect.isfunction) if not hasattr(Term, key)}
    called = {n for _, f in inspect.getmembers(kind, inspect.isfunction) for n in _names_in(f.__code__)}
    for key in own.keys() - called - {field.name for field in dataclasses.fields(kind)}:  # type: ignore[arg-type]
        if not key.startswith("_") and (near := difflib.get_close_matches(key.lower(), meant, 1, _LIKENESS)):
            raise InputError(
                f"{name}: nothing calls its method `{key}`. Rename it to `{meant[near[0]]}`, or to `_{key}` "
                "if it is only a helper."
            )
    if set(_STATING) <= set(missing):
        raise InputError(f"{name}: it states nothing. Give it one of the methods {', '.join(_STATING)}.")


def _names_in(code: CodeType) -> set[str]:
    """The globals and attributes that a function, or one inside it, refers to."""
    return set(code.co_names).union(*(_names_in(c) for c in code.co_consts if isinstance(c, CodeType)))


def _check_built_in(term: BuiltIn, name: str) -> None:
    given = {field: value for field, value in vars(term).items() if field != "at" and value is not None}
    if isinstance(term, LoadShedding | SoftLimits) and (term.at is not None or not given):
        raise InputError(f"{name}: give it a price and no `at`. An infinite price leaves an element out.")
    positive = isinstance(term, _POSITIVE)
    for field, value in given.items():
        if not isinstance(value, Array | np.ndarray) or value.ndim > 1:
            raise InputError(f"{name}: {field} must be a number, or one an element. For a batch, use vmap.")
        if not isinstance(value, jax.core.Tracer) and not np.all(value > 0 if positive else ~np.isnan(value)):
            raise InputError(
                f"{name}: {field} must be {'above zero' if positive else 'a number'} everywhere."
            )


def _is_list_of_numbers(value: PyTree) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, Number) for item in value)


def _as_array(value: PyTree) -> Array | np.ndarray:
    array = value if isinstance(value, jax.core.Tracer) else np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{value!r} is not a number")
    return array.astype(float) if jnp.issubdtype(array.dtype, jnp.floating) or not array.ndim else array
