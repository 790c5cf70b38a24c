"""Every speed figure of the solvers, as Markdown tables. Run it on an idle machine.

python benchmarks/speed.py [flow] [opf] [more] [growth] [--plot FILE]
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

from timing import use_cores
from workloads import FLOWS

FLOW_BATCHES = {"case118": 8192, "case1354pegase": 1024, "case6515rte": 256}
OPF_BATCHES = {"case118_ieee": 256, "case1354_pegase": 32}
NEAR, WIDE = "near base", "wide loads"
GROWTH = {
    "flow": {"case118": 2048, "case1354pegase": 128, "case6515rte": 32, "case13659pegase": 32},
    "opf": {"case118_ieee": 64, "case1354_pegase": 16, "case6470_rte": 4, "case13659_pegase": 4},
}
# For each group of tables: their titles, and each row's (measurement, case, workload, batch, cores).
TABLES = {
    "flow": {
        "Power flow against lightsim2grid, a sample": [
            ("flow", case, work, batch, 1) for case, batch in FLOW_BATCHES.items() for work in FLOWS
        ]
    },
    "opf": {
        "AC-OPF against CasADi + Ipopt, a sample": [
            ("opf", case, work, batch, 1) for case, batch in OPF_BATCHES.items() for work in (NEAR, WIDE)
        ]
    },
    "more": {
        "Power flow on two cores": [("flow", "case118", NEAR, 16384, 2)],
        "Power flow without configure()": [("flow_default", "case118", NEAR, 8192, 1)],
        "Its gradient": [("flow_gradient", "case118", NEAR, 8192, 1)],
        "AC-OPF on two cores": [("opf", "case118_ieee", NEAR, 512, 2)],
        "AC-OPF without configure()": [("opf_default", "case118_ieee", NEAR, 256, 1)],
    },
    "growth": {
        f"Growth: {kind}": [(f"{kind}_growth", case, NEAR, batch, 1) for case, batch in batches.items()]
        for kind, batches in GROWTH.items()
    },
}


def measure(job: tuple) -> dict:
    """Run one measurement in a process of its own."""
    command = [sys.executable, str(Path(__file__).with_name("measure.py")), *map(str, job)]
    return json.loads(
        subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1]
    )


def print_row(row: dict, header: bool) -> None:
    """Print a row of a Markdown table, with floats to three digits."""
    if header:
        print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
    cells = (f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else str(cell) for cell in row.values())
    print("| " + " | ".join(cells) + " |", flush=True)


def print_jobs(script: str, name: str, jobs: list[tuple]) -> None:
    """Print a table of the rows that a script's `--job` yields. Each job compiles in a new process."""
    print()
    for job in jobs:
        command = [sys.executable, script, "--job", json.dumps([name, *job])]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        for k, row in enumerate(map(json.loads, output.splitlines())):
            print_row(row, header=job is jobs[0] and k == 0)


def run_job(job: str, functions: dict[str, Any]) -> None:
    """Run one job of `print_jobs` on one core, and print its rows as JSON."""
    use_cores(1)
    name, *arguments = json.loads(job)
    for row in functions[name](*arguments):
        print(json.dumps(row), flush=True)


def plot(rows: list[dict], path: Path) -> None:
    """A panel for each solver, with a bar for each grid and workload."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    titles = {"flow": "Power flow, against lightsim2grid", "opf": "AC-OPF, against CasADi + Ipopt"}
    for axes, (kind, title) in zip(figure.subplots(1, 2, width_ratios=(2, 1)), titles.items(), strict=True):
        own = [row for row in rows if row["kind"] == kind]
        cases, works = (list(dict.fromkeys(row[name] for row in own)) for name in ("case", "work"))
        for k, work in enumerate(works):
            ratios = [row["ratio"] for row in own if row["work"] == work]
            places = [at + 0.85 * (k + 0.5 - len(works) / 2) / len(works) for at in range(len(cases))]
            bars = axes.bar(places, ratios, 0.8 / len(works), label=work)
            axes.bar_label(bars, fmt="%.1f" if kind == "flow" else "%.0f", fontsize=9)
        axes.set_xticks(range(len(cases)), cases)
        axes.set_title(title, fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("times the peer's throughput,\none CPU core each")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; by default all")
    parser.add_argument("--plot", type=Path, help="also draw the ratios into this image")
    parser.add_argument(
        "--batch-factor", type=int, default=1, help="multiply every batch, for an accelerator"
    )
    args = parser.parse_args()
    if unknown := set(args.tables) - set(TABLES):
        parser.error(f"no table is called {', '.join(unknown)}")
    rows = []
    for title, jobs in (table for name in args.tables or TABLES for table in TABLES[name].items()):
        print(f"\n{title}\n")
        for job in jobs:
            kind, case, work, batch, cores = job
            row = measure((kind, case, work, batch * args.batch_factor, cores))
            if kind in ("flow", "opf") and cores == 1:
                rows.append(row | {"kind": kind})
            print_row(row, header=job is jobs[0])
    if args.plot:
        plot(rows, args.plot)


if __name__ == "__main__":
    main()
