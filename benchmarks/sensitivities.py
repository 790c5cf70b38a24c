"""The figures of docs/sensitivities.md: what fitting derivatives gains for a fixed time, on one core.

python benchmarks/sensitivities.py [case30] [case118]

A budget is CPU time for labelling and training together, without compiling. `mlp` spends it in four ways with
derivatives and in four without. The best of each on validation samples is scored on test samples.
"""

import argparse
import math
import tempfile
import time
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

from timing import use_cores


class Task(NamedTuple):
    """A grid, the range of the factors on its prices, and the budgets in seconds.

    A training step is timed over `pilot_epochs` on one block: enough to outweigh the fixed cost of `fit`.
    """

    case: str
    prices: tuple[float, float]
    budgets: tuple[float, ...]
    pilot_epochs: int


TASKS = {
    "case30": Task("case30_as", (0.7, 1.3), (1, 4), 800),
    "case118": Task("case118_ieee", (1, 1), (1.5, 6), 100),
}
WIDE = {"low": 0.8, "high": 1.2, "noise": 0.2}
DIRECTIONS = 2
# The settings that are tried: the share of the budget that goes to labels, and two of `mlp`'s own.
SHARES, LEARNING_RATES, DERIVATIVE_WEIGHTS = (0.3, 0.7), (3e-3, 1e-2), (0.02, 0.2)
SEEDS = (0, 1, 2)
HELD_OUT = 1024  # the draws for validation and test, half each
BLOCK = 256  # training samples are drawn and labelled this many at a time


