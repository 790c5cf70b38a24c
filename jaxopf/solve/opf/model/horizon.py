"""`Horizon`: the data of an OPF over several periods, and the `Inputs` of each period's own OPF."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxopf.grid import ARRAYS, Grid
from jaxopf.solve.opf.model.formulation import COPY_AXIS, Inputs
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

        mapped = jax.vmap(of_period, out_axes=out_axes, axis_name=COPY_AXIS)
        return mapped(jnp.arange(len(self.hours)), *by_period)


def varying_arrays(grid: Grid) -> dict[str, Array]:
    """Return those of the grid's arrays that have the period as an extra first axis."""
    return {
        name: getattr(grid, name) for name, (_, rank) in ARRAYS.items() if getattr(grid, name).ndim > rank
    }


def grid_in_period(grid: Grid, t: Array | int) -> Grid:
    """Return one period's grid, from a grid with `varying_arrays`."""
    rows: dict[str, Any] = {name: array[t] for name, array in varying_arrays(grid).items()}
    return dataclasses.replace(grid, **rows)
