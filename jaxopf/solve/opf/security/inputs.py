"""Check the arguments of a secure OPF, and make its `Study` and its states."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxopf.errors import InputError, brief
from jaxopf.grid import Grid, with_linear_pattern
from jaxopf.secure_dispatch import Lost
from jaxopf.solve.contingencies import (
    checked_by_generator,
    checked_contingencies,
    checked_participation,
    lost_elements,
)
from jaxopf.solve.inputs import checked_grid
from jaxopf.solve.opf.api import make_inputs
from jaxopf.solve.opf.model.formulation import Formulation
from jaxopf.solve.opf.model.states import State, Study
from jaxopf.solve.opf.model.terms.checks import Terms, checked_terms, term_label
from jaxopf.solve.opf.model.terms.soft_constraints import LoadShedding, SoftConstraint, SoftLimits
from jaxopf.solve.opf.model.terms.term import Term
from jaxopf.tracers import is_traced
from jaxopf.validation.per_unit import warn_if_redispatch_is_not_per_unit

_ROUNDING = 1e-6  # Weights whose sum is this near to 1 leave nothing to the base case.


class SecureProblem(NamedTuple):
    """The checked input: the states, of which the base case is the first, and what each contingency loses."""

    study: Study
    states: State
    lost: Lost


def checked_problem(
    formulation: Formulation,
    grid: Grid,
    redispatch: ArrayLike | None,
    redispatch_price: ArrayLike,
    participation: ArrayLike | None,
    weights: ArrayLike | None,
    terms: Terms,
    after: Terms,
    arrays: Mapping[str, Any],
) -> SecureProblem:
    """Return the problem that a user's arguments describe."""
    grid = checked_grid(grid, opf=True)
    contingencies = checked_contingencies(grid, arrays)
    lost = lost_elements(grid, contingencies)
    if redispatch is not None and participation is not None:
        raise InputError(
            "Give redispatch for a corrective dispatch, or participation for a preventive one, not both."
        )
    terms, after = make_inputs(formulation, grid, terms).terms, _checked_after(after)
    for kind in _soft_kinds(terms) & _soft_kinds(after):
        raise InputError(f"{kind} has a price in both terms and after. Keep one: terms hold in every state.")
    if redispatch is None:
        _refuse_controls(terms)
    else:
        redispatch = checked_by_generator(grid, "redispatch", redispatch, len(lost))
        warn_if_redispatch_is_not_per_unit(grid, redispatch)
    participation, weights = checked_participation(grid, participation), _checked_weights(weights, len(lost))
    redispatch_price = checked_by_generator(grid, "redispatch_price", redispatch_price, positive=True)
    rest = 1 - weights.sum()
    if is_traced(rest):  # Only its value is rounded to zero, and not its derivative.
        rest -= jax.lax.stop_gradient(rest) * (rest < _ROUNDING)
    elif rest < _ROUNDING:
        rest = 0.0

    def with_base(base: ArrayLike, rows: ArrayLike) -> Array:
        xp = jnp if is_traced((base, rows)) else np
        return xp.concatenate([xp.asarray(base, float)[None], rows])

    is_contingency: Any = np.arange(1 + len(lost)) > 0
    states = State(
        {name: with_base(getattr(grid, name), rows) for name, rows in contingencies.items()},
        is_contingency,
        with_base(rest, weights),
        None if redispatch is None else with_base(np.zeros(grid.n_gen), redispatch),
    )
    with jax.ensure_compile_time_eval():  # so that known values stay known under a caller's `jit`
        pattern = with_linear_pattern(
            grid.replace(linear=states.arrays.get("linear", grid.linear)), always=True
        )
    grid = dataclasses.replace(grid, linear_pattern=pattern.linear_pattern)
    study = Study(formulation, redispatch is None, grid, terms, after, participation, redispatch_price)  # type: ignore[arg-type]
    return SecureProblem(study, states, lost)


def _checked_after(after: Terms) -> tuple[Term, ...]:
    try:
        checked = checked_terms(after)
    except InputError as error:
        raise InputError(str(error).replace("terms[", "after[", 1)) from None
    for k, term in enumerate(checked):
        if not isinstance(term, SoftConstraint):
            raise InputError(
                f"after[{k}] is a {type(term).__name__}, but only LoadShedding and SoftLimits can hold after "
                "a contingency alone. Give it in `terms`, which hold in every state."
            )
    return checked


def _soft_kinds(terms: tuple[Term, ...]) -> set[str]:
    """Return the names of the constraints that these terms make soft."""
    shedding = {"Shedding" for term in terms if isinstance(term, LoadShedding)}
    limits = (vars(term) for term in terms if isinstance(term, SoftLimits))
    return shedding | {
        f"The limit {name}" for own in limits for name, price in own.items() if price is not None
    }


def _refuse_controls(terms: tuple[Term, ...]) -> None:
    for k, term in enumerate(terms):
        if term._traits.variable_role == "control":
            raise InputError(
                f"{term_label(k, term)}, would move after a contingency, which a preventive dispatch does "
                "not allow. Give `redispatch`, or leave the term out."
            )


def _checked_weights(weights: Any, count: int) -> Array | np.ndarray:
    """Return each contingency's weight."""
    if weights is None:
        return np.zeros(count)
    array = jnp.asarray(weights, float) if is_traced(weights) else np.asarray(weights)
    if array.dtype.kind not in "iuf" or array.shape not in ((), (count,)):
        raise InputError(
            f"weights is {brief(weights)}. Give one number, or one for each contingency ({count})."
        )
    array = array + np.zeros(count)
    if not is_traced(array) and not ((array >= 0).all() and array.sum() <= 1 + _ROUNDING):
        raise InputError(
            f"weights are probabilities: at least zero, with a sum of at most 1. Theirs is {array.sum():.6g}."
        )
    return array
