"""`Horizon`: the data of an OPF over several periods, and the `Inputs` of each period's own OPF."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxopf.grid import ARRAYS, Grid
from jaxopf.solve.opf.model.formulation import PERIOD_AXIS, Inputs
from jaxopf.solve.opf.model.terms.elements import Period
from jaxopf.solve.opf.model.terms.term import Term, in_period


class Horizon(NamedTuple):
    """The data of all periods. The solution can be differentiated with respect to any array in here.

    Attributes:
        grid: Those of its arrays that vary have the period as an extra first axis.
        terms: Those of their parameters that vary are `ByPeriod`.
    """

    grid: Grid
    hours: Float[Array, "period"]
    terms: tuple[Term, ...]

    def inputs(self, t: Array) -> Inputs:
        """Return the inputs of period t. The first period stands for the one before it."""
        (grid, period), previous = self._period(t), self._period(jnp.maximum(t - 1, 0))
        return Inputs(grid, None, in_period(self.terms, t), period, previous)

    def _period(self, t: Array) -> tuple[Grid, Period]:
        return grid_in_period(self.grid, t), Period(self.hours[t], t == 0, t == len(self.hours) - 1)

    def map(self, function: Callable[..., PyTree], *by_period: PyTree, out_axes: PyTree = 0) -> PyTree:
        """Map `function(inputs, *rows)` over the periods. What they all share is computed once."""

        def of_period(t: Array, *rows: PyTree) -> PyTree:
            return function(self.inputs(t), *rows)

        mapped = jax.vmap(of_period, out_axes=out_axes, axis_name=PERIOD_AXIS)
        return mapped(jnp.arange(len(self.hours)), *by_period)


def grid_in_period(grid: Grid, t: Array | int) -> Grid:
    """Return one period's grid, from a grid whose arrays may have the period as an extra first axis."""
    arrays = {name: getattr(grid, name) for name in ARRAYS}
    return dataclasses.replace(grid, **{name: a[t] for name, a in arrays.items() if a.ndim > ARRAYS[name][1]})
