"""`Proxy`, a fitted map from a scenario to a Prediction, and the richer predictions of some methods."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopf import physics
from jaxopf.data.dataset import LoadRange
from jaxopf.errors import InputError
from jaxopf.grid import Grid, require_array_name
from jaxopf.learn.term_arrays import TermArrays, priced, without_soft_limits
from jaxopf.physics.equations import checked_arrays
from jaxopf.physics.limits import FEASIBLE
from jaxopf.runtime.notes import Notes, pytree_with_notes
from jaxopf.scenarios import Ranges, changed_arrays
from jaxopf.solution import Prediction, Solution, as_solved
from jaxopf.solve.opf.model.terms.checks import Terms
from jaxopf.solve.opf.model.terms.term import Term
from jaxopf.solve.power_flow.precision import default_tol
from jaxopf.store.datasets import terms_from_records, terms_to_settings
from jaxopf.store.identity import grid_difference
from jaxopf.store.models import StoredModel, write_model
from jaxopf.store.versions import SCENARIOS_VERSION
from jaxopf.validation.scenarios import as_numbers

State = dict[str, Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class SolvedPrediction(Prediction):
    """The prediction of a method that solves an approximate OPF. `fallback` is True if that solve failed."""

    fallback: Bool[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class CheckedPrediction(Prediction):
    """A prediction that is a power flow's result, and has been checked against every constraint.

    Attributes:
        flow: That power flow, with its branch flows and its cost.
        violation: The largest violation of a power balance or a limit, in p.u. or radians. It is infinite if
            the power flow failed, and the other numbers then mean nothing.
        feasible: Whether `violation` is at most 1e-4.
    """

    flow: Solution
    violation: Float[Array, ""]
    feasible: Bool[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the power flow converged."""
        return self.flow.converged


def checked_prediction(grid: Grid, flow: Solution, terms: TermArrays | None = None) -> CheckedPrediction:
    """Check a power flow's result against every constraint, and add its branch flows and cost.

    The violations are computed from the network's equations, not taken from the solver's own residual.
    With `terms`, the result holds their controls, and what exceeds a soft limit is a cost and no violation.
    """
    if terms:
        grid = as_solved(grid, flow)
        flow = priced(grid, terms, flow, physics.violations(grid, flow.vm, flow.va, flow.pg, flow.qg))
        grid = without_soft_limits(grid, terms)
    parts, rounding = physics.violations(grid, flow.vm, flow.va, flow.pg, flow.qg), default_tol(grid, 0.0)
    # A power mismatch below `rounding` cannot be told from zero in float32, so it does not count.
    excess = jnp.concatenate([parts.p_balance - rounding, parts.q_balance - rounding, *parts[2:]])
    # The sum detects a NaN, which a vectorized maximum may drop.
    violation = jnp.where(flow.converged & jnp.isfinite(excess.sum()), excess.max(), jnp.inf)
    point = flow.pg, flow.vm[grid.topology.gen_bus], flow.vm, flow.va, flow.qg
    flows = physics.branch_flows(grid, flow.vm, flow.va)._asdict()
    flow = flow.replace(cost=physics.cost(grid, flow.pg, flow.qg), **flows)
    return CheckedPrediction(*point, flow=flow, violation=violation, feasible=violation <= FEASIBLE)


class Predicting(Protocol):
    """The part of a `Method` that a Proxy uses. `Method` imports Proxy, so this module cannot import it."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    _tiles: ClassVar[int]
    _format_version: ClassVar[int]

    @property
    def name(self) -> str: ...

    def predict(self, state: State, grid: Grid, pd: Array, qd: Array) -> Prediction: ...


@pytree_with_notes("info", static=("method",))
@dataclass(frozen=True, eq=False, repr=False)
class Proxy:
    """A fitted map from a scenario to a Prediction: an immutable pytree.

    Attributes:
        method: The method that fitted it, with its settings.
        grid: The grid that it was trained on.
        state: The learned parameters: arrays in nested dicts, lists and plain tuples.
        load_range: The least and greatest load of each bus in the training set.
        info: JSON values about its training. They are empty under `jit` and `vmap`.
        ranges: The (least, greatest) training values of the in-service masks, and of each other array that
            varied, by name. A model of an earlier release has none.
    """

    method: Predicting
    grid: Grid
    state: State
    load_range: LoadRange
    info: Mapping[str, Any] = field(default_factory=Notes)
    ranges: Ranges = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.info, Notes):
            object.__setattr__(self, "info", Notes(self.info))

    @property
    def training_ranges(self) -> dict[str, tuple[Array, Array]]:
        """The (least, greatest) training values by array: `load_range` and `ranges` together."""
        return self.load_range.ranges | dict(self.ranges)

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms of the OPF that it has learned. It has none if it knows only the plain OPF."""
        return terms_from_records(self.info.get("terms", ()))

    def __call__(self, pd: Float[Array, "bus"], qd: Float[Array, "bus"], **arrays: Any) -> Prediction:
        """Predict one scenario. It works under jit, vmap and grad.

        Args:
            pd, qd: Loads in p.u.
            arrays: Any other arrays of the grid, such as `pmax`, `cost_p` or `branch_on`. The default is the
                grid's. A method learns how to respond only to those that varied in its training.
        """
        scenario = {}
        for name, array in ({"pd": pd, "qd": qd} | arrays).items():
            require_array_name(name)
            if array is not None:
                scenario[name] = array if isinstance(array, jax.Array) else as_numbers(self.grid, name, array)
        return _predict(self.method, self.state, self.grid, scenario)

    def replace(self, **changes: Any) -> "Proxy":
        """Return a copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def check_grid(self, grid: Grid) -> None:
        """Raise unless the grid has the topology, admittances, limits and costs that this was trained on."""
        if difference := grid_difference(self.grid, grid):
            names = [repr(g.name) if g.name else "an unnamed grid" for g in (self.grid, grid)]
            raise InputError(
                f"The model was trained on {names[0]}, and {names[1]} is another grid: {difference}. "
                "Train a model on this grid."
            )

    def check_terms(self, terms: Terms) -> None:
        """Raise unless these are the terms that it has learned."""
        if terms_to_settings(terms) != terms_to_settings(self.terms):
            raise InputError(
                "The model has learned an OPF with other terms, or other prices in them, than these samples "
                "have. Label them with terms=proxy.terms."
            )

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one HDF5 file atomically. `jaxopf.load_proxy` reads it."""
        settings = dataclasses.asdict(self.method)
        learned = self.grid, self.state, self.load_range, self.info, self.ranges
        # An earlier release would predict from the loads alone, so it must refuse a model of other arrays.
        ends = {name: np.stack(ends) for name, ends in self.ranges.items()}
        version = SCENARIOS_VERSION if changed_arrays(self.grid, ends) else self.method._format_version
        write_model(StoredModel(self.method.name, settings, *learned), path, overwrite, version)

    def __repr__(self) -> str:
        return f"Proxy({self.method}, {self.grid.name!r})"


@partial(jax.jit, static_argnums=0)
def _predict(method: Predicting, state: State, grid: Grid, scenario: Mapping[str, Array]) -> Prediction:
    grid = grid.replace(**dict(zip(scenario, checked_arrays(grid, **scenario), strict=True)))
    # If the caller's jit closes over the proxy, the state is a constant. The barrier keeps XLA from spending
    # seconds on constant-folding it.
    return method.predict(jax.lax.optimization_barrier(state), grid, grid.pd, grid.qd)
