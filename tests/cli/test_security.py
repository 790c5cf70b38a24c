import json
from pathlib import Path

import numpy as np
import pandas
import pytest

# A load of 150 MW with a generator at 30 $/MWh, and two lines of 100 MW from one at 10. Bus 50 is on a spur.
CASE = """\
function mpc = three
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [10 2 0 0 0 0 1 1 0 230 1 1.1 0.9; 30 3 145 0 0 0 1 1 0 230 1 1.1 0.9;
    50 1 5 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [10 150 0 99 -99 1 100 1 200 0; 30 0 0 99 -99 1 100 1 200 -10];
mpc.branch = [10 30 0 0.01 0 100 0 0 0 0 1 -30 30; 10 30 0 0.01 0 100 0 0 0 0 1 -30 30;
    30 50 0 0.01 0 0 0 0 0 0 1 -30 30];
mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 30 0];
"""
SECURE = "secure", "three.m", "--model", "dc", "--elements", "branches", "--redispatch", 0.1


@pytest.fixture(autouse=True)
def three(tmp_path):
    (tmp_path / "three.m").write_text(CASE)


@pytest.mark.slow
def test_contingencies_lists_the_worst_first(run):
    command = "contingencies", "three.m", "--elements", "branches"
    status, text, errors = run(*command, "--emergency", 1.2, "-o", "broken.csv")
    assert (status, errors) == (0, "") and "3 of 3 single outages break a limit" in text
    table = pandas.read_csv("broken.csv")
    assert table.limit.tolist() == ["rate", "rate", "stranded load"] and table.element[2] == "bus 50"
    np.testing.assert_allclose(table.excess, [30, 30, 5], atol=0.01)
    assert json.loads(run(*command, "--emergency", 2, "--json")[1])["rows"][0]["value"] is None
    assert "already exists" in run(*command, "-o", "broken.csv")[2]


@pytest.mark.slow
def test_no_outage_is_blamed_for_what_the_base_case_breaks(run):
    """The first generator gives 150 MW, of a capacity of 140."""
    Path("three.m").write_text(CASE.replace("1 200 0;", "1 140 0;"))
    text = run("contingencies", "three.m", "--elements", "branches", "--emergency", 2, "-o", "all.csv")[1]
    assert "1 of 3 single outages" in text and "  pmax of generator 1" in text and "--opf checks" in text
    table = pandas.read_csv("all.csv")
    assert table.broken_before.tolist() == (table.limit == "pmax").tolist() and table.broken_before.sum() == 3


@pytest.mark.slow
def test_secure_names_what_it_cannot_survive_and_then_skips_or_prices_it(run):
    status, text, errors = run(*SECURE)
    assert (
        status == 1 and "branch 3 (bus 30 to 50)" in text and errors.count("\n") == 1 and "--shed" in errors
    )
    status, text, errors = run(*SECURE, "--skip-unsurvivable", "-o", "out")
    assert (status, errors) == (0, "") and "2100.00 $/h" in text and "against 2 single outages" in text
    table = pandas.read_csv("out/contingency.csv")
    assert table.unsurvivable.tolist() == [False, False, True] and Path("out/contingencies.png").exists()
    np.testing.assert_allclose(pandas.read_csv("out/gen.csv").pg_mw, [120, 30], atol=1e-3)
    result = json.loads(run(*SECURE, "--shed", 1000, "--json")[1])
    np.testing.assert_allclose([result["objective"], result["costly"][0]["cost"]], [7100, 5000], rtol=1e-5)
    Path("three.m").write_text(CASE.replace("1 200 -10]", "1 10 -10]"))  # too small to make up for a line
    status, _, errors = run(*SECURE, "--skip-unsurvivable")
    assert status == 1 and errors.count("\n") == 1 and "no dispatch survives any of the outages" in errors


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--redispatch", 10), "For 10%, give 0.1"),
        (("--emergency", 120), "For 120%, give 1.2"),
        (("--redispatch", 0.1, "--distribute"), "is for a preventive dispatch"),
    ],
)
def test_bad_flags_are_named(run, flags, message):
    status, _, errors = run("secure", "three.m", *flags)
    assert status == 1 and message in errors
