"""The first-order Taylor expansion of the AC equations about an operating point."""

from dataclasses import dataclass, field

import jax

from jaxopf.grid import Grid
from jaxopf.physics import models
from jaxopf.physics.equations import ByBus, Flows, checked_arrays


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Linearization:
    """Flows and shunts as affine functions of the voltages, in p.u. and radians. See `linearize`."""

    _grid: Grid = field(repr=False)
    _model: models.LinearModel = field(repr=False)

    @jax.jit
    def branch_flows(self, vm: ByBus, va: ByBus) -> Flows:
        """Evaluate the linearized `physics.branch_flows` at these voltages."""
        return Flows.from_ends(*self._end_flows(vm, va))

    @jax.jit
    def shunts(self, vm: ByBus) -> tuple[ByBus, ByBus]:
        """Return the (p, q) that each bus's shunt draws: (gs, -bs) vm0 (2 vm - vm0), linearized about vm0."""
        return self._model.shunt(*checked_arrays(self._grid, vm=vm))

    @jax.jit
    def bus_injections(self, vm: ByBus, va: ByBus) -> tuple[ByBus, ByBus]:
        """Evaluate the linearized `physics.bus_injections`: what each bus sends into branches and shunt."""
        return models.outflow(self._grid.topology, self._model, vm, self._end_flows(vm, va))

    def _end_flows(self, vm: ByBus, va: ByBus) -> models.Pair:
        return self._model.flow(
            *models.end_voltages(self._grid.topology, *checked_arrays(self._grid, vm=vm, va=va))
        )


@jax.jit
def linearize(grid: Grid, vm: ByBus, va: ByBus) -> Linearization:
    """Expand each branch flow and shunt to first order about the voltages (vm, va).

    For the power f that enters a branch at bus n, with bus m at its other end and d = va_n - va_m:

        f = f0 + df/dvm_n (vm_n - vm0_n) + df/dvm_m (vm_m - vm0_m) + df/dd (d - d0)

    The point need not balance the loads. These are the equations of `jaxopf.taylor_opf`, and
    `flow_jacobian` has their derivatives as a sparse matrix.
    """
    vm, va = checked_arrays(grid, vm=vm, va=va)
    return Linearization(grid, models.taylor_model(grid, vm, va))
