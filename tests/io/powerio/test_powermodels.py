import json

import numpy as np
import pytest

import jaxopf
from jaxopf import InputError, InputWarning
from jaxopf.grid import ARRAYS

pytestmark = pytest.mark.filterwarnings("error::jaxopf.InputWarning")


def table(names, rows):
    return {str(row[0]): dict(zip(["index", *names.split()], row, strict=True)) for row in rows}


def three_buses():
    """The case of conftest.py in per unit and radians, with gaps and disorder in its indices."""
    limit, shift, free = np.deg2rad([30, 3, 360])
    return {
        "baseMVA": 100,
        "per_unit": True,
        "bus": table(
            "bus_i bus_type vm va vmin vmax base_kv",
            [
                (1, 30, 3, 1.02, np.deg2rad(10), 0.9, 1.1, 230),
                (2, 10, 2, 1, 0, 0.9, 1.1, 230),
                (3, 20, 1, 1, 0, 0.95, 1.05, 230),
            ],
        ),
        "load": table(
            "load_bus pd qd status",
            [(1, 10, 0.2, 0.05, 1), (2, 20, 0.5, 0.3, 1), (3, 20, 0.4, 0.005, 1), (4, 20, 9, 9, 0)],
        ),
        "shunt": table("shunt_bus gs bs status", [(1, 20, 0.02, 0.19, 1)]),
        "gen": table(
            "gen_bus pg qg vg pmin pmax qmin qmax gen_status model ncost cost",
            [
                (10, 10, 0.5, 0, 1.01, 0, 1, -0.4, 0.4, 1, 2, 2, [3000, 0]),
                (9, 30, 0.6, 0, 1.02, 0.1, 2, -0.8, 0.8, 1, 2, 3, [100, 2000, 100]),
            ],
        ),
        "branch": table(
            "f_bus t_bus br_r br_x b_fr b_to rate_a tap shift angmin angmax br_status",
            [
                (1, 30, 10, 0.01, 0.1, 0.01, 0.01, 1.5, 1, 0, -limit, limit, 1),
                (20, 30, 20, 0.01, 0.15, 0.02, 0.02, 1.2, 1, 0, -free, free, 1),
                (3, 10, 20, 0.02, 0.2, 0, 0, np.inf, 0.98, shift, 0, 0, 1),
            ],
        ),
        "storage": {},
    }


@pytest.fixture
def data():
    return three_buses()


@pytest.fixture
def load(load_text):
    return lambda data: load_text(content=json.dumps(data), name="three.json")


def test_it_is_the_grid_of_the_matpower_case(load, load_text, data):
    grid, case = load(data), load_text()
    assert grid.bus_id.tolist() == case.bus_id.tolist() and not grid.topology.no_opf
    for name in ARRAYS:
        np.testing.assert_allclose(getattr(grid, name), getattr(case, name), atol=1e-12, err_msg=name)


def test_an_unusable_cost_is_recorded_with_its_row(load, data):
    data["gen"]["10"] |= {"model": 1, "ncost": 3, "cost": [0, 0, 0.5, 900, 1, 1000]}
    assert [(r.kind, r.gen) for r in load(data).topology.no_opf_reasons] == [("cost_p", 1)]


def test_whole_numbers_may_have_a_point(load, assert_same, data):
    assert_same(load(json.loads(json.dumps(data), parse_int=float)), load(data))


def test_tables_have_the_files_indices(load, data):
    grid = load(data)
    flows = dict.fromkeys(("pf", "qf", "pt", "qt"), grid.r) | {
        "converged": True,
        "iterations": 0,
        "status": 0,
    }
    tables = jaxopf.result_tables(
        grid, jaxopf.Solution(vm=grid.vm, va=grid.va, pg=grid.pg, qg=grid.qg, **flows)
    )
    assert tables["gen"].pg_mw[10] == pytest.approx(50) and tables["branch"].to_bus.to_dict() == {
        1: 10,
        3: 20,
        20: 20,
    }


def test_what_matpower_cannot_hold_is_kept(load, data):
    data["branch"]["1"] |= {"g_fr": 0.003, "b_to": 0.05}
    data["gen"]["9"] |= {"qmin": None, "qmax": np.inf, "pmin": -np.inf}
    data["gen"]["10"] |= {"pmin": -1, "pmax": 0, "model": 1, "ncost": 2, "cost": [-1, -500, 0, 0]}
    grid = load(data)
    assert (grid.g_fr[0], grid.b_fr[0], grid.b_to[0]) == (0.003, 0.01, 0.05)
    assert (grid.qmin[0], grid.qmax[0], grid.pmin[0]) == (-np.inf, np.inf, -np.inf)
    assert grid.lines_p[1].tolist() == [[0, 500]] and not grid.topology.no_opf


def test_a_dc_line_is_modelled_on_request(load, data, tmp_path):
    names = "f_bus t_bus pf pt pminf pmaxf pmint pmaxt loss0 loss1 vf vt br_status"
    data["dcline"] = table(names, [(1, 30, 20, 0.3, -0.26, 0.1, 0.5, -0.44, -0.08, 0.01, 0.1, 1.02, 1, 1)])
    with pytest.warns(InputWarning, match="dc_lines=True"):
        load(data)
    grid = jaxopf.load_grid(tmp_path / "three.json", dc_lines=True)
    np.testing.assert_allclose([*grid.pg[2:], grid.pmin[2], grid.pmax[2]], [-0.3, 0.26, -0.5, -0.1])


@pytest.mark.parametrize(
    ("kind", "key", "fields", "message"),
    [
        ("storage", "1", {"storage_bus": 10}, "ignored the tables storage"),
        ("switch", "1", {"f_bus": 10, "t_bus": 20}, "ignored the tables switch"),
        ("ne_branch", "1", {"f_bus": 10, "t_bus": 20}, "ignored the tables ne_branch"),
        ("branch", "20", {"c_rating_a": 1}, "current .*: branch 20"),
        ("branch", "3", {"tm_min": 0.9}, "tap and shift: branch 3"),
        ("gen", "9", {"pc2": 100}, "capability curves .*: gen 9"),
    ],
)
def test_what_is_not_modelled_is_named(load, data, kind, key, fields, message):
    data.setdefault(kind, {}).setdefault(key, {}).update(fields)
    with pytest.warns(InputWarning, match=message):
        load(data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data["load"]["2"].pop("pd"), "load 2 has no number for pd"),
        (lambda data: data["bus"]["3"].update(vmax="1.1"), "bus 3 has no number for vmax"),
        (lambda data: data["branch"]["3"].update(tap="0.98"), "branch 3 has no number for tap"),
        (lambda data: data["gen"]["9"].update(gen_status="0"), "gen 9 has no number for gen_status"),
        (lambda data: data["bus"]["3"].update(bus_type=7), "bus 3 has type 7"),
        (lambda data: data.pop("per_unit"), "per_unit is missing"),
        (lambda data: data.pop("baseMVA"), "baseMVA"),
        (lambda data: data.update(multinetwork=True), "several networks"),
        (lambda data: data.update(gen=[1]), "gen is not a table"),
    ],
)
def test_what_would_be_misread_is_refused(load, data, change, message):
    change(data)
    with pytest.raises(InputError, match=message):
        load(data)
