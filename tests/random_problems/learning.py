"""Put scenarios of a random grid through `label`, `fit`, `dispatch` and `worst_case`, and ask the peer.

The scenarios lie around one problem of the structure. They vary its loads, capacities, prices and outages.
"""

import dataclasses
import itertools

import jax
import numpy as np

import jaxopf
from jaxopf.batching.chunks import take_rows
from jaxopf.physics.limits import FEASIBLE
from jaxopf.solution import as_solved
from tests.random_problems.cases import Case
from tests.random_problems.problem import Problem
from tests.random_problems.scenarios import draw_problem
from tests.random_problems.structures import draw_structure, special_gens
from tests.random_problems.user_terms import terms_of

_OWN_TERMS = ("deviation", "stator", "loss", "emissions", "zones", "fuel_cell")  # no data set records these
_DRAWS, _TESTED, _SEARCHED = 320, 32, 4
_OUTAGE_CHANCE = 0.2
# The least share of the predictions that `dispatch` must keep, and the most that their median may cost above
# the optimum, in typical costs of 1 p.u. Both are loose, as the network has few labels and little training.
_LEAST_KEPT, _MEDIAN_LOSS = 0.7, 0.01
_PEER_FEASIBLE = 10 * FEASIBLE  # the peer states some constraints in a form that is a few times as steep


def _scenarios(problem: Problem) -> dict[str, np.ndarray]:
    random, numbers = np.random.default_rng([problem.structure.seed, 2]), problem.numbers

    def times(name: str, low: float, high: float) -> np.ndarray:
        factors = random.uniform(low, high, (_DRAWS, len(numbers[name])))
        return (factors.T * numbers[name].T[..., None]).T

    machines = ~np.isin(np.arange(len(numbers["pmax"])), special_gens(problem.structure.topology))
    extra = machines * random.uniform(0, 0.1, (_DRAWS, len(machines)))  # also for a unit with no capacity
    lost = random.integers(len(numbers["branch_on"]) / _OUTAGE_CHANCE, size=(_DRAWS, 1))
    return {
        "pd": times("pd", 0.95, 1.05),
        "qd": times("qd", 0.95, 1.05),
        "pmax": numbers["pmax"] + extra,
        "cost_p": times("cost_p", 0.7, 1.3),
        "branch_on": (numbers["branch_on"] > 0) & (np.arange(len(numbers["branch_on"])) != lost),
    }


def labelled(seed: int, with_terms: bool = True) -> tuple[Problem, jaxopf.Dataset]:
    """The first problem of the structure around which half of the scenarios have a solution, and those."""
    structure = draw_structure(seed)
    kept = {kind: at for kind, at in structure.terms.items() if with_terms and kind not in _OWN_TERMS}
    for sample in itertools.count():
        problem = draw_problem(dataclasses.replace(structure, terms=kept), sample)
        terms = list(terms_of(problem).values())
        data = jaxopf.label(problem.grid, **_scenarios(problem), terms=terms, solver="jax")
        if len(data) >= _DRAWS / 2:
            return problem, data


def _case(problem: Problem, point: jaxopf.Solution) -> Case:
    """An island with no reference bus may measure its angles from another bus than the peer does."""
    live, va = problem.live, point.va.copy()
    for island in np.unique(live.island[live.bus]):
        anchor = np.argmax(live.anchored & (live.island == island))
        va[live.island == island] += problem.numbers["va"][anchor] - point.va[anchor]
    return Case(problem, point.replace(va=va))


def _cost_of_sharing(data: jaxopf.Dataset) -> np.ndarray:
    """What even the optimum's set-points lose: a power flow shares a bus's qg by range, and not by cost."""

    def lost(grid: jaxopf.Grid, best: jaxopf.Solution) -> jax.Array:
        shared = jaxopf.power_flow_at(as_solved(grid, best), best, best).qg
        return jaxopf.physics.cost(grid, best.pg, shared) - best.cost

    return np.asarray(data.map(lost, data.solution))


def check_learning(seed: int, with_terms: bool = True) -> str:
    """Raise an AssertionError, or return a few words on how well `completion` did."""
    problem, data = labelled(seed, with_terms)
    train, test = data[_TESTED:], jax.device_get(data[:_TESTED])
    proxy = jaxopf.fit("completion", train, key=0, hidden=(32,), label_steps=600, flow_steps=0)

    safe = jax.device_get(jaxopf.dispatch(proxy, **test.scenarios, outside="keep"))
    assert safe.converged.all(), "dispatch failed where ac_opf did not"
    for row in range(_TESTED):
        scenario = {name: np.asarray(rows[row], float) for name, rows in test.scenarios.items()}
        case = _case(problem._replace(numbers=problem.numbers | scenario), take_rows(safe, row))
        broken = case.peer.violation(case.x)
        assert broken <= _PEER_FEASIBLE, f"dispatch {row} breaks a constraint by {broken:.3g}"
        case.assert_objective(case.peer.evaluate([case.peer.objective], case.x)[0], f"at dispatch {row}")
    kept = ~safe.exact
    assert kept.mean() >= _LEAST_KEPT, f"only {kept.sum()} of {_TESTED} predictions are feasible"
    loss = (
        np.median((safe.objective - test.solution.objective - _cost_of_sharing(test))[kept])
        / problem.typical_cost
    )
    assert abs(loss) <= _MEDIAN_LOSS, f"the median prediction costs {loss:.3g} above the optimum"
    report = jaxopf.evaluate(proxy, test, redispatch=False)
    assert report.flags["infeasible"].tolist() == safe.exact.tolist(), "evaluate and dispatch disagree"

    found = jax.device_get(jaxopf.worst_case(proxy, test[:_SEARCHED], steps=4))
    again = jaxopf.label(problem.grid, **found.scenarios, terms=data.terms, solver="jax")
    assert found.feasible.all() and len(again) == _SEARCHED, "a worst case has no solution"
    rejected = jaxopf.dispatch(proxy, **found.scenarios, outside="keep").exact
    assert (found.violation[rejected] > FEASIBLE / 2).all(), "worst_case misses a violation"
    assert (found.violation[~rejected] < _PEER_FEASIBLE).all(), "worst_case sees a violation that is none"
    return f"{kept.sum()} of {_TESTED} kept, at a median loss of {loss:.1g}"


def learning_outcome(seed: int, with_terms: bool) -> tuple[bool, str]:
    """Whether `check_learning` fails, and a line about it."""
    name = f"seed {seed}, {'with' if with_terms else 'without'} terms"
    try:
        return False, f"{name}: {check_learning(seed, with_terms)}"
    except AssertionError as failure:
        return True, f"{name}: FAILED, {failure}"
