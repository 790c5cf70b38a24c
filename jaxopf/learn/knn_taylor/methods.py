"""The methods `kt-ac` and `kt-dc`, and their prediction with the steps that led to it."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxopf.data.dataset import Dataset
from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.learn.baselines.knn import recall, remember
from jaxopf.learn.knn_taylor.explanation import explain
from jaxopf.learn.method import Method
from jaxopf.learn.proxy import Proxy, SolvedPrediction, State
from jaxopf.physics import models
from jaxopf.physics.energized import energized
from jaxopf.physics.limits import loading
from jaxopf.runtime.settings import setting
from jaxopf.solution import Prediction, Solution
from jaxopf.solve.inputs import checked_grid
from jaxopf.solve.opf.solver import taylor_opf
from jaxopf.solve.opf.terms.curvature import PRICES
from jaxopf.solve.power_flow.set_points import power_flow_at
from jaxopf.solve.power_flow.solver import power_flow

_AT_LIMIT = 1e-4  # in p.u. or radians: an interior point stops just short of its limits


class Binding(NamedTuple):
    """1 at an upper limit, -1 at a lower one, else 0. A variable with equal limits reads 0."""

    vm: Int[Array, "bus"]
    pg: Int[Array, "gen"]
    qg: Int[Array, "gen"]
    sf: Int[Array, "branch"]
    st: Int[Array, "branch"]
    angle: Int[Array, "branch"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class TaylorPrediction(SolvedPrediction):
    """A prediction with the steps that led to it. Where `fallback` is True it is the neighbours' mean.

    Attributes:
        neighbours: Rows of the training set, nearest first.
        distances: Their Euclidean distances in (pd, qd), in p.u.
        operating_point: The power flow at the neighbours' mean set-points. If it has not `converged`, its
            `vm` and `va` are the neighbours' means instead. The model is expanded about these two.
        model: The linearized OPF's Solution, with its cost, flows and multipliers.
        binding: The limits that the model's solution is at. None are, in a fallback.
        lmp: The model's prices in $/MWh. NaN in a fallback.
    """

    neighbours: Int[Array, "k"]
    distances: Float[Array, "k"]
    operating_point: Solution
    model: Solution
    binding: Binding
    lmp: Float[Array, "bus"]

    def explain(self, grid: Grid, rows: int = 10) -> str:
        """One scenario's prediction in words and tables, with at most `rows` lines in each table."""
        return explain(self, grid, rows)


def binding_limits(grid: Grid, found: Solution, reactive: bool) -> Binding:
    """The limits that a solution is at, among those that its model has."""
    topology = grid.topology

    def side(value: Array, lower: Array | float, upper: Array, counted: Array) -> Array:
        at = (value >= upper - _AT_LIMIT).astype(jnp.int8) - (value <= lower + _AT_LIMIT).astype(jnp.int8)
        return jnp.where(counted & found.converged, at, 0)

    buses, gens, branches, _ = energized(grid)
    delta, own, _ = models.end_voltages(topology, found.vm, found.va)
    flows = jnp.concatenate([found.pf, found.pt]), jnp.concatenate([found.qf, found.qt])
    sf, st = jnp.split(loading(flows, own, topology.flow_limit == "current"), 2)
    return Binding(
        vm=side(found.vm, grid.vmin, grid.vmax, buses & reactive),
        pg=side(found.pg, grid.pmin, grid.pmax, gens),
        qg=side(found.qg, grid.qmin, grid.qmax, gens & reactive),
        sf=side(sf, -jnp.inf, grid.rate, branches),
        st=side(st, -jnp.inf, grid.rate, branches),
        angle=side(delta[: grid.n_branch], grid.angmin, grid.angmax, branches),
    )


def _completed(grid: Grid, guess: Prediction) -> Prediction:
    """The power flow at these set-points, if there is one. Its slack pays the losses that were missed."""
    flow = power_flow_at(grid, guess, guess)
    exact = Prediction(flow.pg, guess.vg, flow.vm, flow.va, flow.qg)
    return jax.tree.map(lambda a, b: jnp.where(flow.converged, a, b), exact, guess)


@dataclass(frozen=True)
class KnnTaylor(Method):
    """Average the `k` nearest samples, run a power flow there, and solve the OPF linearized about it."""

    k: int = setting(100, at_least=1)
    reactive: ClassVar[bool]
    _tiles = 1  # each prediction is an OPF, so padding is dear

    def fit(self, train: Dataset, key: Array, progress: bool = False) -> Proxy:
        checked_grid(train.grid, opf=True)
        return self.proxy(train, remember(train))

    def predict(self, state: State, grid: Grid, pd: Array, qd: Array) -> TaylorPrediction:
        mean, rows, distances = recall(state, grid, pd, qd, self.k)
        # A generator on a PQ bus holds its reactive power rather than its voltage.
        flow = power_flow(grid.replace(pg=mean.pg, vg=mean.vg, qg=mean.qg), start=mean)
        vm, va = (
            jnp.where(flow.converged, getattr(flow, name), getattr(mean, name)) for name in ("vm", "va")
        )
        point = flow.replace(vm=vm, va=va)
        # One neighbour near the edge of feasibility has prices that would swamp a mean.
        prices = {name: jnp.median(state[name][rows], 0) for name in PRICES if name in state}
        point = point.replace(**prices)
        found = taylor_opf(grid, point, reactive=self.reactive, curvature=bool(prices))
        if self.reactive:
            solved = Prediction(found.pg, found.vm[grid.topology.gen_bus], found.vm, found.va, found.qg)
            solved = _completed(grid, solved) if prices else solved
        else:
            mean, solved = Prediction(mean.pg, mean.vg), Prediction(found.pg, mean.vg)
        chosen = jax.tree.map(lambda a, b: jnp.where(found.converged, a, b), solved, mean)
        return TaylorPrediction(
            **vars(chosen),
            fallback=~found.converged,
            neighbours=rows,
            distances=distances,
            operating_point=point,
            model=found,
            binding=binding_limits(grid, found, self.reactive),
            lmp=jnp.where(found.converged, jnp.asarray(found.lmp), jnp.nan),
        )


@dataclass(frozen=True)
class KtAc(KnnTaylor):
    """The OPF linearized in magnitudes and angles, about a power flow at the mean of the `k` nearest samples.

    Flow limits stay quadratic. Where the model has no solution it gives that mean, and sets `fallback`.

    Attributes:
        curvature: Whether the objective gains the Lagrangian's second-order term, at the median of the
            neighbours' multipliers. A power flow then completes the set-points. The paper has neither.
    """

    name = "kt-ac"

    curvature: bool = False
    reactive = True

    def fit(self, train: Dataset, key: Array, progress: bool = False) -> Proxy:
        checked_grid(train.grid, opf=True)
        prices = {name: getattr(train.solution, name) for name in PRICES if self.curvature}
        if missing := [name for name, values in prices.items() if values is None]:
            raise InputError(
                f"kt-ac: curvature needs multipliers, and the data have no {', '.join(missing)}. "
                "Label their loads again with jaxopf.label, or leave curvature out."
            )
        return self.proxy(train, remember(train) | prices)


@dataclass(frozen=True)
class KtDc(KnnTaylor):
    """The active-power OPF linearized in angles, about a power flow at the mean of the `k` nearest samples.

    Voltages are that mean's. Where the model has no solution so is the dispatch, and it sets `fallback`.
    """

    name = "kt-dc"

    reactive = False
