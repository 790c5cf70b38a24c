"""Gradients and multipliers against finite differences along a random direction."""

import numpy as np

from tests.random_problems import solvers
from tests.random_problems.cases import Case
from tests.random_problems.problem import Problem
from tests.random_problems.structures import EQUATION_ROW, REPEATED_ROW
from tests.random_problems.tolerances import DERIVATIVE, STEPS, TIGHT

Direction = dict[str, np.ndarray]
_UNSOLVED = "unsolved at the tight tolerance"
# These move a tenth as far, as their whole range is a tenth of their value.
_NEAR_ONE = ("vmin", "vmax", "tap", "taps.lower", "taps.upper")


def _direction(problem: Problem, random: np.random.Generator, names) -> Direction:
    """A relative change of these numbers. Zeros stay zero, and equations stay equations."""
    n = problem.numbers
    shares = {
        name: random.uniform(-1, 1, n[name].shape) * (0.1 if name in _NEAR_ONE else 1) for name in names
    }
    if "linear" in problem.structure.features:
        shares["linear_min"] = np.where(
            n["linear_min"] == n["linear_max"], shares["linear_max"], shares["linear_min"]
        )
        for name in shares.keys() & {"linear", "linear_min", "linear_max"}:
            shares[name][REPEATED_ROW] = shares[name][EQUATION_ROW]
    return {name: share * np.where(np.isfinite(n[name]), n[name], 0) for name, share in shares.items()}


def _differences(case: Case, direction: Direction, weights: np.ndarray, step: float) -> np.ndarray | None:
    """The forward and the backward derivative, each to second order. None if a step is not solved."""
    problem, n = case.problem, case.problem.numbers
    moved = [
        problem.changed({name: n[name] + length * change for name, change in direction.items()})
        for length in (step, 2 * step, -step, -2 * step)
    ]
    answers = solvers.in_batches(moved, TIGHT)
    if not all(answer.converged for answer in answers):
        return None
    here, *there = (weights @ solvers.outputs(problem, answer) for answer in (case.answer, *answers))
    one, two = np.reshape(there, (2, 2)).T
    return np.array([1, -1]) * (4 * one - two - 3 * here) / (2 * step)


def _compare(
    case: Case, gradient: Direction, direction: Direction, weights: np.ndarray, between: bool = False
) -> str:
    """One side is enough, since a limit may start to bind within the other side's steps.

    With `between`, so is any value between the two sides.
    """
    derivative = sum(np.sum(gradient[name] * change) for name, change in direction.items())
    tried = []
    for step in STEPS:
        if (differences := _differences(case, direction, weights, step)) is None:
            return _UNSOLVED
        if np.any(np.abs(derivative - differences) <= DERIVATIVE * (1 + np.abs(differences))):
            return "match"
        tried.append(differences)
    bracketed = between and tried[0].min() <= derivative <= tried[0].max()
    assert bracketed, f"the derivative is {derivative:.6g}, but the differences are {np.array(tried)}"
    return "between the two sides of a kink"


def gradients_match_differences(case: Case) -> str:
    """The gradient of the objective plus a random sum of the dispatch, by all of the problem's numbers."""
    if not case.solved:
        return "unsolved"
    problem, random = case.problem, case.problem.random("gradient")
    weights = np.append(1.0, random.uniform(-1, 1, len(case.answer.pg)))
    gradient, answer = solvers.gradient(problem, weights)
    if not answer.converged:
        return _UNSOLVED
    broken = [name for name, part in gradient.items() if not np.isfinite(part).all()]
    assert not broken, f"the gradient is not finite by {len(broken)} arrays, such as {broken[0]}"
    direction = _direction(problem, random, [name for name in problem.numbers if not name.endswith("_on")])
    if not answer.kink:
        return _compare(Case(problem, answer), gradient, direction, weights)
    try:  # a marked sample need not match, but the count shows how often the mark is a false alarm
        return f"on a kink, and {_compare(Case(problem, answer), gradient, direction, weights)}"
    except AssertionError:
        return "on a kink, and no match"


def _sensitivities(case: Case) -> Direction:
    """The gradient that the multipliers imply, by the loads and each kind of limit, over the typical cost."""
    answer, structure, n = case.answer, case.problem.structure, case.problem.numbers
    signed = {
        ("vmin", "vmax"): answer.mu_vm,
        ("pmin", "pmax"): answer.mu_pg,
        ("qmin", "qmax"): answer.mu_qg,
        ("angmin", "angmax"): answer.mu_angle,
    }
    found = {"rate": -answer.mu_sf - answer.mu_st}
    if "shedding" not in case.terms:  # with it, a price is that of the power that is served
        found |= {
            "pd": answer.lmp * structure.topology.base_mva,
            "qd": answer.lmq * structure.topology.base_mva,
        }
    if "linear" in structure.features:
        signed["linear_min", "linear_max"] = answer.mu_linear
    if "zones" in case.terms:
        signed["zones.lower", "zones.upper"] = n["zones.unit"] * case.terms["zones"].price
    if "emissions" in case.terms:
        found["emissions.cap"] = -n["emissions.unit"] * case.terms["emissions"].price
    for kind, limit in (("stator", "square"), ("loss", "most")):
        if kind in case.terms:
            found[f"{kind}.{limit}"] = -n[f"{kind}.unit"] * case.terms[kind].mu[0]
    for (lower, upper), mu in signed.items():
        found |= {lower: -np.minimum(mu, 0), upper: -np.maximum(mu, 0)}
    return {name: value / case.problem.typical_cost for name, value in found.items()}


def multipliers_match_differences(case: Case) -> str:
    """Prices and multipliers are the objective's derivatives by loads and limits, in the user's units.

    Where they are not unique, each valid set gives a derivative between the forward and the backward one.
    """
    if not case.solved:
        return "unsolved"
    problem = case.problem
    tight = Case(problem, solvers.in_batches([problem], TIGHT)[0])
    if not tight.solved:
        return _UNSOLVED
    sensitivities = _sensitivities(tight)
    direction = _direction(problem, problem.random("multipliers"), sensitivities)
    objective_alone = np.append(1.0, np.zeros(len(case.answer.pg)))
    return _compare(tight, sensitivities, direction, objective_alone, between=True)
