"""Every network that pandapower ships, and a sample of SimBench, against `runpp`."""

import inspect
import itertools
from functools import partial

import jax
import numpy as np
import pandapower as pp
import pytest
import simbench
from pandapower import networks

import jaxopf

pytestmark = [pytest.mark.sweep, pytest.mark.filterwarnings("ignore")]

DICKERT = [("short", "cable", "single"), ("short", "cable", "multiple"), ("middle", "cable", "multiple")]
DICKERT += [("middle", "C&OHL", "multiple"), ("long", "cable", "multiple"), ("long", "C&OHL", "multiple")]
VARIANTS = {
    "create_cigre_network_mv": [("pv_wind",), ("all",)],
    "create_dickert_lv_network": [
        (*kind, case) for kind, case in itertools.product(DICKERT, ("good", "average", "worse"))
    ],
    "create_synthetic_voltage_control_lv_network": [
        ("rural_2",),
        ("village_1",),
        ("village_2",),
        ("suburb_1",),
    ],
    "ieee_european_lv_asymmetric": [("off_peak_1",), ("off_peak_1440",)],
    "mv_oberrhein": [("generation",), ("load", 0.98, 1.0, True)],
}
SIMBENCH = [
    "1-LV-rural1--2-sw",
    "1-LV-urban6--0-no_sw",
    "1-MV-semiurb--1-sw",
    "1-MVLV-comm-3.403-2-sw",
    "1-HV-mixed--2-sw",
    "1-HVMV-urban-2.203-0-no_sw",
    "1-EHV-mixed--0-sw",
    "1-EHV-mixed--2-no_sw",
]
# The sample that CI runs: most kinds of element, switches with distributed generation, and one of SimBench.
IN_CI = ("example_multivoltage", "create_cigre_network_mv-all", "1-LV-rural1--2-sw")


def named(name, value):
    return pytest.param(value, id=name, marks=[pytest.mark.slow] * (name in IN_CI))


def shipped():
    for name, make in inspect.getmembers(networks, inspect.isfunction):
        needed = [p for p in inspect.signature(make).parameters.values() if p.default is p.empty]
        if make.__module__.startswith(networks.__name__) and all(p.kind is p.VAR_KEYWORD for p in needed):
            for arguments in [(), *VARIANTS.get(name, [])]:
                yield named("-".join(map(str, (name, *arguments))), partial(make, *arguments))


def assert_agrees(net):
    grid = jaxopf.load_grid(net)
    flow = jaxopf.power_flow(grid)
    jax.clear_caches()  # a hundred compiled topologies would fill the memory
    if not flow.converged:  # as on case11_iwamoto
        with pytest.raises(pp.LoadflowNotConverged):
            pp.runpp(net, numba=False, lightsim2grid=False, max_iteration=40)
        return
    pp.runpp(net, numba=False, lightsim2grid=False, max_iteration=40)
    for name, table in jaxopf.pandapower_results(grid, flow).items():
        expected = net[name].loc[table.index, table.columns]
        np.testing.assert_allclose(table, expected, rtol=1e-5, atol=1e-6 * max(net.sn_mva, 10), err_msg=name)


@pytest.mark.parametrize("make", list(shipped()))
def test_pandapowers_networks(make):
    assert_agrees(make())


@pytest.mark.parametrize("code", [named(code, code) for code in SIMBENCH])
def test_simbench(code):
    assert_agrees(simbench.get_simbench_net(code))
