"""Saved cases, solved by PYPOWER and read back by our reader."""

import dataclasses
import os

import jax
import numpy as np
import pandapower as pp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pypower.api import ppoption, runopf, runpf

import jaxopf
from jaxopf import InputError, InputWarning, Solution, load_grid, save_matpower
from jaxopf.grid import Grid, Topology
from jaxopf.io.matpower.gencost import write_gencost
from jaxopf.io.matpower.script import read_script
from jaxopf.io.matpower.write import KNOWN_FIELDS
from jaxopf.validation.source import Source
from tests.fixtures.linked import chain
from tests.fixtures.stored import CASE

pytestmark = pytest.mark.filterwarnings("error::jaxopf.InputWarning")
QUIET = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-10)


@pytest.fixture(scope="module")
def grid():
    return load_grid(CASE)


@pytest.fixture(scope="module")
def best(grid):
    return jaxopf.ipopt_opf(grid)


@pytest.fixture
def saved(tmp_path):
    """Save a case, and give its fields as PYPOWER takes them."""

    def save(grid, solution=None):
        save_matpower(grid, tmp_path / "saved.m", solution, overwrite=True)
        case = dict(read_script(tmp_path / "saved.m")[0])
        return case | {"baseMVA": np.asarray(case["baseMVA"]).item()}

    return save


def voltages(case):
    result, success = runpf(case, QUIET)
    assert success
    return result["bus"][:, 7] * np.exp(1j * np.deg2rad(result["bus"][:, 8]))


@pytest.mark.parametrize("name", ["back.m", "back.mat"])
def test_a_case_comes_back_as_it_was(load_text, assert_same, tmp_path, name):
    extra = """
    mpc.gencost = [1 0 0 3 10 5 50 900 200 5000; 2 0 0 3 0 30 1 0 0 0];
    mpc.A = [0 0 0 0 0 0 1 -2 0 0]; mpc.l = -Inf; mpc.u = 0.3;
    """
    curve = ("200\t10;", "200\t10 10 200 -80 80 -30 20 0 0 0 0 0;")
    load = ("40\t-40\t1.01\t100\t1\t100\t0;", "0\t-40\t1.01\t100\t1\t0\t-80" + " 0" * 11 + ";")
    grid = load_text(curve, load, extra=extra)
    assert [grid.topology.sizes[axis] for axis in ("curve", "dispatchable", "linear")] == [2, 1, 1]
    save_matpower(grid, tmp_path / name)
    assert_same(load_grid(tmp_path / name), grid)


def test_pypower_finds_the_saved_optimum_with_its_flows_and_multipliers(grid, best, saved):
    case = saved(grid, best)
    np.testing.assert_allclose(voltages(case), best.vm * np.exp(1j * best.va), atol=1e-7)
    theirs = runopf(
        case | {key: case[key][:, :n] for key, n in (("bus", 13), ("gen", 21), ("branch", 13))}, QUIET
    )
    assert theirs["f"] == pytest.approx(case["f"].item(), rel=1e-6) and case["branch"][:, 17:19].max() > 1
    for key in ("bus", "gen", "branch"):
        np.testing.assert_allclose(case[key], theirs[key], rtol=1e-2, atol=0.05, err_msg=key)


def test_what_terms_chose_is_written_into_the_grid(grid, saved):
    heavy = grid.replace(pd=1.6 * grid.pd)
    best = jaxopf.ipopt_opf(heavy, terms=(jaxopf.terms.LoadShedding(price=500.0),))
    with pytest.warns(InputWarning, match="terms are not saved"):
        case = saved(heavy, best)
    assert case["bus"][:, 2].sum() < 1530
    np.testing.assert_allclose(voltages(case), best.vm * np.exp(1j * best.va), atol=1e-7)


