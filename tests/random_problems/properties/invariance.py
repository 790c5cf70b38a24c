"""An answer does not change with how the problem is written down."""

import numpy as np

from jaxopf import ac_opf
from tests.random_problems import variants
from tests.random_problems.cases import Case, assert_near, solved_cases
from tests.random_problems.solvers import BATCH, alone
from tests.random_problems.tolerances import DISPATCH, FEASIBLE, MULTIPLIER

# The peer's name for the constraint of each term that has a unit.
_CONSTRAINTS = {
    "stator": "stator.square",
    "loss": "loss.most",
    "emissions": "emissions.cap",
    "zones": "zones.upper",
    "fuel_cell": "fuel_cell.equation",
}


def _compare(case: Case, others: list[Case], gens: np.ndarray | slice = slice(None), per_unit=1.0) -> str:
    """Another objective passes only if both answers are local optima by the peer.

    `gens` and `per_unit` say how the others' rows and base power relate to the case's.
    """
    outcome = "same" if case.solved else "unsolved"
    for other in others:
        assert other.solved == case.solved, f"the status changes from {case.status} to {other.status}"
        if not case.solved:
            continue
        if case.has_objective(other.answer.objective) or other.has_objective(case.answer.objective):
            assert_near(other.answer.pg, per_unit * case.answer.pg[gens], DISPATCH * max(per_unit, 1), "pg")
        else:
            case.assert_local_optimum()
            other.assert_local_optimum()
            outcome = "distinct local optima"
    return outcome


def _multipliers(case: Case) -> dict[str, np.ndarray]:
    """The multipliers for constraints in p.u., over the typical cost, by the peer's names."""
    problem, answer = case.problem, case.answer
    found = {"balance": answer.lmp * problem.structure.topology.base_mva}
    if "linear" in problem.structure.features:
        found["linear_max"] = answer.mu_linear * variants.linear_units(problem)
    for kind, result in case.terms.items():
        if (unit := problem.numbers.get(f"{kind}.unit")) is not None:
            found[_CONSTRAINTS[kind]] = unit * (result.mu[0] if result.mu else result.price)
    return {name: value / problem.typical_cost for name, value in found.items()}


def units_do_not_matter(case: Case) -> str:
    random = case.problem.random("units")
    others = solved_cases([variants.in_other_units(case.problem, random) for _ in range(BATCH)])
    if (outcome := _compare(case, others)) != "same":
        return outcome
    for other in others:
        broken = case.peer.violation(case.peer.pack(other.point))
        assert broken <= FEASIBLE, f"in other units, a constraint is broken by {broken:.3g}"
    expected, ambiguous = _multipliers(case), case.peer.ambiguous_multipliers(case.x)
    for found in map(_multipliers, others):
        for name in sorted(expected.keys() - ambiguous):
            tolerance = MULTIPLIER * (1 + np.abs(expected[name]))
            assert_near(found[name], expected[name], tolerance, f"the multiplier of {name}")
    return "same, with some multipliers that are not unique" if expected.keys() & ambiguous else "same"


def slack_limits_do_not_matter(case: Case) -> str:
    if not case.solved:
        return "unsolved"
    random, distances = case.problem.random("limits"), case.peer.distances(case.x)
    moved = [variants.with_slack_limits_moved(case.problem, distances, random) for _ in range(BATCH)]
    return _compare(case, solved_cases(moved))


def dead_parts_do_not_matter(case: Case) -> str:
    random = case.problem.random("dead")
    others = solved_cases([variants.with_dead_parts_changed(case.problem, random) for _ in range(BATCH)])
    outcome = _compare(case, others)
    assert outcome != "distinct local optima", "what is dead leads the solver to another local optimum"
    return "same, with a dead island" if case.solved and case.problem.live.stranded.any() else outcome


def order_and_base_do_not_matter(case: Case) -> str:
    _, order, per_unit = variants.restatement(case.problem.structure)
    restated = variants.restated(case.problem)
    other = Case(restated, alone(ac_opf, restated))
    np.testing.assert_array_equal(other.answer.dead, ~other.problem.live.bus, "the dead buses")
    if not np.array_equal(other.problem.live.bus, case.problem.live.bus[order["bus"]]):
        return "the order breaks a tie between islands"
    return _compare(case, [other], order["gen"], per_unit)
