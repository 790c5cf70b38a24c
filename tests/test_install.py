"""The main job, end to end, in whatever is installed. `.ci/slices` runs it in three other environments."""

import importlib.util
import json
import subprocess
import sys
import warnings

import jax
import numpy as np
import pandapower
import pandapower.networks
import pytest

import jaxopf

pytestmark = pytest.mark.slow
HAS_IPOPT, HAS_METIS = (importlib.util.find_spec(name) is not None for name in ("cyipopt", "pymetis"))
BASELINE = 2178.1  # PGLib's published cost


@pytest.fixture(scope="module")
def grid():
    return jaxopf.load_grid("pglib_opf_case14_ieee")


@pytest.fixture(scope="module")
def data(grid):
    return jaxopf.label(grid, *jaxopf.sample_loads(grid, 64, key=0))


def command(*arguments):
    script = "import sys, jaxopf.cli; sys.exit(jaxopf.cli.main(sys.argv[1:]))"
    result = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_the_command_line_helps_and_solves():
    assert "compare" in command("--help") and "--method" in command("train", "--help")
    found = json.loads(command("solve", "pglib_opf_case14_ieee", "--json"))
    assert found["cost"] == pytest.approx(BASELINE, rel=1e-4)
    assert found["solver"] == ("ipopt" if HAS_IPOPT else "jax")


def test_ipopt_solves_or_says_how_to_get_it(grid):
    if HAS_IPOPT:
        assert jaxopf.ipopt_opf(grid).cost == pytest.approx(BASELINE, rel=1e-4)
    else:
        with pytest.raises(jaxopf.InputError, match="install cyipopt"):
            jaxopf.ipopt_opf(grid)


def test_a_pandapower_net_is_solved_and_drawn(tmp_path):
    net = pandapower.networks.case9()
    grid = jaxopf.load_grid(net)
    flow = jaxopf.power_flow(grid)
    pandapower.runpp(net, numba=False)
    np.testing.assert_allclose(flow.vm, net.res_bus.vm_pu, atol=1e-7)
    jaxopf.plot_grid(grid, flow).savefig(tmp_path / "grid.png")


def test_the_gradient_of_a_batch_is_its_prices(grid, data):
    cost = jax.grad(lambda pd, qd: jaxopf.ac_opf(grid.replace(pd=pd, qd=qd)).cost)
    slopes = jax.jit(jax.vmap(cost))(data.pd, data.qd)
    np.testing.assert_allclose(slopes / grid.base_mva, data.solution.lmp, rtol=1e-4)


def test_a_proxy_is_trained_stored_and_dispatched(data, tmp_path):
    proxy = jaxopf.fit("completion", data[:48], key=0, label_steps=200, flow_steps=0)
    proxy.save(tmp_path / "model.h5")
    test = data[48:]
    safe = jaxopf.dispatch(jaxopf.load_proxy(tmp_path / "model.h5"), test.pd, test.qd)
    np.testing.assert_allclose(safe.cost, test.solution.cost, rtol=5e-3)


def test_an_overload_is_diagnosed(grid):
    why = jaxopf.diagnose(grid.replace(pd=2 * grid.pd))
    short = grid.base_mva * (2 * grid.pd.sum() - grid.pmax.sum())
    assert not why.solvable and short < sum(part.amount for part in why.shed) < 2 * short


def test_a_grid_is_cut_into_regions(grid):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        regions = jaxopf.learn.partition(grid, 2)
    assert any("pymetis" in str(warning.message) for warning in caught) != HAS_METIS
    assert len(regions.coupling_branches) <= 4 and min(regions.summary()["region_buses"]) >= 6
