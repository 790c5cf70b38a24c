import jax
import numpy as np
import pytest

import jaxopf
from jaxopf import InputError, Prediction
from jaxopf.batching.chunks import take_rows
from jaxopf.data.dataset import optimal_predictions
from jaxopf.learn import dispatch as module
from tests.fixtures.peer_check import violation_checker
from tests.fixtures.stored import CASE, FOLDER, dataset


def test_only_the_failures_are_solved_and_all_that_converge_are_feasible(monkeypatch):
    data, asked = jax.device_get(dataset()), []
    pd, qd = (np.vstack([load[:6], 3 * load[:1]]) for load in (data.pd, data.qd))
    monkeypatch.setattr(
        module, "solve_scenarios", lambda grid, rows, *rest: asked.append(rows) or ATTEMPT(grid, rows, *rest)
    )

    def proxy(load, _):
        row = int(np.abs(pd - np.asarray(load)).sum(1).argmin())
        best = take_rows(optimal_predictions(data), row)
        return Prediction(best.pg * {1: 0.5, 4: np.nan}.get(row, 1), best.vg)

    safe = jax.device_get(jaxopf.dispatch(proxy, pd, qd, grid=data.grid))
    assert isinstance(safe, jaxopf.Solution) and np.flatnonzero(safe.exact).tolist() == [1, 4, 6]
    assert len(asked) == 1 and np.array_equal(asked[0]["pd"], pd[[1, 4, 6]])
    assert safe.converged.tolist() == [True] * 6 + [False] and safe.status[6] == jaxopf.Status.INFEASIBLE
    np.testing.assert_allclose(safe.cost[:6], data.solution.cost[:6], rtol=1e-5)
    worst = violation_checker(CASE)
    assert max(worst(safe.vm[k], safe.va[k], safe.pg[k], safe.qg[k], pd[k], qd[k]) for k in range(6)) <= 1e-4


ATTEMPT = module.solve_scenarios


@pytest.mark.slow
def test_the_check_sees_an_outage_that_the_proxy_does_not():
    data = dataset()[:1]
    pd, qd, on = np.tile(data.pd, (2, 1)), np.tile(data.qd, (2, 1)), np.arange(6) != [[-1], [3]]
    best = take_rows(optimal_predictions(data), 0)
    safe = jax.device_get(jaxopf.dispatch(lambda pd, qd: best, pd, qd, branch_on=on, grid=data.grid))
    assert safe.exact.tolist() == [False, True] and safe.pf[1, 3] == 0
    assert (
        violation_checker(CASE)(safe.vm[1], safe.va[1], safe.pg[1], safe.qg[1], pd[1], qd[1], on[1]) <= 1e-6
    )


def test_bad_arguments_are_named():
    data, proxy = dataset(), jaxopf.load_proxy(FOLDER / "knn.h5")
    with pytest.raises(InputError, match="Pass that as `grid`"):
        jaxopf.dispatch(lambda pd, qd: None, data.pd, data.qd)
    with pytest.raises(InputError, match=r"needs \(samples, 5\)"):
        jaxopf.dispatch(proxy, data.pd[0], data.qd[0])
    with pytest.raises(InputError, match="another grid"):
        jaxopf.dispatch(proxy, data.pd, data.qd, grid=data.grid.replace(rate=1.0))
    with pytest.raises(InputError, match=r"branch_on has shape \(5,\).*each branch"):
        proxy(data.pd[0], data.qd[0], branch_on=np.ones(5))
