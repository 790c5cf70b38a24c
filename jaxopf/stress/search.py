"""The worst-case search: find feasible scenarios in which a proxy violates the limits most.

This module checks the arguments, runs the ascent of `ascent.py` from every start, and verifies the result.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxopf.batching.chunks import chunk_size, count_rows, in_chunks, take_rows
from jaxopf.batching.devices import cpu_cores, has_float64, parallel_vmap
from jaxopf.data.dataset import Dataset, optimal_predictions, require_samples, warn_if_labelled_with_terms
from jaxopf.data.labelling import batched_ac_opf
from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import Grid
from jaxopf.physics.physical_layer import LimitViolations
from jaxopf.runtime.settings import checked_setting
from jaxopf.scenarios import (
    LOADS,
    Ranges,
    ScenarioRecord,
    Scenarios,
    record_fields,
    scenario_ranges,
    vmap_scenarios,
)
from jaxopf.solution import TERM_OUTPUTS, Prediction
from jaxopf.solve.inputs import as_float, checked_grid, require_float64, require_opf
from jaxopf.solve.opf.model.terms.checks import Terms, checked_terms
from jaxopf.solve.opf.model.terms.term import Term
from jaxopf.stress import ascent
from jaxopf.stress.ascent import Options
from jaxopf.stress.bounds import (
    between,
    into_box,
    require_ordered_limits,
    search_box,
    start_in_box,
    without_masks,
)
from jaxopf.stress.predictor import Fitted, Predictor, accepted_arrays
from jaxopf.stress.violation import objective, violation_of
from jaxopf.tracers import is_traced

SpaceName = Literal["box", "feasible-set"]
# A scenario whose OPF fails is moved back towards its start by this many bisections. Each costs an OPF.
_BISECTIONS = 4
_UNMOVED = 1e-9  # an entry this near its start's differs from it only by rounding
# The default number of steps and step size in each space.
_DEFAULTS = {ascent.box: (30, 0.3), ascent.conditioned: (100, 0.2), ascent.unconditioned: (4000, 1e-3)}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class WorstCase(ScenarioRecord):
    """The result of the search from each start, in p.u.

    `scenarios` holds all the arrays of the scenarios that were found, as `label` takes them.

    Attributes:
        pd, qd: The loads that were found.
        branch_on, gen_on: The outages of each start, which the search keeps. None if the starts have none.
        arrays: The other arrays that vary, by name. Each is an attribute too, as in `found.pmax`.
        violation: The proxy's violation degree in that scenario: the sum of its limit violations. It is
            infinite if the proxy gives a NaN, or set-points whose power flow does not converge.
        broken: That violation by limit: `p`, `q` and `vm` by bus, `flow` and `angle` by branch.
        feasible: Whether the AC-OPF of that scenario is known to have a feasible point.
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
    arrays: dict[str, Float[Array, "batch ..."]] = field(default_factory=dict)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Subject:
    """The proxy as a function of a Grid. It is a pytree, so that new weights do not recompile.

    `keywords` names the arrays besides the loads that a plain function takes. A Proxy sees the whole grid.
    """

    function: Any
    keywords: tuple[str, ...] = field(default=(), metadata={"static": True})

    def __call__(self, grid: Grid) -> Any:
        if isinstance(self.function, Fitted):
            return self.function.replace(grid=grid)(grid.pd, grid.qd)
        return self.function(grid.pd, grid.qd, **{name: getattr(grid, name) for name in self.keywords})


