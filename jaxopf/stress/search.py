"""The worst-case search: find feasible loads at which a proxy violates the limits most.

This module checks the arguments, runs the ascent of `ascent.py` from every start, and verifies the result.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxopf.batching.chunks import chunk_size, count_rows, in_chunks, take_rows
from jaxopf.batching.devices import cpu_cores, has_float64, parallel_vmap
from jaxopf.data.dataset import Dataset, LoadRange, optimal_predictions, require_samples
from jaxopf.data.labelling import batched_ac_opf
from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.physics.physical_layer import LimitViolations
from jaxopf.runtime.settings import checked_setting
from jaxopf.scenarios import vmap_scenarios
from jaxopf.solution import Prediction
from jaxopf.solve.inputs import as_float, checked_grid, require_float64, require_opf
from jaxopf.stress import ascent
from jaxopf.stress.ascent import Options
from jaxopf.stress.predictor import Fitted, Predictor

SpaceName = Literal["box", "feasible-set"]
# Loads whose OPF fails are moved back towards their start by this many bisections, each of which costs an
# OPF.
_BISECTIONS = 4
# The default number of steps and step size in each space.
_DEFAULTS = {ascent.box: (30, 0.3), ascent.conditioned: (100, 0.2), ascent.unconditioned: (4000, 1e-3)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class WorstCase:
    """The result of the search from each start, in p.u.

    Attributes:
        pd, qd: The loads that were found.
        branch_on, gen_on: The outages of each start, which the search keeps. None if the starts have none.
        violation: The proxy's violation degree at those loads: the sum of its limit violations. It is
            infinite if the proxy gives a NaN, or set-points whose power flow does not converge.
        broken: That violation by limit: `p`, `q` and `vm` by bus, `flow` and `angle` by branch.
        feasible: Whether the AC-OPF of these loads is known to have a feasible point.
        history: The violation at each step of the ascent, feasible or not. If the ascent stopped early, its
            last value is repeated.
        steps: The number of steps taken.
    """

    pd: Float[Array, "batch bus"]
    qd: Float[Array, "batch bus"]
    violation: Float[Array, "batch"]
    broken: LimitViolations
    feasible: Bool[Array, "batch"]
    history: Float[Array, "batch step"]
    steps: Int[Array, "batch"]
    branch_on: Bool[Array, "batch branch"] | None = None
    gen_on: Bool[Array, "batch gen"] | None = None


class _Setup(NamedTuple):
    """The traced arguments that all starts share. `function` is the proxy as a pytree."""

    function: Any
    grid: Grid
    box: LoadRange
    options: Options


def worst_case(
    proxy: Predictor,
    starts: Dataset,
    *,
    bounds: Any = None,
    space: SpaceName | None = None,
    conditioned: bool = True,
    steps: int | None = None,
    step_size: float | None = None,
    level_step: float = 0.1,
    penalty: float = 100.0,
    tol: float = 1e-3,
    min_change: float = 1e-6,
    devices: Sequence[Any] | None = None,
) -> WorstCase:
    """From each start, search for feasible loads at which the proxy's violation is locally greatest.

    The search is a gradient ascent on the violation degree, which is the sum of the limit violations of the
    proxy's prediction. It is jitted and vmapped over the starts. It is pure JAX, so it also runs under your
    own `jit`, `vmap` or `jax.export`.

    Args:
        proxy: A Proxy, or a differentiable JAX function from one scenario's (pd, qd) to a Prediction. The
            violation is measured at its `vm` and `va` if it gives them, and otherwise at the power flow for
            its `pg` and `vg`.
        starts: Solved samples, such as some of the training set. Each keeps its outages, which a Proxy sees.
        bounds: The box of loads: (pd_min, pd_max, qd_min, qd_max) by bus, or a fraction such as 0.2 for
            within 20% of the grid's own loads. The default is a Proxy's training range, or else the range of
            the starts.
        space: "box" moves the loads freely, then backs off towards the start until `ac_opf` solves.
            "feasible-set" moves a whole operating point, and penalizes that point's own violation. The
            default is "box", or "feasible-set" in float32.
        conditioned: If False, "feasible-set" uses the variables of Hu and Zhang's paper: generation and
            voltage by bus. The ascent then seldom stays feasible.
        steps: The maximum number of steps: by default 30 in the box, 100 in the feasible set, and 4,000 if
            `conditioned` is False.
        step_size: Adam's step size, as a fraction of the box's width: by default 0.3 in the box and 0.2 in
            the feasible set. If `conditioned` is False, it is in p.u., and 0.001 by default.
        level_step: The step size with which all loads move together early in the ascent, as a fraction of the
            box's width. It is not used if `conditioned` is False.
        penalty: The weight of the operating point's own violation in "feasible-set".
        tol: The largest value of that violation, in p.u., that counts as feasible.
        min_change: Stop once the objective changes by less than this in min(100, steps / 4) steps.
        devices: The devices among which to divide the starts, such as `jax.devices()`.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> data = jaxopf.label(grid, *jaxopf.sample_loads(grid, 16, key=0))
        >>> found = jaxopf.worst_case(jaxopf.fit("physics-net", data, key=0), data, bounds=0.2)
        >>> print(found.violation[found.feasible].max() > found.history[:, 0].max())
        True
    """
    require_samples(starts, "worst_case")
    default_space: SpaceName = "box" if has_float64() else "feasible-set"
    make_space = select_space(default_space if space is None else space, conditioned)
    steps = checked_setting("steps", steps, int | None, at_least=1) or _DEFAULTS[make_space][0]
    options = Options(
        checked_setting("step_size", step_size, float | None, above=0) or _DEFAULTS[make_space][1],
        checked_setting("level_step", level_step, float, at_least=0),
        checked_setting("penalty", penalty, float, above=0),
        checked_setting("tol", tol, float, above=0),
        checked_setting("min_change", min_change, float, at_least=0),
    )
    function, grid = _as_pytree(proxy, starts.grid), checked_grid(starts.grid)
    require_opf(starts.grid, needs_costs=False)
    if make_space is ascent.box:
        require_float64("The OPF of space='box'", ", or give space='feasible-set'")
    box = load_box(bounds, grid, proxy.load_range if isinstance(proxy, Fitted) else LoadRange.of(starts))
    scenarios, optimum, box = jax.tree.map(as_float, (starts.scenarios, optimal_predictions(starts), box))
    arguments = make_space, steps, _Setup(function, grid, box, options)
    try:
        if devices is not None:
            return _search_on_devices(tuple(devices), *arguments, starts=(scenarios, optimum))
        traced = _traced(function, grid, box, scenarios, optimum)
        if cpu_cores() == 1 or len(starts) <= chunk_size() or traced:
            return _search(*arguments, scenarios, optimum)
        result = in_chunks(lambda chunk: _search(*arguments, *chunk), (scenarios, optimum), chunk_size())
        return jax.device_put(result)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "worst_case differentiates the proxy, so write it with jax.numpy throughout."
        ) from error


@partial(jax.jit, static_argnums=(0, 1, 2))
def _search_on_devices(devices: tuple[Any, ...], *shared: Any, starts: Any) -> WorstCase:
    """Run `_search` with the starts divided among the devices. `shared` has its other arguments."""

    def from_one(start: Any) -> WorstCase:
        return take_rows(_search(*shared, *take_rows(start, np.newaxis)), 0)

    return parallel_vmap(from_one, devices)(starts)


def _search(make_space: Any, steps: int, setup: _Setup, scenarios: Any, optimum: Any) -> WorstCase:
    """Run the ascent from a batch of starts, check feasibility, and measure the violation at the result.

    `make_space` is one of the spaces of `ascent.py`, and `optimum` holds the OPF solution of each start.
    """
    function, grid, box, options = setup
    point, history, taken = _ascend_all(make_space, steps, setup, scenarios, optimum)
    loads, feasible = {"pd": point.pd, "qd": point.qd}, point.infeasibility <= options.tol
    if make_space is ascent.box:
        loads, feasible = _back_off(grid, scenarios, loads, box)
    worst = scenarios | loads
    violation, broken = _violations(function, grid, worst, optimum)
    return WorstCase(
        **worst, violation=violation, broken=broken, feasible=feasible, history=history, steps=taken
    )


def search_in_chunks(
    proxy: Predictor, starts: Dataset, advance: Callable[[int], None] | None = None, **settings: Any
) -> WorstCase:
    """Run `worst_case` on chunks of the starts, and return NumPy arrays. `advance` reports progress.

    All chunks have one size, so the search compiles once, and it reuses the OPF that `label` compiled.
    """
    rows = np.arange(len(starts))
    return in_chunks(lambda rows: worst_case(proxy, starts[rows], **settings), rows, chunk_size(), advance)


def select_space(space: SpaceName, conditioned: bool) -> Callable[..., ascent.Space]:
    """Check these two settings of `worst_case`, and return the function that builds their search space."""
    conditioned = checked_setting("conditioned", conditioned, bool)
    if checked_setting("space", space, SpaceName) == "feasible-set":
        return ascent.conditioned if conditioned else ascent.unconditioned
    if not conditioned:
        raise InputError("conditioned=False goes only with space='feasible-set'. Set that too.")
    return ascent.box


def load_box(bounds: Any, grid: Grid, default: LoadRange, name: str = "bounds") -> LoadRange:
    """Check the `bounds` of `worst_case`, and return them as a LoadRange, or `default` if they are None.

    `name` is the argument's name in error messages.
    """
    if bounds is None:
        return default
    if not isinstance(bounds, tuple | list):
        spread = checked_setting(name, bounds, float, above=0)
        if spread > 1:
            raise InputError(f"{name} is a share, at most 1. For {spread:g}%, give {spread / 100:g}.")
        return LoadRange(*(d + sign * spread * jnp.abs(d) for d in (grid.pd, grid.qd) for sign in (-1, 1)))
    if [np.shape(end) for end in bounds] != [(grid.n_bus,)] * 4:
        raise InputError(f"bounds must be (pd_min, pd_max, qd_min, qd_max), each of shape ({grid.n_bus},).")
    if not _traced(bounds):
        ends = np.asarray(bounds, float)
        for kind, row in np.argwhere(~(np.isfinite(ends[::2] + ends[1::2]) & (ends[::2] <= ends[1::2]))):
            raise InputError(
                f"bounds: {('pd', 'qd')[kind]} at bus {grid.bus_id[row]} runs from {ends[2 * kind, row]:g} "
                f"to {ends[2 * kind + 1, row]:g}. Give finite limits, the lower one first."
            )
    return LoadRange(*map(jnp.asarray, bounds))


def _traced(*trees: Any) -> bool:
    """Return whether any leaf is a tracer, as it is under the caller's `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def _as_pytree(proxy: Predictor, grid: Grid) -> Any:
    """Return the proxy as a pytree that `jit` takes as an argument, so that new weights do not recompile."""
    if isinstance(proxy, Fitted):
        if not _traced(proxy.grid, grid):
            proxy.check_grid(grid)
        return proxy
    if not callable(proxy):
        raise InputError(f"worst_case takes a Proxy or a function, not a {type(proxy).__name__}.")
    leaves = jax.tree.leaves(proxy)
    is_pytree = all(isinstance(leaf, jax.Array | np.ndarray) for leaf in leaves)
    return proxy if is_pytree or isinstance(proxy, jax.tree_util.Partial) else jax.tree_util.Partial(proxy)


