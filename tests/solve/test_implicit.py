import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopf
from jaxopf.solve.opf.solvers.interior_point import solver
from jaxopf.sparse.lu import LU


def spoiled(x, sample):
    """The answer of a bad factorization, too far off for refinement to mend, in one lane."""
    return jax.tree.map(lambda leaf: leaf * jnp.where(np.arange(leaf.shape[-1]) == sample, 1.2, 1), x)


@pytest.mark.parametrize(
    ("solve", "module", "name"),
    [(jaxopf.power_flow, LU, "solve"), (jaxopf.dc_opf, solver, "solve_sensitivity")],
)
def test_a_bad_linear_solve_gives_nan_in_its_own_sample(solve, module, name, monkeypatch):
    right = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args, **options: spoiled(right(*args, **options), 1))
    # Lossless, so that generation follows load one to one. No other test has traced this topology.
    bus = [[k, kind, 30, 0, 0, 0, 77, 1, 0, 230, 1, 1.1, 0.9] for k, kind in ((1, 3), (2, 1))]
    case = {"baseMVA": 100, "bus": np.array(bus), "gen": np.array([[1, 0, 0, 99, -99, 1, 100, 1, 200, 0]])}
    case["branch"] = np.array([[1, 2, 0, 0.1, 0, 0, 0, 0, 0, 0, 1, -360, 360]])
    grid = jaxopf.load_grid(case | {"gencost": np.array([[2, 0, 0, 2, 10, 0]])})

    @jax.jit
    @jax.grad
    def gradient(levels, weights):
        return weights @ jax.vmap(lambda level: solve(grid.replace(pd=level * grid.pd)).pg.sum())(levels)

    levels = np.array([0.9, 1.0, 1.1])
    np.testing.assert_allclose(gradient(levels, np.ones(3)), [0.6, np.nan, 0.6], rtol=1e-6)
    np.testing.assert_allclose(gradient(levels, np.array([1.0, 0, 1])), [0.6, 0, 0.6], rtol=1e-6)


@pytest.mark.parametrize("jacobian", [pytest.param(jax.jacfwd, marks=pytest.mark.slow), jax.jacrev])
def test_the_cost_keeps_its_derivative_at_a_degenerate_optimum(case5, jacobian):
    def cost(slopes):
        best = jaxopf.dc_opf(case5.replace(cost_p=case5.cost_p.at[:, 1].set(slopes)), tol=1e-8)
        return best.cost, best.pg

    slope, pg = jax.jit(jacobian(cost, has_aux=True))(np.full(5, 1000.0))
    np.testing.assert_allclose(slope, pg, atol=1e-3)  # the envelope theorem
