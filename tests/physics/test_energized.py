import dataclasses

import jax
import numpy as np
import pytest
from pypower.api import case9

import jaxopf
from jaxopf.grid import REFERENCE
from jaxopf.physics.energized import energized
from jaxopf.solve.relaxation.model import Relaxation


def linked_grid():
    """Two rings and a spur, with three DC lines, a dispatchable load and a bus that is out of service."""
    types = [3, 2, 1, 1, 2, 1, 3, 1, 1, 4]
    pairs = [(1, 2), (2, 3), (3, 4), (4, 1), (4, 5), (6, 7), (7, 8), (8, 6), (8, 10)]
    gens = [(1, 300, 0), (2, 100, 0), (5, 100, 0), (3, 0, -20), (8, 50, 0)]
    links = [(3, 6, 0), (8, 9, 0), (5, 7, -40)]
    case = {
        "baseMVA": 100,
        "bus": np.array([[i + 1, t, 5, 1, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9] for i, t in enumerate(types)]),
        "gen": np.array([[b, 0, 0, 0, low, 1, 100, 1, high, low] for b, high, low in gens]),
        "branch": np.array([[a, b, 0.01, 0.1, 0, 0, 0, 0, 0, 0, 1, -360, 360] for a, b in pairs]),
        "gencost": np.array([[2, 0, 0, 2, 10, 0]] * len(gens)),
        "dcline": np.array([[a, b, 1, 5, 5, 0, 0, 1, 1, low, 40, -9, 9, -9, 9, 0, 0] for a, b, low in links]),
    }
    return jaxopf.load_grid(case, dc_lines=True)


def components(buses, pairs):
    parts = {bus: frozenset([bus]) for bus in buses}
    for a, b in pairs:
        if a in parts and b in parts:
            parts |= dict.fromkeys(parts[a] | parts[b], parts[a] | parts[b])
    return parts


def by_the_definition(grid, gen_on, branch_on, pd):
    """The text of docs/solvers.md, with Python's sets."""
    t = grid.topology
    buses, pairs = np.flatnonzero(t.bus_on).tolist(), np.stack([t.from_bus, t.to_bus], 1)
    island, wiring = components(buses, pairs[branch_on].tolist()), components(buses, pairs.tolist())
    at, other = t.gen_bus.tolist(), t.dc_partner.tolist()
    on = [g for g in range(grid.n_gen) if gen_on[g] and gen_on[other[g]]]
    sources = {g for g in on if other[g] == g and g not in t.dispatchable_gen}
    able = [g for g in on if other[g] != g and (grid.pmax[g] > 0 or t.bus_type[at[g]] == REFERENCE)]
    for _ in range(len(able) + 1):
        supplied = {island[at[g]] for g in sources}
        sources |= {g for g in able if island[at[other[g]]] in supplied}
    live = [g for g in on if {island[at[g]], island[at[other[g]]]} <= supplied]
    consume = [g for g in live if other[g] != g or grid.pg[g] < 0 or grid.pmin[g] < 0 >= grid.pmax[g]]
    loaded = {island[b] for b in buses if pd[b]} | {island[at[g]] for g in consume}
    main = {island[at[g]] for g in sources if t.bus_type[at[g]] == REFERENCE}
    for whole in set(wiring.values()):
        parts = [part for part in supplied if part <= whole]
        if parts and not main.intersection(parts):
            main.add(max(parts, key=lambda part: (len(part), -min(part))))
    alive = set().union(*(supplied & (loaded | main)))
    return (
        [b in alive for b in range(grid.n_bus)],
        [g in on and {at[g], at[other[g]]} <= alive for g in range(grid.n_gen)],
        [closed and set(pair) <= alive for closed, pair in zip(branch_on, pairs.tolist(), strict=True)],
        [min(island.get(b, [b])) for b in range(grid.n_bus)],
    )


