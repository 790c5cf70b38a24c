import json
from pathlib import Path

import numpy as np
import pytest

import jaxopf

CASE = """\
function mpc = feeder
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [10 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 30 1 80 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [10 0 0 99 -99 1 100 1 150 0];
mpc.branch = [10 30 0 0.001 0 50 0 0 0 0 1 -30 30];
mpc.gencost = [2 0 0 2 10 0];
"""


@pytest.fixture(autouse=True)
def feeder(tmp_path):
    """80 MW of load behind a lossless line of 50 MVA."""
    (tmp_path / "feeder.m").write_text(CASE)


@pytest.mark.slow
def test_solve_says_why_there_is_no_solution(run):
    status, text, errors = run("solve", "feeder.m")
    assert status == 1 and "branch 1 (bus 10 to 30): 30 MVA above its rate" in text and "--shed" in errors
    shed = json.loads(run("solve", "feeder.m", "--json")[1])["diagnosis"]["shed"]
    assert [(part["element"], round(part["amount"], 2)) for part in shed] == [("bus 30", 30)]


def test_solve_and_generate_take_shedding_and_soft_limits(run):
    pytest.importorskip("cyipopt")
    flags = "--shed", 1000, "--soft", "rate=50", "--solver", "ipopt"
    assert "2300.00 $/h" in run("solve", "feeder.m", *flags)[1]  # 80 MW at 10 and 30 MVA at 50
    assert json.loads(run("solve", "feeder.m", *flags, "--json")[1])["relief"][0]["array"] == "rate"
    assert run("generate", "feeder.m", "-n", 3, "--workers", 1, "-o", "data.h5", *flags)[0] == 0
    data = jaxopf.load_dataset("data.h5")
    with pytest.warns(jaxopf.InputWarning, match="LoadShedding, SoftLimits, but knn"):
        jaxopf.fit("knn", data, key=0, k=1)
    np.testing.assert_allclose(data.solution.rate_excess[:, 0], data.pd[:, 1] - 0.5, atol=1e-5)
    np.testing.assert_allclose(
        data.solution.objective, 1000 * data.pd[:, 1] + 5000 * (data.pd[:, 1] - 0.5), rtol=1e-5
    )
    assert (data.terms[0].price, data.terms[1].rate) == (1000, 50)
    with pytest.raises(jaxopf.InputError, match="different terms"):
        jaxopf.Dataset.concatenate([data, data.replace(settings={})])
    assert "already exists" in run("generate", "feeder.m", "-n", 3, "-o", "data.h5", "--solver", "ipopt")[2]


@pytest.mark.slow
def test_a_saved_solution_has_the_loads_that_were_served(run):
    assert run("solve", "feeder.m", "--shed", 1000, "--soft", "rate=5000", "-o", "solved.m")[0] == 0
    np.testing.assert_allclose(jaxopf.load_grid("solved.m").pd, [0, 0.5], atol=1e-5)


@pytest.mark.parametrize(
    "flags", [("--soft", "flow=5"), ("--soft", "rate"), ("--shed", 0), ("--shed", 9, "--model", "pf")]
)
def test_bad_relief_is_refused(run, flags):
    status, _, errors = run("solve", "feeder.m", *flags)
    assert status == 1 and flags[0] in errors


def test_solve_models_dc_lines_on_request(run):
    # A lossless link of 40 MW relieves the line, so all 80 MW are made at 10 $/MWh.
    Path("linked.m").write_text(CASE + "mpc.dcline = [10 30 1 0 0 0 0 1 1 0 40 -9 9 -9 9 0 0];\n")
    assert "--dc-lines" in run("solve", "linked.m", "--model", "pf")[2]
    assert "800.00 $/h" in run("solve", "linked.m", "--dc-lines")[1]
