"""The worst-case search over arrays other than the loads."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxopf
from jaxopf import InputError, InputWarning, worst_case
from jaxopf.learn.batched import predict_all
from jaxopf.store.datasets import terms_to_settings
from jaxopf.stress.bounds import into_box, search_box
from jaxopf.terms import LoadShedding
from tests.fixtures.wind import FARM, learned, weather
from tests.fixtures.worth import first

# The farm may have no wind at all, and the load is 100 MW.
CALM = {"pmax": ([0.7, 0, 0.2], [0.7, 0.6, 0.2]), "pd": ([0, 0, 1], [0, 0, 1])}


def rule(pd, qd, cost_p, **_):
    """Ask the farm for 60 MW in any wind, plus 1 MW for each $/MWh that the slack costs above 9."""
    return jaxopf.Prediction(jnp.array([0, 0.6 + (cost_p[0, 1] - 900) / 1e4, 0]), jnp.ones(3))


@pytest.mark.slow
def test_it_finds_the_worst_wind_and_price_in_the_range_of_the_starts():
    data = weather()
    found = worst_case(rule, data)
    wind, price = data.pmax[:, FARM].min(), data.cost_p[:, 0, 1].max()
    assert found.feasible.all()
    np.testing.assert_allclose(found.pmax[:, FARM], wind)
    np.testing.assert_allclose(found.cost_p[:, 0, 1], price)
    np.testing.assert_allclose(found.violation, 0.6 + (price - 900) / 1e4 - wind, atol=1e-7)


@pytest.mark.slow
def test_a_data_set_stands_for_its_ranges():
    calmer = weather().replace(pmax=weather().pmax - np.array([0, 0.1, 0]))
    found = worst_case(rule, weather(), bounds=calmer)
    np.testing.assert_allclose(found.pmax[:, FARM], calmer.pmax[:, FARM].min())


@pytest.mark.slow
def test_the_wind_drops_only_as_far_as_the_load_can_be_served():
    found = worst_case(rule, weather(), bounds=CALM)
    assert found.feasible.all() and np.all((found.pmax[:, FARM] > 0.1) & (found.pmax[:, FARM] < 0.15))


@pytest.mark.slow
def test_with_load_shedding_a_calm_is_feasible_too():
    data = weather()
    data = jaxopf.label(data.grid, **data.scenarios, terms=[LoadShedding(1e3)], solver="jax")
    found = worst_case(rule, data, bounds=CALM)
    assert found.feasible.all() and not found.pmax[:, FARM].any()


@pytest.mark.slow
def test_worth_learning_adds_the_weather_in_which_its_network_did_worst():
    proxy, ((untutored, data), (_, grown)) = learned()
    added = grown[len(data) :]
    before, after = (predict_all(untutored, samples.scenarios).violation for samples in (data, added))
    assert len(added) == 4 and after.max() > before.max()
    assert proxy.info["history"][0]["worst"] == pytest.approx(after.max())
    assert not np.isin(added.pmax[:, FARM], data.pmax[:, FARM]).all()
    assert np.all((data.pmax.min(0) <= added.pmax) & (added.pmax <= data.pmax.max(0)))
    np.testing.assert_allclose(added.solution.pg.sum(1), added.pd.sum(1), atol=1e-6)
    assert np.all(added.solution.pg <= added.pmax + 1e-6)


def test_bounds_change_the_default_box_array_by_array():
    grid = first().grid
    default = {"pd": (0, 1), "qd": (2, 3), "rate": (4, 5), "gen_on": (0, 1)}
    box = search_box({"qd": None, "pmax": 0.5, "vmax": (1.02, 1.06)}, grid, default)
    assert box.keys() == {"pd", "rate", "pmax", "vmax"} and box["rate"] == (4, 5)
    np.testing.assert_allclose(box["pmax"], [0.5 * grid.pmax, 1.5 * grid.pmax])
    np.testing.assert_allclose(box["vmax"], np.full((14, 2), [1.02, 1.06]).T)


def test_a_lower_limit_gives_way_to_its_upper_limit_only_if_it_is_in_the_box():
    grid, wide = first().grid.replace(pmin=np.full(5, 0.3)), (np.zeros(5), np.ones(5))
    calm = {"pmax": np.full(5, 0.1), "pmin": grid.pmin}
    np.testing.assert_allclose(into_box(grid, calm, {"pmax": wide})["pmax"], 0.3)
    np.testing.assert_allclose(list(into_box(grid, calm, {"pmax": wide, "pmin": wide}).values()), 0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bounds": {"pmx": 0.2}}, "pmx"),
        ({"bounds": {"gen_on": (0, 1)}}, "cannot move gen_on"),
        (
            {"bounds": {"pmax": (np.zeros(3), 1)}},
            r"pmax needs \(lower, upper\), each a number or of shape \(5,\)",
        ),
        ({"bounds": {"pmax": np.ones(5)}}, r"pmax needs \(lower, upper\)"),
        ({"bounds": {"pmax": (0, np.inf)}}, "runs from 0 to inf"),
        ({"bounds": {"pmax": (-2, -1)}}, "pmin above pmax throughout the box"),
        ({"terms": [LoadShedding(1e3)], "space": "feasible-set"}, "takes no terms"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        worst_case(lambda pd, qd, **arrays: None, first(), **settings)


@pytest.mark.parametrize(
    ("recorded", "settings", "message"),
    [
        ({}, {"bounds": {"pmax": 0.2}}, "vary pmax, which the function does not see"),
        (terms_to_settings([LoadShedding(1e3)]), {"space": "feasible-set"}, "knows only the plain OPF"),
    ],
)
def test_what_the_search_will_ignore_gets_a_warning(recorded, settings, message):
    # The function's bad result ends the search before it compiles.
    with pytest.warns(InputWarning, match=message), pytest.raises(InputError, match="returned a NoneType"):
        worst_case(lambda pd, qd: None, first().replace(settings=recorded), **settings)
