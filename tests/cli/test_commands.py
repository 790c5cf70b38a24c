import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxopf
from jaxopf.cli._common import parse_settings, parse_vary, settings_by_owner
from jaxopf.data.labelling import solve_scenarios
from jaxopf.data.samplers.catalog import SAMPLERS
from jaxopf.learn.catalog import METHODS
from jaxopf.runtime.text import TERMINAL_WIDTH, table
from tests.fixtures.stored import CASE, DATASET, FOLDER, dataset

MODEL = FOLDER / "knn.h5"


def test_help_does_not_import_jax():
    script = (
        "import sys; from jaxopf.cli import main; main(['compare', '-h']); sys.exit('jax' in sys.modules)"
    )
    assert (
        "--methods"
        in subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    )


def test_compare_prints_a_table_or_json_and_replaces_no_plot(run, monkeypatch):
    # The optimum stands in for the nearest feasible point. That solver takes long to compile, and
    # scoring/test_score.py checks it.
    def optima(grid, scenarios, guess, norm, advance):
        return solve_scenarios(grid, scenarios, "jax", advance)[0]

    monkeypatch.setattr("jaxopf.scoring.score.restore_all", optima)
    command = ("compare", CASE, "-n", 40, "--methods", "knn,linear", "--set", "knn.k=2", "-o", "out")
    status, text, errors = run(*command, "--json")
    result = json.loads(text)
    assert (status, result["train"], result["test"]) == (0, 32, 8) and "warning" not in errors
    assert json.loads(Path("out/compare.json").read_text()) == result
    knn, linear = result["methods"].values()
    assert 0 < linear["mean"]["mse_p"] < knn["mean"]["mse_p"] and result["exact"]["feasible"] == 1
    assert knn["feasible"] == 0 and knn["dispatch_gap"] == pytest.approx(0, abs=1e-4)
    assert set(knn["seconds"]) == {"predict", "dispatch"}
    rows = {line.partition("  ")[0]: line.split()[-3:] for line in run(*command)[1].splitlines()}
    assert rows["Mean of"] == ["knn", "linear", "exact"]
    for heading, name in (
        ("delta p [p.u.]", "delta_p"),
        ("delta C [%]", "delta_c"),
        ("MSE(v) [p.u.^2]", "mse_v"),
    ):
        assert rows[heading] == [f"{column['mean'][name]:.2e}" for column in (knn, linear, result["exact"])]
    assert set(os.listdir("out")) == {
        stem + end for stem in ("compare", "compare-2") for end in (".json", ".png", "-time.png")
    }


# PGLib's published objectives.
@pytest.mark.parametrize(
    ("flags", "cost"), [((), 1.7552e4), (("--model", "dc", "--solver", "jax"), 1.7480e4)]
)
def test_solve_reaches_the_baseline(run, flags, cost):
    result = json.loads(run("solve", CASE, *flags, "--json")[1])
    assert result["cost"] == pytest.approx(cost, rel=1e-4)
    assert sum(result["gen"]["pg_mw"]) == pytest.approx(1000, rel=0.01)
    assert f"{result['cost']:.2f} $/h" in run("solve", CASE, *flags)[1]


@pytest.mark.parametrize("model", ["ac", "pf"])
def test_solve_leaves_a_dead_bus_out_of_its_ranges(run, model):
    # Bus 3 is in service, but its only branch is not.
    Path("cut.m").write_text(
        """function mpc = cut
        mpc.version = '2';
        mpc.baseMVA = 100;
        mpc.bus = [1 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 2 1 50 10 0 0 1 1 0 230 1 1.1 0.9;
                   3 1 0 0 0 0 1 0.5 0 230 1 1.1 0.4];
        mpc.gen = [1 50 0 100 -100 1 100 1 200 0];
        mpc.branch = [1 2 0.01 0.1 0 0 0 0 0 0 1 -360 360; 2 3 0.01 0.1 0 0 0 0 0 0 0 -360 360];
        mpc.gencost = [2 0 0 2 20 0];
        """
    )
    status, text, _ = run("solve", "cut.m", "--model", model)
    assert status == 0 and "(bus 2)" in text and "(bus 3)" not in text