class RunningClock:
    """This process's CPU time, except for that in which JAX traces, lowers or compiles."""

    def __init__(self) -> None:
        self.compiling, self._starts = 0.0, []
        # JAX reports a scalar as each of those steps starts, and a duration as it ends. The steps nest.
        jax.monitoring.register_scalar_listener(self._start)
        jax.monitoring.register_event_duration_secs_listener(self._end)

    def _start(self, event: str, *_: Any, **__: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            self._starts.append(time.process_time())

    def _end(self, event: str, *_: Any, **__: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            start = self._starts.pop()
            self.compiling += 0 if self._starts else time.process_time() - start

    def timed(self, run: Callable[..., Any], *args: Any, **keywords: Any) -> tuple[Any, float]:
        """Return the result of a call, and the seconds that it took."""
        began = time.process_time() - self.compiling
        result = jax.block_until_ready(run(*args, **keywords))
        return result, time.process_time() - self.compiling - began


class Run(NamedTuple):
    """A fitted proxy, with the share of the budget that its labels were given and the seconds it all took."""

    proxy: Any
    share: float
    seconds: float


class Bench:
    """The labels of one task, with and without derivatives, and the measured costs of labels and training."""

    def __init__(self, task: Task, clock: RunningClock) -> None:
        self.task, self.clock, self.grid = task, clock, jaxopf.load_grid(f"pglib_opf_{task.case}")
        self.validation, self.test = self.label(HELD_OUT, key=0, directions=0)[0].split(0.5, key=0)
        self.labels, self.label_seconds, self.step_seconds = {}, {}, {}
        for directions, share in ((0, 1), (DIRECTIONS, max(SHARES))):
            self.label(16, key=0, directions=directions)  # a first call also imports and fills caches
            blocks, spent = [], 0.0
            while spent < share * max(task.budgets):
                block, seconds = self.label(BLOCK, 1 + len(blocks), directions)
                blocks.append(block)
                spent += seconds
            self.labels[directions] = jaxopf.Dataset.concatenate(blocks)
            self.label_seconds[directions] = spent / len(self.labels[directions])
            pilot = {"epochs": task.pilot_epochs, "derivative_weight": 1 if directions else 0}
            seconds = clock.timed(jaxopf.fit, "mlp", blocks[0], key=0, **pilot)[1]
            self.step_seconds[directions] = seconds / (task.pilot_epochs * steps_per_epoch(blocks[0]))

    def label(self, count: int, key: int, directions: int) -> tuple[Any, float]:
        low, high = self.task.prices
        vary = {"availability": {}, "prices": {"low": low, "high": high}}
        drawn = jaxopf.sample_scenarios(self.grid, count, key=key, vary=vary, **WIDE)
        return self.clock.timed(jaxopf.label, self.grid, **drawn, solver="jax", sensitivities=directions)

    def spend(self, method: str, budget: float, share: float, seed: int = 0, **settings: Any) -> Run:
        """Take the labels that `share` of the budget pays for, and give `mlp` the rest as epochs."""
        directions = DIRECTIONS if settings.get("derivative_weight") else 0
        train = self.labels[directions][: int(share * budget / self.label_seconds[directions])]
        if method == "mlp":
            steps = (1 - share) * budget / self.step_seconds[directions]
            settings["epochs"] = max(1, round(steps / steps_per_epoch(train)))
        proxy, seconds = self.clock.timed(jaxopf.fit, method, train, key=seed, **settings)
        return Run(proxy, share, len(train) * self.label_seconds[directions] + seconds)

    def best(self, runs: list[Run]) -> Run:
        """Return the run with the least squared error in p.u. on the validation samples."""
        return min(runs, key=lambda run: np.square(errors(run.proxy, self.validation)).sum())

    def best_mlp(self, budget: float, rates: tuple[float, ...], weights: tuple[float, ...]) -> list[Run]:
        """Choose among the settings with the first seed, and return that choice's run with each seed."""

        def spend(share: float, rate: float, weight: float, seed: int = SEEDS[0]) -> Run:
            return self.spend("mlp", budget, share, seed, learning_rate=rate, derivative_weight=weight)

        first = self.best([spend(*settings) for settings in product(SHARES, rates, weights)])
        chosen = first.share, first.proxy.method.learning_rate, first.proxy.method.derivative_weight
        return [first, *(spend(*chosen, seed) for seed in SEEDS[1:])]

    def compare(self, budget: float) -> dict[str, list[Run]]:
        # A linear fit takes next to no time, so its labels get the whole budget.
        linear = self.best([self.spend("linear", budget, 1, ridge=ridge) for ridge in (1e-6, 1e-2, 1e-1)])
        plain = self.best_mlp(budget, LEARNING_RATES, (0,))
        fitted = self.best_mlp(budget, (plain[0].proxy.method.learning_rate,), DERIVATIVE_WEIGHTS)
        return {"`linear`": [linear], "`mlp`": plain, "`mlp`, derivatives": fitted}


def steps_per_epoch(train: Any) -> int:
    return math.ceil(len(train) / Mlp.batch_size)


def errors(proxy: Any, data: Any) -> tuple[float, float]:
    """Return the root mean square errors of pg and of vg, in p.u."""
    guess, best = predict_all(proxy, data.scenarios), optimal_predictions(jax.device_get(data))
    return np.sqrt(np.mean((guess.pg - best.pg) ** 2)), np.sqrt(np.mean((guess.vg - best.vg) ** 2))


def span(values: Any, digits: int) -> str:
    return " to ".join(dict.fromkeys(f"{end(values):.{digits}f}" for end in (min, max)))


def show(name: str, bench: Bench) -> None:
    """Print a task's costs, and a Markdown table in which a cell is the range over the seeds."""
    for what, costs in (("label", bench.label_seconds), ("training step", bench.step_seconds)):
        print(f"{name}: {what} {1e3 * costs[0]:.2f} ms, with derivatives {1e3 * costs[DIRECTIONS]:.2f}")
    print("\n| Budget, s | Method | Labels | Spent, s | `pg`, MW | `vg`, 0.001 p.u. | Settings |")
    print("|---" * 7 + "|")
    for budget in bench.task.budgets:
        for method, runs in bench.compare(budget).items():
            pg, vg = np.transpose([errors(run.proxy, bench.test) for run in runs])
            spent, proxy = span([run.seconds for run in runs], 1), runs[0].proxy
            scores = span(float(bench.grid.base_mva) * pg, 2), span(1e3 * vg, 2)
            cells = budget, method, proxy.info["samples"], spent, *scores, proxy.method
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tasks", nargs="*", help=f"any of {', '.join(TASKS)}; by default all")
    names = parser.parse_args().tasks or TASKS
    use_cores(1)
    import jax
    import numpy as np

    import jaxopf
    from jaxopf.data.dataset import optimal_predictions
    from jaxopf.learn.baselines.mlp import Mlp
    from jaxopf.learn.batched import predict_all

    with tempfile.TemporaryDirectory() as cache:
        # Every `fit` compiles anew. A cache shortens the run, and the budgets leave compiling out anyway.
        jax.config.update("jax_enable_compilation_cache", True)
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        running = RunningClock()
        for name in names:
            show(name, Bench(TASKS[name], running))
    print(f"In all {time.process_time():.0f} s, of which {running.compiling:.0f} s compiling.")
