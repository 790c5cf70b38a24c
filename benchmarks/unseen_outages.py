"""The figures of docs/graphs.md: how `gnn`, `linear` and `mlp` do under outages that training never showed.

python benchmarks/unseen_outages.py [--case case118_ieee] [--work out/unseen_outages]

Each scenario has one outage. A quarter of the branches and generators never go out in training, and the test
scenarios are scored apart by whether theirs did. The labels are kept in the work folder.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from timing import use_cores

import jaxopf

LOADS = {"low": 0.9, "high": 1.1, "noise": 0.1}
LABELS = {"train": 8000, "test": 2000}
KEYS = {"train": 100, "test": 200}
HELD_OUT = 4  # every fourth element
METHODS = ("linear", "mlp", "gnn")


def loses_held_out(grid: jaxopf.Grid, scenarios: dict, mask: str) -> np.ndarray:
    """Whether each scenario loses one of the held-out elements of the kind that `mask` switches."""
    lost = np.asarray(scenarios[mask]) < np.asarray(getattr(grid, mask))
    return lost[:, 1::HELD_OUT].any(1)


def labelled(case: str, part: str, work: Path) -> jaxopf.Dataset:
    """The solved scenarios of one part of the data, from the work folder if they are there."""
    path = work / f"{case} {part}.h5"
    if not path.exists():
        grid, count = jaxopf.load_grid(f"pglib_opf_{case}"), LABELS[part]
        drawn = jaxopf.sample_scenarios(grid, 2 * count, key=KEYS[part], outages=1, **LOADS)
        unseen = loses_held_out(grid, drawn, "branch_on") | loses_held_out(grid, drawn, "gen_on")
        rows = np.flatnonzero(~unseen | (part != "train"))[:count]
        jaxopf.label(grid, **{name: a[rows] for name, a in drawn.items()}, solver="jax").save(path)
    return jaxopf.load_dataset(path)


def scores(proxy: jaxopf.Proxy, test: jaxopf.Dataset) -> list[str]:
    """The table's cells: the errors under seen outages, and under unseen ones of each kind."""
    report = jaxopf.evaluate(proxy, test, redispatch=False)
    branch, gen = (loses_held_out(test.grid, test.scenarios, mask) for mask in ("branch_on", "gen_on"))
    squared, violation = (np.asarray(report.values[name]) for name in ("mse_p", "violation"))
    groups = ~(branch | gen), branch, gen
    errors = [f"{test.grid.base_mva * squared[rows].mean() ** 0.5:.2f}" for rows in groups]
    return errors + [f"{np.nanmean(violation[rows]):.2g}" for rows in groups]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", default="case118_ieee")
    parser.add_argument("--work", type=Path, default=Path("out/unseen_outages"))
    args = parser.parse_args()
    use_cores(1)
    args.work.mkdir(parents=True, exist_ok=True)
    train, test = (labelled(args.case, part, args.work) for part in LABELS)
    print(train, test)
    print("| | Training, CPU s | Error of `pg`, MW: seen | new branch | new generator ", end="")
    print("| Violation, p.u.: seen | new branch | new generator |\n" + "|---" * 8 + "|")
    for method in METHODS:
        began = time.process_time()
        proxy = jaxopf.fit(method, train, key=0)
        cells = [f"`{method}`", f"{time.process_time() - began:.0f}", *scores(proxy, test)]
        print("| " + " | ".join(cells) + " |", flush=True)
