"""The optimal power flow as a list of terms. Start reading the OPF here.

A `Formulation` says which OPF is meant: its flow model and its objective. `Formulation.build` combines it
with a grid into a `Model`, whose constraints `network_terms` lists, one on each line.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxopf.batching.rows import take
from jaxopf.grid import REFERENCE, Grid
from jaxopf.physics import models
from jaxopf.physics.energized import Energized, Islands, any_at_bus, energized
from jaxopf.physics.equations import ByBus, cost
from jaxopf.solution import Prediction, Solution
from jaxopf.solve.implicit import zero_nonfinite
from jaxopf.solve.opf.model.objectives import cost_scale, distance, generation_cost
from jaxopf.solve.opf.model.terms import network
from jaxopf.solve.opf.model.terms.couplings import coupling_terms
from jaxopf.solve.opf.model.terms.curvature import curvature_terms
from jaxopf.solve.opf.model.terms.elements import Period, Setting
from jaxopf.solve.opf.model.terms.term import Term

# The target of a projection, or the operating point about which a Taylor model is expanded.
ReferencePoint = Prediction | Solution | None
# The name of the axis over which `vmap` builds linked copies, such as the periods of a horizon.
COPY_AXIS = "copy"


class Weights(NamedTuple):
    """How the costs of one state of a secure OPF count in the objective.

    Attributes:
        scale: The `Objective.scale` that all states share.
        generation, terms: The weight of the generation cost, and of the cost of each of the terms.
    """

    scale: Float[Array, ""]
    generation: Float[Array, ""]
    terms: tuple[Float[Array, ""], ...]


class Inputs(NamedTuple):
    """The data of one OPF. Its solution can be differentiated with respect to any array in here.

    Attributes:
        period, previous: If the OPF is one period of several: its own, and the one before with its grid.
        weights: If it is one state of a secure OPF.
    """

    grid: Grid
    reference_point: ReferencePoint = None
    terms: tuple[Term, ...] = ()
    period: Period | None = None
    previous: tuple[Grid, Period] | None = None
    weights: Weights | None = None


class Network(NamedTuple):
    """A grid with the flow model that an OPF uses for it.

    Attributes:
        on: For "bus", "gen" and "branch", which elements are in service and energized.
        reactive: False in a DC model, where voltage magnitudes are fixed and reactive power is left out.
        period, previous: In an OPF over time, the period and the network of the one before.
    """

    grid: Grid
    flow_model: models.FlowModel
    on: Mapping[str, Bool[Array, "element"]]
    reactive: bool
    period: Period | None = None
    previous: "Network | None" = None

    @property
    def setting(self) -> Setting:
        """The static part, which every element can read."""
        return Setting(self.grid.topology, self.reactive, self.period is not None)

    def in_all_periods(self, value: Array) -> Array:
        """Return the value that each period of the horizon has here, stacked. A single OPF is one period."""
        return value[None] if self.period is None else jax.lax.all_gather(value, COPY_AXIS)


class ModelTerm(NamedTuple):
    """A term of a model.

    Attributes:
        weight: What its cost is multiplied by in the scaled objective.
        user_index: Its position in the user's `terms=`, or None if the formulation added it.
    """

    term: Term
    weight: Float[Array, ""] | None = None
    user_index: int | None = None


class Model(NamedTuple):
    """An OPF as terms on a network. Its true objective is `objective_scale` times the weighted costs.

    It is `costless` if the weight of its generation cost may be zero.
    """

    network: Network
    terms: list[ModelTerm]
    objective_scale: Float[Array, ""]
    costless: bool


def network_terms(
    grid: Grid, live: Energized, fixed_vm: ByBus | None, user_terms: Sequence[Term]
) -> list[Term]:
    """Return the variables and constraints of every OPF. A DC model gives its magnitudes as `fixed_vm`."""
    return [
        network.Voltages(_reference_buses(grid, live.island), grid.vm if fixed_vm is None else fixed_vm),
        network.Generation(),
        network.Demand(),
        network.BranchFlow(),
        network.ThermalLimit(models.both_ends(jnp.where(live.branch & ~jnp.isinf(grid.rate), grid.rate, 1))),
        network.AngleLimit(jnp.concatenate([grid.angmax, -grid.angmin])),
        *coupling_terms(grid, fixed_vm is None, user_terms),
    ]


def _reference_buses(grid: Grid, island: Islands) -> Bool[Array, "bus"]:
    """Return the buses whose angle is fixed: at least one in each island.

    These are the case's reference buses, or only the first in each island if `topology.one_reference`. An
    island without any, as an outage can leave, uses its first bus with a generator, or else its first bus.
    """
    rows, is_reference = np.arange(grid.n_bus), jnp.asarray(grid.topology.bus_type == REFERENCE)
    has_gen = any_at_bus(grid.topology, models.gen_in_service(grid) > 0)
    rank = rows + grid.n_bus * jnp.where(is_reference, 0, jnp.where(has_gen, 1, 2))
    first = rank == take(jax.ops.segment_min(rank, island, grid.n_bus), island)
    return first if grid.topology.one_reference else first | is_reference


class Formulation(NamedTuple):
    """Which OPF to solve. It is static: each formulation is compiled separately.

    Attributes:
        flow_model: The exact AC equations, the DC model of MATPOWER or of PowerModels, or the first-order
            Taylor expansion about the reference point, with or without reactive power.
        objective: The generation cost, or the L1 or the L2 distance from the reference point.
        curvature: Whether a Taylor model's objective has the Lagrangian's second-order term too.
    """

    flow_model: Literal["ac", "matpower", "powermodels", "taylor-ac", "taylor-dc"] = "ac"
    objective: Literal["cost", "l1", "l2"] = "cost"
    curvature: bool = False

    @property
    def reactive(self) -> bool:
        """Whether voltage magnitudes and reactive power are variables."""
        return self.flow_model in ("ac", "taylor-ac")

    def build(self, inputs: Inputs) -> Model:
        """Return the model of this OPF on a grid. Elements that are not energized take no part in it."""
        grid, reference_point, user_terms, period, previous, weights = inputs
        own, live, fixed_vm = self._network(grid, period, reference_point)
        grid = own.grid
        if weights:
            objective = generation_cost(grid, weights.scale, weights.generation)
        elif reference_point is None or self.objective == "cost":
            objective = generation_cost(grid, cost_scale(grid))
        else:
            objective = distance(grid, reference_point, squared=self.objective == "l2")
        if self.curvature and isinstance(reference_point, Solution):
            objective.terms.extend(curvature_terms(grid, reference_point))
        if period and previous:
            own = own._replace(previous=self._network(*previous, reference_point)[0])
            # The periods' scaled costs are summed, so they share one scale, and each counts by its length.
            shared = own.in_all_periods(objective.scale).mean() * own.in_all_periods(period.hours).mean()
            objective = objective._replace(scale=jax.lax.stop_gradient(shared) / period.hours)
        terms = [
            *map(ModelTerm, network_terms(grid, live, fixed_vm, user_terms)),
            *(ModelTerm(term, 1 / objective.scale) for term in objective.terms),
            *(
                ModelTerm(
                    term, objective.per_dollar * (weights.terms[k] if weights else 1) / objective.scale, k
                )
                for k, term in enumerate(user_terms)
            ),
        ]
        return Model(own, terms, objective.scale, costless=weights is not None)

    def _network(
        self, grid: Grid, period: Period | None, reference_point: ReferencePoint
    ) -> tuple[Network, Energized, ByBus | None]:
        """Return a grid's network, what is energized in it, and the magnitudes that a DC model assumes."""
        live, (flow_model, fixed_vm) = energized(grid), self._flow_model(grid, reference_point)
        grid = grid.replace(gen_on=jnp.where(live.gen, grid.gen_on, 0))
        on = {"bus": live.bus, "gen": live.gen, "branch": live.branch}
        return Network(grid, flow_model, on, self.reactive, period), live, fixed_vm

    def _flow_model(
        self, grid: Grid, reference_point: ReferencePoint
    ) -> tuple[models.FlowModel, ByBus | None]:
        """Return the flow model and, if it leaves out reactive power, the magnitudes that it assumes."""
        if self.flow_model == "ac":
            return models.exact_model(grid), None
        if reference_point and reference_point.vm is not None and reference_point.va is not None:
            model = models.taylor_model(grid, reference_point.vm, reference_point.va, reactive=self.reactive)
            return model, None if self.reactive else reference_point.vm
        return models.dc_model(grid, self.flow_model), jnp.ones(grid.n_bus)

    def finish(self, inputs: Inputs, solution: Solution) -> Solution:
        """Add the generation cost to a solver's Solution, and replace a failed solve's NaNs by zeros."""
        grid = inputs.grid
        # The multipliers are prices of the power drawn. `lmp` and `lmq` are prices of `pd` and `qd`, and the
        # two differ where loads depend on voltage.
        if grid.has_zip_loads:
            assert solution.lmp is not None and solution.lmq is not None
            per_pd, per_qd = self._load_factors(grid, solution.vm, inputs.reference_point)
            solution = solution.replace(lmp=per_pd * solution.lmp, lmq=per_qd * solution.lmq)
        return zero_nonfinite(
            solution.replace(cost=cost(grid, solution.pg, solution.qg if self.reactive else None))
        )

    def _load_factors(self, grid: Grid, vm: ByBus, reference_point: ReferencePoint) -> models.Pair:
        """Return the power that each unit of `pd` and `qd` draws at these magnitudes, in this model."""
        if self.flow_model != "taylor-ac" or reference_point is None or reference_point.vm is None:
            return models.load_factors(grid, vm)
        (p, q), (dp, dq) = jax.jvp(
            partial(models.load_factors, grid), (reference_point.vm,), (vm - reference_point.vm,)
        )
        return p + dp, q + dq
