"""Random pandapower nets against `runpp`. Many nets share one wiring, and so one compile."""

import collections
import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower.powerflow import LoadflowNotConverged

import jaxopf
from jaxopf.grid import PQ, PV

pytestmark = pytest.mark.filterwarnings("ignore")

BRANCHES = ("line", "trafo", "trafo3w", "impedance")
SOURCES = ("ext_grid", "gen", "dcline", "sgen", "load", "storage")
ZIP = [f"const_{part}_{kind}_percent" for kind in "pq" for part in "iz"]
# The range of each column that varies between the nets of a wiring.
RANGES = {
    "line": {"length_km": (3, 25), "g_us_per_km": (0, 1)},
    "trafo": {"vk_percent": (8, 14), "pfe_kw": (0, 30)},
    "impedance": dict.fromkeys(("rft_pu", "rtf_pu"), (0.01, 0.02))
    | dict.fromkeys(("xft_pu", "xtf_pu"), (0.05, 0.07))
    | {"gf_pu": (0, 0.01), "bt_pu": (0, 0.01)},
    "gen": {"p_mw": (0, 12), "scaling": (0.5, 1), "min_q_mvar": (-15, -1), "max_q_mvar": (1, 15)},
    "sgen": {"p_mw": (0, 4), "q_mvar": (-2, 2)},
    "load": {"p_mw": (0.5, 6), "q_mvar": (-1, 2), "scaling": (0.5, 1)},
    "storage": {"p_mw": (-2, 2), "q_mvar": (-1, 1)},
    "shunt": {"p_mw": (0, 0.1), "q_mvar": (-2, 2)},
    "ward": dict.fromkeys(("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"), (0, 1)),
    "xward": dict.fromkeys(("ps_mw", "qs_mvar", "pz_mw", "qz_mvar"), (0, 1)) | {"vm_pu": (1, 1.02)},
    "motor": {"pn_mech_mw": (0.1, 1)},
    "asymmetric_load": {"p_a_mw": (0, 1), "q_b_mvar": (0, 0.3)},
    "asymmetric_sgen": {"p_c_mw": (0, 1)},
    "dcline": {"p_mw": (1, 5), "loss_percent": (0, 4), "loss_mw": (0, 0.2)},
}


def add_network(net, rng):
    """A meshed 110 kV level, and what hangs from it. Returns the buses for sources and the others."""
    high = [pp.create_bus(net, 110, index=index) for index in rng.permutation(40)[: rng.integers(4, 8)]]
    pairs = [(bus, rng.choice(high[:k])) for k, bus in enumerate(high) if k]
    for ends in pairs + [rng.choice(high, 2, replace=False) for _ in range(3)]:
        line = pp.create_line(net, *ends, 1, "149-AL1/24-ST1A 110.0", parallel=rng.integers(1, 3))
    pp.create_switch(net, net.line.to_bus[line], line, "l", closed=rng.random() < 0.5)
    pp.create_impedance(net, *rng.choice(high, 2, replace=False), 0.01, 0.05, 100)
    fused, behind, middle, far, second, third = (pp.create_bus(net, kv) for kv in (110, 110, 20, 20, 20, 10))
    pp.create_switch(net, high[0], fused, "b")
    pp.create_switch(net, rng.choice(high), behind, "b", z_ohm=0.5)
    for _ in range(rng.integers(1, 3)):
        pp.create_transformer(net, high[-1], middle, "40 MVA 110/20 kV")
    pp.create_line(net, middle, far, 1, "NA2XS2Y 1x240 RM/25 12/20 kV", parallel=4)
    pp.create_transformer3w(net, rng.choice(high), second, third, "63/25/38 MVA 110/20/10 kV")
    return [*high[:3], fused], [*high[3:], behind, middle, far, second, third]


