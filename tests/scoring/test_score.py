import json

import numpy as np
import pytest
from pypower.api import ppoption, runpf

from jaxopf import Dataset, InputError, InputWarning, Prediction, dc_opf, evaluate, ipopt_opf, label
from jaxopf.io.matpower.script import read_script
from jaxopf.io.names import locate
from jaxopf.learn.proxy import SolvedPrediction
from jaxopf.scoring import metrics
from tests.fixtures.stored import CASE, dataset
from tests.fixtures.weather import WIND, weather


def oracle(change=lambda row, pg, vg: Prediction(pg, vg), data=None):
    """A proxy in NumPy, which cannot be traced: it looks the optimum up, and changes it."""
    data = data or dataset()

    def proxy(pd, qd):
        row = int(np.abs(np.asarray(data.pd) - np.asarray(pd)).sum(1).argmin())
        vg = np.asarray(data.solution.vm)[row, data.grid.topology.gen_bus]
        return change(row, np.asarray(data.solution.pg)[row], vg)

    return proxy


def test_the_optimum_scores_zero():
    report = evaluate(oracle(), dataset())
    assert (
        len(report.values) == 11
        and report.feasible == 1
        and max(map(abs, report.quantile(1).values())) < 1e-3
    )
    assert set(report.counts.values()) == {0}


def test_redispatch_undoes_an_excess_at_a_limit():
    # The first generator is at its upper limit in every optimum, so the repair takes the excess off.
    report = evaluate(oracle(lambda row, pg, vg: Prediction(pg + np.eye(5)[0] * 0.1, vg)), dataset()[:4])
    assert report.mean["delta_p"] == pytest.approx(0.1 / 5, rel=1e-3)
    assert report.mean["mse_p"] == pytest.approx(0.1**2 / 5)


def test_violations_match_a_pypower_flow():
    test = dataset()[:1]
    pg, vg = np.array([0.5, 1.0, 1.0, 0.0, 6.0]), np.array([1.12, 1.12, 1.0, 1.05, 1.09])
    found = evaluate(lambda pd, qd: Prediction(pg, vg), test, redispatch=False).mean

    case = {key: np.array(read_script(locate(CASE))[0][key], float) for key in ("bus", "gen", "branch")}
    case["bus"][:, 2], case["bus"][:, 3] = 100 * test.pd[0], 100 * test.qd[0]
    case["gen"][:, 1], case["gen"][:, 5] = 100 * pg, vg
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))
    solved, converged = runpf(case | {"baseMVA": 100.0, "version": "2"}, ppoption(VERBOSE=0, OUT_ALL=0))
    bus, gen, branch = solved["bus"], solved["gen"], solved["branch"]
    flow = np.maximum(np.hypot(branch[:, 13], branch[:, 14]), np.hypot(branch[:, 15], branch[:, 16]))
    kinds = {
        "viol_p": (gen[:, 1], gen[:, 9], gen[:, 8]),
        "viol_q": (gen[:, 2], gen[:, 4], gen[:, 3]),
        "viol_s": (flow, 0, branch[:, 5]),
        "viol_v": (bus[:, 7], bus[:, 12], bus[:, 11]),
    }
    for name, (x, low, high) in kinds.items():
        expected = 100 * np.mean(np.abs(x - np.clip(x, low, high)) / (high - low))
        assert converged and expected > 0 and found[name] == pytest.approx(expected, rel=1e-5), name
    excess = [
        np.abs(x - np.clip(x, low, high)).max() / (1 if n == "viol_v" else 100)
        for n, (x, low, high) in kinds.items()
    ]
    assert found["violation"] == pytest.approx(max(excess), rel=1e-5) and np.isnan(found["gap"])


def test_the_gap_is_that_of_the_feasible_predictions_alone():
    def change(row, pg, vg):
        # The first generator is at its upper limit, at 14 $/MWh. The third has room, at 30.
        return Prediction(pg + {0: -0.001, 1: 0.01}.get(row, 0) * np.array([1, 0, -1, 0, 0]), vg)

    test = dataset()[:4]
    report = evaluate(oracle(change), test, redispatch=False)
    assert report.feasible == 0.75 and report.values["violation"][1] >= 0.01 - 1e-6
    assert report.mean["gap"] == pytest.approx(
        100 * 0.1 * (30 - 14) / float(test.solution.cost[0]) / 3, rel=0.05
    )


def test_failures_and_fallbacks_are_counted():
    def change(row, pg, vg):
        return SolvedPrediction(pg * (1e4 if row == 2 else 1), vg, fallback=row < 5)

    report = evaluate(oracle(change), dataset(), redispatch=False)
    assert report.counts == {"infeasible": 1, "failed_prediction": 0, "failed_flow": 1, "fallback": 5}
    assert np.flatnonzero(np.isnan(report.values["viol_q"])).tolist() == [2]
    assert report.mean["mse_p"] > 1e6 and "failed flow 1" in str(report)
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["samples"] == 24


