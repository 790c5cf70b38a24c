"""All that needs no OPF runs without float64, and lowers for a TPU."""

import json

import jax
import numpy as np
import pytest
from pypower.api import case118, ppoption, runpf

import jaxopf
from jaxopf.data.dataset import optimal_predictions
from jaxopf.learn.proxy import checked_prediction
from jaxopf.scoring.score import _score_flows
from tests.fixtures.stored import DATASET, FOLDER
from tests.test_lowering import lowered

pytestmark = pytest.mark.filterwarnings("ignore::jaxopf.InputWarning")  # that stored numbers are rounded
COMPLETION = FOLDER.with_name("later_methods") / "completion.h5"


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def test_the_power_flow_and_its_gradient_match_pypower():
    grid = jaxopf.load_grid(case118())

    def slack(level):
        flow = jaxopf.power_flow(grid.replace(pd=level * grid.pd))
        return flow.pg.sum(), flow

    def peer(level):
        case = case118()
        case["bus"][:, 2] *= level
        return runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]

    slopes, flows = jax.device_get(jax.jit(jax.vmap(jax.grad(slack, has_aux=True)))(np.array([1, 1.1, 30])))
    assert flows.vm.dtype == np.float32 and flows.converged.tolist() == [True, True, False]
    vm, va = peer(1.1)["bus"][:, 7:9].T
    np.testing.assert_allclose([flows.vm[1], flows.va[1]], [vm, np.radians(va)], atol=2e-5)
    rise = (peer(1.001)["gen"] - peer(0.999)["gen"])[:, 1].sum() / 100 / 0.002
    np.testing.assert_allclose(slopes[::2], [rise, 0], rtol=1e-3)


def with_a_bus_tie():
    """Its ends resolve only 0.7 p.u."""
    grid = jaxopf.load_grid("pglib_opf_case14_ieee")
    return grid.replace(x=grid.x.at[14].set(1e-6), slack_weight=[1, 1, 0, 0, 0])


def test_one_stiff_branch_leaves_the_other_buses_their_reactive_limits():
    grid = with_a_bus_tie()
    flow = jaxopf.power_flow(grid, q_limits=True)
    assert flow.converged
    np.testing.assert_allclose(flow.qg[1:3], grid.qmax[1:3], atol=1e-3)


@pytest.mark.slow
def test_one_stiff_branch_leaves_the_slack_shared():
    grid = with_a_bus_tie()
    flow = jaxopf.power_flow(grid, distributed_slack=True)
    assert flow.converged and abs(np.diff((flow.pg - grid.pg)[:2])) < 0.03  # of 0.16 that are lost


@pytest.mark.slow
def test_one_stiff_branch_hides_no_imbalance_elsewhere():
    grid = jaxopf.load_grid(case118())
    grid = grid.replace(x=grid.x.at[0].set(1e-6), r=grid.r.at[0].set(0), vmin=0, vmax=2, qmin=-99, qmax=99)
    flow = jaxopf.power_flow(grid)
    verdict = checked_prediction(grid.replace(pd=grid.pd.at[100].add(0.1)), flow)
    assert flow.converged and abs(verdict.violation - 0.1) < 1e-3


@pytest.mark.slow
def test_completion_trains_scores_and_is_searched():
    data = jaxopf.load_dataset(DATASET)
    proxy = jaxopf.fit("completion", data, key=0, hidden=[8], label_steps=100, flow_steps=1, corrections=4)
    report = jaxopf.evaluate(proxy, data, redispatch=False)
    assert report.feasible > 0.8 and abs(report.mean["gap"]) < 0.5

    found = jaxopf.worst_case(
        lambda pd, qd: jaxopf.Prediction(data.grid.pmax / 2, data.grid.vg), data[:4], steps=20
    )
    assert found.feasible.all() and found.violation.mean() > 1.5 * found.history[:, 0].mean()


def test_a_stored_completion_gives_what_it_does_in_float64():
    expected = json.loads(COMPLETION.with_name("expected.json").read_text())["completion"]
    proxy = jaxopf.load_proxy(COMPLETION)
    guess = proxy(0.95 * proxy.grid.pd, 0.95 * proxy.grid.qd)
    assert guess.pg.dtype == np.float32 and guess.feasible
    np.testing.assert_allclose([guess.pg, guess.vg], [expected["pg"], expected["vg"]], atol=1e-3)


def test_what_needs_an_opf_says_so():
    data, proxy = jaxopf.load_dataset(DATASET), jaxopf.load_proxy(COMPLETION)
    for call, advice in [
        (lambda: jaxopf.ac_opf(data.grid), "configure"),
        (lambda: jaxopf.evaluate(proxy, data), "redispatch=False"),
        (lambda: jaxopf.worst_case(proxy, data, space="box"), "feasible-set"),
    ]:
        with pytest.raises(jaxopf.InputError, match=f"needs float64.*{advice}"):
            call()


@pytest.mark.slow
def test_they_lower_for_a_tpu(monkeypatch):
    monkeypatch.setenv("JAXOPF_SCHEDULE", "accelerator")
    jax.clear_caches()  # or the CPU's traces of this grid would be used
    data, proxy = jaxopf.load_dataset(DATASET)[:3], jaxopf.load_proxy(COMPLETION)

    def everything(pd):
        slopes = jax.vmap(
            jax.grad(lambda pd: jaxopf.power_flow(data.grid.replace(pd=pd), q_limits=True).vm.sum())
        )
        guess = jax.vmap(proxy)(pd, data.qd)
        scored = {"pd": pd, "qd": data.qd}, jaxopf.Prediction(guess.pg, guess.vg), optimal_predictions(data)
        return (
            slopes(pd),
            _score_flows(data.grid, (*scored, np.zeros((3, 2)))),
            jaxopf.worst_case(proxy, data.replace(pd=pd)).pd,
        )

    assert "f64" not in lowered(everything, "tpu", data.pd)
    jax.clear_caches()
