"""Checks of the terms that a user passes to a solver. They run at each call, before anything is traced."""

import dataclasses
import difflib
import inspect
from collections.abc import Callable, Iterable, Sequence
from numbers import Number
from types import CodeType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxopf.errors import InputError
from jaxopf.solve.opf.model.terms.term import ByPeriod, Term, in_period, is_by_period

Terms = Term | Sequence[Term]
# A term that overrides none of these adds nothing to the OPF.
_MAIN_METHODS = "cost", "limits", "equations", "injection", "summand", "variables", "parts"
_METHODS = *_MAIN_METHODS, "total_limits", "applies"
# The names that other modelling tools give to those methods.
_SYNONYMS = {"constraints": "limits", "inequality": "limits", "equality": "equations", "objective": "cost"}
# Two names this similar, by difflib's ratio, count as a misspelling: a plural, or one wrong letter in five.
_MISSPELLING_RATIO = 0.8


def term_label(position: int, term: Term) -> str:
    """Return how messages name one of the user's terms, such as "terms[0], a Cost"."""
    return f"terms[{position}], a {type(term).__name__}"


def checked_terms(terms: Terms | None, over_time: bool = False) -> tuple[Term, ...]:
    """Return the terms as a tuple, with their parameters as arrays. Raise an InputError if one is invalid.

    Only an OPF `over_time` takes parameters that are `ByPeriod`.
    """
    listed: list = list(terms) if isinstance(terms, list | tuple) else [] if terms is None else [terms]
    for k, term in enumerate(listed):
        if not isinstance(term, Term):
            example = "jaxopf.terms.LoadShedding(price=1000.0)"
            raise InputError(f"terms[{k}] is {term!r}, not a term such as {example}.")
        try:
            listed[k] = _checked(term, over_time)
        except InputError as error:
            raise InputError(f"{term_label(k, term)}: {error}") from error.__cause__
    return tuple(listed)


def _checked(term: Term, over_time: bool) -> Term:
    if isinstance(term.at, jax.core.Tracer):
        raise InputError("`at` cannot be traced. Give a list or a NumPy array.")
    try:
        term = jax.tree.map(_as_array, term, is_leaf=lambda a: _is_list_of_numbers(a) or is_by_period(a))
    except (TypeError, ValueError) as error:
        raise InputError("its parameters must be numbers or arrays.") from error
    if (varying := by_period_values(term)) and not over_time:
        raise InputError("it has a parameter that is ByPeriod. Use it in multi_period_opf.")
    if not all(values.ndim and len(values) for values in varying):
        raise InputError("ByPeriod needs an array whose first axis is the period.")
    if term._traits.trusted:
        known = [len(values) for values in varying if not isinstance(values, jax.core.Tracer)]
        for t in range(min(known, default=1)):
            in_period(term, t)._check_parameters()
        term._check_ends()
    else:
        _check_method_names(type(term))
    return term


def by_period_values(term: Term) -> list[Array]:
    """Return the values of the term's parameters that are `ByPeriod`."""
    return [leaf.values for leaf in jax.tree.leaves(term, is_leaf=is_by_period) if is_by_period(leaf)]


def _check_method_names(kind: type[Term]) -> None:
    """Raise if the class overrides none of `Term`'s methods, or seems to have misspelt one.

    A method counts as misspelt if its name is close to one that the class does not override, and no other
    method of the class refers to it.
    """
    missing = [method for method in _METHODS if getattr(kind, method) is getattr(Term, method)]
    meant = {method: method for method in missing} | {k: v for k, v in _SYNONYMS.items() if v in missing}
    functions = dict(inspect.getmembers(kind, inspect.isfunction))
    called = {name for function in functions.values() for name in _names_in(function.__code__)}
    fields = {field.name for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    for name in functions.keys() - called - fields - set(dir(Term)):
        near = difflib.get_close_matches(name.lower(), meant, 1, _MISSPELLING_RATIO)
        if near and not name.startswith("_"):
            raise InputError(
                f"nothing calls its method `{name}`. Rename it to `{meant[near[0]]}`, or to `_{name}` "
                "if it is only a helper."
            )
    if set(_MAIN_METHODS) <= set(missing):
        raise InputError(f"it states nothing. Give it one of the methods {', '.join(_MAIN_METHODS)}.")


def _names_in(code: CodeType) -> set[str]:
    """Return the globals and attributes that a function refers to, including those of its inner functions."""
    return set(code.co_names).union(*(_names_in(c) for c in code.co_consts if isinstance(c, CodeType)))


def require_numbers(term: Term, positive: bool) -> None:
    """Raise unless each parameter is None, a number or a vector, without NaN, and above 0 if `positive`."""
    for name, value in vars(term).items():
        if name == "at" or value is None:
            continue
        if not isinstance(value, Array | np.ndarray | np.generic) or value.ndim > 1:
            raise InputError(f"{name} must be a number, or have one for each element. For a batch, use vmap.")
        if not isinstance(value, jax.core.Tracer) and not np.all(
            np.greater(value, 0) if positive else ~np.isnan(value)
        ):
            raise InputError(f"{name} must be {'above zero' if positive else 'a number'} everywhere.")


def require_within(term: Term, names: Iterable[str], allowed: Callable[..., np.ndarray], rule: str) -> None:
    """Raise unless those of these parameters whose values are known are `allowed`, which `rule` describes."""
    for name in names:
        value = getattr(term, name)
        if value is not None and not isinstance(value, jax.core.Tracer) and not np.all(allowed(value)):
            raise InputError(f"{name} must be {rule} everywhere.")


def _is_list_of_numbers(value: PyTree) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, Number) for item in value)


def _as_array(value: PyTree) -> Array | np.ndarray | ByPeriod:
    """Return a parameter as an array. Scalars become floats, so that 1 and 1.0 share compiled code."""
    if is_by_period(value):
        return ByPeriod(_as_array(value.values))  # type: ignore[arg-type]
    array = value if isinstance(value, jax.core.Tracer) else np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{value!r} is not a number")
    return array.astype(float) if jnp.issubdtype(array.dtype, jnp.floating) or not array.ndim else array
