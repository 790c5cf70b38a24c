"""Every jitted public function lowers for accelerators, with no call back to the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopf
from jaxopf import learn, physics
from tests.fixtures.stored import FOLDER


@pytest.fixture(scope="module")
def data():
    grid = jaxopf.load_grid("pglib_opf_case14_ieee")
    return jaxopf.label(grid, *jaxopf.sample_loads(grid, 8, key=0), solver="ipopt")


def lowered(function, platform, *args):
    text = jax.export.export(jax.jit(function), platforms=[platform])(*args).mlir_module()
    assert "callback" not in text and "custom_call" not in text.replace("custom_call @Sharding", "")
    return text


def equations(grid, vm, va):
    point = jaxopf.Prediction(grid.pg, grid.vg, vm, va, grid.qg)
    broken = physics.violations(grid, vm, va, grid.pg, grid.qg)
    batch = jax.tree.map(lambda leaf: leaf[None], broken)
    box = 0.8 * grid.pd, 1.2 * grid.pd, 0.8 * grid.qd, 1.2 * grid.qd
    results = [
        physics.branch_flows(grid, vm, va),
        physics.bus_injections(grid, vm, va),
        physics.bus_balance(grid, vm, va, grid.pg, grid.qg),
        physics.cost(grid, grid.pg, grid.qg),
        physics.flow_jacobian(grid, vm, va).data,
        physics.injection_jacobian(grid, vm, va).data,
        physics.linearize(grid, vm, va),
        learn.dre(vm, grid.vmin, grid.vmax),
        learn.physical_layer(grid, vm, va),
        learn.physics_loss(grid, vm, va, point),
        learn.feasible_set(grid, vm, va, grid.pd, grid.qd, bounds=box),
        learn.lagrangian_loss(vm - 1, broken, learn.update_multipliers(0.0, batch, 0.1)),
    ]
    return jax.tree.leaves(results)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_equations_and_losses_lower_in_float32(platform):
    with jax.enable_x64(False):
        grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        batch = jax.vmap(lambda vm: equations(grid, vm, grid.va))
        assert "f64" not in lowered(batch, platform, jnp.ones((4, 14)))


@pytest.mark.parametrize("name", ["knn", "mlp", "physics-net", "worth-learning", "lagrangian", "two-stage"])
def test_proxies_with_no_solver_lower_in_float32(name):
    with jax.enable_x64(False):
        proxy = jaxopf.load_proxy(FOLDER / f"{name}.h5")
        loads = jnp.ones((4, proxy.grid.n_bus))
        for platform in ("cuda", "tpu"):
            assert "f64" not in lowered(jax.vmap(lambda pd: proxy(pd, pd).pg), platform, loads)


@pytest.mark.parametrize("name", ["dc-opf", "kt-dc", "kt-ac"])
def test_proxies_that_solve_lower_for_cuda(name):
    proxy = jaxopf.load_proxy(FOLDER / f"{name}.h5")
    assert "stablehlo.while" in lowered(lambda pd: proxy(pd, pd).pg, "cuda", proxy.grid.pd)


def test_solvers_and_their_gradients_lower_for_cuda(data, monkeypatch):
    monkeypatch.setenv("JAXOPF_SCHEDULE", "accelerator")

    def everything(pd):
        grid = data.grid.replace(pd=pd)
        flow = jaxopf.power_flow(grid, q_limits=True)
        others = jaxopf.dc_opf(grid), jaxopf.project(grid, flow), jaxopf.taylor_opf(grid, flow)
        gradient = jax.grad(lambda pd: jaxopf.power_flow(grid.replace(pd=pd)).vm.sum())(pd)
        prices = jax.grad(lambda pd: jaxopf.ac_opf(grid.replace(pd=pd)).cost)(pd)
        return [best.cost for best in others], gradient, prices

    assert "stablehlo.while" in lowered(jax.vmap(everything), "cuda", np.asarray(data.pd[:3]))


def test_the_search_lowers_for_cuda(data):
    def search(gain):
        def proxy(pd, qd):
            return jaxopf.Prediction(gain * pd.sum() * data.grid.pmax, data.grid.vg)

        return jaxopf.worst_case(proxy, data, bounds=0.2).violation

    assert "stablehlo.while" in lowered(search, "cuda", 0.25)


@pytest.mark.slow
def test_a_horizon_and_its_gradient_lower_for_cuda(data, monkeypatch):
    monkeypatch.setenv("JAXOPF_SCHEDULE", "accelerator")

    def objective(power):
        links = jaxopf.terms.Ramp(0.1), jaxopf.terms.Storage(power, 1.0, at=[3], qmax=0.1, r=0.01)
        return jaxopf.multi_period_opf(data.grid, pd=data.pd, terms=links).objective

    assert "stablehlo.while" in lowered(jax.vmap(jax.value_and_grad(objective)), "cuda", np.ones(3))


@pytest.mark.slow
def test_a_secure_opf_and_its_gradient_lower_for_cuda(data, monkeypatch):
    monkeypatch.setenv("JAXOPF_SCHEDULE", "accelerator")
    outages = jaxopf.single_outages(data.grid, branches=[2, 3], generators=[1])

    def objective(pd):
        return jaxopf.secure_opf(data.grid.replace(pd=pd), **outages, participation=data.grid.pmax).objective

    assert "stablehlo.while" in lowered(
        jax.vmap(jax.value_and_grad(objective)), "cuda", np.asarray(data.pd[:3])
    )
