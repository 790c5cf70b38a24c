"""Random secure OPFs, in each mode, on the random structures and on PGLib's small grids.

On PGLib's grids every branch goes out, and two generators. On a random structure six elements do, and all its
features and terms hold in each state. Every second study has soft limits and shedding after a contingency,
and every third gives some contingencies a weight, other loads and another capacity.
"""

import dataclasses
import warnings
from collections import Counter
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

import jaxopf
from jaxopf import terms
from jaxopf.grid import ARRAYS
from tests.random_problems.cases import Case
from tests.random_problems.days import grid_structure
from tests.random_problems.problem import TERM_AXES, Problem
from tests.random_problems.scenarios import draw_problem
from tests.random_problems.secure_peer import SecurePeer
from tests.random_problems.tolerances import FEASIBLE, TIGHT
from tests.random_problems.user_terms import terms_of

STUDIES = 10  # on each grid, in each mode
GRIDS = (*map(str, range(8)), "case5_pjm", "case14_ieee", "case24_ieee_rts", "case30_ieee", "case39_epri")
MODES = "corrective", "preventive", "shared"  # the last is preventive, with participation factors
OBJECTIVE = 1e-5  # relative
DERIVATIVE = 1e-4  # relative
# In $/h for each p.u. of voltage or angle, and else in $/MWh.
_PRICES = {
    "shedding": 500.0,
    "soft_rate": 300.0,
    "soft_pg": 400.0,
    "soft_qg": 200.0,
    "soft_vm": 3e5,
    "soft_angle": 3e5,
}
_CONTROLS = "taps", "shifts", "shunts"  # a preventive dispatch refuses them


class Study(NamedTuple):
    """A base case. `numbers` has the arguments of `secure_opf`, and the prices of its `after`."""

    base: Problem
    mode: str
    numbers: dict[str, np.ndarray]

    def after(self, k: int) -> Problem:
        own = {name: v[k] if name in ARRAYS else v for name, v in self.numbers.items()}
        return self.base.changed(own)

    def keeping(self, rows: np.ndarray) -> "Study":
        by_row = [name for name in self.numbers if name in (*ARRAYS, "weights")]
        return self._replace(numbers=self.numbers | {name: self.numbers[name][rows] for name in by_row})

    def solve(self, solver=jaxopf.secure_opf, **options) -> jaxopf.SecureDispatch:
        prices = {name.partition(".")[0]: price for name, price in self.numbers.items() if "." in name}
        after = [terms.LoadShedding(prices.pop("shedding"))] if "shedding" in prices else []
        after += (
            [terms.SoftLimits(**{k.removeprefix("soft_"): v for k, v in prices.items()})] if prices else []
        )
        arguments = {name: value for name, value in self.numbers.items() if "." not in name}
        return solver(
            self.base.grid, terms=(*terms_of(self.base).values(),), after=after, **arguments, **options
        )


def draw_study(grid: str, sample: int, mode: str) -> Study:
    """A study on the random structure of this seed, or on the PGLib case of this name."""
    structure, given = grid_structure(grid)
    base = draw_problem(structure, sample) if given is None else Problem(structure, sample, given)
    random, n = base.random("security"), base.numbers
    if given is not None:
        load = random.uniform(0.7, 1) * random.uniform(0.9, 1.1, len(n["pd"]))
        base = base.changed({"pd": load * n["pd"], "qd": load * n["qd"]})
    if mode != "corrective":
        kept = {kind: at for kind, at in structure.terms.items() if kind not in _CONTROLS}
        base = base._replace(structure=dataclasses.replace(structure, terms=kept))
    n, sizes = base.numbers, structure.topology.sizes
    branches = np.arange(sizes["branch"]) if given else random.choice(sizes["branch"], 4, replace=False)
    with warnings.catch_warnings(action="ignore", category=jaxopf.InputWarning):  # one may be out already
        numbers = jaxopf.single_outages(
            base.grid, branches=branches, generators=random.permutation(sizes["gen"])[:2]
        )
    count, span = len(numbers["gen_on"]), np.minimum(n["pmax"] - n["pmin"], 10)

    weighed = np.isin(np.arange(count), random.permutation(count)[:3]) & (sample % 3 == 2)
    numbers["weights"] = weighed * random.uniform(0.05, 0.3, count)
    level = np.where(weighed, random.uniform(0.95, 1.02, count), 1)[:, None]
    numbers |= {"pd": level * n["pd"], "qd": level * n["qd"], "rate": np.tile(1.25 * n["rate"], (count, 1))}
    numbers["pmax"] = n["pmax"] - weighed[:, None] * (np.arange(len(span)) == 1) * 0.1 * span
    if mode == "corrective":
        numbers["redispatch"] = random.choice([0, 0.1, 0.3, 1], len(span), p=[0.1, 0.4, 0.4, 0.1]) * span
        numbers["redispatch_price"] = np.where(random.random(len(span)) < sample % 2 / 2, 60.0, np.inf)
    elif mode == "shared":
        numbers["participation"] = random.uniform(0.5, 1, len(span)) * span * (n["pmax"] > 0)
    for kind, price in _PRICES.items():
        if kind not in structure.terms:
            numbers[f"{kind}.price"] = np.full(sizes[TERM_AXES[kind]], price if sample % 2 else np.inf)
    return Study(base, mode, numbers)