def test_solve_saves_a_solved_case_and_overwrites_nothing_unasked(run):
    result = json.loads(run("solve", CASE, "-o", "solved.m", "--json")[1])
    assert 100 * jaxopf.load_grid("solved.m").pg == pytest.approx(result["gen"]["pg_mw"])
    assert "already exists" in run("solve", CASE, "-o", "solved.m")[2]
    assert "is an input" in run("solve", "solved.m", "-o", "solved.m", "--overwrite")[2]


def test_generate_train_and_evaluate(run):
    assert json.loads(run("generate", CASE, "-n", 20, "-o", "data.h5", "--json")[1])["solved"] == 20
    assert run("train", "data.h5", "--method", "knn", "--set", "k=1", "-o", "model.h5")[0] == 0
    _, text, errors = run("evaluate", "model.h5", "data.h5", "--no-redispatch", "--json")
    result = json.loads(text)
    assert (result["samples"], result["max"]["mse_p"]) == (20, 0) and "another --seed" in errors
    run("generate", CASE, "-n", 20, "--seed", 1, "-o", "test.h5")
    _, text, errors = run("evaluate", "model.h5", "test.h5", "--no-redispatch")
    assert "Lower is better" in text and "another --seed" not in errors
    status, _, errors = run("train", "data.h5", "--method", "knn", "-o", "data.h5", "--overwrite")
    assert status == 1 and "is an input" in errors
    status, _, errors = run("generate", "data.h5", "-n", 5, "-o", "data.h5", "--overwrite")
    assert status == 1 and "is an input" in errors


def test_predict_dispatches_and_says_which_way(run):
    rows = ["usual,280,280,370,90,90,120", "heavy,900,900,900,90,90,120"]
    Path("loads.csv").write_text("\n".join(["scenario,pd_2,pd_3,pd_4,qd_2,qd_3,qd_4", *rows]))
    status, text, _ = run("predict", MODEL, "loads.csv", "-o", "safe.csv", "--dispatch", "--json")
    assert (status, json.loads(text)["exact"], json.loads(text)["failed"]) == (1, 1, ["heavy"])
    table = list(csv.DictReader(Path("safe.csv").read_text().splitlines()))
    assert [row["status"] for row in table[::5]] == ["exact", "failed"]
    assert sum(float(row["pg_mw"]) for row in table[:5]) == pytest.approx(930, rel=0.01)


