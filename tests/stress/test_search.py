import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

import jaxopf
from jaxopf import InputError, worst_case
from jaxopf.learn.batched import predict_all
from jaxopf.stress import search
from jaxopf.stress.violation import violation_of
from tests.fixtures.worth import first, untutored


def violations(pd, qd):
    return predict_all(untutored(), {"pd": pd, "qd": qd}).violation


@pytest.mark.parametrize("space", ["box", "feasible-set"])
def test_it_finds_feasible_loads_far_worse_than_random_ones(space):
    grid = first().grid
    found = worst_case(untutored(), first(), bounds=0.2, space=space)
    assert found.feasible.all()
    assert len(jaxopf.label(grid, found.pd, found.qd, solver="ipopt")) == 16
    for load, nominal in ((found.pd, grid.pd), (found.qd, grid.qd)):
        assert np.all(np.abs(load - nominal) <= 0.2 * np.abs(nominal) + 1e-12)
    np.testing.assert_allclose(found.violation, violations(found.pd, found.qd), atol=1e-10)
    np.testing.assert_allclose(found.broken.total, found.violation, atol=1e-12)
    random = jaxopf.sample_loads(grid, 16, key=1, low=0.8 / 0.9, high=1.2 / 1.1)
    assert found.violation.max() > 3 * violations(*random).max()


def test_the_box_search_backs_off_from_loads_with_no_solution():
    found = worst_case(untutored(), first(), bounds=0.9)
    assert np.any(found.violation < found.history.max(1) / 2)
    assert len(jaxopf.label(first().grid, found.pd, found.qd, solver="jax")) == found.feasible.sum() == 16


def test_a_box_with_no_solution_is_reported_as_such():
    grid = first().grid
    bounds = 3 * grid.pd, 4 * grid.pd, grid.qd, grid.qd
    for space in ("box", "feasible-set"):
        assert not worst_case(untutored(), first(), bounds=bounds, space=space).feasible.any()


def test_each_ascent_stops_once_it_has_levelled_off():
    found = worst_case(untutored(), first(), bounds=0.2, min_change=1e3)
    assert np.all(found.steps == 30 // 4 + 1)
    np.testing.assert_array_equal(found.history[:, -1], found.history[:, 30 // 4])


def test_set_points_are_scored_by_their_power_flow_and_no_flow_is_infinitely_bad():
    grid, best = first().sample(0)
    guess = jaxopf.Prediction(best.pg, best.vm[grid.topology.gen_bus])
    violation = jax.jit(lambda grid: violation_of(guess, grid, best)[0])
    assert violation(grid) < 1e-5
    # The slack, at bus 1, takes any load there, and nothing else changes.
    overloaded = violation(grid.replace(pd=grid.pd.at[0].add(5)))
    np.testing.assert_allclose(overloaded, best.pg[0] + 5 - grid.pmax[0], atol=1e-5)
    assert violation(grid.replace(pd=50 * grid.pd)) == np.inf


@pytest.mark.parametrize("space", ["box", "feasible-set"])
def test_a_users_function_is_searched_on_sharded_starts_with_no_host_callback(space):
    data, mesh, spec = first(), AbstractMesh((2,), ("batch",)), PartitionSpec("batch")
    best = data.sample(0)[1]

    def mine(pd, qd):
        return jaxopf.Prediction(best.pg, data.grid.vg, best.vm, best.va * pd.sum() / data.pd[0].sum())

    def run(pd, qd, solution):
        return worst_case(mine, jaxopf.Dataset(data.grid, pd, qd, solution), bounds=0.2, space=space).pd

    def abstract(leaf):
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=NamedSharding(mesh, spec))

    sharded = jax.jit(jax.shard_map(run, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False))
    exported = jax.export.export(sharded, platforms=["tpu"])(
        *jax.tree.map(abstract, (data.pd, data.qd, data.solution))
    )
    assert (exported.nr_devices, exported.out_avals[0].shape) == (2, (16, 14))
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv)", exported.mlir_module())


@pytest.mark.parametrize(
    ("proxy", "settings", "message"),
    [
        (None, {"space": "ball"}, "space must be 'box' or 'feasible-set'"),
        (None, {"steps": 0}, "steps must be at least 1"),
        (None, {"bounds": -0.2}, "bounds must be above 0"),
        (None, {"bounds": 20}, "For 20%, give 0.2"),
        (None, {"bounds": (0.8, 1.2)}, r"each of shape \(14,\)"),
        (None, {"bounds": [np.ones(14), np.zeros(14)] * 2}, "pd at bus 1 runs from 1 to 0"),
        (None, {"conditioned": False}, "only with space"),
        ("knn", {}, "takes a Proxy or a function, not a str"),
        (lambda pd, qd: pd, {}, "Return a jaxopf.Prediction"),
        (lambda pd, qd: jaxopf.Prediction(pd, qd), {}, r"pg has shape \(14,\), but needs \(5,\)"),
        (lambda pd, qd: jnp.asarray(np.sin(pd)), {}, "write it with jax.numpy"),
    ],
)
def test_bad_input_is_named(proxy, settings, message):
    with pytest.raises(InputError, match=message):
        worst_case(proxy or untutored(), first(), **settings)


def test_chunks_give_what_one_batch_gives():
    whole = worst_case(untutored(), first(), bounds=0.2)
    parts = search.search_in_chunks(untutored(), first()[np.arange(21) % 16], bounds=0.2)
    np.testing.assert_allclose(parts.pd, whole.pd[np.arange(21) % 16], atol=1e-9)
