"""Every figure of docs/choosing.md: what each proxy gives and costs, beside the exact solver, on one core.

python benchmarks/proxies.py [methods] [wind] [outages] [large] [stress] [--work out/proxies]

Data, models and results are kept in the work folder, so the same command resumes. With --untimed it only
trains and scores, which needs no idle machine; run it again without for the times.
"""

import argparse
import json
import time
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

from timing import race, use_cores


class Task(NamedTuple):
    """A grid with its distribution of scenarios, and how many are drawn, with a solution or not."""

    case: str
    sampler: dict
    train: int
    test: int
    outages: bool = False
    flow_steps: int = 1000  # the one setting of `completion` that differs by grid: its training budget
    vary: tuple[str, ...] = ()
    labels: int | None = None  # how many of the solved training draws are kept, if not all


WIDE = {"low": 0.8, "high": 1.2, "noise": 0.2}
OPFDATA = {"low": 1, "high": 1, "noise": 0.2}
WIND = {"vary": ("availability", "prices"), "labels": 8000}
TASKS = {
    "case118": Task("case118_ieee", WIDE, 4000, 4096),
    "case30 wind": Task("case30_as", WIDE, 8300, 4096, **WIND),
    "case118 wind": Task("case118_ieee", WIDE, 9900, 4096, **WIND),
    "case500 wind": Task("case500_goc", WIDE, 12400, 2048, **WIND),
    "case14 N-1": Task("case14_ieee", OPFDATA, 12000, 4096, True),
    "case30 N-1": Task("case30_ieee", OPFDATA, 12000, 4096, True),
    "case57 N-1": Task("case57_ieee", OPFDATA, 12000, 4096, True),
    "case118 N-1": Task("case118_ieee", OPFDATA, 12000, 2048, True),
    "case500 N-1": Task("case500_goc", OPFDATA, 10000, 1024, True, 256),
    "case1354": Task("case1354_pegase", {}, 2400, 1024, flow_steps=128),
    "case1951": Task("case1951_rte", {}, 2400, 1024, flow_steps=64),
}
KEYS = {"train": 100, "test": 200}  # settings were chosen on a part of the training draws
SEEDS = (0, 1, 2)
OTHERS = (
    "linear",
    "dc-opf",
    "knn",
    "mlp",
    "kt-dc",
    "kt-ac",
    "kt-ac, curvature",
    "physics-net",
    "worth-learning",
    "lagrangian",
    "two-stage",
)
WIND_OTHERS = ("linear", "mlp", "gnn")
VARIANTS = {
    "completion, hardened": ("completion", {"harden": 0.25}),
    "kt-ac, curvature": ("kt-ac", {"curvature": True}),
}
# The exact solver's batch, if not 512.
TIMED_OPFS = {"case500 wind": 128, "case500 N-1": 256, "case1354": 64, "case1951": 64}
CHUNK = 1024  # the samples that `completion` predicts in one call
RESTORED, STARTS = 256, 64  # test samples that are projected, and that the search starts from


