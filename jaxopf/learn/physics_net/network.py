"""The network of `physics-net`, from a scenario to voltages, with its scaling and its initialization.

A network has trained `weights`, and `constants` that are computed once from the first training samples. Both
are dicts. Stored models use the same keys, so they must not change. The constants are:

    further      The inputs other than the loads, if there are any: see `learn/inputs.py`.
    inputs       The indices, in the vector of all inputs, of those that are nonzero in some sample.
    loads        The mean of that vector.
    spread       The scale of every single input.
    totals       The scales of two more inputs: the total active load and the total reactive load.
    mean         The mean of the output vector.
    outputs      The indices of the outputs that the network predicts. The others stay at their means.
    scale        The scale of each predicted output.
    linear       The result of `voltage_fit.linearize`, if the network predicts the dispatch.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.data.dataset import Dataset
from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.learn.inputs import find_further_inputs, input_matrix, input_vector
from jaxopf.learn.networks import Weights, initial_weights, layers_of, relu_network, ridge_fit
from jaxopf.learn.physics_net import voltage_fit
from jaxopf.physics.physical_layer import dre, sum_by_bus
from jaxopf.scenarios import Scenarios, vmap_scenarios
from jaxopf.solution import Prediction

# The ridge penalty of the skip connection's initial fit. There may be fewer samples than loads, which makes
# plain least squares singular.
_RIDGE = 1e-3
# A standard deviation below this many p.u. is rounding.
_MIN_DEVIATION = 1e-9
# An output's scale is at least this fraction of the mean scale of its kind (pg, q or vm). An output that has
# stayed on a limit in all samples so far must still be able to leave it.
_MIN_RELATIVE_SCALE = 0.3
# The total load says most about the dispatch, so as an input it is scaled to this standard deviation.
_TOTAL_LOAD_STD = 3.0


class Architecture(NamedTuple):
    """The static shape of a network, with the functions that evaluate and initialize it.

    Attributes:
        hidden: The widths of the hidden layers.
        skip: Whether a linear skip connection bypasses the hidden layers.
        corrections: If None, the outputs are (va, vm). Otherwise they are a target for `fit_voltages`, and
            this is the number of corrections in that fit.
    """

    hidden: tuple[int, ...]
    skip: bool
    corrections: int | None

    def outputs(self, weights: Weights, constants: Any, grid: Grid) -> Array:
        """Return the output vector for the grid's scenario, before any clipping. This is equation (6)."""
        x = _features(constants, grid)
        y = relu_network(layers_of(weights["mlp"]), x)
        if self.skip:
            y += x @ weights["skip"]
        return constants["mean"].astype(y.dtype).at[constants["outputs"]].add(constants["scale"] * y)

    def voltages(self, constants: Any, grid: Grid, outputs: Array) -> tuple[Array, Array, Any]:
        """Convert the output vector to (vm, va, pg), with vm clipped to its limits as in equation (7).

        pg is the dispatch that the voltages were fitted to, or 0 if the outputs are voltages already.
        """
        pg: Any = 0.0
        if self.corrections is None:
            va, vm = jnp.split(outputs, 2)
        else:
            vm, va, pg = voltage_fit.fit_voltages(grid, constants["linear"], outputs, self.corrections)
        return dre(vm, grid.vmin, grid.vmax), va, pg

    def target(self, grid: Grid, label: Any) -> Array:
        """Arrange one sample's optimal solution as an output vector."""
        if self.corrections is None:
            return jnp.concatenate([label.va, label.vm])
        return jnp.concatenate([label.pg, sum_by_bus(grid, label.qg), label.vm])

    def initialize(self, train: Dataset, key: Array) -> tuple[Weights, dict[str, Any]]:
        """Return the initial weights and the constants for these samples. It cannot run under `jit`."""
        grid, (scenarios, optima) = train.grid, jax.device_get((train.scenarios, labels(train)))
        further, pd, qd = find_further_inputs(train), scenarios["pd"], scenarios["qd"]
        loads = input_matrix(further, train)
        inputs = np.flatnonzero(np.abs(loads).max(0) > 0)
        if not loads.std(0).max() > _MIN_DEVIATION:
            raise InputError(
                "The network needs loads that vary, or other arrays, but all samples are the same."
            )
        # All loads share one scale, since a MW moves the optimum as much at a small load as at a large one.
        spread = np.sqrt(loads[:, inputs].var(0).mean())
        totals = np.maximum(np.stack([pd.sum(1), qd.sum(1)]).std(1), spread) / _TOTAL_LOAD_STD
        constants = {"inputs": inputs, "loads": loads.mean(0), "spread": spread, "totals": totals}
        constants |= further

        x, targets, free = jax.device_get(_regression_data(self, constants, grid, scenarios, optima))
        mean, scale = targets.mean(0), targets.std(0)
        if self.corrections is not None:
            constants["linear"] = voltage_fit.linearize(grid, optima.vm.mean(0), optima.va.mean(0))
            for kind in np.split(np.arange(len(scale)), [grid.n_gen, grid.n_gen + grid.n_bus]):
                least = _MIN_RELATIVE_SCALE * scale[kind].sum() / max(free[kind].sum(), 1)
                scale[kind] = np.maximum(scale[kind], least)
        outputs = np.flatnonzero(free)
        constants |= {"outputs": outputs, "mean": mean, "scale": np.maximum(scale[outputs], _MIN_DEVIATION)}

        weights = {"mlp": jax.device_get(_draw_weights((x.shape[1], *self.hidden, len(outputs)), key))}
        if self.skip:
            # With a last layer of zeros, the network starts exactly at the linear fit.
            weights["skip"] = ridge_fit(_RIDGE, x, (targets - mean)[:, outputs] / constants["scale"])
            last = weights["mlp"]["layers"][len(self.hidden)]
            last["kernel"] = np.zeros_like(last["kernel"])
        return weights, constants


def labels(data: Dataset) -> Any:
    """Return the pg, qg, vm and va of each sample's solution, as a batched Prediction with an empty vg."""
    solution, vg = data.solution, np.zeros((len(data), 0))
    return Prediction(solution.pg, vg, solution.vm, solution.va, solution.qg)  # type: ignore[arg-type]


def _features(constants: Any, grid: Grid) -> Array:
    """Return one scenario's features: the scaled deviations of each input and of the total pd and qd."""
    deviation = input_vector(constants, grid) - constants["loads"]
    totals = deviation[: 2 * grid.n_bus].reshape(2, -1).sum(1) / constants["totals"]
    return jnp.concatenate([deviation[constants["inputs"]] / constants["spread"], totals])


@partial(jax.jit, static_argnums=0)
def _regression_data(
    architecture: Architecture, constants: Any, grid: Grid, scenarios: Scenarios, optima: Any
) -> tuple[Array, Array, Array]:
    """Return the samples' inputs and target outputs, and a mask of the outputs that are free to vary."""
    x = vmap_scenarios(partial(_features, constants), grid, scenarios)
    targets = jax.vmap(partial(architecture.target, grid))(optima)
    if architecture.corrections is None:
        return x, targets, jnp.ones(targets.shape[1], bool)
    lower, upper = vmap_scenarios(voltage_fit.target_limits, grid, scenarios)
    return x, targets, upper.max(0) > lower.min(0)


_draw_weights = jax.jit(initial_weights, static_argnums=0)