def wiring(rng):
    net = pp.create_empty_network(sn_mva=rng.choice([1, 100]))
    held, others = add_network(net, rng)
    anywhere = held + others
    for _ in range(rng.integers(1, 4)):
        pp.create_ext_grid(net, rng.choice(held))
    for _ in range(rng.integers(2, 6)):
        pp.create_gen(net, rng.choice(held), 1, slack=rng.random() < 0.15)
    pp.create_gen(net, others[-1], 1)
    ranges = {f"{side}_q_{end}_mvar": q for side, q in (("min", -4), ("max", 5)) for end in ("from", "to")}
    if rng.random() < 0.6:
        pp.create_dcline(net, *rng.choice(held[:3], 2, replace=False), 1, 0, 0, 1, 1, **ranges)
    for bus in anywhere + others[:-1]:
        pp.create_load(net, bus, 1)
    limits = {"min_p_mw": -9, "max_p_mw": 9, "min_q_mvar": -1.5, "max_q_mvar": 1.5}
    for create in 2 * (pp.create_sgen, pp.create_load, lambda *args, **kw: pp.create_storage(*args, 9, **kw)):
        create(net, rng.choice(held), 1, controllable=True, **limits)
        create(net, rng.choice(anywhere), 1, controllable=False)
    pp.create_shunt(net, rng.choice(anywhere), 1, step=2, max_step=2, vn_kv=115)
    pp.create_ward(net, rng.choice(anywhere), 1, 1, 1, 1)
    pp.create_xward(net, others[0], 1, 1, 1, 1, 5, 60, 1)
    pp.create_motor(net, rng.choice(anywhere), 1, 0.9)
    pp.create_asymmetric_load(net, rng.choice(anywhere))
    pp.create_asymmetric_sgen(net, rng.choice(anywhere))
    if rng.random() < 0.5:  # runpp misreports a generator that shares its bus with such a load
        net.load.loc[net.load.bus.isin(others[:-1]), ZIP] = 1.0
    return net


def vary(net, rng, weighted):
    """New parameters, in place."""
    for table, columns in RANGES.items():
        for column, (low, high) in columns.items():
            net[table][column] = rng.uniform(low, high, len(net[table]))
    net.gen.loc[rng.random(len(net.gen)) < 0.15, ["min_q_mvar", "max_q_mvar"]] = np.nan
    net.dcline.p_mw *= np.sign(len(net.gen) % 2 - 0.5)
    net.load[ZIP] = (net.load[ZIP] > 0) * rng.uniform(1, 50, (len(net.load), 4))
    for table in ("trafo", "trafo3w"):
        net[table].tap_pos = rng.integers(-2, 3, len(net[table])).astype(float)
    vm, va = rng.uniform(1, 1.02, net.bus.index.max() + 1), rng.uniform(-1, 1, net.bus.index.max() + 1)
    fused = net.switch[(net.switch.et == "b") & (net.switch.z_ohm == 0)]
    va[net.gen.bus[net.gen.slack]] = (
        0  # which is the angle that a gen holds, once an ext_grid beside it is out
    )
    vm[fused.element], va[fused.element], va[fused.bus] = vm[fused.bus], 0, 0
    net.gen.vm_pu, net.ext_grid.vm_pu = vm[net.gen.bus], vm[net.ext_grid.bus]
    net.ext_grid.va_degree = va[net.ext_grid.bus]
    net.dcline.vm_from_pu, net.dcline.vm_to_pu = vm[net.dcline.from_bus], vm[net.dcline.to_bus]
    if weighted:
        net.ext_grid.slack_weight = rng.uniform(0.5, 2, len(net.ext_grid))
        net.gen.slack_weight = rng.uniform(0, 2, len(net.gen)) * (rng.random(len(net.gen)) < 0.6)


def with_outages(net, grid, rng):
    """Take the same elements out of both: by `in_service`, and by mask."""
    masks = {"branch_on": np.array(grid.branch_on), "gen_on": np.array(grid.gen_on)}
    rate = rng.choice([0.05, 0.1, 0.25])
    for table in BRANCHES + SOURCES:
        rows = grid.topology.origin.get(f"pandapower_{table}", np.zeros((0, 2), int))
        out = rows[rng.random(len(rows)) < rate]
        net[table].loc[out[:, 0], "in_service"] = False
        masks["branch_on" if table in BRANCHES else "gen_on"][out[:, 1:]] = 0
    return grid.replace(**masks)


