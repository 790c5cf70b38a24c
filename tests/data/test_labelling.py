import sys

import numpy as np
import pytest

from jaxopf import InputError, InputWarning, Status, ac_opf, label
from jaxopf.data import labelling
from tests.fixtures.stored import dataset
from tests.fixtures.weather import COUNT, WIND, scenarios, weather

# PGLib's published AC objective of case5_pjm.
BASELINE = 1.7552e4


@pytest.fixture(scope="module")
def loads():
    grid = dataset().grid
    levels = np.array([1, 3, *np.linspace(0.8, 1, 17)])[:, None]
    return grid, levels * np.asarray(grid.pd), levels * np.asarray(grid.qd)


def test_both_solvers_reach_the_baseline_and_keep_the_overload_apart(loads):
    auto, ipopt = label(*loads), label(*loads, solver="ipopt")
    for data, code in ((auto, 1), (ipopt, 2)):
        assert data.solution.cost[0] == pytest.approx(BASELINE, rel=1e-4)
        assert data.solver.tolist() == [code] * 18
        assert (data.unsolved.index.tolist(), data.unsolved.status.tolist()) == ([1], [Status.INFEASIBLE])
        np.testing.assert_array_equal(data.pd, np.delete(loads[1], 1, axis=0))
    np.testing.assert_allclose(auto.solution.cost, ipopt.solution.cost, rtol=1e-6)


def test_ipopt_takes_what_the_jax_solver_fails(loads, monkeypatch):
    pytest.importorskip("cyipopt")
    expected, real = label(*loads), labelling.batched_ac_opf

    def fail_first_lane(*problem):
        found, good = real(*problem), np.arange(16) > 0
        return found.replace(
            converged=good & np.asarray(found.converged),
            status=np.where(good, found.status, Status.FAILED),
            cost=good * np.asarray(found.cost),
        )

    monkeypatch.setattr(labelling, "batched_ac_opf", fail_first_lane)
    data = label(*loads)
    assert np.flatnonzero(np.asarray(data.solver) == 2).tolist() == [0, 15]
    np.testing.assert_allclose(data.solution.cost, expected.solution.cost, rtol=1e-6)
    assert label(*loads, solver="jax").unsolved.index.tolist() == [0, 1, 16]


def test_ipopt_is_not_asked_about_an_infeasible_sample(loads, monkeypatch):
    monkeypatch.delattr(labelling, "ipopt_opf")
    assert label(*loads).unsolved.status.tolist() == [Status.INFEASIBLE]


def test_an_accelerator_does_not_pad_a_small_batch_to_a_whole_tile(monkeypatch):
    monkeypatch.setenv("JAXOPF_SCHEDULE", "accelerator")
    assert [labelling.chunk_size_for(count) for count in (1, 16, 17, 256, 5000)] == [16, 16, 32, 256, 1024]


def test_outages_reach_the_solver(loads):
    grid, pd, qd = loads
    data = label(grid, pd[2:4], qd[2:4], solver="ipopt", gen_on=[[1, 1, 1, 1, 1], [0, 1, 1, 1, 1]])
    assert np.asarray(data.solution.pg)[:, 0] == pytest.approx([0.4, 0], abs=1e-5)
    assert data.sample(1)[0].gen_on.tolist() == [0, 1, 1, 1, 1]


def test_each_label_is_the_optimum_of_its_own_limits_and_costs():
    data, given = weather(), scenarios()
    grids = [data.grid.replace(**{name: array[row] for name, array in given.items()}) for row in range(COUNT)]
    singles = [ac_opf(grid) for grid in grids]
    failed = [row for row, single in enumerate(singles) if not single.converged]
    assert data.unsolved.index.tolist() == failed and 0 < len(failed) < COUNT / 2
    np.testing.assert_array_equal(data.unsolved.pmax, given["pmax"][failed])
    pg = np.array([single.pg for single in singles if single.converged])
    np.testing.assert_allclose(data.solution.pg, pg, atol=1e-5)
    np.testing.assert_allclose(data.solution.cost, np.sum(np.asarray(data.cost_p)[..., 1] * pg, 1), rtol=1e-6)
    assert np.isclose(pg[:, WIND], np.asarray(data.pmax)[:, WIND], atol=1e-5).sum() > COUNT / 4


def test_bad_loads_are_refused(loads):
    grid, pd, qd = loads
    with pytest.raises(InputError, match=r"qd has shape \(3, 5\), but needs \(19, 5\)"):
        label(grid, pd, qd[:3])
    with pytest.raises(InputError, match=r"pd\[0, 0\] is nan"):
        label(grid, pd * np.nan, qd)
    with pytest.raises(InputError, match="'auto' or 'jax' or 'ipopt'"):
        label(grid, pd, qd, solver="gurobi")


def test_loads_in_megawatts_are_named(loads):
    grid, pd, qd = loads
    with pytest.warns(InputWarning, match=r"divide them by grid\.base_mva"):
        assert not len(label(grid, 100 * pd, 100 * qd, solver="jax"))


def test_without_ipopt_a_failed_sample_stays_unsolved(loads, monkeypatch):
    real = labelling.batched_ac_opf

    def failing(*problem):
        return real(*problem).replace(converged=np.zeros(16, bool), status=np.full(16, Status.FAILED))

    monkeypatch.setattr(labelling, "batched_ac_opf", failing)
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    assert label(*loads).unsolved.status.tolist() == [Status.FAILED] * 19
    with pytest.raises(InputError, match="install cyipopt"):
        label(*loads, solver="ipopt")
