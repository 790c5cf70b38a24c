"""The commands on other arrays than loads."""

import json
from pathlib import Path

import numpy as np
import pandas
import pytest

import jaxopf
from tests.fixtures.stored import CASE
from tests.fixtures.weather import COUNT, FLAGS, WIND, scenarios, weather


def write_tables(arrays):
    """Write the scenarios t0, t1, ... as a wide table of loads and a long one of generators, in reverse."""
    names = pandas.Index([f"t{row}" for row in range(len(arrays["pd"]))], name="time")
    loads = {f"{kind}_{bus + 1}": 100 * arrays[kind][:, bus] for kind in ("pd", "qd") for bus in range(5)}
    pandas.DataFrame(loads, names).to_csv("loads.csv")
    gens = {"pmax": 100 * arrays["pmax"].ravel(), "price": arrays["cost_p"][..., 1].ravel() / 100}
    index = pandas.MultiIndex.from_product([names, range(1, 6)], names=["time", "gen"])
    pandas.DataFrame(gens, index)[::-1].to_csv("gens.csv")


def assert_is_weather(path):
    data = jaxopf.load_dataset(path)
    for name, array in weather().scenarios.items():
        np.testing.assert_allclose(data.scenarios[name], array, err_msg=name)
    np.testing.assert_allclose(data.solution.cost, weather().solution.cost, rtol=1e-6)


def test_generate_varies_what_the_library_does(run):
    assert run("generate", CASE, "-n", COUNT, *FLAGS, "--solver", "jax", "-o", "data.h5")[0] == 0
    assert_is_weather("data.h5")


def test_label_solves_tables_and_names_what_has_no_solution(run):
    write_tables(scenarios())
    command = "label", CASE, "loads.csv", "gens.csv", "--solver", "jax", "-o"
    status, text, _ = run(*command, "data.h5", "--json")
    assert status == 0 and json.loads(text)["failed"] == [f"t{i}" for i in weather().unsolved.index.tolist()]
    assert_is_weather("data.h5")
    assert "is an input" in run(*command, "gens.csv", "--overwrite")[2]


@pytest.fixture
def known(run):
    """Save a model that repeats its nearest sample, and return the first three of those samples."""
    jaxopf.fit("knn", weather(), key=0, k=1).save("model.h5")
    return {name: np.array(array)[:3] for name, array in weather().scenarios.items()}


def test_predict_sees_the_wind_and_warns_in_the_tables_units(run, known):
    known["cost_p"][2, 2, 1] = 9000
    write_tables(known)
    _, text, errors = run("predict", "model.h5", "loads.csv", "gens.csv", "-o", "out.csv", "--json")
    assert json.loads(text)["outside_training_range"] == ["t2"] and errors.count("warning") == 1
    assert "'t2': price of gen 3 is 90 $/MWh, where the model saw 2" in errors
    predicted = pandas.read_csv("out.csv")["pg_mw"].to_numpy().reshape(3, 5)
    np.testing.assert_allclose(predicted[:2], 100 * np.asarray(weather().solution.pg)[:2], atol=1e-6)
    assert (
        "pmax, cost_p varied in the model's training" in run("predict", "model.h5", "loads.csv", "-o", "b")[2]
    )


@pytest.mark.slow
def test_dispatch_and_restore_keep_to_each_scenarios_limits(run, known):
    known["pmax"][1, WIND] = weather().solution.pg[1, WIND] - 0.05
    known["pmax"][2, 0] = 0.6  # the prediction stays feasible, but leaves 20 cheap MW unused
    write_tables(known)
    for flags, statuses, first in [
        (["--dispatch"], ["checked", "exact", "checked"], 40),
        (["--dispatch", "--solve-outside"], ["checked", "exact", "exact"], 60),
        (["--restore"], ["restored"] * 3, 40),
    ]:
        _, _, errors = run("predict", "model.h5", "loads.csv", "gens.csv", "-o", "out.csv", *flags)
        table = pandas.read_csv("out.csv")
        assert table["status"][::5].tolist() == statuses and errors.count("warning") == 1
        assert (table["pg_mw"] <= 100 * known["pmax"].ravel() + 0.01).all()
        assert table["pg_mw"][10] == pytest.approx(first, abs=0.2)
        Path("out.csv").unlink()


@pytest.mark.slow
def test_compare_varies_what_the_library_does(run):
    status, text, _ = run(
        "compare", CASE, "-n", COUNT, *FLAGS, "--methods", "linear", "--no-redispatch", "--json"
    )
    result = json.loads(text)
    assert (status, result["vary"], result["exact"]["feasible"]) == (0, ["availability", "prices"], 1)
    assert (result["train"] + result["test"], result["unsolved"]) == (len(weather()), len(weather().unsolved))
