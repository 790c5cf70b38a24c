import dataclasses

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxopf
from jaxopf.data.samplers import opf_learn
from jaxopf.data.samplers.opf_learn import Polytope
from jaxopf.solve.relaxation.model import Relaxation


@pytest.fixture(scope="module")
def grid():
    return jax.device_get(jaxopf.load_grid("pglib_opf_case14_ieee"))


def relaxed_cost(grid):
    """The least cost over the relaxation, at nominal loads and for linear costs."""
    relaxation = Relaxation(grid, np.zeros(0, int), np.zeros((0, 0)), np.zeros(0))
    slopes = grid.cost_p[:, 1] @ relaxation.pick["pg"]
    found = relaxation.linear.minimize(slopes / slopes.max())
    return None if found is None else slopes @ found


@pytest.mark.parametrize(
    ("buses", "cost", "gap"), [(14, 2178.1, 0.11), (30, 8208.5, 18.84), (118, 97214, 0.91)]
)
def test_the_relaxation_has_the_gap_that_pglib_publishes(buses, cost, gap):
    grid = jax.device_get(jaxopf.load_grid(f"pglib_opf_case{buses}_ieee"))
    assert 100 * (1 - relaxed_cost(grid) / cost) == pytest.approx(gap, abs=0.015)


@pytest.mark.parametrize("kind", ["power", "current", "angle"])
def test_the_relaxation_limits_a_branch_as_the_closed_form_does(kind):
    """One lossless line of reactance 0.5 between two buses held at 1.1 p.u., with a load at its far end."""
    bus = [[n, 4 - n, 0, 0, 0, 0, 1, 1, 0, 100, 1, 1.1, 1.1] for n in (1, 2)]
    gen = [[n, 0, 0, 900, -900, 1.1, 100, 1, most, 0] for n, most in ((1, 900), (2, 0))]
    branch = [[1, 2, 0, 0.5, 0, 0 if kind == "angle" else 50, 0, 0, 0, 0, 1, -10, 40]]
    tables = {"bus": bus, "gen": gen, "branch": branch, "gencost": [[2, 0, 0, 2, 1, 0]] * 2}
    grid = jaxopf.load_grid({"version": "2", "baseMVA": 100} | {k: np.array(v) for k, v in tables.items()})
    if kind == "current":
        grid = grid.replace(topology=dataclasses.replace(grid.topology, flow_limit="current"))
    rate = 0.5 * (1.1 if kind == "current" else 1)
    angle = np.radians(40) if kind == "angle" else 2 * np.arcsin(rate * 0.5 / (2 * 1.1**2))
    relaxation = Relaxation(grid, np.array([1]), np.zeros((0, 2)), np.zeros(0))
    assert relaxation.largest(0) == pytest.approx(1.1**2 * np.sin(angle) / 0.5, rel=1e-6)


def test_the_walk_is_uniform_on_a_long_thin_simplex():
    """Each scaled coordinate of a uniform point of the simplex in 6 dimensions is Beta(1, 6)."""
    scales = np.logspace(-2, 1, 6)
    polytope = Polytope(np.vstack([-np.eye(6), 1 / scales]), np.append(np.zeros(6), 1))
    points = polytope.walk(np.tile(polytope.centre, (2000, 1)), opf_learn._SWEEPS, np.random.default_rng(0))
    assert polytope.slack(points).min() > -1e-6
    assert min(stats.kstest(column, stats.beta(1, 6).cdf).pvalue for column in (points / scales).T) > 0.001


def test_the_ball_after_cuts_is_the_largest():
    rng, polytope = np.random.default_rng(0), Polytope(np.vstack([np.eye(5), -np.eye(5)]), np.ones(10))
    for _ in range(4):
        polytope.cut(rng.normal(size=(50, 5)), rng.uniform(0.5, 3, 50))
        rows = np.column_stack([polytope.normals, np.ones(len(polytope.limits))])
        best = optimize.linprog([0] * 5 + [-1], rows, polytope.limits, bounds=(None, None))
        assert polytope.radius == pytest.approx(-best.fun, abs=1e-6)
        assert polytope.slack(polytope.centre).min() == pytest.approx(polytope.radius, abs=1e-6)


@pytest.mark.parametrize("max_load", [2, None])
def test_samples_solve_and_no_cut_removes_one(grid, max_load, monkeypatch):
    seen, cut = set(), Polytope.cut
    monkeypatch.setattr(Polytope, "cut", lambda self, *faces: (seen.add(self), cut(self, *faces)))
    pd, qd = jax.device_get(jaxopf.sample_loads(grid, 100, key=0, sampler="opf-learn", max_load=max_load))
    assert len(jaxopf.label(grid, pd, qd, solver="jax")) == 100
    loads, (polytope,) = grid.pd > 0, seen
    assert not pd[:, ~loads].any() and (qd >= -1e-6).all() and (qd <= pd + 1e-6).all()
    assert (pd <= 2 * grid.pd + 1e-6).all() == (max_load == 2)
    assert len(polytope.limits) > 3 * loads.sum() + 1
    assert polytope.slack(np.hstack([pd[:, loads], qd[:, loads]])).min() > -1e-4


def test_the_key_fixes_the_sequence(grid):
    few, more, other = (
        np.array(jaxopf.sample_loads(grid, n, key=key, sampler="opf-learn"))
        for n, key in ((9, 0), (80, 0), (9, 1))
    )
    np.testing.assert_array_equal(few, more[:, :9])
    assert not np.allclose(few, other)


def test_a_negative_load_stays(grid):
    nominal = np.where(np.arange(14) == 4, -0.1, grid.pd)
    pd, qd = jaxopf.sample_loads(grid.replace(pd=nominal), 9, key=0, sampler="opf-learn")
    assert (pd[:, 4] == -0.1).all() and (qd[:, 4] == grid.qd[4]).all()


@pytest.mark.parametrize(
    ("changes", "settings", "words"),
    [
        ({"pd": 0}, {}, "positive load"),
        ({"pmax": 0}, {}, "even the relaxed OPF"),
        ({"rate": 1e-4, "qmin": 0, "qmax": 0}, {"max_load": None}, "even the relaxed OPF"),
        ({}, {"max_load": 0}, "above 0"),
    ],
)
def test_bad_input_is_refused(grid, changes, settings, words):
    with pytest.raises(jaxopf.InputError, match=words):
        jaxopf.sample_loads(grid.replace(**changes), 5, key=0, sampler="opf-learn", **settings)


def test_it_gives_up_when_nothing_solves(grid, monkeypatch):
    monkeypatch.setattr(opf_learn, "_solves", lambda grid, buses, points: np.zeros(len(points), bool))
    monkeypatch.setattr(opf_learn, "_PATIENCE", 2)
    with pytest.raises(jaxopf.InputError, match=r"no loads with an AC-OPF solution .* in 128 draws"):
        jaxopf.sample_loads(grid, 5, key=0, sampler="opf-learn")
