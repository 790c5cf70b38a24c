"""Every speed figure of the solvers, as Markdown tables. Run it on an idle machine.

python benchmarks/speed.py [flow] [opf] [growth] [--plot FILE]
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

# For each table: its title, and each row's (measurement, case, batch, cores).
TABLES = {
    "flow": [
        (
            "Power flow against lightsim2grid, a sample",
            [
                ("flow", case, batch * cores, cores)
                for case, batch in (("case118", 8192), ("case1354pegase", 512), ("case6515rte", 64))
                for cores in (1, 2)
            ],
        )
    ],
    "opf": [
        (
            "AC-OPF against CasADi + Ipopt on one core, a sample",
            [
                ("opf", "case118_ieee", 256, 1),
                ("opf", "case118_ieee", 512, 2),
                ("opf", "case1354_pegase", 16, 1),
                ("opf", "case1354_pegase", 32, 2),
            ],
        ),
        (
            "The same under the command line's XLA flags",
            [("opf_tuned", "case118_ieee", 256, 1), ("opf_tuned", "case1354_pegase", 16, 1)],
        ),
    ],
    "growth": [
        (
            "Growth of the power flow",
            [
                ("flow_growth", case, batch, 1)
                for case, batch in (
                    ("case118", 2048),
                    ("case1354pegase", 128),
                    ("case6515rte", 32),
                    ("case13659pegase", 32),
                )
            ],
        ),
        (
            "Growth of the AC-OPF",
            [
                ("opf_growth", case, batch, 1)
                for case, batch in (
                    ("case118_ieee", 64),
                    ("case1354_pegase", 16),
                    ("case6470_rte", 4),
                    ("case13659_pegase", 4),
                )
            ],
        ),
    ],
}


def measure(job: tuple) -> dict:
    """Run one measurement in a process of its own."""
    command = [sys.executable, str(Path(__file__).with_name("measure.py")), *map(str, job)]
    return json.loads(
        subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1]
    )


def plot(rows: list[dict], path: Path) -> None:
    """One bar for each one-core ratio to a peer."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 2.8), layout="constrained")
    axes = figure.subplots()
    for is_flow, label in (
        (True, "power flow, against lightsim2grid"),
        (False, "AC-OPF, against CasADi + Ipopt"),
    ):
        part = {
            k: row.get("ratio to it", row["ratio"])
            for k, row in enumerate(rows)
            if ("ratio to it" in row) == is_flow
        }
        axes.bar_label(axes.barh(list(part), list(part.values()), label=label), fmt="%.1fx", padding=3)
    axes.set_yticks(range(len(rows)), [row["case"] for row in rows])
    axes.set(xlabel="batched throughput as a multiple of the peer's, one CPU core each", xmargin=0.08)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper right")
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
    for title, jobs in (table for name in args.tables or TABLES for table in TABLES[name]):
        print(f"\n{title}\n")
        for job in jobs:
            kind, case, batch, cores = job
            row = measure((kind, case, batch * args.batch_factor, cores))
            if kind in ("flow", "opf") and cores == 1:
                rows.append(row)
            if job is jobs[0]:
                print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
            cells = (
                f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else str(cell) for cell in row.values()
            )
            print("| " + " | ".join(cells) + " |", flush=True)
    if args.plot:
        plot(rows, args.plot)


if __name__ == "__main__":
    main()