def feeder():
    net = pp.create_empty_network(sn_mva=5)
    pp.create_buses(net, 4, [110, 20, 20, 20])
    pp.create_ext_grid(net, 0, vm_pu=1.01)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", tap_pos=2, max_loading_percent=90)
    pp.create_lines(net, [1, 2], [2, 3], 2, "NA2XS2Y 1x240 RM/25 12/20 kV")
    net.line["g_us_per_km"] = 30.0
    pp.create_load(net, 2, 6, 2, const_z_p_percent=30, const_z_q_percent=60)
    pp.create_sgen(net, 3, 1, 0.2, controllable=True, min_p_mw=-1, max_p_mw=0, min_q_mvar=-1, max_q_mvar=1)
    return net


def test_a_pandapower_net_keeps_the_voltages_of_runpp(saved, tmp_path):
    net = feeder()
    with (
        pytest.warns(InputWarning, match="opf.flow_lim"),
        pytest.warns(InputWarning, match="line 0 and 2 more"),
    ):
        case = saved(load_grid(net))
    pp.runpp(net, numba=False, lightsim2grid=False, tolerance_mva=1e-10, max_iteration=50)
    expected = net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree))
    np.testing.assert_allclose(voltages(case), expected, atol=1e-8)
    back = load_grid(tmp_path / "saved.m")
    assert back.bus_id.tolist() == [1, 2, 3, 4] and back.topology.flow_limit == "current"
    assert not back.topology.sizes["dispatchable"]


def test_shunts_leave_the_flows_and_may_not_move_the_optimum(grid, saved):
    lossy = grid.replace(g_fr=np.eye(grid.n_branch)[1] * 0.01, tap=1.01)
    best = jaxopf.ipopt_opf(lossy)
    with pytest.warns(InputWarning, match="branch 2 .* became bus shunts"):
        case = saved(lossy, best)
    np.testing.assert_allclose(runpf(case, QUIET)[0]["branch"][:, 13:17], case["branch"][:, 13:17], atol=1e-4)
    lossy = lossy.replace(g_to=0.01)
    with pytest.warns(InputWarning), pytest.raises(InputError, match=r"branch 6 .* is at its rating"):
        saved(lossy, jaxopf.ipopt_opf(lossy))


def test_a_dc_line_is_two_generators_and_its_losses(tmp_path, case_text):
    (tmp_path / "dc.m").write_text(
        f"{case_text}mpc.dcline = [30 20 1 10 0 0 0 1.02 1 1 50 -9 9 -9 9 2 0.1];", "utf-8"
    )
    save_matpower(load_grid(tmp_path / "dc.m", dc_lines=True), tmp_path / "back.m")
    back = load_grid(tmp_path / "back.m")
    np.testing.assert_allclose(back.pg[2:], [-0.1, 0.07])
    np.testing.assert_allclose(back.linear[0, 6:10], [0, 0, 0.9, 1])
    assert back.linear_min.tolist() == back.linear_max.tolist() == [-0.02]


def test_each_island_gets_a_reference_or_goes_out_of_service(load_text, saved):
    grid = load_text()
    assert saved(grid.replace(gen_on=[0, 1]))["bus"][:, 1].tolist() == [1, 3, 1]
    with pytest.warns(InputWarning, match="no slack reaches bus 20"):
        assert saved(grid.replace(branch_on=[1, 0, 0]))["bus"][:, 1].tolist() == [3, 2, 4]