def _bind_grid(function: Any, grid: Grid) -> Predictor:
    """Give a Proxy the grid of one scenario, so that it sees the outages. Return any other function as is."""
    return function.replace(grid=grid) if isinstance(function, Fitted) else function


@partial(jax.jit, static_argnums=(0, 1))
def _ascend_all(make_space: Any, steps: int, setup: _Setup, scenarios: Any, optimum: Any) -> Any:
    """Run `ascent.ascend` from each start."""
    function, grid, box, options = setup

    def ascend(grid: Grid, optimum: Prediction) -> Any:
        space = make_space(_bind_grid(function, grid), grid, optimum, box, options)
        return ascent.ascend(space, grid, steps, options)

    return vmap_scenarios(ascend, grid, scenarios, optimum)


@jax.jit
def _violations(
    function: Any, grid: Grid, scenarios: Any, optimum: Prediction
) -> tuple[Array, LimitViolations]:
    """Return the proxy's total violation in each scenario, and the violation of each limit."""

    def violation(grid: Grid, optimum: Prediction) -> tuple[Array, LimitViolations]:
        return ascent.proxy_violation(_bind_grid(function, grid), grid, optimum)

    return vmap_scenarios(violation, grid, scenarios, optimum)


@jax.jit
def _interpolate(scenarios: Any, ends: Any, box: LoadRange, fraction: Array) -> dict[str, Array]:
    """Return the loads at `fraction` of the way from each start, clipped to the box, to its end."""
    starts = {"pd": jnp.clip(scenarios["pd"], *box[:2]), "qd": jnp.clip(scenarios["qd"], *box[2:])}
    return {name: ends[name] + (1 - fraction[:, None]) * (starts[name] - ends[name]) for name in starts}


