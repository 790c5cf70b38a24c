"""`mlp` on labels whose values and derivatives are those of a known linear map, so that no OPF is solved."""

import dataclasses

import jax
import numpy as np
import pytest

from jaxopf import InputError, InputWarning, fit
from jaxopf.data.sensitivities import JACOBIAN, Sensitivities, choose_directions
from jaxopf.learn.baselines import mlp
from jaxopf.learn.batched import predict_all
from jaxopf.learn.inputs import find_further_inputs, input_matrix
from tests.fixtures.stored import dataset


def linear_labels(wanted):
    """Return a data set in which pg is one linear function of the loads and prices, times 1 to 5."""
    data, rng = jax.device_get(dataset()), np.random.default_rng(0)
    # Prices are inputs with a scale of their own, which their directions must share.
    data = data.replace(cost_p=data.grid.cost_p * rng.uniform(0.7, 1.3, (len(data), 5, 1)))
    spreads = {name: array.std(0).max() for name, array in data.scenarios.items()}
    slopes = {name: rng.normal(size=a.shape[1:]) / spreads[name] for name, a in data.scenarios.items()}

    def apply(arrays):
        total = sum(np.tensordot(arrays[name], slope, slope.ndim) for name, slope in slopes.items())
        return total[..., None] * np.arange(1, 6)

    directions = choose_directions(data.scenarios, wanted, len(data), seed=0)
    pg, pg_change = apply(data.scenarios), apply(directions)
    derivatives = Sensitivities(
        directions, pg_change, 0 * pg_change, pg_change, 0 * pg_change, pg_change[..., 0]
    )
    return data.replace(solution=data.solution.replace(pg=pg, vm=pg), sensitivities=derivatives)


def with_pg(data, rows, value):
    pg = np.array(data.sensitivities.pg)
    pg[rows] = value
    return data.replace(sensitivities=dataclasses.replace(data.sensitivities, pg=pg))


def test_derivatives_teach_what_the_values_cannot_despite_bad_ones():
    data = linear_labels(12)
    # With fewer samples than inputs, the values alone do not determine the function.
    train, test = with_pg(with_pg(data, 0, np.nan), (1, 0), 1e8)[:6], jax.device_get(data[6:])
    with pytest.warns(InputWarning, match="only 59 of the 72 derivatives"):
        proxy = fit("mlp", train, key=0, derivative_weight=1, width=32, epochs=1000, learning_rate=1e-2)
    assert proxy.info["derivatives_used"] == 59 / 72
    errors = [
        np.mean((predict_all(model, test.scenarios).pg - test.solution.pg) ** 2)
        for model in (proxy, fit("linear", train, key=0))
    ]
    assert errors[0] < 0.2 * errors[1]


@pytest.mark.parametrize("wanted", [3, JACOBIAN])
def test_the_changes_that_are_fitted_are_those_of_the_function(wanted):
    data = linear_labels(wanted)
    further = find_further_inputs(data)
    inputs = input_matrix(further, data)
    varying = np.flatnonzero(inputs.std(0) > 1e-6)
    slopes = np.linalg.lstsq(
        inputs[1:, varying] - inputs[0, varying], data.solution.pg[1:] - data.solution.pg[0]
    )
    changes, share = mlp._derivatives(data, further, varying)
    assert share == 1 and changes["pg"].all()
    np.testing.assert_allclose(changes["loads"] @ slopes[0], changes["pg"], atol=1e-6)


@pytest.mark.slow
def test_by_default_derivatives_are_ignored():
    data = linear_labels(2)
    given, absent = (fit("mlp", d, key=0, epochs=2) for d in (data, data.replace(sensitivities=None)))
    jax.tree.map(np.testing.assert_array_equal, given.state, absent.state)


def test_a_weight_without_usable_derivatives_is_refused():
    data = linear_labels(2)
    with pytest.raises(InputError, match="the data set has none"):
        fit("mlp", dataset(), key=0, derivative_weight=1)
    same_prices = data.replace(cost_p=np.broadcast_to(data.grid.cost_p, data.cost_p.shape))
    for unusable in (with_pg(data, ..., np.nan), same_prices):
        with pytest.raises(InputError, match="only 0 of the 48 derivatives"):
            fit("mlp", unusable, key=0, derivative_weight=1)
