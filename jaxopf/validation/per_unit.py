"""Warn of arguments of a security study that look as if they were given in MW or percent, and not in p.u.

Such a limit is mostly far too wide, so that the study succeeds, and security seems to cost nothing.
"""

import warnings

import numpy as np
from jaxtyping import Array

from jaxopf.errors import InputWarning
from jaxopf.grid import Grid
from jaxopf.tracers import is_traced

_POWERS = "rate", "pd", "qd", "pg", "qg", "pmin", "pmax", "qmin", "qmax"
_TOO_LARGE = 10  # times the grid's own values. No emergency limit or peak of load comes near this.
_FACTORS = 1, 2  # A single rating between these is probably meant as a factor.
_AMPLE = 2  # times the generators' capacity. A generous redispatch in p.u. stays below this.


def warn_if_array_is_not_per_unit(grid: Grid, name: str, given: Array | np.ndarray) -> None:
    """Warn if the values that one of the grid's arrays takes after the contingencies are not in p.u."""
    if name not in (*_POWERS, "vmin", "vmax") or is_traced((getattr(grid, name), given)):
        return
    own = np.asarray(getattr(grid, name))
    comparable = np.isfinite(given) & np.isfinite(own) & (own != 0)
    if not comparable.any():
        return
    ratio = np.median((given / np.where(comparable, own, 1))[comparable])
    if ratio >= _TOO_LARGE:
        fix = "If it is in MW or MVA, divide it by grid.base_mva" if name in _POWERS else "For 90%, give 0.9"
        message = f"{name} is typically {ratio:.3g} times the grid's own, and must be in p.u. {fix}."
    elif name == "rate" and not given.ndim and _FACTORS[0] < given <= _FACTORS[1] and own.min() < own.max():
        message = (
            f"rate={given:g} gives every branch a rating of {grid.base_mva * given:g} MVA. "
            f"For a factor, give rate={given:g} * grid.rate."
        )
    else:
        return
    warnings.warn(message, InputWarning, stacklevel=6)


def warn_if_redispatch_is_not_per_unit(grid: Grid, redispatch: Array | np.ndarray) -> None:
    """Warn if the finite limits on redispatch, with the generator last, far exceed the generators' sizes."""
    if is_traced((grid.pmin, grid.pmax, redispatch)):
        return
    low, high = np.asarray(grid.pmin), np.asarray(grid.pmax)
    limit, capacity = redispatch.min(0), np.maximum(-low, high)
    limited = np.isfinite(limit) & np.isfinite(capacity) & (low < high)
    allowed, installed = (grid.base_mva * values[limited].sum() for values in (limit, capacity))
    if allowed > _AMPLE * installed:
        message = (
            f"redispatch lets generators of {installed:g} MW in all move by {allowed:g} MW. It is in p.u.: "
            "divide MW by grid.base_mva, and for 10% give 0.1 * grid.pmax. For no limit, give inf."
        )
        warnings.warn(message, InputWarning, stacklevel=4)
