"""Whether an optimum is on a kink, where the set of binding limits changes and derivatives are one-sided.

An interior-point method ends with each product of slack and multiplier at a tiny value, mu. That rounds off
a kink over a width of about sqrt(mu). So the problem is perturbed by a few such widths, to first order. Away
from a kink every multiplier changes by a small share of itself. On one, some multiplier or its slack changes
by more than its own size: that limit starts or stops to bind.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxopf.solution import Status
from jaxopf.solve.opf.problem import OpfOutcome, PrimalDual, Problem
from jaxopf.solve.opf.terms.costs import CostLine

_WIDTHS = 3  # the perturbation, in units of sqrt(mu): enough to leave the rounded part of a kink


def on_kink(
    problem: Problem, iterate: PrimalDual, outcome: OpfOutcome, solve: Callable[..., PrimalDual]
) -> Bool[Array, ""]:
    """Whether a solved scenario is on one. `solve` solves with the Jacobian of the KKT conditions."""
    mu = jnp.sum(outcome.slack * iterate.z, where=problem.present) / jnp.maximum(problem.present.sum(), 1)
    # Loads and limits change by unequal amounts, so that no symmetry hides a kink, as between parallel lines.
    random, buses = np.random.default_rng(0), len(problem.topology.bus_id)
    loads = np.pad(random.uniform(0.5, 1.5, buses) / np.sqrt(buses), (0, len(problem.balanced) - buses))
    size, limits = _WIDTHS * jnp.sqrt(mu), random.uniform(0.5, 1.5, len(problem.present))
    for _, member, slots in problem.members():
        if isinstance(member.term, CostLine):  # these repeat each other only to pad a cost with fewer pieces
            limits[slots.limits[0]] = 1
    push = PrimalDual(
        jnp.zeros_like(iterate.point), size * loads * problem.balanced, size * limits * problem.present
    )
    change = solve(problem, iterate, outcome, push).z
    return (outcome.status == Status.SOLVED) & (problem.present & ~(jnp.abs(change) < iterate.z)).any()