class _Setup(NamedTuple):
    """The traced arguments that all starts share."""

    subject: _Subject
    grid: Grid
    box: Ranges
    options: Options
    terms: tuple[Term, ...]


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
    terms: Terms | None = None,
    devices: Sequence[Any] | None = None,
) -> WorstCase:
    """From each start, search for a feasible scenario in which the proxy's violation is locally greatest.

    The search is a gradient ascent on the violation degree, which is the sum of the limit violations of the
    proxy's prediction. It is jitted and vmapped over the starts. It is pure JAX, so it also runs under your
    own `jit`, `vmap` or `jax.export`.

    Args:
        proxy: A Proxy, or a differentiable JAX function from one scenario's (pd, qd) to a Prediction. A
            function also gets the other arrays that it has keywords for, such as `pmax` or `branch_on`. The
            violation is measured at its `vm` and `va` if it gives them, and otherwise at the power flow for
            its `pg` and `vg`.
        starts: Solved samples, such as some of the training set. Each keeps its outages.
        bounds: The box of the search. By default every array that varied in a Proxy's training moves within
            that range, and any other that the starts have moves within theirs. A dict changes that by array:
            (lower, upper), a fraction such as 0.2 for within 20% of the grid's own values, or None to keep
            each start's. A fraction alone, or (pd_min, pd_max, qd_min, qd_max), sets the box of the loads.
            A Dataset or a Proxy stands for the range of each array in it, or in its training set.
        space: "box" moves the scenario freely, then backs off towards the start until `ac_opf` solves.
            "feasible-set" moves a whole operating point, and penalizes that point's own violation. The
            default is "box", or "feasible-set" in float32.
        conditioned: If False, "feasible-set" uses the variables of Hu and Zhang's paper: generation and
            voltage by bus. The ascent then seldom stays feasible.
        steps: The maximum number of steps: by default 30 in the box, 100 in the feasible set, and 4,000 if
            `conditioned` is False.
        step_size: Adam's step size, as a fraction of the box's width: by default 0.3 in the box and 0.2 in
            the feasible set. If `conditioned` is False, it is 0.001 by default, and in p.u. for generation
            and voltage.
        level_step: The step size with which all loads, or all entries of another array, move together early
            in the ascent, as a fraction of the box's width. It is not used if `conditioned` is False.
        penalty: The weight of the operating point's own violation in "feasible-set".
        tol: The largest value of that violation, in p.u., that counts as feasible.
        min_change: Stop once the objective changes by less than this in min(100, steps / 4) steps.
        terms: The terms of the OPF that must be feasible. The default is `starts.terms`, which is lost if the
            starts are an argument of your `jit`. Only the space "box" takes terms.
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
    grid, terms = checked_grid(starts.grid), _terms_of(starts, terms, make_space)
    require_opf(starts.grid, needs_costs=False)
    if make_space is ascent.box:
        require_float64("The OPF of space='box'", ", or give space='feasible-set'")
    if isinstance(proxy, Fitted) and not is_traced(proxy.grid, starts.grid):
        proxy.check_grid(starts.grid)
    box = search_box(_ranges_of(bounds) or bounds, grid, _ranges_of(starts) | _ranges_of(proxy))
    require_ordered_limits(grid, box, starts.scenarios)
    nominal = {name: getattr(grid, name) for name in box.keys() - starts.scenarios.keys()}
    scenarios = starts.scenarios | {n: jnp.repeat(a[None], len(starts), axis=0) for n, a in nominal.items()}
    subject = _subject_of(proxy, grid, scenarios, box)
    scenarios, optimum, box = jax.tree.map(as_float, (scenarios, optimal_predictions(starts), box))
    arguments = make_space, steps, _Setup(subject, grid, box, options, terms)
    try:
        if devices is not None:
            return _search_on_devices(tuple(devices), *arguments, starts=(scenarios, optimum))
        traced = is_traced(subject, grid, box, terms, scenarios, optimum)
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
    subject, grid, box, options, terms = setup
    point, history, taken = _ascend_all(make_space, steps, subject, grid, box, options, scenarios, optimum)
    found, feasible = point.scenario, point.infeasibility <= options.tol
    if make_space is ascent.box:
        found, feasible = _back_off(grid, scenarios, found, box, terms)
    worst = scenarios | found
    violation, broken = _violations(subject, grid, worst, optimum)
    scores = {"violation": violation, "broken": broken, "feasible": feasible}
    return WorstCase(**record_fields(worst), **scores, history=history, steps=taken)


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


def _ranges_of(source: Any) -> dict[str, Any]:
    """Return the ranges of a data set's arrays or of a Proxy's training set. Anything else has none."""
    if isinstance(source, Dataset):
        require_samples(source, "bounds")
        return without_masks(scenario_ranges(source.scenarios))
    return without_masks(source.training_ranges) if isinstance(source, Fitted) else {}


def _terms_of(starts: Dataset, terms: Terms | None, make_space: Any) -> tuple[Term, ...]:
    """Return the terms of the OPF that decides what is feasible: those given, or else those of the starts.

    Only the box solves an OPF. Warn if the starts were labelled with terms that the search will not use.
    """
    given = None if terms is None else checked_terms(terms)
    if given and make_space is not ascent.box:
        raise InputError(
            "space='feasible-set' knows only the plain OPF, and takes no terms. Use space='box'."
        )
    if given is not None:
        return given
    if make_space is not ascent.box:
        warn_if_labelled_with_terms(starts, "space='feasible-set'")
        return ()
    outputs = [name for name in TERM_OUTPUTS if getattr(starts.solution, name) is not None]
    if outputs and not starts.terms:
        message = (
            f"The starts have {outputs[0]} but record no terms, as happens under jit, so the search uses the "
            "plain OPF. Give worst_case their terms."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    return starts.terms


def _subject_of(proxy: Predictor, grid: Grid, scenarios: Scenarios, box: Ranges) -> _Subject:
    """Wrap the proxy. A plain function gets a warning if it cannot see an array that the search varies."""
    if isinstance(proxy, Fitted):
        return _Subject(proxy)
    if not callable(proxy):
        raise InputError(f"worst_case takes a Proxy or a function, not a {type(proxy).__name__}.")
    corners = {name: jnp.stack(ends) for name, ends in box.items() if name not in LOADS}
    keywords = tuple(sorted(accepted_arrays(proxy, grid, dict(scenarios) | corners)))
    is_pytree = all(isinstance(leaf, jax.Array | np.ndarray) for leaf in jax.tree.leaves(proxy))
    if not is_pytree and not isinstance(proxy, jax.tree_util.Partial):
        proxy = jax.tree_util.Partial(proxy)
    return _Subject(proxy, keywords)


@partial(jax.jit, static_argnums=(0, 1))
def _ascend_all(
    make_space: Any,
    steps: int,
    subject: _Subject,
    grid: Grid,
    box: Ranges,
    options: Options,
    scenarios: Scenarios,
    optimum: Prediction,
) -> Any:
    """Run `ascent.ascend` from each start."""

    def ascend(grid: Grid, optimum: Prediction) -> Any:
        # The spaces need bounds for the loads. Loads that are not in the box are held at the start's.
        bounds = {name: (getattr(grid, name),) * 2 for name in LOADS} | dict(box)
        space = make_space(partial(objective, subject, optimum, scenarios), grid, optimum, bounds, options)
        return ascent.ascend(space, {name: getattr(grid, name) for name in bounds}, steps, options)

    return vmap_scenarios(ascend, grid, scenarios, optimum)


@jax.jit
def _violations(
    subject: _Subject, grid: Grid, scenarios: Scenarios, optimum: Prediction
) -> tuple[Array, LimitViolations]:
    """Return the proxy's total violation in each scenario, and the violation of each limit."""

    def violation(grid: Grid, optimum: Prediction) -> tuple[Array, LimitViolations]:
        return violation_of(subject(grid), grid, optimum, scenarios)

    return vmap_scenarios(violation, grid, scenarios, optimum)


