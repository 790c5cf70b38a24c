import jax
import numpy as np
import pytest
from pypower.api import case9, ppoption, runpf

import jaxopf
from jaxopf import Status, power_flow
from jaxopf.grid import islands
from jaxopf.physics.islands import least_in_island

GRID = jaxopf.load_grid(case9())


def without(*branches):
    return ~np.isin(np.arange(9), branches)


def pypower_voltages(out, dead, references=()):
    case = case9()
    case["branch"][out, 10], case["bus"][dead, 1], case["bus"][list(references), 1] = 0, 4, 3
    solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    return np.delete(solved["bus"][:, 7], dead)


def test_islands_are_those_of_scipy_under_vmap():
    grid, rng = jaxopf.load_grid("pglib_opf_case118_ieee"), np.random.default_rng(0)
    masks = rng.random((70, grid.n_branch)) > np.linspace(0, 0.6, 70)[:, None]
    keys = rng.permutation(grid.n_bus).astype(np.int32)
    found = jax.jit(jax.vmap(lambda on: least_in_island(grid.replace(branch_on=on), keys)))(masks)
    for on, least in zip(masks, np.asarray(found), strict=True):
        island = islands(grid.n_bus, grid.topology.from_bus[on], grid.topology.to_bus[on])
        np.testing.assert_array_equal(least, [keys[island == own].min() for own in island])


# The branches that are out; then the buses that are dead, and those that stand in as a reference.
SPLITS = [
    ([6], [1], []),  # a generator alone
    ([2, 4], [2, 5], []),  # a generator and an empty bus
    ([0], [], [1]),  # the reference alone
    ([2, 7], [], [1]),  # two generators and a load
]


@pytest.fixture(scope="module")
def flows():
    masks = np.array([without(*out) for out, _, _ in SPLITS] + [without(1, 2)])
    return jax.device_get(jax.jit(jax.vmap(lambda on: power_flow(GRID.replace(branch_on=on))))(masks))


@pytest.mark.parametrize("row", range(len(SPLITS)))
def test_a_part_without_load_is_dead_and_one_with_a_generator_has_its_own_slack(flows, row):
    out, dead, references = SPLITS[row]
    assert flows.converged[row] and np.flatnonzero(flows.dead[row]).tolist() == dead
    expected = pypower_voltages(out, dead + [0] * (out == [0]), references)
    np.testing.assert_allclose(np.delete(flows.vm[row], dead + [0] * (out == [0])), expected, atol=1e-7)
    assert not flows.pg[row][np.isin(GRID.topology.gen_bus, dead)].any()


def test_load_without_a_generator_is_infeasible_unless_it_may_be_dropped(flows):
    assert flows.status[-1] == Status.INFEASIBLE
    flow = power_flow(GRID.replace(branch_on=without(1, 2)), drop_islands=True)
    assert flow.converged and np.flatnonzero(flow.dead).tolist() == [4]
    np.testing.assert_allclose(np.delete(flow.vm, 4), pypower_voltages([1, 2], [4]), atol=1e-7)


def test_without_a_reference_the_largest_part_is_kept():
    """The slack is off, and the first PV bus is cut off by itself."""
    grid = GRID.replace(gen_on=[0, 1, 1], branch_on=without(6), pd=0.5 * GRID.pd)
    flow, case = power_flow(grid, drop_islands=True), case9()
    case["bus"][:3, 1], case["gen"][:2, 7] = [1, 4, 3], 0
    case["bus"] = case["bus"] * np.where(np.arange(13) == 2, 0.5, 1)
    expected = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]["bus"][:, 7]
    assert flow.converged and np.flatnonzero(flow.dead).tolist() == [1]
    np.testing.assert_allclose(np.delete(flow.vm, 1), np.delete(expected, 1), atol=1e-7)


def test_the_residual_is_the_largest_mismatch_or_the_load_that_is_cut_off(flows):
    assert (flows.primal_residual[:-1] <= 1e-8).all() and flows.primal_residual[-1] >= GRID.pd[4]
    # At a flat start nothing flows, so the largest mismatch is the largest generator's output.
    unsolved = power_flow(GRID.replace(vg=1, r=0), drop_islands=True, max_iterations=0)
    np.testing.assert_allclose(unsolved.primal_residual, 1.63)
    assert 1e6 < power_flow(GRID.replace(pd=np.nan), drop_islands=True).primal_residual < np.inf


def test_generators_that_are_cut_off_without_load_fail_nothing_not_even_a_derivative(differences):
    """No line could carry what the one would send to the other."""
    cut = GRID.replace(branch_on=without(2, 7), pg=GRID.pg.at[2].set(50))
    served = np.arange(9) != 6

    def slack(pd):
        return power_flow(cut.replace(pd=served * pd, qd=served * cut.qd), tol=1e-12).pg[0]

    assert 2.15 < slack(cut.pd) < 2.25  # the two loads that remain, and losses
    np.testing.assert_allclose(jax.grad(slack)(cut.pd), differences(slack, cut.pd, 1e-5), atol=1e-7)