def solved_by_runpp(net, q_limits, distributed_slack):
    options = {"numba": False, "lightsim2grid": False, "tolerance_mva": 1e-9, "max_iteration": 40}
    options |= {"enforce_q_lims": q_limits, "distributed_slack": distributed_slack}
    try:
        pp.runpp(net, **options)
        # It leaves one end of a DC line running when the other is dead.
        dead = net.res_bus.index[net.res_bus.vm_pu.isna()]
        if (cut := net.dcline.from_bus.isin(dead) | net.dcline.to_bus.isin(dead)).any():
            net.dcline.loc[cut, "in_service"] = False
            pp.runpp(net, **options)
        # Its default start leaves a DC power flow's slack in the results, shared without regard to weights.
        weights = {*net.ext_grid.slack_weight, *net.gen.slack_weight[net.gen.slack]}
        if len(weights) > 1 and not distributed_slack:
            pp.runpp(net, init="results", **options)
    except LoadflowNotConverged:
        return False
    except (NotImplementedError, ValueError):
        assert distributed_slack  # which it does for one island only, and only with weights
        return False
    return True


def assert_agrees(results, net, any_angle):
    if any_angle:  # of several slacks, either may be the one that keeps its angle
        results["res_bus"].va_degree -= (results["res_bus"].va_degree - net.res_bus.va_degree).mean()
    for name in ("res_load", "res_ext_grid"):  # for what is out, runpp gives now 0 and now NaN
        net[name] = net[name].fillna(0)
    for name, table in results.items():
        expected = net[name].loc[table.index, table.columns]
        np.testing.assert_allclose(table, expected, rtol=1e-6, atol=1e-5, err_msg=name)


def compare(seed, count):
    """Check `count` nets of one wiring, and count what they had."""
    rng, tally, wirings = np.random.default_rng(seed), collections.Counter(), set()
    base, options = wiring(rng), {"q_limits": seed % 3 > 0, "distributed_slack": seed % 4 == 3}
    if options["distributed_slack"]:  # runpp then fails on an xward, if the buses' indices have gaps
        base.xward = base.xward.iloc[:0]
    for draw in range(count):
        if draw % 4 == 0:  # reading the net takes longest, so four share their parameters
            vary(base, rng, weighted=options["distributed_slack"] or draw % 8)
            whole = jaxopf.load_grid(base)
        grid = with_outages(net := copy.deepcopy(base), whole, rng)
        flow = jaxopf.power_flow(grid, drop_islands=True, tol=1e-10, **options)
        wirings.add(grid.topology)
        if not (net.ext_grid.in_service.any() or (net.gen.slack & net.gen.in_service).any()):
            assert flow.status == jaxopf.Status.INFEASIBLE
            tally["no slack"] += 1
        elif not solved_by_runpp(net, **options):
            tally["runpp fails"] += 1
        elif not np.isin(net._ppc["bus"][:, 1], (PQ, PV)).any():
            tally["only slacks left"] += 1  # runpp then solves nothing, and sets their angles to 0
        else:
            assert_agrees(jaxopf.pandapower_results(grid, flow), net, options["distributed_slack"])
            tally.update(["agree", *["split"] * bool(net.res_bus.vm_pu.isna().any())])
    return tally + collections.Counter(wirings=len(wirings))


IN_CI = 3  # the seed of the sweep that CI runs too. Unlike the first, it has distributed slack.
SWEEP = [pytest.param(s, marks=[pytest.mark.sweep] + [pytest.mark.slow] * (s == IN_CI)) for s in range(2, 22)]


@pytest.mark.parametrize("seed", [1, *SWEEP])
def test_every_result_table_agrees_with_runpp(seed):
    tally = compare(seed, 15)
    assert tally["agree"] >= 8 and tally["split"] and tally["wirings"] == 1
