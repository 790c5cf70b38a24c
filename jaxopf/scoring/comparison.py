"""`compare`: fit several methods to the same samples, and score and time them beside the exact solver."""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax

from jaxopf.data.dataset import Dataset, require_samples
from jaxopf.data.labelling import label
from jaxopf.data.samplers.draw import draw_scenarios
from jaxopf.data.samplers.recipe import Recipe, Vary
from jaxopf.data.samplers.sampler import Sampler
from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import Grid
from jaxopf.learn.fitting import choose_method, fit
from jaxopf.learn.method import Method
from jaxopf.learn.proxy import Proxy
from jaxopf.runtime.settings import as_key
from jaxopf.scoring import DEFAULT_METHODS
from jaxopf.scoring.results import EXACT, Comparison
from jaxopf.scoring.score import evaluate, score
from jaxopf.scoring.speed import exact_speed, proxy_speed
from jaxopf.solve.inputs import checked_grid
from jaxopf.store.identity import grid_difference
from jaxopf.stress.predictor import Predictor

Methods = str | Method | Predictor | Mapping[str, Any] | Sequence[Any]

_SAMPLES = 1000  # the scenarios that are drawn by default
_TRAIN_SHARE = 0.8
_LEAST_SOLVED = 3  # two samples to train on, and one to test
# Sample i is drawn from fold_in(key, i), so the split and the fits fold in a number that no sample has.
_OWN_STREAM = 2**32 - 1


class _Unfitted(NamedTuple):
    """A method with its settings, and the options of its `fit`."""

    method: Method
    options: dict[str, Any]


def compare(
    source: Grid | Dataset,
    methods: Methods = DEFAULT_METHODS,
    *,
    key: Any,
    test: Dataset | None = None,
    redispatch: bool = True,
    progress: bool = False,
    n: int | None = None,
    sampler: str | Sampler = "uniform",
    vary: Vary = (),
    outages: int = 0,
    **settings: Any,
) -> Comparison:
    """Fit methods to the same samples, and score and time each on others, beside the exact solver.

    Args:
        source: A Dataset, or a Grid on which to draw and label `n` scenarios, by default 1,000.
        methods: A list of names, Methods, and {name: settings}. It may also hold fitted proxies and plain
            functions, as `evaluate` takes them, which are scored as they are. {label: entry} names a column.
        key: A JAX random key, or a whole number as a seed, for the samples, the split and the fits.
        test: The test set. By default a random fifth of the samples is kept from training for it.
        redispatch: Whether to score the repair to a feasible point too, as in `evaluate`.
        progress: Whether to show bars on standard error.
        n, sampler, vary, outages, settings: What is drawn on a Grid, as in `sample_scenarios`.

    Returns:
        A result that prints as a table. It has each method's proxy, Report and speed, and `to_pandas()`.
    """
    columns, key = _columns(methods), as_key(key)
    if not isinstance(source, Grid | Dataset):
        raise InputError(f"compare takes a Grid or a Dataset, not a {type(source).__name__}.")
    _check_grids(source if isinstance(source, Grid) else source.grid, test, columns)
    if isinstance(source, Grid):
        recipe = Recipe.of(sampler, settings, vary, outages)
        data = _draw_and_label(recipe, source, _SAMPLES if n is None else n, key, progress)
    elif n is not None or sampler != "uniform" or vary or outages or settings:
        raise InputError(
            "compare draws nothing for a Dataset, so leave out n, sampler, vary, outages and the sampler's "
            'settings. A method\'s settings go in methods, as in [{"knn": {"k": 5}}].'
        )
    else:
        require_samples(data := source, "compare")
        if test is None:
            _warn_if_fitted(columns)

    split_key, fit_key = jax.random.split(jax.random.fold_in(key, _OWN_STREAM))
    unsolved = len(data.unsolved) + (0 if test is None else len(test.unsolved))
    train, test = data.split(_TRAIN_SHARE, key=split_key) if test is None else (data, test)
    proxies, reports, speeds = {}, {}, {}
    for name, entry in columns.items():
        if isinstance(entry, _Unfitted):
            entry = fit(entry.method, train, key=fit_key, progress=progress, **entry.options)
        proxies[name], reports[name] = entry, evaluate(entry, test, redispatch=redispatch, progress=progress)
        speeds[name] = proxy_speed(entry, test)
    reports[EXACT] = score(test.solution, test, "the optimum", redispatch, progress=False)
    speeds[EXACT] = exact_speed(test)
    return Comparison(train, test, unsolved, proxies, reports, speeds)


def _columns(methods: Methods) -> dict[str, _Unfitted | Predictor]:
    """Check the argument `methods`, and return its entries by name. A repeated name gets a number."""
    columns: dict[str, _Unfitted | Predictor] = {}
    for name, entry in _entries(methods):
        names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
        columns[next(free for free in names if free not in (*columns, EXACT))] = entry
    if not columns:
        raise InputError('There is no method to compare. List some, as in ["linear", "knn"].')
    return columns


def _entries(methods: Any) -> Iterator[tuple[str, _Unfitted | Predictor]]:
    """Yield the name and the content of each entry of `methods`, in order."""
    if isinstance(methods, Mapping):
        for name, value in methods.items():
            if isinstance(value, Mapping):
                yield name, _Unfitted(*choose_method(name, value))
            else:
                yield from ((str(name), entry) for _, entry in _entries(value))
    elif isinstance(methods, list | tuple):
        for value in methods:
            yield from _entries(value)
    elif isinstance(methods, type):
        raise InputError(f"{methods.__name__} is a class. Give compare an instance: {methods.__name__}().")
    elif isinstance(methods, Proxy):
        yield methods.method.name, methods
    elif callable(methods) and not isinstance(methods, Method):
        yield getattr(methods, "__name__", type(methods).__name__), methods
    else:
        unfitted = _Unfitted(*choose_method(methods, {}))
        yield unfitted.method.name, unfitted


def _check_grids(grid: Grid, test: Dataset | None, columns: Mapping[str, Any]) -> None:
    """Raise, before any long work, unless the grid has an OPF, and is the test set's and each Proxy's."""
    checked_grid(grid, opf=True)
    if test is not None:
        require_samples(test, "compare's test")
        if difference := grid_difference(grid, test.grid):
            raise InputError(f"The test set is of another grid than the training set: {difference}.")
    for entry in columns.values():
        if isinstance(entry, Proxy):
            entry.check_grid(grid)


def _warn_if_fitted(columns: Mapping[str, Any]) -> None:
    """Warn of the proxies that may have been fitted to the data set from which the test samples are taken."""
    if names := [name for name, entry in columns.items() if isinstance(entry, Proxy)]:
        message = (
            f"The test samples are a part of this data set, which the fitted {', '.join(names)} may have "
            "seen. Give other samples as `test`."
        )
        warnings.warn(message, InputWarning, stacklevel=3)


def _draw_and_label(recipe: Recipe, grid: Grid, n: int, key: Any, progress: bool) -> Dataset:
    """Label `n` scenarios of a recipe. The data set records it, so that a method can draw more of them."""
    scenarios: dict[str, Any] = draw_scenarios(recipe, grid, n, key, progress)
    data = label(grid, **scenarios, progress=progress)
    if len(data) < _LEAST_SOLVED:
        raise InputError(
            f"{grid.name or 'The grid'}: only {len(data)} of {n} scenarios have a solution. Check that the "
            "case itself has one, and draw more scenarios, or ones nearer to it, by the samplers' settings."
        )
    return data.replace(settings={**data.settings, **recipe.to_settings()})
