"""Residuals, the iteration log, and the status of a search that ran out of iterations."""

import jax
import numpy as np
import pytest

from jaxopf import Status, ac_opf, dc_opf, ipopt_opf, physics
from jaxopf.solve.opf.api import make_inputs
from jaxopf.solve.opf.model.formulation import Formulation
from jaxopf.solve.opf.nlp.assembly import assemble
from jaxopf.solve.opf.nlp.problem import PrimalDual
from jaxopf.solve.opf.solvers.ipopt.solver import _measure


@pytest.mark.parametrize("limit", [2, 150])
def test_the_primal_residual_is_the_worst_violation(case14, limit):
    for best in (ac_opf(case14, max_iterations=limit), ipopt_opf(case14, options={"max_iter": limit})):
        broken = physics.violations(case14, best.vm, best.va, best.pg, best.qg)
        worst = max(float(np.max(part)) for part in jax.tree.leaves(broken))
        np.testing.assert_allclose(best.primal_residual, worst, rtol=1e-6, atol=1e-12)
        within = best.primal_residual <= 1e-6 and best.dual_residual <= 1e-6 and best.duality_gap <= 1e-7
        assert within == best.converged == (limit == 150)


def test_one_huge_price_does_not_hide_a_gradient(case14):
    """A lone bus's price and its generator's bound can cancel each other at any size."""
    inputs = make_inputs(Formulation(), case14.replace(branch_on=np.arange(20) > 1))
    problem = jax.jit(lambda inputs: assemble(Formulation().build(inputs)))(inputs)
    prices, z = np.zeros(len(problem.equality_on)), np.zeros(len(problem.inequality_on))
    prices[0] = -1e20
    z[problem.index["pg"].start - problem.index.lower.start] = 1e20
    _, error = _measure(problem, PrimalDual(problem.initial, prices, z))
    assert error.dual_residual > 1e-4


def test_a_search_that_is_cut_short_is_never_infeasible(case14):
    heavy = case14.replace(pd=3 * case14.pd)
    needed = int((whole := ac_opf(heavy)).iterations)
    assert whole.status == Status.INFEASIBLE
    statuses = [int(ac_opf(heavy, max_iterations=limit).status) for limit in range(needed + 1)]
    assert statuses == [Status.ITERATION_LIMIT] * needed + [Status.INFEASIBLE]


@pytest.mark.slow
def test_the_log_has_a_line_for_each_iteration(case5, capsys):
    best = jax.block_until_ready(dc_opf(case5, verbose=True))
    jax.effects_barrier()
    header, *lines = capsys.readouterr().out.splitlines()
    table = dict(zip(header.split(), np.array([line.split() for line in lines], float).T, strict=True))
    assert table["iteration"].tolist() == list(range(best.iterations + 1))
    np.testing.assert_allclose(table["objective"][-1], best.cost, rtol=1e-6)
    np.testing.assert_allclose(table["duality_gap"][-1], best.duality_gap, rtol=1e-2)

    cost = jax.vmap(jax.grad(lambda level: dc_opf(case5.replace(pd=level * case5.pd), verbose=True).cost))
    np.testing.assert_allclose(cost(np.ones(2)), case5.base_mva * best.lmp @ case5.pd, rtol=1e-5)
    jax.effects_barrier()
    assert capsys.readouterr().out.count("iteration") == 1


def test_ipopt_prints_its_own_log(case14, capfd):
    ipopt_opf(case14, verbose=True)
    assert "inf_pr" in capfd.readouterr().out