def test_a_failed_solve_is_flagged_and_has_no_scores():
    grid, test = dataset().grid, dataset()[:4]
    # Twice the load is more than the generators have, and the second sample alone is given it.
    doubled = lambda pd, qd: dc_opf(grid.replace(pd=pd * (1 + (pd == test.pd[1]).all())))  # noqa: E731
    unknown = oracle(lambda row, pg, vg: Prediction(pg, vg * (np.nan if row == 1 else 1)))
    for proxy in (doubled, unknown):
        report = evaluate(proxy, test)
        assert report.flags["failed_prediction"].tolist() == [False, True, False, False]
        assert np.isnan(report.values.pop("gap")[1])
        assert all(np.isnan(v).tolist() == [False, True, False, False] for v in report.values.values())


def test_a_function_that_refuses_tracers_is_called_sample_by_sample():
    grid, test = dataset().grid, dataset()[:2]
    report = evaluate(lambda pd, qd: ipopt_opf(grid.replace(pd=pd, qd=qd)), test, redispatch=False)
    assert report.quantile(1)["mse_p"] < 1e-8
    with pytest.raises(ZeroDivisionError):
        evaluate(lambda pd, qd: 1 / 0, test)


def test_a_range_without_width_takes_the_mean_width():
    excess, width = np.array([1.0, 0.3, 0.6, 0, 9]), np.array([2.0, 0, np.inf, 4, 50])
    value = metrics.relative_violation(excess, width, np.arange(5) < 4)
    assert value == pytest.approx(100 * (1 / 2 + 0.3 / 3 + 0.6 / 3) / 4)


def test_a_wrong_prediction_is_named():
    with pytest.raises(InputError, match=r"vg has shape \(2,\), but needs \(5,\)"):
        evaluate(lambda pd, qd: Prediction(pd, qd[:2]), dataset())


def test_a_proxy_that_is_blind_to_the_wind_breaks_its_limit():
    windy = weather()
    calm = windy.replace(pmax=np.asarray(windy.solution.pg) - 0.25 * np.eye(5)[WIND] + 1e-6)
    with pytest.warns(InputWarning, match="vary pmax, cost_p, which the function does not see"):
        assert evaluate(oracle(data=windy), windy, redispatch=False).feasible == 1
    with pytest.warns(InputWarning):
        report = evaluate(oracle(data=windy), calm, redispatch=False)
    np.testing.assert_allclose(report.values["violation"], 0.25, atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "finding"),
    [
        ({"cost_p": 1.1}, "have another cost"),
        ({"pmax": 0.9}, "break a constraint"),
        ({"pmax": 1.5}, "are held back by a limit on pg"),
    ],
)
def test_labels_of_other_costs_or_limits_are_not_scored_in_silence(changes, finding):
    data = dataset()
    grid = data.grid.replace(**{name: factor * getattr(data.grid, name) for name, factor in changes.items()})
    with pytest.warns(InputWarning, match=f"24 of 24 labels {finding}"):
        evaluate(oracle(), Dataset(grid, data.pd, data.qd, data.solution), redispatch=False)


@pytest.fixture(scope="module")
def cut_off():
    """In the second sample, outages cut off bus 5, which then has only a shunt."""
    grid = dataset().grid
    grid = grid.replace(gs=0.02 * np.eye(5)[4], bs=0.3 * np.eye(5)[4])
    levels = np.array([[0.6], [0.65]])
    masks = {"branch_on": [[1] * 6, [1, 1, 0, 1, 1, 0]], "gen_on": [[1] * 5, [1, 1, 1, 1, 0]]}
    return label(grid, levels * np.asarray(grid.pd), levels * np.asarray(grid.qd), **masks, solver="ipopt")


@pytest.mark.filterwarnings("error::jaxopf.InputWarning")
def test_a_function_gets_the_outages_and_a_dead_bus_breaks_nothing(cut_off):
    def by_outage(pd, qd, gen_on, **others):
        row = int(not gen_on[4] and not others["branch_on"][2])
        return cut_off.sample(row)[1]

    report = evaluate(by_outage, cut_off, redispatch=False)
    assert len(report) == 2 and report.feasible == 1 and report.quantile(1)["mse_p"] == 0
    with pytest.warns(InputWarning, match="vary branch_on, which the function does not see"):
        evaluate(lambda pd, qd, gen_on: cut_off.sample(0)[1], cut_off, redispatch=False)