def test_random_outages_follow_the_definition_under_vmap():
    grid, rng = jax.device_get(linked_grid()), np.random.default_rng(0)
    assert len(grid.topology.dispatchable_gen) == 1
    shares = (grid.n_gen, 0.7), (grid.n_branch, 0.6), (grid.n_bus, 0.2)
    samples = [rng.random((400, size)) < share for size, share in shares]
    find = jax.vmap(lambda gen, on, pd: energized(grid.replace(gen_on=gen, branch_on=on, pd=pd, qd=0)))
    found = jax.device_get(jax.jit(find)(*samples))
    for row, sample in enumerate(zip(*samples, strict=True)):
        assert tuple(part[row].tolist() for part in found) == by_the_definition(grid, *sample)


def test_a_stranded_generator_lives_only_with_load_and_masks_a_gradient():
    grid = jaxopf.load_grid(case9()).replace(branch_on=np.arange(9) != 6)

    def served(pd, branch_on):
        return (energized(grid.replace(pd=pd, branch_on=branch_on)).bus * pd).sum()

    loads = np.array([grid.pd, grid.pd + 0.1])
    by_load, by_mask = jax.jit(jax.vmap(jax.grad(served, (0, 1)), (0, None)))(loads, grid.branch_on)
    np.testing.assert_array_equal(by_load, [np.arange(9) != 1, np.ones(9)])
    assert not by_mask.any()


def test_what_is_dead_breaks_nothing_and_costs_nothing_but_its_load_is_unserved():
    """Bus 2's generator is stranded without load. Buses 5 and 6, with a load and a shunt, have no source."""
    grid = jaxopf.load_grid(case9()).replace(gen_on=[1, 1, 0], branch_on=~np.isin(np.arange(9), [1, 3, 4, 6]))
    grid, dead = (
        grid.replace(bs=grid.bs.at[5].set(0.3), rate=0.1, angmax=0.01),
        np.isin(np.arange(9), [1, 2, 4, 5]),
    )
    vm, va, pg = np.where(dead, 0.5 + np.arange(9) / 99, 1), dead * -np.arange(9), np.array([1, 9, 9])
    broken = jaxopf.physics.violations(grid, vm, va, pg, pg)
    np.testing.assert_allclose(
        [broken.p_balance[dead], broken.q_balance[dead]], [[0, 0, 0.9, 0], [0, 0, 0.3, 0]]
    )
    assert not any(part.any() for part in (broken.vm, broken.pg, broken.qg, broken.flow[2], broken.angle))
    np.testing.assert_allclose(jaxopf.physics.cost(grid, pg), np.polyval(case9()["gencost"][0, 4:], 100))


def test_linear_constraints_take_no_memory_for_each_row_and_variable_of_each_sample():
    grid, rows, samples = jaxopf.load_grid("pglib_opf_case118_ieee"), 200, 64
    matrix, zero = np.eye(rows, grid.linear.shape[1], grid.n_bus), np.zeros(rows)
    topology = dataclasses.replace(grid.topology, n_linear=rows)
    grid = dataclasses.replace(grid, topology=topology, linear=matrix, linear_min=zero, linear_max=zero + 9)

    def broken(grid, vm):
        return jaxopf.physics.violations(grid, vm, grid.va, grid.pg, grid.qg).vm

    compiled = jax.jit(jax.vmap(broken, (None, 0))).lower(grid, np.ones((samples, grid.n_bus))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < matrix.nbytes * samples / 8


@pytest.mark.slow
def test_the_relaxation_leaves_out_a_stranded_generator():
    """Its least output could go nowhere, so with it there would be no feasible load at all."""
    grid, buses = jaxopf.load_grid(case9()).replace(branch_on=np.arange(9) != 6), np.array([4])
    stranded, off = (
        Relaxation(g, buses, np.zeros((0, 2)), np.zeros(0)).largest(0)
        for g in (grid, grid.replace(gen_on=[1, 0, 1]))
    )
    assert stranded > 1 and np.isclose(stranded, off)
