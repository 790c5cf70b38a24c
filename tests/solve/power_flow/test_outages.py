"""A large batch of branch outages shares a base case. Each sample must end as it does when solved alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pypower.api import case30

import jaxopf
from jaxopf.physics.models import ac_model
from jaxopf.solve.power_flow import chord, newton, outages
from jaxopf.solve.power_flow.base_case import depth_first, factorize_base, substitute
from jaxopf.solve.power_flow.compensation import Compensation, all_branches
from jaxopf.sparse.blocks import matvec

COPIES = 2200  # samples, which is enough for a base case
BRIDGES = (12, 15, 33)  # bus 11 has nothing, bus 13 a generator, and bus 26 a load
RANDOM = np.random.default_rng(0)
FIELDS = ("va", "vm", "pg", "qg", "pf", "qf", "pt", "qt")


@pytest.fixture(scope="module")
def grid():
    """case30, with two phase-shifting transformers."""
    case = case30()
    case["branch"][[10, 35], 8:10] = [[0.97, 3], [1.03, -2]]
    return jaxopf.load_grid(case)


def mixed_masks():
    """Outages of one branch, of several and of none, fractional masks, and masks that are no numbers."""
    several = 1.0 * (RANDOM.uniform(size=(20, 41)) > 0.07)
    odd = np.ones((2, 41))
    odd[:, 5] = np.nan, -0.2
    return np.concatenate([1 - np.eye(41), 1 - 0.6 * np.eye(41), several, odd, np.ones((1, 41))])


def repeated(batch):
    return {name: np.resize(rows, (COPIES, rows.shape[1])) for name, rows in batch.items()}


def assert_as_alone(solve, batch):
    """Compare the batch with Newton's method on one sample at a time, and return the batch's solutions."""
    flows, alone = jax.device_get(jax.jit(jax.vmap(solve))(repeated(batch))), jax.jit(solve)
    distinct = len(batch["branch_on"])
    for k in range(distinct):
        one = jax.device_get(alone({name: rows[k] for name, rows in batch.items()}))
        assert (flows.status[k::distinct] == one.status).all() and (flows.dead[k::distinct] == one.dead).all()
        for name in FIELDS:
            assert np.abs(getattr(flows, name)[k::distinct] - getattr(one, name)).max() < 1e-6, (k, name)
    return flows


def test_the_correction_solves_with_the_jacobian_of_the_outage(grid):
    """Without flows, charging or taps, a branch's part of the Jacobian has rank 2, so the solve is exact."""
    grid = grid.replace(b_fr=0.0, b_to=0.0, tap=1.0, shift=0.0)
    topology, lost = grid.topology, np.array([0, 6, 35])
    order, flat, b = depth_first(topology), np.tile([0.0, 1.0], (30, 1)), RANDOM.normal(size=(30, 2))
    fixed = np.stack([topology.bus_type == 3, topology.bus_type >= 2], axis=1)

    @jax.jit
    def solve(grid):
        model = ac_model(grid)
        lanes = jax.tree.map(lambda leaf: leaf[..., None], (model, grid.branch_on, fixed, flat))
        base = factorize_base(topology, *lanes)
        branch = jax.tree.map(lambda leaf: leaf[..., lost], all_branches(topology, model, *flat.T))

        def kernel(base, branch):
            scaled = matvec(base.inverse, np.dstack([b[order.bus]] * 3).astype(np.float32))
            x, compensation = substitute(order, base, scaled), Compensation.of(order, base, branch)
            return compensation.corrected(x, compensation.weights(x), order.position)

        return outages.native(kernel)(base, branch)

    def equations(voltages, on):
        power = jaxopf.physics.bus_injections(grid.replace(branch_on=on), voltages[:, 1], voltages[:, 0])
        return jnp.where(fixed, voltages, jnp.stack(power, axis=1))

    jacobian = jax.jit(jax.jacfwd(equations))
    for x, on in zip(np.moveaxis(solve(grid), -1, 0), 1 - np.eye(41)[lost], strict=True):
        expected = np.linalg.solve(jacobian(flat, on).reshape(60, 60), b.ravel())
        np.testing.assert_allclose(x.ravel(), expected, atol=1e-4)


