"""`contingency_analysis` against pandapower's and against single power flows, and the masks of outages."""

import jax
import numpy as np
import pandapower
import pandapower.networks
import pytest
from pandapower.contingency import run_contingency

import jaxopf
from jaxopf.solve.contingencies import checked_contingencies

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def grid():
    return jaxopf.load_grid("pglib_opf_case5_pjm")


@pytest.fixture(scope="module")
def dispatch(grid):
    return jaxopf.Prediction(np.array([0.4, 1.7, 3.2, 0, 4.7]), np.full(5, 1.05))


def test_the_rows_are_the_violations_of_each_power_flow_worst_first(grid, dispatch):
    table, outages = jaxopf.contingency_analysis(grid, dispatch), jaxopf.single_outages(grid)
    assert table.severity.is_monotonic_decreasing and {"rate", "pmax", "qmax"} <= set(table.limit)
    for k in range(11):
        after = grid.replace(**{name: masks[k] for name, masks in outages.items()})
        flow = jaxopf.power_flow_at(after, dispatch)
        broken, own = (
            jaxopf.physics.violations(after, flow.vm, flow.va, flow.pg, flow.qg),
            table[table.contingency == k],
        )
        for limits, expected in (("rate", broken.flow), ("pmin pmax", broken.pg), ("qmin qmax", broken.qg)):
            rows = own[own.limit.isin(limits.split())]
            found = np.bincount(rows.row, rows.excess, len(expected))
            np.testing.assert_allclose(found, 100 * expected, atol=0.01)
    worst = table[table.limit == "rate"].iloc[0]
    assert (worst.outage, worst.element, worst.unit) == (
        "branch 3 (bus 1 to 5)",
        "branch 6 (bus 4 to 5)",
        "MVA",
    )
    np.testing.assert_allclose([worst.bound, worst.loading_percent], [240, 100 * worst.value / 240])


def test_stranded_load_and_a_collapse_are_rows(grid, dispatch):
    """Bus 2 has load and two lines. No power flow exists if it has only one, and 100 times its load."""
    masks = {
        "branch_on": [[0, 1, 1, 0, 1, 1], [0, 1, 1, 1, 1, 1]],
        "pd": [grid.pd, grid.pd * np.array([1, 100, 1, 1, 1])],
    }
    table = jaxopf.contingency_analysis(grid, dispatch, **masks, rate=9.0)
    assert table.iloc[0][["contingency", "limit", "severity"]].tolist() == [1, "no power flow", np.inf]
    assert table.iloc[1][["limit", "element", "excess"]].tolist() == ["stranded load", "bus 2", 300]
    assert table.outage[1] == "branch 1 (bus 1 to 2) and branch 4 (bus 2 to 3)"
    assert (table.contingency == 1).sum() == 1 and "rate" not in set(table.limit)
    # The rest of the grid is still checked: its slack has 300 MW too much.
    np.testing.assert_allclose(table[table.limit == "pmin"].excess, 300, rtol=0.03)


@slow
@pytest.mark.parametrize("name", ["case14", "case39", "case118", "create_cigre_network_hv"])
def test_it_agrees_with_pandapower(name):
    """Its contingency analysis gives each element's worst value, and the outage that causes it."""
    net = getattr(pandapower.networks, name)()
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    grid = jaxopf.load_grid(net)
    cases = {kind: {"index": net[kind].index.values} for kind in ("line", "trafo")}
    theirs = run_contingency(net, cases, write_to_net=False, calculate_voltage_angles=True, numba=False)
    lines = jaxopf.single_outages(grid, generators=[])
    # With such limits, each element has a row after each outage.
    limits = {"rate": 1e-6 * grid.rate, "vmin": 2.0, "vmax": 3.0}
    table = jaxopf.contingency_analysis(grid, **lines, **limits, drop_islands=True, threshold=0)
    voltages = table[table.limit == "vmin"].groupby("element").value
    buses = [f"bus {index}" for index in theirs["bus"]["index"]]
    np.testing.assert_allclose(voltages.min()[buses], theirs["bus"]["min_vm_pu"], atol=1e-6)
    np.testing.assert_allclose(voltages.max()[buses], theirs["bus"]["max_vm_pu"], atol=1e-6)
    loadings = table[table.limit == "rate"].set_index(["element", "outage"]).loading_percent * 1e-6
    for kind in cases:
        columns = (
            theirs[kind][key] for key in ("index", "max_loading_percent", "cause_element", "cause_index")
        )
        for index, loading, cause, cause_index in zip(*columns, strict=True):
            own = loadings[f"{kind} {index}"]
            np.testing.assert_allclose(own.max(), loading, rtol=1e-5)
            if cause and f"{cause} {cause_index}" in own:
                np.testing.assert_allclose(own[f"{cause} {cause_index}"], loading, rtol=1e-5)


