"""Linear constraints are sparse, and have multipliers."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxopf
from jaxopf import InputError, Status, ac_opf, dc_opf, ipopt_opf
from jaxopf.solve.opf.api import make_inputs
from jaxopf.solve.opf.model.formulation import Formulation
from jaxopf.solve.opf.nlp.assembly import assemble
from jaxopf.solve.opf.solvers.interior_point import condensation
from jaxopf.store.container import reading, writing
from jaxopf.store.versions import stored_fields
from tests.fixtures.linked import constrained

SLOW = pytest.mark.slow


def on_generators(grid, weights):
    return np.hstack([np.zeros((len(weights), 2 * grid.n_bus)), weights, np.zeros_like(weights)])


@pytest.fixture(scope="module")
def pairs():
    """case118 with 150 rows, each of which keeps the sum of two generators below 95% of their capacity."""
    grid, rng = jaxopf.load_grid("pglib_opf_case118_ieee"), np.random.default_rng(0)
    weights = np.zeros((150, grid.n_gen))
    for row in weights:
        row[rng.choice(grid.n_gen, 2, replace=False)] = 1
    return constrained(grid, on_generators(grid, weights), 0.95 * weights @ grid.pmax + 1e-3)


@pytest.mark.parametrize("solver", [ipopt_opf, pytest.param(ac_opf, marks=SLOW)])
@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_a_row_on_one_generator_has_the_multiplier_of_its_bound(case5, solver, unit):
    rows = on_generators(case5, unit * np.eye(5)[[4, 2]])
    best = solver(constrained(case5, rows, unit * np.array([4.0, 9.0])))
    bounded = ipopt_opf(case5.replace(pmax=case5.pmax.at[4].set(4)))
    assert bounded.mu_linear is None and bounded.mu_pg[4] > 100
    np.testing.assert_allclose(unit * best.mu_linear, [bounded.mu_pg[4], 0], rtol=1e-5, atol=1e-2)


def test_only_the_nonzeros_are_stated_even_if_the_grid_is_traced(pairs):
    problem = jax.eval_shape(
        lambda grid: assemble(Formulation().build(make_inputs(Formulation(), grid))), pairs
    )
    assert max(group.index.size for group in problem.groups) <= max(2 * pairs.n_branch, 2 * 150)


def test_the_pattern_outlives_storage_and_is_no_part_of_what_is_stored(pairs, tmp_path):
    with writing(tmp_path / "grid.h5", "jaxopf-dataset", pairs, {}, False, None):
        pass
    with reading(tmp_path / "grid.h5", "jaxopf-dataset", {}) as (_, grid, _):
        assert pairs.linear_pattern and jax.tree.structure(grid) == jax.tree.structure(pairs)
    assert "linear_pattern" not in stored_fields(pairs)


@SLOW
def test_a_traced_matrix_is_solved_within_its_pattern_and_fails_outside_it(pairs):
    outside = np.array(pairs.linear)
    outside[0, 1] = 1e-3
    batch = jax.vmap(lambda matrix: dc_opf(pairs.replace(linear=matrix)))(np.stack([pairs.linear, outside]))
    assert batch.status.tolist() == [Status.SOLVED, Status.FAILED]
    assert batch.mu_linear[0].max() > 1
    np.testing.assert_allclose(batch.cost[0], ipopt_opf(pairs, model="dc").cost, rtol=1e-6)


@SLOW
def test_a_small_matrix_has_a_derivative_by_its_zeros_too(case5):
    grid = constrained(case5, on_generators(case5, np.eye(5)[[4]]), np.array([4.0]))

    def cost(matrix):
        best = dc_opf(grid.replace(linear=matrix))
        return best.cost, best

    slopes, best = jax.grad(cost, has_aux=True)(grid.linear)
    np.testing.assert_allclose(slopes[0, 10:15], best.mu_linear[0] * best.pg, rtol=1e-4, atol=1e-3)


def test_rows_that_are_too_dense_are_refused(case5, monkeypatch):
    monkeypatch.setattr(condensation, "MAX_UPDATES", 100)
    with pytest.raises(InputError, match=r"too dense.*ipopt_opf"):
        dc_opf(constrained(case5, on_generators(case5, np.ones((7, 5))), np.full(7, 99.0)))


@SLOW
def test_a_power_factor_holds_where_soft_limits_free_a_fixed_reactive_power(case5):
    grid = case5.replace(topology=dataclasses.replace(case5.topology, dispatchable_gen=[0]))
    grid = grid.replace(q_per_p=np.zeros(1), qmin=grid.qmin.at[0].set(0), qmax=grid.qmax.at[0].set(0))
    best = ipopt_opf(grid, terms=jaxopf.terms.SoftLimits(qg=1e-3))
    assert best.converged and abs(best.qg[0]) < 1e-7
    off_its_factor = grid.replace(qmin=grid.qmin.at[0].set(0.1), qmax=grid.qmax.at[0].set(0.1))
    assert ipopt_opf(off_its_factor).status == Status.INFEASIBLE
