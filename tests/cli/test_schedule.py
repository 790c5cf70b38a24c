import json
from pathlib import Path

import numpy as np
import pandas
import pytest

import jaxopf
from jaxopf.io.tables.periods import period_hours

CASE = """\
function mpc = two
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [10 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 30 1 100 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [10 0 0 99 -99 1 100 1 100 0; 10 0 0 99 -99 1 100 1 300 0];
mpc.branch = [10 30 0 0.01 0 0 0 0 0 0 1 -30 30];
mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 30 0];
"""
COMMAND = "schedule", "two.m", "day.csv", "--model", "dc"


@pytest.fixture(autouse=True)
def two(tmp_path):
    """Power costs 10 $/MWh up to 100 MW, and then 30."""
    (tmp_path / "two.m").write_text(CASE)


def test_a_battery_moves_energy_to_the_peak(run):
    """It fills its 10 MWh in the first half hour, and returns the 5 that it did not start with."""
    Path("day.csv").write_text("Period;Load factor\n=night 23:30;0,5\nmidnight 0:00;1,5\n")
    status, text, errors = run(*COMMAND, "--battery", "30,40,10", "--ramp", 1, "-o", "out")
    assert (status, errors) == (0, "") and f"Objective {250 + 500 + 750 - 5 * 20:.2f} $" in text
    stored, ramps, summary = (pandas.read_csv(f"out/{name}.csv") for name in ("storage", "ramp", "summary"))
    assert stored.period.tolist() == ["'=night 23:30", "midnight 0:00"] and stored.bus.tolist() == [30, 30]
    np.testing.assert_allclose(stored[["p_mw", "stored_mwh"]], [[-10, 10], [10, 5]], atol=1e-3)
    np.testing.assert_allclose(ramps.change_mw, [0, 0, 40, 40], atol=1e-3)
    assert summary.hours.tolist() == [0.5, 0.5] and Path("out/schedule.png").stat().st_size > 5000
    result = json.loads(run(*COMMAND, "--battery", "30,40,10", "--ramp", 1, "--json")[1])
    np.testing.assert_allclose(result["periods"]["highest_price"], [10, 30], atol=1e-3)
    assert "already exists" in run(*COMMAND, "-o", "out")[2]


def test_a_wind_farm_is_free_of_the_ramp(run):
    """The cheap generator gives its 100 MW, and then the 60 that are left, although that is a fall of 40%."""
    Path("day.csv").write_text("pd_30,qd_30,pmax_1\n100,0,100\n80,0,60\n")
    assert f"Objective {1000 + 600 + 600:.2f} $" in run(*COMMAND, "--ramp", 0.1)[1]


@pytest.mark.slow
def test_a_day_without_a_schedule_is_explained_by_its_own_names(run):
    Path("day.csv").write_text("period,pd_30,qd_30\nnight,50,0\npeak,150,0\n")
    status, text, errors = run(*COMMAND, "--ramp", 0.1)
    assert status == 1 and "period peak, generator" in text and "above its ramp up" in text
    assert "period peak, bus 30: 60 MW of load shed" in text and "--shed" in errors


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        ("load_factor\n85\n", (), "such as 0.8 for 80%"),
        ("load_factor,pd_30,qd_30\n1,1,1\n", (), "Keep one of them"),
        ("load_factor\n1\n", ("--battery", "3,1,1"), "no bus 3"),
        ("load_factor\n1\n", ("--battery", "30,1"), "BUS,MW,MWH"),
        ("load_factor\n1\n", ("--battery", "30,1,1,90"), "efficiency must be above 0 and at most 1"),
        ("load_factor\n1\n", ("--battery", "30,-1,1"), "at least zero"),
        ("time,pd_30\n1,1\n", (), "loads need both"),
        ("load_factor\n1\n", ("--storage",), "no storage unit"),
        ("load_factor\n1\n", ("--hours", "0"), "above zero"),
        ("time,load_factor\n46389.25,1\n46389.5,1\n", (), "unknown unit. Give --hours"),
        ("time,load_factor\n10:00,1\n9:00,1\n", (), "Sort the rows by time"),
        ("time,load_factor\n2027-01-02,1\n2027-01-01,1\n", (), "Sort the rows by time"),
    ],
)
def test_bad_input_is_refused(run, table, flags, message):
    Path("day.csv").write_text(table)
    status, _, errors = run(*COMMAND, *flags)
    assert status == 1 and message in errors


@pytest.mark.parametrize(
    ("names", "hours"),
    [
        (["1", "2"], [1, 1]),
        (["2027-03-28 00:00+01:00", "2027-03-28 03:00+02:00", "2027-03-28 03:15+02:00"], [2, 0.25, 0.25]),
        (["1/2/2027 11:30 AM", "1/2/2027 12:00 PM", "1/2/2027 1:00 PM"], [0.5, 1, 1]),
        (["23:00", "24:00", "1:00"], [1, 1, 1]),
        (["1/2/2027 23:30", "1/3/2027 0:00"], [0.5, 0.5]),
        (["00:00-00:15", "00:15-00:30"], [0.25, 0.25]),
        (["11 AM", "12 PM", "2 PM"], [1, 2, 2]),
        (["6h00", "6h15"], [0.25, 0.25]),
        (["H09", "H10"], [1, 1]),
        (["night", "peak"], [1, 1]),
    ],
)
def test_the_rows_times_give_the_hours(names, hours):
    np.testing.assert_allclose(period_hours(names, None), hours)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["06:00", "06:15", "06:3O"], "'06:3O' has no time of day"),
        (["1/1/2025 1:00", "1/3/2025 2:00"], "is not known"),
        (["1/1/2025 0:00", "1/2/2025 0:00"], "is not known"),
        (["1/1/2025", "1/2/2025"], "neither a time nor a count"),
        (["2025-01", "2025-02"], "neither a time nor a count"),
    ],
)
def test_names_that_only_look_like_times_need_hours(names, message):
    with pytest.raises(jaxopf.InputError, match=message):
        period_hours(names, None)
    assert period_hours(names, 24.0).tolist() == [24] * len(names)


@pytest.mark.parametrize("heading", [None, "Time (UTC)"])
def test_the_index_that_pandas_saves_gives_the_hours(run, heading):
    times = pandas.date_range("2027-01-02 06:00", periods=2, freq="15min", name=heading)
    pandas.DataFrame({"load_factor": [0.5, 1.0]}, times).to_csv("day.csv")
    _, text, errors = run(*COMMAND, "--ramp", 15)
    assert f"Objective {(500 + 1000) / 4:.2f} $" in text and "For 15%, give 0.15" in errors


def test_periods_sorted_as_text_get_a_warning():
    with pytest.warns(jaxopf.InputWarning, match="Period '2' follows '10'"):
        period_hours(["1", "10", "2"], None)