def test_predict_warns_restores_and_keeps_text_as_text(run):
    rows = ["=1+1,280,280,370,90,90,120", "heavy,900,900,900,90,90,120"]
    Path("loads.csv").write_text("\n".join(["scenario,pd_2,pd_3,pd_4,qd_2,qd_3,qd_4", *rows]))
    status, text, errors = run("predict", MODEL, "loads.csv", "-o", "plain.csv", "--json")
    assert (status, json.loads(text)["outside_training_range"]) == (0, ["heavy"]) and "900 MW" in errors

    status, _, errors = run("predict", MODEL, "loads.csv", "-o", "safe.csv", "--restore")
    assert status == 1 and "1 of 2 scenarios, first 'heavy'" in errors
    plain, safe = (
        list(csv.DictReader(Path(name).read_text().splitlines())) for name in ("plain.csv", "safe.csv")
    )
    assert [(row["scenario"], row["status"]) for row in safe[::5]] == [
        ("'=1+1", "restored"),
        ("heavy", "failed"),
    ]
    assert safe[5]["pg_mw"] == ""

    grid = dataset().grid.replace(pd=[0, 2.8, 2.8, 3.7, 0], qd=[0, 0.9, 0.9, 1.2, 0])
    guess = jaxopf.load_proxy(MODEL)(grid.pd, grid.qd)
    np.testing.assert_allclose([float(row["pg_mw"]) for row in plain[:5]], 100 * guess.pg, atol=1e-7)
    pg, vg = np.array([[row["pg_mw"], row["vg_pu"]] for row in safe[:5]], float).T
    flow = jaxopf.power_flow(grid.replace(pg=pg / 100, vg=vg))
    assert max(map(np.max, jaxopf.physics.violations(grid, flow.vm, flow.va, flow.pg, flow.qg))) < 1e-5
    assert "Power flow solved" in run("solve", CASE, "--model", "pf")[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("solve", "case118"), "pglib_opf_case118_ieee"),
        (("solve", CASE, "--model", "qc"), "'qc' is not one of"),
        (("compare", CASE, "--methods", "knn,[red]nn"), "no method '[red]nn'"),
        (("compare", CASE, "-n", 0), "-n must be at least 5"),
        (("compare", CASE, "--set", "prices.low=0.5"), "prices is not among the chosen methods and --vary"),
        (("compare", CASE, "--vary", "knn=prices"), "both a method and a --vary"),
        (("generate", CASE, "-n", 5, "-o", "d", "--vary", "prices,prices"), "Label each"),
        (("generate", CASE, "-n", 5, "-o", "d", "--vary", "wind"), "no sampler 'wind'"),
        (("predict", MODEL, "loads.csv", "-o", "out.csv", "--solve-outside"), "within --dispatch"),
        (("generate", CASE, "-n", 5, "-o", "."), "is a folder"),
        (("stress", MODEL, "--spread", 20), "For 20%, give 0.2"),
        (("train", DATASET, "--method", "mlp", "--set", "epochs=many", "-o", "m"), "whole number"),
        (("train", DATASET, "--method", "knn", "-o", MODEL), "already exists"),
        (("evaluate", MODEL, DATASET, "--limit", 3), "limit is only for other projects"),
        (("evaluate", DATASET, MODEL), "this is a data set, but a model"),
        (("predict", MODEL, "absent.csv", "-o", "out.csv"), "absent.csv"),
    ],
)
def test_an_error_is_one_line(run, arguments, message):
    status, text, errors = run(*arguments)
    assert status and not text and errors.count("\n") == 1 and message in errors
    assert not os.listdir()


def test_settings_are_parsed_by_their_spelling():
    pairs = ["batch-size=8", "rate=.5", "sizes=4,4", "on=True", "kind=box", "width=none"]
    expected = {"batch_size": 8, "rate": 0.5, "sizes": [4, 4], "on": True, "kind": "box", "width": None}
    assert parse_settings(pairs) == expected


def test_settings_go_to_their_owners():
    varied = parse_vary(["off-shore=availability, prices", "availability"])
    assert varied == {"off-shore": "availability", "prices": "prices", "availability": "availability"}
    settings = parse_settings(["low=1", "off-shore.low=2", "kt-ac.k=3"])
    owned = {"": {"low": 1}, "kt-ac": {"k": 3}, "off-shore": {"low": 2}, "prices": {}, "availability": {}}
    assert settings_by_owner(settings, ["kt-ac", *varied]) == owned


def test_a_wide_table_wraps_at_80_columns():
    lines = table(
        [["name", *(f"method-{i}" for i in range(12))], ["row", *map(str, range(12))]], TERMINAL_WIDTH
    )
    assert max(map(len, lines)) <= 80
    assert [cell for line in lines if line.startswith("row") for cell in line.split()[1:]] == list(
        map(str, range(12))
    )


@pytest.mark.parametrize(("command", "catalog"), [("train", METHODS), ("generate", SAMPLERS)])
def test_help_lists_the_choices(run, command, catalog):
    text = "".join(run(command, "--help")[1].split())
    assert all(name in text for name in catalog.names())
