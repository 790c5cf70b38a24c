"""The problems that the library solves, each stated once for both back ends."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxopf.errors import InputError
from jaxopf.grid import Grid, with_linear_pattern
from jaxopf.physics import models
from jaxopf.physics.energized import energized
from jaxopf.physics.equations import ByBus, checked, cost
from jaxopf.solution import Prediction, Solution
from jaxopf.solve.implicit import finite
from jaxopf.solve.inputs import Start, checked_grid, checked_start
from jaxopf.solve.opf.build import build_problem
from jaxopf.solve.opf.fingerprint import fingerprinted
from jaxopf.solve.opf.objectives import distance, generation_cost
from jaxopf.solve.opf.problem import PrimalDual, Problem
from jaxopf.solve.opf.starts import starting_iterates
from jaxopf.solve.opf.terms.checks import Terms, checked_terms
from jaxopf.solve.opf.terms.curvature import PRICES, curvature_terms
from jaxopf.solve.opf.terms.term import Term

# What a task needs besides the grid: a projection's target, or the point that a Taylor model expands about.
Anchor = Prediction | Solution | None
Inputs = tuple[Grid, Anchor, tuple[Term, ...]]


class Task(NamedTuple):
    """The static part of a problem.

    Attributes:
        model: "ac", "matpower" or "powermodels" (two DC models), "taylor-ac" or "taylor-dc".
        norm: 0 to minimize cost; 1 or 2 to minimize the distance to a prediction.
        curvature: Whether a Taylor model's objective has the Lagrangian's second-order term too.
        kinks, verbose: The options of `ac_opf`.
    """

    model: str = "ac"
    norm: int = 0
    curvature: bool = False
    kinks: bool = False
    verbose: bool = False

    @property
    def reactive(self) -> bool:
        """Whether magnitudes and reactive power are variables."""
        return self.model in ("ac", "taylor-ac")

    def starts(self, grid: Grid, problem: Problem, start: Start) -> list[tuple[PrimalDual, Array]]:
        """See `starting_iterates`. Every model but the exact one is convex."""
        return starting_iterates(grid, problem, start, near_optimum=not self.norm, convex=self.model != "ac")

    def inputs(self, grid: Grid, anchor: Anchor = None, terms: Terms = ()) -> Inputs:
        """The inputs for a checked grid, with all that decides whether compiled code can be reused."""
        marked = tuple(fingerprinted(term, grid, self.reactive) for term in checked_terms(terms))
        return with_linear_pattern(grid, always=True), anchor, marked

    def build(self, inputs: Inputs) -> Problem:
        """The task's problem on this grid. What is dead takes no part in it."""
        grid, anchor, terms = inputs
        live = energized(grid)
        model, held_vm = self._flow_model(grid, anchor)
        grid = grid.replace(gen_on=jnp.where(live.gen, grid.gen_on, 0))
        objective = distance(grid, anchor, self.norm) if anchor and self.norm else generation_cost(grid)
        if self.curvature and isinstance(anchor, Solution):
            objective.terms.extend(curvature_terms(grid, anchor))
        problem = build_problem(grid, live, model, objective, terms, held_vm)
        if self.verbose:  # a native function cannot print
            return replace(problem, layout=replace(problem.layout, verbose=True, native=False))
        return problem

    def _flow_model(self, grid: Grid, anchor: Anchor) -> tuple[models.FlowModel, ByBus | None]:
        """The flow model, and the magnitudes that it holds if it leaves reactive power out."""
        if self.model == "ac":
            return models.exact_model(grid), None
        if anchor and anchor.vm is not None and anchor.va is not None:
            model = models.taylor_model(grid, anchor.vm, anchor.va, reactive=self.reactive)
            return model, None if self.reactive else anchor.vm
        return models.dc_model(grid, self.model), jnp.ones(grid.n_bus)

    def finish(self, grid: Grid, solution: Solution, anchor: Anchor = None) -> Solution:
        """Add the generation cost, and leave no NaN of a failed solve."""
        if grid.has_zip_loads:  # the multipliers price the power drawn, which is not `pd` and `qd`
            assert solution.lmp is not None and solution.lmq is not None
            per_pd, per_qd = self._load_factors(grid, solution.vm, anchor)
            solution = solution.replace(lmp=per_pd * solution.lmp, lmq=per_qd * solution.lmq)
        return finite(solution.replace(cost=cost(grid, solution.pg, solution.qg if self.reactive else None)))

    def _load_factors(self, grid: Grid, vm: ByBus, anchor: Anchor) -> models.Pair:
        if self.model != "taylor-ac" or anchor is None or anchor.vm is None:
            return models.load_factors(grid, vm)
        (p, q), (dp, dq) = jax.jvp(partial(models.load_factors, grid), (anchor.vm,), (vm - anchor.vm,))
        return p + dp, q + dq


def dc_task(convention: str) -> Task:
    """The DC-OPF in one of its two conventions."""
    if convention not in ("matpower", "powermodels"):
        raise InputError(f"There is no DC convention {convention!r}. Use 'matpower' or 'powermodels'.")
    return Task(convention)


def projection(grid: Grid, guess: Prediction | Solution, norm: int) -> tuple[Task, Grid, Anchor]:
    """The task, grid and target of a projection."""
    if norm not in (1, 2):
        raise InputError(f"norm is {norm!r}, but must be 1 or 2.")
    if guess is None:
        raise InputError("A projection needs a Prediction or a Solution to stay near.")
    grid = checked_grid(grid, opf=True, needs_costs=False)
    return Task("ac", int(norm)), grid, checked_start(grid, guess)


def expansion(
    grid: Grid, around: Prediction | Solution, reactive: bool, curvature: bool
) -> tuple[Task, Grid, Anchor]:
    """The task, grid and operating point of a Taylor OPF."""
    grid = checked_grid(grid, opf=True)
    around = checked_start(grid, around)
    vm, va = checked(grid, vm=getattr(around, "vm", None), va=getattr(around, "va", None))
    task = Task("taylor-ac" if reactive else "taylor-dc", curvature=bool(curvature))
    if not curvature:
        # Only the voltages count, so that any kind of `around` compiles once.
        return task, grid, Prediction(grid.pg, grid.vg, vm, va)
    if any(getattr(around, name, None) is None for name in PRICES):
        raise InputError(f"curvature needs {', '.join(PRICES)} in `around`. Give it an AC-OPF's Solution.")
    return task, grid, around
