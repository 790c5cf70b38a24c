"""Solve a batch of branch outages, most of which share the bus types and the factors of one base case.

The base case has each branch as far in service as any sample has it. The samples pass through three stages,
each of which gathers its own into tiles:

1. Those that lack at most one branch of the base case, and have its islands, go to `outage_chord.py`.
2. The others get their own bus types and their own factors, in `chord.py`.
3. Newton's method finishes those that either stage leaves unsolved.

So islands and bus types are found only for the samples of the last two stages. In a batch, each array's first
axis is the sample, or has length 1 if all samples share the array.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxopf.batching.chunks import recompute_rows
from jaxopf.batching.lanes import batchwise, lanewise, map_samples, map_tiles, pick_samples, sample_count
from jaxopf.batching.rows import accumulate, row_max, segment_sum, set_rows, take
from jaxopf.batching.xla import native, native_enabled
from jaxopf.grid import Grid
from jaxopf.physics.equations import ByGen
from jaxopf.physics.islands import is_bridge
from jaxopf.physics.models import AcModel
from jaxopf.solution import Solution
from jaxopf.solve.power_flow import chord, newton, outage_chord
from jaxopf.solve.power_flow.base_case import factorize_base
from jaxopf.solve.power_flow.bus_types import Rules, classify
from jaxopf.solve.power_flow.compensation import Branch, all_branches
from jaxopf.solve.power_flow.jacobian import stack
from jaxopf.solve.power_flow.problem import FlowOutcome, FlowProblem, Options, build_problem, fixed_va_vm
from jaxopf.solve.power_flow.tiles import solve_batch, tile_width, tries_chord

# The arrays that only an OPF reads. A batch that differs only in these is one power flow.
_OPF_ONLY = (
    *("vmin", "vmax", "rate", "angmin", "angmax", "cost_p", "cost_q", "lines_p", "lines_q", "dc_loss0"),
    *("dc_loss1", "q_per_p", "curve_p", "curve_q", "curve_max", "linear", "linear_min", "linear_max"),
)
# How many branches deep `_difficulty` looks around an outage. Looking further sorts the outages no better.
_DEPTH = 4
# The fewest buses, over all its samples, for which a batch gets a base case. The three stages take some
# seconds longer to compile, and a smaller batch would gain less than 10 ms in each call.
_MIN_BUSES = 2**16
# A sum of branch numbers stays below this, so one sum can hold both a count of branches and their number.
_ONE_BRANCH = 2**40


class Sample(NamedTuple):
    """What the `FlowProblem` of one scenario is built from. `original_pg` is as in `solve_flow`."""

    grid: Grid
    original_pg: ByGen

    @classmethod
    def of(cls, grid: Grid, original_pg: ByGen) -> "Sample":
        """Keep the values of the arrays that a power flow reads, without their derivatives."""
        unread: dict[str, Any] = dict.fromkeys(_OPF_ONLY)
        return lax.stop_gradient(cls(replace(grid, **unread), original_pg))

    def problem(self, rules: Rules) -> FlowProblem:
        """Find the bus types, and build the problem."""
        # The barrier keeps XLA from spending seconds on constant-folding a grid that the caller closed over.
        grid, original_pg = lax.optimization_barrier(self)
        return build_problem(grid, *classify(replace(grid, pg=original_pg), rules), rules)


class _Outages(NamedTuple):
    """How each sample differs from the base case.

    Attributes:
        single: Whether it differs in at most one branch. Only then do the other fields mean anything.
        branch: That branch, or 0 if there is none.
        share: By how much that branch's mask is below the base case's.
    """

    single: Bool[Array, "sample"]
    branch: Int[Array, "sample"]
    share: Float[Array, "sample"]


def solve_outages(
    like: PyTree, problem: FlowProblem, options: Options, samples: Sample | None
) -> tuple[FlowOutcome, Solution]:
    """Return `solve_batch(problem, options)`, by way of a shared base case if the batch allows one.

    `samples` is what `problem` was built from, or None to use no base case. With one, `problem` goes unread,
    so XLA drops the work of building it for every sample. `like` has the shapes of one sample's result.
    """
    if samples is None or not _may_share(problem, options, samples):
        # The samples may differ only in what `problem` does not hold, and are then solved once.
        size, results = sample_count((problem, options, samples)), solve_batch(problem, options)
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape[1:])), results)
    base_mask, outages = _find_outages(samples.grid.branch_on)

    def from_base(sample: Sample, *args: PyTree) -> tuple[FlowOutcome, Solution]:
        base = sample._replace(grid=replace(sample.grid, branch_on=base_mask)).problem(problem.rules)
        return batchwise(_solve_in_stages, like)(base, sample, *args)

    return map_samples(from_base, samples, options, outages)


def _may_share(problem: FlowProblem, options: Options, samples: Sample) -> bool:
    """Return whether the batch is large, and its samples differ only in branch masks and injections.

    Voltage set-points may differ too, but not the start, the admittances or what decides the bus types.
    Voltage-dependent loads and reactive limits are left to `solve_batch`, and so is any accelerator.
    """
    grid, rules = samples.grid, problem.rules
    shared = problem.model, options[0], grid.gen_on, (grid.qmin, grid.qmax) if rules.as_in_opf else ()
    return (
        len(grid.branch_on) >= tile_width(problem.topology)
        and len(grid.branch_on) * grid.n_bus >= _MIN_BUSES
        and min(grid.branch_on.shape) > 1
        and sample_count(shared) == 1
        and isinstance(problem.model, AcModel)
        and not rules.q_limits
        and tries_chord(rules)
        and native_enabled()
    )


def _find_outages(masks: Float[Array, "sample branch"]) -> tuple[Float[Array, "branch"], _Outages]:
    """Return the base case's mask, and how each sample differs from it."""
    rows, code = np.arange(len(masks)), _ONE_BRANCH + np.arange(masks.shape[1])

    def kernel(masks: Array) -> tuple[Array, Array]:
        base = row_max(masks)

        def compare(sums: Array, row: Array) -> Array:
            return set_rows(sums, row, jnp.where(take(masks, row) != base, code, 0).sum(1))

        return base, accumulate(compare, jnp.zeros(len(masks), code.dtype), rows)

    base, sums = native(kernel)(masks)
    single = sums < 2 * _ONE_BRANCH
    branch = jnp.where(single, sums % _ONE_BRANCH, 0)
    left = masks[rows, branch]
    return base, _Outages(single & (left >= 0), branch, jnp.where(sums > 0, take(base, branch) - left, 0))


