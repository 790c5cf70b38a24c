import json

import numpy as np
import pytest

import jaxopf
from jaxopf.learn.batched import predict_all
from tests.fixtures.wind import FARM, learned
from tests.fixtures.worth import untutored


@pytest.fixture
def stress(run):
    untutored().save("model.h5")
    return lambda *flags: run("stress", "model.h5", "-n", 16, *flags)


def test_it_searches_under_outages_and_names_them(stress):
    (worst,) = json.loads(stress("--spread", 0.1, "--outages", 1, "--json")[1])["worst"]
    ((kind, number),) = (entry.split() for entry in worst["out"])
    proxy = jaxopf.load_proxy("model.h5")
    grid, loads = proxy.grid, np.zeros((2, proxy.grid.n_bus))
    for load in worst["loads"]:
        loads[:, grid.bus_id.tolist().index(load["bus"])] = load["pd_mw"] / 100, load["qd_mvar"] / 100
    mask = {f"{kind}_on": np.arange(getattr(grid, f"n_{kind}")) != int(number) - 1}
    assert 100 * proxy(*loads, **mask).violation == pytest.approx(worst["violation"], rel=1e-6)


def test_the_worst_loads_have_the_violation_that_is_reported(stress):
    status, out, _ = stress("--spread", 0.2, "--top", 2, "--json")
    result = json.loads(out)
    worst, second = result["worst"]
    assert status == 0
    assert worst["violation"] >= second["violation"] > result["worst_start"]
    assert worst["loads"] != second["loads"]
    loads = {name: np.zeros((1, 14)) for name in ("pd", "qd")}
    for load in worst["loads"]:
        for name, key in (("pd", "pd_mw"), ("qd", "qd_mvar")):
            loads[name][0, load["bus"] - 1] = load[key] / 100
    assert 100 * predict_all(untutored(), loads).violation[0] == pytest.approx(worst["violation"])
    assert sum(limit["excess"] for limit in worst["broken"]) == pytest.approx(worst["violation"], abs=0.01)

    _, text, _ = stress("--spread", 0.2)
    assert f"Violation {worst['violation']:.4g} MW" in text
    assert f"{worst['broken'][0]['excess']:.4g} {worst['broken'][0]['unit']}" in text


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (("--spread", "nan"), 1, "--spread must be"),
        (("--seed", -1), 1, "--seed must be"),
        (("--top", 0), 2, "--top"),
    ],
)
def test_a_bad_flag_is_one_line(stress, flags, status, message):
    found, out, err = stress(*flags)
    assert (found, out, len(err.splitlines())) == (status, "", 1)
    assert message in err


@pytest.mark.slow
def test_it_moves_the_arrays_that_varied_in_training_and_shows_them(run):
    proxy = learned()[0]
    proxy.save("model.h5")
    (worst,) = json.loads(run("stress", "model.h5", "-n", 16, "--json")[1])["worst"]
    scenario = {name: np.array(getattr(proxy.grid, name)) for name in ("pd", "qd", "pmax", "cost_p")}
    scenario["pd"][2] = worst["loads"][0]["pd_mw"] / 100
    for name, entries in worst["arrays"].items():
        for entry in entries:
            per_unit = {"MW": 0.01, "$/MWh": 100, "$/MW^2h": 1e4}[entry["unit"]]
            scenario[name][tuple(entry["index"])] = per_unit * entry["value"]
    assert 100 * proxy(**scenario).violation == pytest.approx(worst["violation"])
    (farm,) = worst["arrays"]["pmax"]
    assert (farm["index"], farm["nominal"]) == ([FARM], 60) and 40 <= farm["value"] < 60
    assert f"{farm['value']:.5g}" in run("stress", "model.h5", "-n", 16)[1]