def _back_off(grid: Grid, scenarios: Any, ends: Any, box: LoadRange) -> tuple[dict[str, Array], Array]:
    """Move the loads `ends` back towards their starts until `ac_opf` solves them.

    The end itself is tried first. Where it fails, bisection finds the largest fraction of the way that
    solves. Return the loads, and whether each is known to be feasible.
    """

    def unfinished(state: Any) -> Array:
        tries, solved_at, _ = state
        return (tries <= _BISECTIONS) & (solved_at < 1).any()

    def bisect(state: Any) -> Any:
        tries, solved_at, failed_at = state
        fraction = jnp.where(tries == 0, 1, (solved_at + failed_at) / 2)
        solved = batched_ac_opf(grid, scenarios | _interpolate(scenarios, ends, box, fraction)).converged
        return tries + 1, jnp.where(solved, fraction, solved_at), jnp.where(solved, failed_at, fraction)

    zeros = jnp.zeros(count_rows(ends))
    state = jnp.int32(0), zeros, zeros + 1
    if _traced(grid, scenarios, ends):
        state = lax.while_loop(unfinished, bisect, state)
    else:
        # Run from Python, the loop reuses a compiled OPF. Compiling it again would cost more than the whole
        # search.
        while unfinished(state):
            state = bisect(state)
    _, solved_at, _ = state
    loads = _interpolate(scenarios, ends, box, solved_at)
    # A start is a solved sample, so loads that equal it are feasible without another solve.
    unmoved = [(jnp.abs(loads[name] - scenarios[name]) < 1e-9).all(1) for name in loads]
    return loads, (solved_at > 0) | (unmoved[0] & unmoved[1])
