"""The library's solvers against each other and against the peer."""

from functools import partial

import numpy as np

from jaxopf import Prediction, Status, dc_opf, ipopt_opf, project
from tests.random_problems import solvers
from tests.random_problems.cases import Case
from tests.random_problems.tolerances import DISPATCH, FEASIBLE


def _against_the_peer(case: Case) -> str:
    """A verdict must be the peer's, unless the peer confirms an optimum that it did not find by itself."""
    np.testing.assert_array_equal(case.answer.dead, ~case.problem.live.bus, "the dead buses")
    own = case.peer.solve()
    if not case.solved:
        assert own.verdict != "solved", f"the status is {case.status}, but the peer finds {own.objective:.9g}"
        return "infeasible" if case.answer.status == Status.INFEASIBLE else "no verdict"
    if own.verdict == "solved" and case.has_objective(own.objective):
        case.assert_feasible()
        if np.allclose(case.answer.pg, case.peer.evaluate(case.peer.pg, own.x), rtol=0, atol=DISPATCH):
            return "solved"
    case.assert_local_optimum()
    if own.verdict != "solved":
        return "solved, and by the peer only from there"
    return "solved" if case.has_objective(own.objective) else "distinct local optima"


def ac_opf_agrees_with_the_peer(case: Case) -> str:
    return _against_the_peer(case)


def dc_opf_agrees_with_the_peer(case: Case) -> str:
    return _against_the_peer(Case(case.problem, solvers.alone(dc_opf, case.problem), ac=False))


def ipopt_agrees_with_ac_opf(case: Case) -> str:
    other = Case(case.problem, solvers.alone(ipopt_opf, case.problem))
    other.peer = case.peer
    assert other.solved == case.solved, f"ac_opf ends as {case.status}, and ipopt_opf as {other.status}"
    np.testing.assert_array_equal(other.answer.dead, case.answer.dead, "the dead buses")
    if not case.solved:
        return "unsolved"
    other.assert_feasible()
    if case.has_objective(other.answer.objective):
        return "same"
    case.assert_local_optimum()
    other.assert_local_optimum()
    return "distinct local optima"


def projection_is_feasible_for_the_peer(case: Case) -> str:
    """The guess is the grid's own set-points. A problem that has an optimum has a nearest point too."""
    if not case.solved:
        return "unsolved"
    guess = Prediction(case.problem.numbers["pg"], case.problem.numbers["vg"])
    nearest = Case(case.problem, solvers.alone(partial(project, guess=guess), case.problem))
    assert nearest.solved, f"ac_opf finds an optimum, but project ends as {nearest.status}"
    broken = case.peer.violation(case.peer.pack(nearest.point))
    assert broken <= FEASIBLE, f"the projection is SOLVED, but breaks a constraint by {broken:.3g}"
    return "feasible"
