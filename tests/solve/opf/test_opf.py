import jax
import numpy as np
import pytest
from pypower.api import case30, case30pwl, case30Q

import jaxopf
from jaxopf import Prediction, Status, ac_opf, dc_opf, ipopt_opf, ipopt_project, project

MULTIPLIERS = ("lmp", "lmq", "mu_vm", "mu_pg", "mu_qg", "mu_sf", "mu_st", "mu_angle")


@pytest.mark.parametrize("solver", [ac_opf, ipopt_opf])
@pytest.mark.parametrize(
    ("name", "baseline"),
    [("case14_ieee", 2.1781e3), ("case14_ieee__api", 5.9994e3), ("case14_ieee__sad", 2.7768e3)],
)
def test_matches_the_pglib_baseline(solver, name, baseline, worst_violation):
    grid = jaxopf.load_grid(f"pglib_opf_{name}")
    best = solver(grid)
    assert best.converged and worst_violation(grid, best) <= 1e-6
    np.testing.assert_allclose(best.cost, baseline, rtol=1e-4)


@pytest.mark.slow
def test_a_grid_with_phase_shifters_that_defeats_a_flat_start(worst_violation):
    grid = jaxopf.load_grid("pglib_opf_case1888_rte")
    best = ac_opf(grid)
    assert best.converged and worst_violation(grid, best) <= 1e-6
    np.testing.assert_allclose(best.cost, 1.4025e6, rtol=1e-4)


@pytest.mark.slow
def test_loads_that_defeat_the_cold_start_are_not_called_infeasible():
    """The costs are those of CasADi + Ipopt from a flat start. The last load is twice the nominal one."""
    grid, random = jaxopf.load_grid("pglib_opf_case162_ieee_dtc"), np.random.default_rng(2)
    scale = random.uniform(0.78, 0.92, (37, 1)) * random.uniform(0.85, 1.15, (37, grid.n_bus))
    scale = np.vstack([scale[[14, 20, 36]], np.full(grid.n_bus, 2)])
    data = jaxopf.label(grid, scale * grid.pd, scale * grid.qd)
    np.testing.assert_allclose(data.solution.cost, [85374.69, 91914.04, 88074.88], rtol=1e-5)
    assert data.unsolved.status.tolist() == [Status.INFEASIBLE]


@pytest.mark.parametrize("solver", [dc_opf, ipopt_opf])
def test_on_a_single_bus_the_marginal_costs_are_equal(solver):
    case = {
        "baseMVA": 100,
        "bus": np.array([[1, 3, 90, 10, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]]),
        "gen": np.array([[1, 0, 0, 100, -100, 1, 100, 1, 200, 0]] * 2),
        "branch": np.zeros((0, 13)),
        "gencost": np.array([[2, 0, 0, 3, 0.1, 10, 0], [2, 0, 0, 3, 0.2, 10, 0]]),
    }
    np.testing.assert_allclose(solver(jaxopf.load_grid(case)).pg, [0.6, 0.3], atol=1e-5)


def with_varied_loads(name):
    grid = jaxopf.load_grid(name)
    p, q = np.random.default_rng(0).uniform(0.95, 1.05, (2, 4, grid.n_bus))[:, 1]
    return grid.replace(pd=p * grid.pd, qd=q * grid.qd)


@pytest.mark.sweep
def test_a_long_stall_near_feasibility_is_not_called_infeasible():
    best = ac_opf(with_varied_loads("pglib_opf_case13659_pegase"), max_iterations=300)
    assert best.converged
    np.testing.assert_allclose(best.cost, 8949990.44, rtol=1e-5)  # Ipopt's


@pytest.mark.slow
@pytest.mark.sweep
def test_varied_loads_on_a_smaller_pegase_grid_give_ipopts_cost():
    grid = with_varied_loads("pglib_opf_case1354_pegase")
    best, expected = ac_opf(grid), ipopt_opf(grid)
    assert best.converged and expected.converged
    np.testing.assert_allclose(best.cost, expected.cost, rtol=1e-5)


def test_piecewise_and_reactive_costs_match_matpower():
    piecewise, reactive = jaxopf.load_grid(case30pwl()), jaxopf.load_grid(case30Q())
    # With the same array shapes, the two share one compiled solver.
    piecewise = piecewise.replace(cost_p=0 * reactive.cost_p, cost_q=0 * reactive.cost_q)
    reactive = reactive.replace(lines_p=0 * piecewise.lines_p)
    for solver in (ac_opf, ipopt_opf):
        np.testing.assert_allclose(solver(piecewise).cost, 5835.06943, rtol=1e-5)
        np.testing.assert_allclose(solver(reactive).cost, 623.00621, rtol=1e-5)


