"""`mlp` on labels whose values and derivatives are those of a known linear map, so that no OPF is solved."""

import dataclasses

import jax
import numpy as np
import pytest

from jaxopf import InputError, InputWarning, fit
from jaxopf.data.sensitivities import JACOBIAN, Sensitivities, choose_directions
from jaxopf.learn.batched import predict_all
from tests.fixtures.stored import dataset

SETTINGS = {"key": 0, "width": 32, "epochs": 400, "learning_rate": 1e-2}
TRAIN = slice(8)  # fewer samples than inputs, so the values alone cannot determine the map


def linear_labels(wanted):
    data, rng = jax.device_get(dataset()), np.random.default_rng(0)
    # Prices are inputs with a scale of their own, which their directions must share.
    data = data.replace(cost_p=data.grid.cost_p * rng.uniform(0.7, 1.3, (len(data), 5, 1)))
    spreads = {name: array.std(0).max() for name, array in data.scenarios.items()}
    slopes = {name: rng.normal(size=(*a.shape[1:], 5)) / spreads[name] for name, a in data.scenarios.items()}

    def apply(arrays):
        return sum(np.tensordot(arrays[name], s, s.ndim - 1) for name, s in slopes.items())

    directions = choose_directions(data.scenarios, wanted, len(data), seed=0)
    pg, pg_change = apply(data.scenarios), apply(directions)
    derivatives = Sensitivities(directions, pg_change, 0 * pg_change, pg_change, 0 * pg_change, pg_change[..., 0])
    return data.replace(solution=data.solution.replace(pg=pg, vm=pg), sensitivities=derivatives)


def unexplained(proxy, data):
    """The share of the variance of pg that the proxy misses on the samples that it was not trained on."""
    test = jax.device_get(data[TRAIN.stop :])
    return np.mean((predict_all(proxy, test.scenarios).pg - test.solution.pg) ** 2) / test.solution.pg.var(0).mean()


def with_pg(data, rows, value):
    pg = np.array(data.sensitivities.pg)
    pg[rows] = value
    return data.replace(sensitivities=dataclasses.replace(data.sensitivities, pg=pg))


def test_derivatives_teach_what_the_values_cannot_despite_bad_ones():
    data = linear_labels(12)
    spoilt = with_pg(with_pg(data, 0, np.nan), (1, 0), 1e8)[TRAIN]
    with pytest.warns(InputWarning, match="only 84 of the 96 derivatives"):
        proxy = fit("mlp", spoilt, derivative_weight=1, **SETTINGS)
    assert proxy.info["derivatives_used"] == 7 / 8
    assert unexplained(proxy, data) < 0.2 * unexplained(fit("mlp", spoilt, **SETTINGS), data)


@pytest.mark.slow
def test_whole_jacobians_are_fitted_within_the_span_of_the_samples():
    data = linear_labels(JACOBIAN)
    proxy, train = fit("mlp", data, derivative_weight=1, seeds=2, **SETTINGS), jax.device_get(data)
    slopes = jax.jacobian(lambda pd: proxy(pd, train.qd[0], cost_p=train.cost_p[0]).pg)(train.pd[0])
    loaded = train.pd[0] > 0
    expected = train.sensitivities.jacobian("pg", "pd")[0][:, loaded]
    assert np.linalg.norm(slopes[:, loaded] - expected) < 0.1 * np.linalg.norm(expected)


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