@slow
@pytest.mark.parametrize("q_limits", [False, True])
def test_a_power_flows_own_rules_hold(q_limits):
    """A generator's outage is shared out by the factors, and reactive limits are kept where that is asked."""
    grid = jaxopf.load_grid("pglib_opf_case14_ieee")
    outages = jaxopf.single_outages(grid, branches=[], generators=[1])
    factors, after = np.array([3.0, 1, 1, 0, 0]), grid.replace(gen_on=outages["gen_on"][0])
    flow = jaxopf.power_flow(after.replace(slack_weight=factors), distributed_slack=True, q_limits=q_limits)
    table = jaxopf.contingency_analysis(grid, **outages, participation=factors, q_limits=q_limits, vmin=2.0)
    np.testing.assert_allclose(table[table.limit == "vmin"].sort_values("row").value, flow.vm, atol=1e-7)
    assert ((table.limit == "qmax") & (table.row > 0)).any() != q_limits


def test_single_outages_leave_out_what_is_out_already(grid):
    masks = jaxopf.single_outages(grid.replace(branch_on=[1, 0, 1, 1, 1, 1], gen_on=[0, 0, 0, 1, 1]))
    assert masks["branch_on"].sum(1).tolist() == [4] * 5 + [5] * 2
    assert masks["gen_on"][4:].astype(int).tolist() == [[0, 0, 0, 1, 1], [0, 0, 0, 0, 1], [0, 0, 0, 1, 0]]
    for rows in ([6], [-1], [0.5], [True, False], False):
        with pytest.raises(jaxopf.InputError, match="branches must hold rows from 0 to 5"):
            jaxopf.single_outages(grid, branches=rows)
    with pytest.raises(jaxopf.InputError, match="If it is a mask, give it as booleans"):
        jaxopf.single_outages(grid, generators=[1, 0, 0, 1, 0])


def test_single_outages_take_a_set_and_warn_of_what_is_out_already(grid):
    with pytest.warns(jaxopf.InputWarning, match=r"already has branch 2 \(bus 1 to 4\) out"):
        masks = jaxopf.single_outages(
            grid.replace(branch_on=[1, 0, 1, 1, 1, 1]), branches={4, 1}, generators=[]
        )
    assert masks["branch_on"].astype(int).tolist() == [[1, 0, 1, 1, 1, 1], [1, 0, 1, 1, 0, 1]]


def test_masks_that_switch_on_what_is_out_get_a_warning(grid):
    with pytest.warns(jaxopf.InputWarning, match=r"puts branch 2 \(bus 1 to 4\) in service"):
        checked_contingencies(grid.replace(branch_on=[1, 0, 1, 1, 1, 1]), {"branch_on": 1 - np.eye(6)})


def test_a_dispatch_that_cannot_be_checked_is_refused(grid, dispatch):
    with pytest.raises(jaxopf.InputError, match="The base case has no power flow"):
        jaxopf.contingency_analysis(grid.replace(pd=100 * grid.pd), dispatch)
    with pytest.raises(jaxopf.InputError, match="has not converged"):
        jaxopf.contingency_analysis(grid, jaxopf.power_flow_at(grid.replace(pd=100 * grid.pd), dispatch))
    with pytest.raises(jaxopf.InputError, match="not a dict"):
        jaxopf.contingency_analysis(grid, jaxopf.single_outages(grid))
    with pytest.raises(jaxopf.InputError, match="Check that it is this grid's"):
        jaxopf.contingency_analysis(grid, jaxopf.Prediction(np.ones(3), np.ones(3)))
    with pytest.raises(jaxopf.InputError, match="cannot be traced"):
        jax.eval_shape(jaxopf.contingency_analysis, grid)