def test_multipliers_and_prices_match_pypower():
    from pypower.api import ppoption, runopf

    peer = runopf(case30(), ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_COMPTOL=1e-9, PDIPM_GRADTOL=1e-8))
    best = ipopt_opf(jaxopf.load_grid(case30()))
    np.testing.assert_allclose([best.lmp, best.lmq], peer["bus"][:, 13:15].T, atol=1e-3)
    np.testing.assert_allclose(best.mu_vm, peer["bus"][:, 15] - peer["bus"][:, 16], atol=1e-2)
    np.testing.assert_allclose([best.mu_sf, best.mu_st], 100 * peer["branch"][:, 17:19].T, atol=0.1)


@pytest.mark.parametrize("name", ["case14_ieee__api", "case14_ieee__sad"])
def test_both_back_ends_give_the_same_multipliers(name):
    grid = jaxopf.load_grid(f"pglib_opf_{name}")
    ours, truth = ac_opf(grid), ipopt_opf(grid)
    for field in MULTIPLIERS:
        np.testing.assert_allclose(
            getattr(ours, field), getattr(truth, field), rtol=1e-3, atol=0.1, err_msg=field
        )


def test_dc_matches_matpower_and_powermodels(case14):
    from pypower.api import case9, ppoption, rundcopf

    np.testing.assert_allclose(
        ipopt_opf(case14, model="dc", convention="powermodels").cost, 2.0515e3, rtol=1e-4
    )
    case = case9()
    case["branch"][4, [5, 8, 9]] = 30, 0.95, 3  # a binding limit, a tap and a shift
    case["bus"][4, 4] = 6
    grid, peer = jaxopf.load_grid(case), rundcopf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    best = dc_opf(grid)
    np.testing.assert_allclose(best.cost, peer["f"], rtol=1e-6)
    np.testing.assert_allclose(best.lmp, peer["bus"][:, 13], rtol=1e-4)
    np.testing.assert_allclose(best.pf, peer["branch"][:, 13] / 100, atol=1e-5)


def test_a_batch_of_loads_and_outages_agrees_with_ipopt(case14, worst_violation):
    rng = np.random.default_rng(0)
    pd = np.asarray(case14.pd) * rng.uniform(0.4, 1.7, (24, 1)) * rng.uniform(0.7, 1.3, (24, 14))
    branch_on, gen_on = 1 - np.eye(24, 20), 1 - np.eye(24, 5, -19)
    pd[3, 2] = np.nan

    def scenario(pd, branch_on, gen_on):
        return case14.replace(pd=pd, branch_on=branch_on, gen_on=gen_on)

    batch = jax.device_get(jax.jit(jax.vmap(lambda *row: ac_opf(scenario(*row))))(pd, branch_on, gen_on))
    assert 8 < batch.converged.sum() < 22 and batch.status[3] == Status.FAILED
    assert batch.iterations.max() < 40
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(batch))
    for k, row in enumerate(zip(pd, branch_on, gen_on, strict=True)):
        grid, ours = scenario(*row), jax.tree.map(lambda leaf, k=k: leaf[k], batch)
        truth = ipopt_opf(grid)
        assert ours.status == truth.status
        if ours.converged:
            assert worst_violation(grid, ours) <= 1e-6
            assert not np.any((1 - gen_on[k]) * [ours.pg, ours.qg, ours.mu_pg, truth.mu_qg])
            np.testing.assert_allclose(ours.cost, truth.cost, rtol=1e-5)


@pytest.mark.parametrize("solver", [ac_opf, ipopt_opf])
def test_warm_starts_cut_iterations_and_a_failed_start_is_ignored(solver, case14):
    base, grid = solver(case14), case14.replace(pd=1.02 * case14.pd)
    cold, warm = solver(grid), solver(grid, base)
    assert warm.iterations <= 0.6 * cold.iterations
    np.testing.assert_allclose(warm.cost, cold.cost, rtol=1e-6)
    failed = base.replace(vm=np.nan * base.vm)
    assert solver(grid, failed).iterations == cold.iterations
    # Where every start is tried, the cold one that stands in for `failed` must not be tried twice.
    overloaded = case14.replace(pd=1.5 * case14.pd)
    without, ignored = solver(overloaded), solver(overloaded, failed)
    assert without.status == ignored.status == Status.INFEASIBLE and without.iterations == ignored.iterations


@pytest.mark.slow
def test_set_points_alone_cut_iterations_too(case14):
    cold = ac_opf(case14)
    warm = ac_opf(case14, Prediction(cold.pg, cold.vm[case14.topology.gen_bus]))
    assert warm.iterations <= 0.6 * cold.iterations
    np.testing.assert_allclose(warm.cost, cold.cost, rtol=1e-6)


@pytest.mark.parametrize(
    "limits", [{"pmin": 9}, {"angmin": 1}, {"qmin": np.inf, "qmax": np.inf}, {"rate": -1}]
)
def test_crossed_limits_are_a_status(case14, limits):
    grid = case14.replace(**limits)
    assert ac_opf(grid).status == ipopt_opf(grid).status == Status.INFEASIBLE