def _solve_in_stages(
    base: FlowProblem, samples: Sample, options: Options, outages: _Outages
) -> tuple[FlowOutcome, Solution]:
    """Run the three stages. `base` is the batch's problem with the base case's mask in every sample."""
    topology, rules, size = base.topology, base.rules, len(outages.branch)
    chord_width, newton_width = tile_width(topology), tile_width(topology, own_factors=True)
    # Stage 1 needs a branch with two different buses, and a base case with no branch of zero impedance.
    closed, joins_two = base.in_service[0], topology.from_bus != topology.to_bus
    shares = outages.single & take(joins_two, outages.branch) & jnp.isfinite(closed).all()
    shares &= (outages.share == 0) | ~is_bridge(topology, closed != 0, outages.branch)
    # Unless a whole tile shares the base case, the second stage would run no fewer tiles for it.
    shares &= shares.sum() >= chord_width
    difficulty, with_shared_factors = _first_stage(base, options, outages)
    like = jax.eval_shape(with_shared_factors, jnp.zeros(chord_width, int))
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), like)

    def on_their_own(kernel: Callable[..., PyTree], like: PyTree, rows: Array, *args: PyTree) -> PyTree:
        def solve(sample: Sample, model: AcModel, *args: PyTree) -> PyTree:
            # The model has every branch in service, so the base case's serves, and is not built again.
            return lanewise(kernel, len(rows), like)(replace(sample.problem(rules), model=model), *args)

        return map_samples(solve, *pick_samples((samples, base.model, *args), rows))

    def with_own_factors(rows: Array, _: chord.Result) -> chord.Result:
        return on_their_own(chord.solve, one, rows, options)

    def with_newton(rows: Array, last: tuple[FlowOutcome, Solution]) -> tuple[FlowOutcome, Solution]:
        start = last[1].va, last[1].vm
        return on_their_own(newton.solve, one[1:], rows, (start, *options[1:]), last[0].iterations)

    results = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), one)
    priority = jnp.where(shares, difficulty, 0)
    results = recompute_rows(lambda rows, _: with_shared_factors(rows), priority, results, chord_width)
    remaining, outcome, solution = recompute_rows(with_own_factors, ~shares, results, chord_width)
    return recompute_rows(with_newton, remaining, (outcome, solution), newton_width)


def _first_stage(
    base: FlowProblem, options: Options, outages: _Outages
) -> tuple[Float[Array, "sample"], Callable[[Array], chord.Result]]:
    """Factorize the base case. Return each sample's difficulty, and a function that solves some of them."""
    topology = base.topology
    shared = base.model, base.in_service, fixed_va_vm(base, None), options[0]
    model, in_service, fixed, guess = jax.tree.map(lambda leaf: leaf.reshape(-1, 1), shared)
    factors = factorize_base(topology, model, in_service, stack(fixed), stack(guess))
    branches = all_branches(topology, *jax.tree.map(jnp.ravel, (model, *guess)))

    def kernel(problem: FlowProblem, options: Options, outages: _Outages) -> chord.Result:
        lost = jax.tree.map(lambda leaf: leaf[..., outages.branch], branches).times(outages.share)
        is_lost = (np.arange(len(in_service))[:, None] == outages.branch) & (in_service != 0)
        problem = replace(problem, in_service=in_service - is_lost * outages.share)
        return outage_chord.solve(problem, options, factors, lost)

    tile = jax.jit(kernel)
    difficulty = outages.share * take(_difficulty(branches, in_service[:, 0], len(guess[0])), outages.branch)
    return (
        jnp.where(difficulty > 0, 1 + difficulty, 1),
        lambda rows: map_tiles(tile, len(rows), pick_samples((base, options, outages), rows)),
    )


def _difficulty(branches: Branch, in_service: Float[Array, "branch"], n_bus: int) -> Float[Array, "branch"]:
    """Estimate the voltage difference that each branch's loss opens between its ends.

    The steps that an outage takes grow with it, and a tile takes as many as its slowest lane. The estimate is
    the branch's flow times the impedance behind each of its ends, if the grid there were a tree that is
    grounded `_DEPTH` branches away.
    """
    series = in_service * jnp.hypot(branches.admittance[:, 2], branches.admittance[:, 3])

    def one_deeper(_: Array, behind: Array) -> Array:
        through = 1 / (1 / series + behind[::-1])
        at_bus = segment_sum(through.ravel(), branches.position.ravel(), n_bus)
        return 1 / jnp.abs(take(at_bus, branches.position) - through)

    return jnp.hypot(*branches.flows[0]) * lax.fori_loop(0, _DEPTH, one_deeper, jnp.zeros_like(series)).sum(0)