@jax.jit
def _interpolate(
    grid: Grid, scenarios: Scenarios, ends: Scenarios, box: Ranges, fraction: Array
) -> tuple[dict[str, Array], Array]:
    """Return the arrays at `fraction` of the way from each start, moved into the box, to its end.

    Also return whether they are still those of the start.
    """

    def interpolate(grid: Grid, end: Scenarios, fraction: Array) -> tuple[dict[str, Array], Array]:
        start = {name: getattr(grid, name) for name in end}
        # Rounding could put a lower limit just above an upper one that it equals.
        arrays = into_box(grid, between(start | start_in_box(grid, box), end, fraction), box)
        same = [jnp.isclose(arrays[name], start[name], rtol=0, atol=_UNMOVED).all() for name in end]
        return arrays, jnp.stack(same).all()

    return vmap_scenarios(interpolate, grid, scenarios, ends, fraction)


def _back_off(
    grid: Grid, scenarios: Any, ends: Scenarios, box: Ranges, terms: tuple[Term, ...]
) -> tuple[dict[str, Array], Array]:
    """Move the arrays `ends` back towards their starts until `ac_opf` solves them, with these terms.

    The end itself is tried first. Where it fails, bisection finds the largest fraction of the way that
    solves. Return the arrays, and whether each scenario is known to be feasible.
    """

    def unfinished(state: Any) -> Array:
        tries, solved_at, _ = state
        return (tries <= _BISECTIONS) & (solved_at < 1).any()

    def bisect(state: Any) -> Any:
        tries, solved_at, failed_at = state
        fraction = jnp.where(tries == 0, 1, (solved_at + failed_at) / 2)
        arrays, _ = _interpolate(grid, scenarios, ends, box, fraction)
        solved = batched_ac_opf(grid, scenarios | arrays, terms).converged
        return tries + 1, jnp.where(solved, fraction, solved_at), jnp.where(solved, failed_at, fraction)

    zeros = jnp.zeros(count_rows(ends))
    state = jnp.int32(0), zeros, zeros + 1
    if is_traced(grid, scenarios, ends, terms):
        state = lax.while_loop(unfinished, bisect, state)
    else:
        # Run from Python, the loop reuses a compiled OPF. Compiling it again would cost more than the whole
        # search.
        while unfinished(state):
            state = bisect(state)
    _, solved_at, _ = state
    arrays, unmoved = _interpolate(grid, scenarios, ends, box, solved_at)
    # A start is a solved sample, so a scenario that equals it is feasible without another solve.
    return arrays, (solved_at > 0) | unmoved