@pytest.mark.parametrize("norm", [pytest.param(1, marks=pytest.mark.slow), 2])
def test_projection_is_feasible_and_as_near_as_ipopts(case14, norm, worst_violation):
    best, gen_bus = ipopt_opf(case14), case14.topology.gen_bus

    def distance(point, guess):
        return np.linalg.norm(np.concatenate([point.pg - guess.pg, point.vm[gen_bus] - guess.vg]), norm)

    guess = Prediction(best.pg + np.array([-0.5, 0.9, 0, 0.1, 0]), np.array([1.1, 1.0, 1.05, 0.98, 1.02]))
    ours, truth = project(case14, guess, norm), ipopt_project(case14, guess, norm)
    assert ours.converged and worst_violation(case14, ours) <= 1e-6
    np.testing.assert_allclose(distance(ours, guess), distance(truth, guess), rtol=1e-5)
    assert distance(ours, guess) < distance(best, guess)
    np.testing.assert_allclose(ours.cost, jaxopf.physics.cost(case14, ours.pg))

    feasible = Prediction(best.pg, best.vm[gen_bus])
    assert distance(project(case14, feasible, norm), feasible) < 2e-4


@pytest.mark.parametrize("shares", [(), pytest.param((0.3, 0.6), marks=pytest.mark.slow)])
def test_with_curvature_a_linearized_opf_converges_quadratically(case14, shares):
    """So it is Newton's method, which no other Hessian than the Lagrangian's would give. A rating binds."""
    zip_shares = np.tile(shares, (14, 1))
    grid = case14.replace(
        rate=case14.rate.at[0].set(1.7 if shares else 1.8), zip_p=zip_shares, zip_q=zip_shares
    )
    best, errors = ac_opf(grid, tol=1e-9), []
    assert np.abs([best.mu_sf, best.mu_st]).max() > 1
    for change in (4e-3, 1e-3):
        other = grid.replace(pd=(1 - change) * grid.pd)
        step, truth = jaxopf.taylor_opf(other, best, curvature=True, tol=1e-9), ac_opf(other, tol=1e-9)
        errors.append([np.abs(step.lmp - truth.lmp).max(), np.abs(step.vm - truth.vm).max()])
    assert (np.divide(*errors) > 15).all(), errors
    with pytest.raises(jaxopf.InputError, match="AC-OPF's Solution"):
        jaxopf.taylor_opf(grid, best.replace(lmp=None), curvature=True)


def test_a_cyipopt_that_compares_its_multipliers_with_an_empty_list_will_do(case14, monkeypatch):
    """As 1.5.0 from conda-forge does."""
    cyipopt = pytest.importorskip("cyipopt")

    class Older(cyipopt.Problem):
        def solve(self, x, **multipliers):
            return super().solve(x, **{name: given for name, given in multipliers.items() if given != []})

    monkeypatch.setattr(cyipopt, "Problem", Older)
    np.testing.assert_allclose(ipopt_opf(case14).cost, 2178.1, rtol=1e-4)


def test_bad_arguments_name_the_fix(case14):
    for call, message in [
        (lambda: dc_opf(case14, convention="pglib"), "'matpower' or 'powermodels'"),
        (lambda: project(case14, Prediction(case14.pg, case14.vg), norm=3), "1 or 2"),
        (lambda: ipopt_opf(case14, options={"max_iterations": 3}), "max_iterations"),
        (lambda: ipopt_opf(case14, options={"linear_solver": "ma27"}), "linear_solver=.ma27.*library"),
        (lambda: jax.jit(ipopt_opf)(case14), "Use ac_opf"),
        (lambda: ac_opf("pglib_opf_case14_ieee"), "load_grid"),
    ]:
        with pytest.raises(jaxopf.InputError, match=message):
            call()


@pytest.mark.parametrize("solver", [ac_opf, ipopt_opf])
def test_a_projections_multipliers_are_not_taken_for_prices(solver, case14):
    best = solver(case14)
    near = ipopt_project(case14, Prediction(best.pg + 0.05, best.vm[case14.topology.gen_bus]))
    ours, point_alone = solver(case14, near), solver(case14, near.replace(lmq=None))
    assert ours.iterations == point_alone.iterations
    np.testing.assert_allclose(ours.pg, point_alone.pg, rtol=0, atol=1e-12)
    # Real prices still count, whatever the level of the costs.
    dearer = case14.replace(cost_p=5 * case14.cost_p)
    assert np.any(solver(dearer, best).lmp != solver(dearer, best.replace(lmq=None)).lmp)
    assert solver(case14, best).iterations < solver(case14, best.replace(lmq=None)).iterations