class Bench:
    """Makes what is missing in the work folder, and reads what is there."""

    def __init__(self, work: Path, timed: bool) -> None:
        self.work, self.timed = work, timed

    def kept(self, name: str, make) -> dict:
        path = self.work / f"{name}.json"
        if not path.exists():
            path.write_text(json.dumps(make()))
        return json.loads(path.read_text())

    @cache  # noqa: B019
    def data(self, task: str, part: str):
        path, about = self.work / f"{task} {part}.h5", TASKS[task]
        if not path.exists():
            grid, n, key = jaxopf.load_grid(f"pglib_opf_{about.case}"), getattr(about, part), KEYS[part]
            masks = jaxopf.sample_outages(grid, n, key=key) if about.outages else (None, None)
            drawn = jaxopf.sample_scenarios(grid, n, key=key, vary=about.vary, **about.sampler)
            data = jaxopf.label(grid, **drawn, branch_on=masks[0], gen_on=masks[1], solver="jax")
            (data[: about.labels] if part == "train" else data).save(path)
        return jaxopf.load_dataset(path)

    def proxy(self, task: str, method: str, seed: int):
        """The model, and the CPU seconds that it took. The first seed's include compiling."""
        path, (name, settings) = self.work / f"{task} {method} {seed}.h5", VARIANTS.get(method, (method, {}))

        def fit() -> dict:
            budget = {"flow_steps": TASKS[task].flow_steps} if name == "completion" else {}
            train, began = self.data(task, "train"), time.process_time()
            jaxopf.fit(name, train, key=seed, **settings, **budget).save(path, overwrite=True)
            return {"training": time.process_time() - began}

        seconds = self.kept(f"{path.stem} fit", fit)
        return jaxopf.load_proxy(path), seconds

    def row(self, task: str, method: str, seed: int) -> dict:
        (proxy, row), test, name = (
            self.proxy(task, method, seed),
            self.data(task, "test"),
            f"{task} {method} {seed}",
        )

        def score() -> dict:
            report = jaxopf.evaluate(proxy, test, redispatch=False)
            scores = {"labels": proxy.info["samples"], "feasible": 100 * report.feasible}
            scores |= {"gap": report.mean["gap"], "violation": report.quantile(1)["violation"]}
            if task == "case118" or TASKS[task].vary:
                scores["restored"] = jaxopf.evaluate(proxy, test[:RESTORED]).mean["delta_c"]
            return scores

        row |= self.kept(f"{name} score", score)
        timed = self.timed and seed == SEEDS[0] and (method == "completion" or task == "case118")
        return row | (self.kept(f"{name} time", lambda: self.time(task, proxy, row)) if timed else {})

    def time(self, task: str, proxy, row: dict) -> dict:
        """Time all the test draws in their order, and for `completion` the solvable ones alone too."""
        test = self.data(task, "test")
        solved = np.setdiff1d(np.arange(TASKS[task].test), test.unsolved.index)
        order = np.argsort(np.concatenate([solved, test.unsolved.index]))
        failed = test.unsolved.scenarios
        drawn = {name: np.concatenate([rows, failed[name]])[order] for name, rows in test.scenarios.items()}
        times = self.race(task, proxy, row, drawn, order < len(test))
        if proxy.method.name == "completion" and len(test.unsolved):
            # As above, the batch is a whole number of chunks, so that no padding is timed.
            whole = test[: len(test) // CHUNK * CHUNK or None]
            alone = self.race(task, proxy, row, jax.device_get(whole.scenarios), np.ones(len(whole), bool))
            times["solvable speed-up"] = alone["speed-up"]
        return times

    def race(self, task: str, proxy, row: dict, drawn: dict, solvable) -> dict:
        """`dispatch` against `jit(vmap(ac_opf))`, in turn."""
        count = TIMED_OPFS.get(task, 512)
        few = {name: rows[:count] for name, rows in drawn.items()}
        # Where most predictions fail, a short batch says as much.
        own = drawn if row["feasible"] > 50 else few
        runs = {
            "dispatch": lambda: jaxopf.dispatch(proxy, **own),
            "exact": lambda: exact_solver()(proxy.grid, few),
        }
        safe, _ = (jax.block_until_ready(run()) for run in runs.values())
        missed = solvable[: len(own["pd"])] & ~np.asarray(safe.converged)
        assert not missed.any(), "dispatch must solve all that ac_opf solves"
        seconds = race(runs, rounds=3)
        times = {
            "dispatch, ms": 1e3 * seconds["dispatch"] / len(own["pd"]),
            "exact, ms": 1e3 * seconds["exact"] / count,
        }
        return times | {"speed-up": times["exact, ms"] / times["dispatch, ms"]}

    def stress(self, method: str, seed: int) -> dict:
        def search() -> dict:
            found = jaxopf.worst_case(
                self.proxy("case118", method, seed)[0], self.data("case118", "test")[:STARTS]
            )
            worst = np.asarray(found.violation)[np.asarray(found.feasible)]
            return {"worst": worst.max(), "median": np.median(worst), "broken": 100 * np.mean(worst > 1e-4)}

        return self.kept(f"case118 {method} {seed} stress", search)


@cache
def exact_solver():
    def solve(grid, scenario):
        return jaxopf.ac_opf(grid.replace(**scenario))

    return jax.jit(jax.vmap(solve, (None, 0)))


HEADINGS = {
    "labels": "Labels",
    "training": "Training, CPU s",
    "feasible": "Feasible, %",
    "gap": "Gap, %",
    "restored": "Gap after `project`, %",
    "violation": "Worst violation, p.u.",
    "exact, ms": "`ac_opf`, ms",
    "speed-up": "`dispatch`, speed-up",
    "solvable speed-up": "The same, if solvable",
    "worst": "Worst found, p.u.",
    "median": "Median, p.u.",
    "broken": "Searches that break a limit, %",
}


def show(title: str, rows) -> None:
    """A Markdown table of (name, a result for each seed). A cell is the range over the seeds."""
    print(f"\n{title}\n")
    for index, (name, results) in enumerate(rows):
        if not index:
            columns = [column for column in HEADINGS if column in results[0]]
            print(
                "| | " + " | ".join(HEADINGS[c] for c in columns) + " |\n" + "|---" * (1 + len(columns)) + "|"
            )
        cells = []
        for column in columns:
            digits = {"labels": 6, "feasible": 4, "training": 3, "speed-up": 3, "solvable speed-up": 3}.get(
                column, 2
            )
            values = [result[column] for result in results if column in result]
            ends = (f"{float(f'{end(values):.{digits}g}'):g}" for end in (min, max) if values)
            cells.append(" to ".join(dict.fromkeys(ends)).replace("nan", "-"))
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


def tables(bench: Bench) -> dict:
    def seeds(task: str, method: str = "completion") -> list[dict]:
        return [bench.row(task, method, seed) for seed in (SEEDS if method == "completion" else SEEDS[:1])]

    stressed = ("physics-net", "completion", "completion, hardened")
    return {
        "methods": ((f"`{method}`", seeds("case118", method)) for method in ("completion", *OTHERS)),
        "wind": (
            (f"{task}, `{method}`", seeds(task, method))
            for task, about in TASKS.items()
            if about.vary
            for method in ("completion", *WIND_OTHERS)
        ),
        "outages": ((task, seeds(task)) for task, about in TASKS.items() if about.outages),
        "large": ((task, seeds(task)) for task in ("case1354", "case1951")),
        "stress": (
            (method, [bench.stress(method, seed) for seed in SEEDS[: 1 if method in VARIANTS else None]])
            for method in stressed
        ),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "tables", nargs="*", help="any of methods, wind, outages, large and stress; by default all"
    )
    parser.add_argument("--work", type=Path, default=Path("out/proxies"))
    parser.add_argument("--untimed", action="store_true")
    parser.add_argument("--seeds", type=int, default=len(SEEDS), help="only the first is timed")
    args = parser.parse_args()
    SEEDS = tuple(range(args.seeds))
    use_cores(1)
    import jax
    import numpy as np

    import jaxopf

    warnings.simplefilter("ignore", jaxopf.InputWarning)
    args.work.mkdir(parents=True, exist_ok=True)
    every = tables(Bench(args.work, not args.untimed))
    if unknown := set(args.tables) - set(every):
        parser.error(f"no table is called {', '.join(unknown)}")
    for table in args.tables or every:
        show(table, every[table])