@pytest.mark.slow
def test_the_shared_factors_alone_solve_single_outages(grid, monkeypatch):
    """The other two stages are made to solve nothing. A branch is off in the base, and the loads differ."""
    grid = grid.replace(branch_on=np.arange(41) != 38)  # which makes bridges of the branches 36 and 37
    base = jaxopf.power_flow(grid)
    masks = np.delete(1 - np.eye(41), (*BRIDGES, 36, 37), 0)
    masks = np.concatenate([masks, (1 + masks) / 2]) * np.asarray(grid.branch_on)
    batch = {
        "branch_on": masks,
        "pd": RANDOM.uniform(0.9, 1.1, (len(masks), 30)) * np.asarray(grid.pd),
        "vg": RANDOM.uniform(0.99, 1.02, (len(masks), 6)),
    }

    def solve(sample):
        return jaxopf.power_flow(grid.replace(**sample), base)

    def spoiled(kernel):
        def run(problem, options, *args):
            shared = problem.in_service.shape[-1] == 1  # as for a sample that is solved alone
            return kernel(
                problem, (options[0], options[1] if shared else np.nan * options[1], options[2]), *args
            )

        return run

    for method in (chord, newton):
        monkeypatch.setattr(method, "solve", spoiled(method.solve))
    jax.clear_caches()
    try:
        flows = assert_as_alone(solve, batch)
    finally:
        jax.clear_caches()
    assert flows.converged.all() and (flows.iterations == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"drop_islands": True}])
def test_any_masks_and_loads_end_as_they_do_alone(grid, options):
    masks = mixed_masks()
    level = RANDOM.choice([1, 1, 2, 6], (len(masks), 1))  # the last is past collapse
    batch = {"branch_on": masks, "pd": level * np.asarray(grid.pd), "qd": level * np.asarray(grid.qd)}
    flows = assert_as_alone(lambda sample: jaxopf.power_flow(grid.replace(**sample), **options), batch)
    assert 0 < flows.converged.sum() < COPIES and flows.dead.any()


@pytest.mark.slow
def test_predictions_under_outages_end_as_they_do_alone(grid):
    masks, base = mixed_masks(), jaxopf.power_flow(grid)
    batch = {"branch_on": masks, "pg": RANDOM.uniform(0.8, 1.2, (len(masks), 6)) * np.asarray(grid.pg)}

    def solve(sample):
        guess = jaxopf.Prediction(sample["pg"], grid.vg)
        return jaxopf.power_flow_at(grid.replace(branch_on=sample["branch_on"]), guess, base)

    assert_as_alone(solve, batch)


@pytest.mark.slow
def test_nested_batches_have_the_gradients_of_single_samples(grid):
    masks, levels = np.resize(1 - np.eye(41), (COPIES, 41)), np.array([0.9, 1.1])

    @jax.value_and_grad
    def loss(on, level):
        return jaxopf.power_flow(grid.replace(branch_on=on, pd=level * grid.pd)).vm.sum()

    values, gradients = jax.jit(jax.vmap(jax.vmap(loss, (0, None)), (None, 0)))(masks, levels)
    alone = jax.jit(loss)
    for row, k in ((0, 0), (1, 6), (0, 12), (1, 35)):
        value, gradient = alone(masks[k], levels[row])
        np.testing.assert_allclose(values[row, k], value, atol=1e-6)
        np.testing.assert_allclose(gradients[row, k], gradient, atol=1e-6)


def test_a_batch_that_only_an_opf_reads_is_one_power_flow(grid):
    flows = jax.vmap(lambda rate: jaxopf.power_flow(grid.replace(rate=rate)).vm, out_axes=None)
    assert jax.eval_shape(flows, np.ones((3, 41))).shape == (30,)
