"""The methods `kt-ac` and `kt-dc`, and their prediction, which keeps the result of each step."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxopf.data.dataset import Dataset
from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.learn.baselines.knn import mean_of_neighbours, neighbour_state
from jaxopf.learn.knn_taylor.explanation import explain
from jaxopf.learn.method import Method
from jaxopf.learn.proxy import Proxy, SolvedPrediction, State
from jaxopf.physics import models
from jaxopf.physics.energized import energized
from jaxopf.physics.limits import flow_magnitude
from jaxopf.runtime.settings import setting
from jaxopf.solution import Prediction, Solution
from jaxopf.solve.inputs import checked_grid
from jaxopf.solve.opf.api import taylor_opf
from jaxopf.solve.opf.model.terms.curvature import PRICES
from jaxopf.solve.power_flow.solver import power_flow, power_flow_at

# A limit counts as binding within this many p.u. or radians. An interior-point solver stops just short of it.
_AT_LIMIT = 1e-4


class Binding(NamedTuple):
    """Which limits bind: 1 at an upper limit, -1 at a lower limit, and otherwise 0.

    A variable whose two limits are equal has 0. `sf` and `st` are the ratings at a branch's from and to ends.
    """

    vm: Int[Array, "bus"]
    pg: Int[Array, "gen"]
    qg: Int[Array, "gen"]
    sf: Int[Array, "branch"]
    st: Int[Array, "branch"]
    angle: Int[Array, "branch"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class TaylorPrediction(SolvedPrediction):
    """A prediction of `kt-ac` or `kt-dc`, with the result of each step that led to it.

    If `fallback` is True, the linearized OPF was not solved and the prediction is the neighbours' mean.

    Attributes:
        neighbours: The indices of the nearest training samples, nearest first.
        distances: The Euclidean distances from their inputs to the given scenario's, in p.u. of load.
        operating_point: The power flow at the neighbours' mean set-points. If it has not `converged`, its
            `vm` and `va` are the neighbours' means instead. The OPF is linearized about these voltages.
        model: The Solution of the linearized OPF, with its cost, flows and multipliers.
        binding: The limits that bind in that solution. All entries are 0 in a fallback.
        lmp: The locational marginal prices of that solution, in $/MWh. They are NaN in a fallback.
    """

    neighbours: Int[Array, "k"]
    distances: Float[Array, "k"]
    operating_point: Solution
    model: Solution
    binding: Binding
    lmp: Float[Array, "bus"]

    def explain(self, grid: Grid, rows: int = 10) -> str:
        """Describe one scenario's prediction in words and tables, with at most `rows` lines in a table."""
        return explain(self, grid, rows)


def binding_limits(grid: Grid, solution: Solution, reactive: bool) -> Binding:
    """Find the limits that bind in a linearized OPF's solution.

    Only energized elements count, and the limits on vm and qg count only if the model has `reactive` power.
    """
    topology = grid.topology

    def side(value: Array, lower: Array | float, upper: Array, counted: Array) -> Array:
        at = (value >= upper - _AT_LIMIT).astype(jnp.int8) - (value <= lower + _AT_LIMIT).astype(jnp.int8)
        return jnp.where(counted & solution.converged, at, 0)

    buses, gens, branches, _ = energized(grid)
    delta, vm_end, _ = models.end_voltages(topology, solution.vm, solution.va)
    flows = jnp.concatenate([solution.pf, solution.pt]), jnp.concatenate([solution.qf, solution.qt])
    sf, st = jnp.split(flow_magnitude(flows, vm_end, topology.flow_limit == "current"), 2)
    return Binding(
        vm=side(solution.vm, grid.vmin, grid.vmax, buses & reactive),
        pg=side(solution.pg, grid.pmin, grid.pmax, gens),
        qg=side(solution.qg, grid.qmin, grid.qmax, gens & reactive),
        sf=side(sf, -jnp.inf, grid.rate, branches),
        st=side(st, -jnp.inf, grid.rate, branches),
        angle=side(delta[: grid.n_branch], grid.angmin, grid.angmax, branches),
    )