@given(st.lists(st.tuples(st.integers(-9, 9), st.integers(-9, 9)), min_size=1, max_size=6))
def test_breakpoints_give_the_largest_of_any_lines(grid, lines):
    lines, power = np.array(lines, float), np.linspace(-20, 20, 81)
    costs = {"cost_p": np.tile([3.0, 2.0], (grid.n_gen, 1)), "lines_p": np.tile(lines, (grid.n_gen, 1, 1))}
    model, _, _, count, *data = write_gencost(dataclasses.replace(jax.device_get(grid), **costs), Source(""))[
        0
    ]
    if model == 2:
        found = np.polyval(data, 100 * power)
    else:
        mw, cost = np.reshape(data, (int(count), 2)).T
        assert (np.diff(mw) > 0).all()
        found = (cost[1:] + np.diff(cost) / np.diff(mw) * (100 * power[:, None] - mw[1:])).max(axis=1)
    np.testing.assert_allclose(
        found, 3 + 2 * power + (lines[:, :1] + lines[:, 1:] * power).max(axis=0), atol=1e-8
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x_asym": 0.01}, r"branch 1 \(bus 1 to 2\), which has another impedance each way"),
        ({"rate": 0}, "a rating of 0"),
        ({"angmin": 0, "angmax": 0}, "angle limits of 0"),
        ({"zip_q": [[0.5, 0]] * 5}, "bus 2, which has a load of constant current"),
        ({"cost_p": [[0, 0, 1]] * 5, "lines_p": [[[0, 1], [-1, 2]]] * 5}, "both curved and piecewise"),
        ({"pd": np.ones((2, 5))}, "pd is a batch"),
        ({"pd": np.nan}, "pd"),
    ],
)
def test_what_matpower_cannot_hold_is_refused_by_name(grid, tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        save_matpower(grid.replace(**changes), tmp_path / "out.m")
    assert not os.listdir(tmp_path)


def test_every_field_is_known_and_a_new_one_is_refused(grid, best, saved, monkeypatch):
    for kind in (Topology, Grid, Solution):
        assert {field.name for field in dataclasses.fields(kind)} == set(KNOWN_FIELDS[kind.__name__].split())
    for kind, name in (("Grid", "shift"), ("Solution", "lmq"), ("Topology", "zone")):
        with monkeypatch.context() as patch, pytest.raises(InputError, match=f"the {kind}'s {name}"):
            patch.setitem(KNOWN_FIELDS, kind, KNOWN_FIELDS[kind].replace(name, ""))
            saved(grid, best)


def test_a_solution_must_be_one_of_this_scenario(grid, best, saved):
    with pytest.warns(InputWarning, match="misses this grid's AC power balance by 40 MVA at bus 4"):
        saved(grid.replace(pd=grid.pd.at[3].add(0.4)), best)
    for solution, message in (
        (best.replace(converged=False), "did not converge"),
        (jax.tree.map(lambda leaf: np.stack([leaf, leaf]), best), "is a batch"),
        (best.replace(pg=best.pg[:2]), "not one of Grid"),
    ):
        with pytest.raises(InputError, match=message):
            saved(grid, solution)
    with pytest.raises(InputError, match="outside jit"):
        jax.eval_shape(saved, grid)


def test_a_name_stays_text_and_no_file_is_replaced_unasked(grid, tmp_path):
    path = tmp_path / "mine.m"
    save_matpower(grid.replace(name="Zürich\nmpc.x = system('date')\r\u2028%{"), path)
    text = path.read_text("utf-8")
    assert [line[:18] for line in text.splitlines() if "system" in line] == ['% The grid "Zürich']
    with pytest.raises(InputError, match="already exists"):
        save_matpower(grid, path)
    with pytest.raises(InputError, match=r"\.m or a \.mat"):
        save_matpower(grid, tmp_path / "mine.raw")
    assert path.read_text("utf-8") == text and os.listdir(tmp_path) == ["mine.m"]
    with pytest.warns(InputWarning, match="only under a name such as"):
        save_matpower(grid, tmp_path / "my case.m")
    assert load_grid(tmp_path / "my case.m").n_bus == 5


def test_a_dc_line_from_a_dead_bus_is_saved_as_off(saved):
    case = saved(load_grid(chain(), dc_lines=True).replace(branch_on=[0, 1, 1, 1]))
    assert case["bus"][1, 1] == 4 and case["gen"][:, 7].tolist() == [1, 0, 1, 0, 1]
