from dataclasses import dataclass

import jax
import numpy as np
import pytest
from scipy import stats

import jaxopf
from jaxopf import InputError, InputWarning, sample_scenarios
from jaxopf.grid import REFERENCE
from tests.fixtures.stored import dataset
from tests.fixtures.weather import COUNT, VARY, WIND, scenarios

SAMPLES = 2000  # the standard error of a correlation is then at most 0.022


def draw(grid, vary, n=SAMPLES):
    return jax.device_get(sample_scenarios(grid, n, key=1, vary=vary))


def assert_copula(factors, low, high, correlation):
    """Each column is uniform in [low, high], and their normal scores have this correlation."""
    shares = (factors - low) / (high - low)
    assert shares.min() >= 0 and shares.max() <= 1
    assert min(stats.kstest(column, "uniform").pvalue for column in shares.T) > 1e-3
    np.testing.assert_allclose(np.corrcoef(stats.norm.ppf(shares).T), correlation, atol=0.07)


def test_by_default_a_third_of_the_capacity_varies_together():
    grid = jaxopf.load_grid("pglib_opf_case118_ieee")
    capacity, pmax = np.asarray(grid.pmax), draw(grid, "availability")["pmax"]
    varied = (pmax != capacity).any(0)
    assert capacity[varied].sum() / capacity.sum() == pytest.approx(1 / 3, abs=0.01)
    assert REFERENCE not in grid.topology.bus_type[grid.topology.gen_bus[varied]]
    assert_copula(pmax[:, varied] / capacity[varied], 0.3, 1, 0.5 + 0.5 * np.eye(varied.sum()))


def test_listed_sites_have_their_own_capacity_and_correlations():
    # The first site has no capacity in the case. The matrix follows the order of the list.
    grid = dataset().grid.replace(pmax=[0.4, 1.7, 5.2, 2, 0], pmin=[0.3, 0, 1, 0, 0])
    matrix = [[1, 0.8, -0.5], [0.8, 1, 0], [-0.5, 0, 1]]
    sites = {"generators": [4, 0, 1], "capacity": [6, 0.5, 1], "correlation": matrix, "low": 0.1, "high": 0.9}
    drawn = draw(grid, {"availability": sites})
    assert_copula(drawn["pmax"][:, [4, 0, 1]] / [6, 0.5, 1], 0.1, 0.9, matrix)
    assert (drawn["pmax"][:, 2:4] == [5.2, 2]).all()
    assert (drawn["pmin"][:, 0] == drawn["pmax"][:, 0].clip(max=0.3)).all() and (
        drawn["pmin"][:, 2] == 1
    ).all()


def test_prices_scale_each_whole_cost_independently():
    grid = dataset().grid.replace(cost_p=np.ones((5, 3)), lines_p=np.ones((5, 2, 2)))
    drawn = draw(grid, "prices")
    factors = drawn["cost_p"][..., 0]
    assert_copula(factors, 0.7, 1.3, np.eye(5))
    assert (drawn["cost_p"] == factors[..., None]).all() and (drawn["lines_p"].T == factors.T).all()


def test_what_else_varies_changes_neither_loads_nor_outages_nor_earlier_samples():
    grid = dataset().grid
    many = jax.device_get(sample_scenarios(grid, 300, key=0, vary=VARY, outages=1))
    plain = *jaxopf.sample_loads(grid, 300, key=0), *jaxopf.sample_outages(grid, 300, key=0)
    for name, array in zip(("pd", "qd", "branch_on", "gen_on"), plain, strict=True):
        np.testing.assert_array_equal(many[name], array)
    for name, array in scenarios().items():
        np.testing.assert_array_equal(many[name][:COUNT], array)
    columns = many["pd"].sum(1), many["pmax"][:, WIND], *many["cost_p"][..., 1].T
    assert len(np.unique(columns[1])) == 300 and np.abs(np.corrcoef(columns) - np.eye(7)).max() < 0.2


def test_each_sampler_sees_what_those_before_it_drew():
    @dataclass(frozen=True)
    class Derating(jaxopf.Sampler):
        def draw(self, grid, key):
            return {"rate": grid.rate / grid.pd.sum(), "pmax": grid.pmax / 2}

    grid = dataset().grid
    drawn = draw(grid, [Derating(), Derating()], n=3)
    np.testing.assert_allclose(drawn["rate"], np.outer(drawn["pd"].sum(1) ** -2, grid.rate))
    np.testing.assert_allclose(drawn["pmax"], [np.asarray(grid.pmax) / 4] * 3)


def test_a_site_without_capacity_is_not_silent():
    with pytest.warns(InputWarning, match="availability leaves pmax, pmin as the grid has them"):
        draw(dataset().grid.replace(pmax=[0.4, 1.7, 5.2, 2, 0]), VARY, n=3)


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ("wind", "no sampler 'wind'"),
        ({"prices": 0.5}, "needs a dict of settings"),
        ({"prices": {"low": 2}}, "above high"),
        ({"prices": {"generators": [5]}}, "no generator 5. Its rows are 0 to 4"),
        ({"prices": {"generators": [1, 1]}}, "none twice"),
        ({"prices": {"correlation": -0.5}}, "needs a matrix"),
        ({"prices": {"correlation": np.eye(2)}}, "a row and a column for each"),
        ({"prices": {"generators": [0, 1, 2], "correlation": 2 * np.eye(3) - 1}}, "positive semidefinite"),
        ({"availability": {"capacity": 2}}, "capacity needs a value for each"),
    ],
)
def test_bad_settings_are_named(vary, message):
    with pytest.raises(InputError, match=message):
        draw(dataset().grid, vary)