def _points(study: Study, answer: jaxopf.SecureDispatch, rows: np.ndarray) -> list[dict]:
    states = [(study.base, answer.base)]
    states += [(study.after(k), jax.tree.map(itemgetter(k), answer.contingencies)) for k in rows]
    count = len(terms_of(study.base))
    return [
        Case(problem, found.replace(terms=(found.terms or ())[:count])).point for problem, found in states
    ]


def agreement(study: Study, answer: jaxopf.SecureDispatch, ac: bool = True) -> str:
    """Assert that no feasible study is lost, every state is feasible, and the optimum is the peer's.

    Of the contingencies that were left out as unsurvivable, one must make the peer's problem infeasible too.
    """
    rows, lost = np.flatnonzero(~answer.unsurvivable), np.flatnonzero(answer.unsurvivable)
    peer = SecurePeer(study, rows, ac)
    found = peer.solve()
    if not answer.converged:
        assert found.verdict != "solved", f"the peer solves it, and ours is {answer}"
        return f"no dispatch, peer {found.verdict}"
    for k in study.base.random("lost").permutation(lost)[:1]:
        for others in (rows[:0], rows):
            if SecurePeer(study, np.append(others, k), ac).solve().verdict != "solved":
                break
        else:
            raise AssertionError(f"the peer survives contingency {k}")
    x, scale = peer.pack(_points(study, answer, rows)), max(abs(answer.objective), study.base.typical_cost)
    assert (broken := peer.violation(x)) <= FEASIBLE, f"it breaks a constraint by {broken:.3g}"
    theirs = peer.evaluate([peer.objective], x)[0]
    assert abs(theirs - answer.objective) <= OBJECTIVE * scale, f"its objective is {theirs:.9g}: {answer}"
    assert abs(answer.costs.sum() + answer.unsecured.objective - answer.objective) <= OBJECTIVE * scale
    if found.verdict == "solved" and abs(found.objective - answer.objective) <= OBJECTIVE * scale:
        return "same" if answer.binding.any() else "same, none binds"
    polished = peer.solve(x)
    assert polished.verdict == "solved" and abs(polished.objective - answer.objective) <= OBJECTIVE * scale, (
        f"from our {answer.objective:.9g}, the peer goes on to {polished.objective:.9g} ({polished.verdict})"
    )
    if found.verdict != "solved":
        return "peer failed"
    return f"other optimum, {answer.objective / found.objective - 1:+.0e}"


def gradient_agreement(study: Study) -> str:
    """Assert that the derivative along a random change of the study's numbers matches differences."""
    random, numbers = study.base.random("direction"), (study.base.numbers, study.numbers)
    direction = tuple(
        {
            k: np.nan_to_num(v, posinf=0, neginf=0) * random.uniform(0, 1, v.shape) * ("_on" not in k)
            for k, v in n.items()
        }
        for n in numbers
    )
    for own in direction:  # equal limits stay so, and so do those of the base case and a contingency
        own |= {k: 0 * v for k, v in own.items() if k.endswith(("min", "max", "lower", "upper", "linear"))}

    def objective(step, **options):
        base, own = jax.tree.map(lambda v, d: v + step * d, numbers, direction)
        found = Study(study.base.changed(base), study.mode, own).solve(tol=TIGHT, **options)
        return found.objective, found.converged

    expected, converged = jax.grad(objective, has_aux=True)(0.0)
    errors = []
    for step in (1e-5, 1e-4, 1e-6):
        (up, rises), (down, falls) = objective(step, screening=False), objective(-step, screening=False)
        if not (converged and rises and falls):
            return "gradient unchecked"
        errors.append(abs((up - down) / (2 * step) - expected))
        if errors[-1] <= DERIVATIVE * (study.base.typical_cost + abs(expected)):
            return "gradient matches"
    raise AssertionError(f"the derivative {expected:.6g} is off by {min(errors):.3g}")


def check_studies(
    grid: str, samples: list[int], modes=MODES, models=("ac", "dc")
) -> tuple[Counter, list[str]]:
    """Return how often each outcome came, and a line for each failure."""
    outcomes, failures = Counter(), []
    for model, mode, sample in ((a, b, c) for a in models for b in modes for c in samples):
        study = draw_study(grid, sample, mode)
        try:
            with warnings.catch_warnings(action="ignore", category=jaxopf.InputWarning):  # of no solution
                answer = jax.device_get(study.solve(model=model, skip_unsurvivable=True))
            outcomes[f"{model} {mode}: {agreement(study, answer, model == 'ac')}"] += 1
        except AssertionError as error:
            failures.append(
                f"--secure {grid} --sample {sample}, {model} {mode}: {' '.join(str(error).split())}"
            )
    return outcomes, failures