def _complete_by_power_flow(grid: Grid, guess: Prediction) -> Prediction:
    """Return the AC power flow at a prediction's set-points, or the prediction itself if that flow fails.

    The slack generator makes up the losses that the linearized model missed.
    """
    flow = power_flow_at(grid, guess, guess)
    exact = Prediction(flow.pg, guess.vg, flow.vm, flow.va, flow.qg)
    return jax.tree.map(partial(jnp.where, flow.converged), exact, guess)


@dataclass(frozen=True)
class KnnTaylor(Method):
    """Average the `k` nearest samples, run a power flow there, and solve the OPF linearized about that flow.

    A subclass sets `reactive`, which says whether the OPF has reactive power and voltage magnitudes.
    """

    k: int = setting(100, at_least=1)
    reactive: ClassVar[bool]
    _tiles = 1  # Each prediction solves an OPF, so padding a batch to a larger size is expensive.

    def fit(self, train: Dataset, key: Array, progress: bool = False) -> Proxy:
        checked_grid(train.grid, opf=True)
        return self.proxy(train, neighbour_state(train))

    def predict(self, state: State, grid: Grid, pd: Array, qd: Array) -> TaylorPrediction:
        mean, rows, distances = mean_of_neighbours(state, grid, self.k)
        # qg is set too, because a generator at a PQ bus holds its reactive power rather than its voltage.
        flow = power_flow(grid.replace(pg=mean.pg, vg=mean.vg, qg=mean.qg), start=mean)
        vm, va = jax.tree.map(partial(jnp.where, flow.converged), (flow.vm, flow.va), (mean.vm, mean.va))
        # The state has multipliers only with `curvature=True`. Their median is taken, because one neighbour
        # near the edge of feasibility has multipliers that would dominate a mean.
        multipliers = {name: jnp.median(state[name][rows], 0) for name in PRICES if name in state}
        point = flow.replace(vm=vm, va=va, **multipliers)
        solution = taylor_opf(grid, point, reactive=self.reactive, curvature=bool(multipliers))
        if self.reactive:
            solved = Prediction(
                solution.pg, solution.vm[grid.topology.gen_bus], solution.vm, solution.va, solution.qg
            )
            solved = _complete_by_power_flow(grid, solved) if multipliers else solved
        else:
            mean, solved = Prediction(mean.pg, mean.vg), Prediction(solution.pg, mean.vg)
        chosen = jax.tree.map(partial(jnp.where, solution.converged), solved, mean)
        return TaylorPrediction(
            **vars(chosen),
            fallback=~solution.converged,
            neighbours=rows,
            distances=distances,
            operating_point=point,
            model=solution,
            binding=binding_limits(grid, solution, self.reactive),
            lmp=jnp.where(solution.converged, jnp.asarray(solution.lmp), jnp.nan),
        )


@dataclass(frozen=True)
class KtAc(KnnTaylor):
    """KT-AC: the OPF linearized in voltage magnitudes and angles, which is model (4) of Pineda et al.

    It is linearized about the power flow at the mean set-points of the `k` nearest samples. The branch flow
    limits stay quadratic. If the model is not solved, the prediction is that mean and `fallback` is True.

    Attributes:
        curvature: Whether to add the second-order term of the Lagrangian to the objective, as sequential
            quadratic programming does, with the median of the neighbours' multipliers. The prediction is then
            the AC power flow at the resulting set-points. The paper has neither of these steps.
    """

    name = "kt-ac"

    curvature: bool = False
    reactive = True

    def fit(self, train: Dataset, key: Array, progress: bool = False) -> Proxy:
        checked_grid(train.grid, opf=True)
        multipliers = {name: getattr(train.solution, name) for name in PRICES if self.curvature}
        if missing := [name for name, values in multipliers.items() if values is None]:
            raise InputError(
                f"kt-ac: curvature needs multipliers, and the data have no {', '.join(missing)}. "
                "Label their loads again with jaxopf.label, or leave curvature out."
            )
        return self.proxy(train, neighbour_state(train) | multipliers)


@dataclass(frozen=True)
class KtDc(KnnTaylor):
    """KT-DC: the OPF in active power alone, linearized in the angles, which is model (5) of Pineda et al.

    It is linearized about the power flow at the mean set-points of the `k` nearest samples. The predicted
    voltage set-points are always that mean's. If the model is not solved, the dispatch is that mean's too and
    `fallback` is True.
    """

    name = "kt-dc"

    reactive = False
