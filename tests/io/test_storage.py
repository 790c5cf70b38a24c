"""`load_storage` gives the same units from each format, and PowerModels' own objective with them."""

import copy
import json

import numpy as np
import pandapower as pp
import pytest

import jaxopf
from jaxopf.io.matpower.columns import STORAGE

ROW = [30, 0, 0, 20, 100, 50, 70, 0.8, 0.9, 90, -40, 60, 0.1, 0, 1, 0, 1]
CASE = """\
function mpc = two
mpc.version = '2';
mpc.baseMVA = 200;
mpc.bus = [10 3 0 0 0 0 1 1 0 230 1 1.1 0.9; 30 1 80 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [10 0 0 99 -99 1 100 1 150 0];
mpc.branch = [10 30 0 0.01 0 0 0 0 0 0 1 -30 30];
mpc.gencost = [2 0 0 2 10 0];
mpc.storage = [{}];
"""
EXPECTED = {"initial": 0.1, "energy": 0.5, "charge_power": 0.25, "power": 0.35, "rating": 0.45}
EXPECTED |= {"qmin": -0.3, "qmax": 0.2}  # each format counts the reactive power that is consumed
LOSSES = {"charge_efficiency": 0.8, "efficiency": 0.9, "r": 0.1, "p_loss": 0.005, "final": 0}


def assert_unit(storage, expected):
    assert storage.at.tolist() == [1]
    assert {name: getattr(storage, name).item() for name in expected} == pytest.approx(expected)


def case_file(tmp_path, *rows):
    (path := tmp_path / "two.m").write_text(CASE.format(";".join(" ".join(map(str, row)) for row in rows)))
    return path


@pytest.mark.filterwarnings("error")
def test_a_matpower_table(tmp_path):
    path = case_file(tmp_path, [10, *ROW[1:-1], 0], ROW)
    grid, storage = jaxopf.load_storage(path)
    assert_unit(storage, EXPECTED | LOSSES)
    with pytest.warns(jaxopf.InputWarning, match="ignored the tables storage.*load_storage"):
        assert jaxopf.load_grid(path).topology == grid.topology


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (ROW[:-1], "16 of its 17 columns"),
        ([31, *ROW[1:]], "names bus 31"),
        ([*ROW[:-1], 0], "no storage unit in service"),
        ([*ROW[:-1], "NaN"], "status of storage unit 1"),
        ([*ROW[:7], 80, *ROW[8:]], "charge_efficiency must be above 0 and at most 1"),
        ([*ROW[:4], "NaN", *ROW[5:]], "energy must be a number"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, row, message):
    with pytest.raises(jaxopf.InputError, match=f"two.m.*{message}"):
        jaxopf.load_storage(case_file(tmp_path, row))


@pytest.mark.parametrize("per_unit", [True, False])
def test_a_powermodels_file(tmp_path, per_unit):
    pytest.importorskip("powerio")
    plain = "storage_bus", "charge_efficiency", "discharge_efficiency", "r", "x", "status"
    unit = {k: v / 200 if per_unit and k not in plain else v for k, v in zip(STORAGE, ROW, strict=True)}
    bus = {"vm": 1, "va": 0, "vmin": 0.9, "vmax": 1.1}
    gen = {"gen_bus": 10, "pg": 0, "qg": 0, "vg": 1, "pmin": 0, "pmax": 1, "qmin": -1, "qmax": 1}
    document = {
        "baseMVA": 200,
        "per_unit": per_unit,
        "bus": {str(k): bus | {"bus_i": k, "bus_type": kind} for k, kind in ((10, 3), (30, 1))},
        "gen": {"1": gen},
        "branch": {"1": {"f_bus": 10, "t_bus": 30, "br_r": 0, "br_x": 0.01, "angmin": -0.5, "angmax": 0.5}},
        "storage": {"4": unit},
    }
    (path := tmp_path / "two.json").write_text(json.dumps(document))
    assert_unit(jaxopf.load_storage(path)[1], EXPECTED | LOSSES)
    path.write_text(json.dumps(document | {"storage": {"4": unit | {"energy": "20"}}}))
    with pytest.raises(jaxopf.InputError, match="storage 4 has no number for energy"):
        jaxopf.load_storage(path)


@pytest.mark.parametrize("controllable", [True, False])
def test_a_pandapower_net_counts_its_units_once(controllable):
    net = pp.create_empty_network(sn_mva=200)
    first, second, joined = (pp.create_bus(net, 110, index=index) for index in (5, 8, 2))
    pp.create_switch(net, second, joined, "b")
    pp.create_ext_grid(net, first)
    pp.create_line_from_parameters(net, first, second, 1, 0.1, 0.3, 0, 1)
    limits = {"min_p_mw": -70, "max_p_mw": 50, "min_q_mvar": -40, "max_q_mvar": 60, "sn_mva": 90}
    pp.create_storage(net, first, 5, 10, in_service=False)
    pp.create_storage(net, joined, 30, 100, soc_percent=20, min_e_mwh=10, controllable=controllable, **limits)
    before = copy.deepcopy(net.storage)
    grid, storage = jaxopf.load_storage(net)
    assert_unit(storage, EXPECTED | {"minimum": 0.05})
    assert grid.n_gen == 1 and not grid.pd.any() and net.storage.equals(before) and storage.final is None
    net.storage.loc[0, "in_service"] = True
    with pytest.raises(jaxopf.InputError, match="storage 0 has no limit on its power"):
        jaxopf.load_storage(net)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("periods", "objective", "p"), [(1, 17039.7, [0.176572, 0.233351]), (4, 70435.5, [0.0447406, 0.0595666])]
)
def test_powermodels_own_results(reference, periods, objective, p):
    """Its tests give these powers to six digits, but the objective only to within 1.

    Our objectives are 0.37 and 1.004 lower. Its versions differ by 0.4 themselves, at the same powers.
    """
    grid, storage = jaxopf.load_storage(reference / "powermodels" / "case5_strg.m")
    day = jaxopf.multi_period_opf(grid, hours=np.ones(periods), terms=storage)
    assert day.converged and round(abs(float(day.objective) - objective)) <= 1
    np.testing.assert_allclose(day.terms[0].variables["p"], np.tile(p, (periods, 1)), atol=1e-6)
