"""What an accelerator would run, checked without one."""

import dataclasses
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxopf

LEVELS = np.linspace(0.8, 1.1, 20)


def at_level(solver, grid):
    return lambda level: solver(grid.replace(pd=level * grid.pd))


@pytest.mark.parametrize(
    ("variable", "value", "base"),
    [("JAXOPF_SCHEDULE", "accelerator", 50), pytest.param("JAXOPF_NATIVE", "0", 25, marks=pytest.mark.slow)],
)
def test_the_other_ways_to_compile_give_the_same_results(variable, value, base, case5, monkeypatch):
    monkeypatch.setenv(variable, value)
    # Another base keeps the per-unit problem, but is a topology that no other test has traced.
    grid = case5.replace(topology=dataclasses.replace(case5.topology, base_mva=base))
    best = jax.vmap(at_level(jaxopf.ac_opf, grid))(LEVELS)
    operated = jax.vmap(
        lambda level, pg, vm: grid.replace(pd=level * grid.pd, pg=pg, vg=vm[grid.topology.gen_bus])
    )
    flows = jax.vmap(jaxopf.power_flow)(operated(LEVELS, best.pg, best.vm))
    np.testing.assert_allclose(flows.va, best.va, atol=1e-6)
    monkeypatch.delenv(variable)
    truth = [at_level(jaxopf.ipopt_opf, case5)(level).cost for level in LEVELS[::6]]
    np.testing.assert_allclose(best.cost[::6], truth, rtol=1e-6)


def test_parallel_vmap_splits_solves_and_gradients_over_devices():
    script = """
import jax, numpy as np, jaxopf
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
grid = jaxopf.load_grid("pglib_opf_case5_pjm")
slack = lambda level: jaxopf.power_flow(grid.replace(pd=level * grid.pd), tol=1e-12).pg.sum()
spread, levels = jaxopf.parallel_vmap(slack), np.linspace(0.8, 1.2, 7)
value, back = jax.vjp(spread, levels)
np.testing.assert_allclose(value, levels * grid.pd.sum(), rtol=0.01)
expected = (spread(levels + 1e-5) - spread(levels - 1e-5)) / 2e-5
np.testing.assert_allclose(back(np.ones(7))[0], expected, rtol=1e-6)
assert len(jaxopf.parallel_vmap(abs)(levels[:6]).sharding.device_set) == 2
"""
    run(script, XLA_FLAGS="")


@pytest.mark.slow
def test_batches_and_gradients_on_a_mid_sized_grid_under_the_default_compiler_flags():
    script = """
import jax, numpy as np, jaxopf
jax.config.update("jax_enable_x64", True)
grid = jaxopf.load_grid("pglib_opf_case588_sdet")
pds = np.linspace(0.9, 1, 20)[:, None] * grid.pd
cost = lambda pd: (lambda best: (best.cost, best))(jaxopf.ac_opf(grid.replace(pd=pd)))
(costs, best), slopes = jax.jit(jax.vmap(jax.value_and_grad(cost, has_aux=True)))(pds)
held = lambda pd, pg, vm: grid.replace(pd=pd, pg=pg, vg=vm[grid.topology.gen_bus])
flows = jax.jit(jax.vmap(lambda *point: jaxopf.power_flow(held(*point))))(pds, best.pg, best.vm)
np.testing.assert_allclose(flows.vm, best.vm, atol=1e-5)
for k in (0, 19):
    truth = lambda level: jaxopf.ipopt_opf(grid.replace(pd=level * pds[k])).cost
    np.testing.assert_allclose(costs[k], truth(1), rtol=1e-6)
    np.testing.assert_allclose(slopes[k] @ pds[k], (truth(1.0001) - truth(0.9999)) / 2e-4, rtol=1e-4)
"""
    run(script, XLA_FLAGS="")


@pytest.mark.slow
def test_the_search_and_its_opfs_split_over_devices():
    script = """
import jax, numpy as np, jaxopf
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
grid = jaxopf.load_grid("pglib_opf_case5_pjm")
starts = jaxopf.label(grid, *jaxopf.sample_loads(grid, 4, key=0), solver="ipopt")
rule = lambda pd, qd: jaxopf.Prediction(0.5 * grid.pmax, grid.vg)
found = jaxopf.worst_case(rule, starts, bounds=0.1, steps=5, devices=jax.devices())
assert len(found.violation.sharding.device_set) == 2 and found.feasible.all()
assert (found.violation > found.history[:, 0]).all()
for pd, qd, excess in zip(found.pd, found.qd, found.broken.p):
    flow = jaxopf.power_flow(grid.replace(pd=pd, qd=qd, pg=rule(pd, qd).pg))
    np.testing.assert_allclose(excess.sum(), np.maximum(flow.pg - grid.pmax, 0).sum(), atol=1e-6)
    assert jaxopf.ipopt_opf(grid.replace(pd=pd, qd=qd)).converged
"""
    run(script)


def run(script, **variables):
    command = [sys.executable, "-c", script]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | variables)
    assert result.returncode == 0, result.stderr


def test_parallel_vmap_refuses_arguments_of_different_lengths():
    with pytest.raises(jaxopf.InputError, match="same length"):
        jaxopf.parallel_vmap(lambda a, b: a + b)(np.ones(3), np.ones(4))
