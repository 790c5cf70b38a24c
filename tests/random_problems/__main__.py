"""The long run of the random problems. With --seed and --sample it replays one."""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jaxopf
from tests.random_problems import days, security
from tests.random_problems.learning import learning_outcome
from tests.random_problems.run import PROPERTIES, Tally, check_seed

_SEEDS, _SAMPLES = 8, 125  # each seed is a structure that compiles, and each sample a problem with it


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m tests.random_problems", description=__doc__)
    parser.add_argument("--seed", type=int, nargs="+", default=range(_SEEDS), help="the structures")
    parser.add_argument("--sample", type=int, nargs="+", default=range(_SAMPLES), help="the problems of each")
    parser.add_argument("--property", nargs="+", choices=PROPERTIES, default=PROPERTIES, metavar="NAME")
    parser.add_argument(
        "--learning", action="store_true", help="learn each structure instead, with its terms and without"
    )
    parser.add_argument(
        "--days", nargs="*", metavar="GRID", help="solve random days instead, on these seeds or PGLib cases"
    )
    parser.add_argument("--secure", nargs="*", metavar="GRID", help="the same for random secure OPFs")
    parser.add_argument("--workers", type=int, default=2, help="how many seeds run at once")
    return parser.parse_args()


def main() -> int:
    arguments, tally = _arguments(), Tally()
    check = partial(check_seed, samples=list(arguments.sample), names=list(arguments.property))
    # Compiling takes far longer than solving.
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
    configure = partial(jaxopf.configure, cores=1, cache=False)
    # A process for each seed gives back the memory of its compiled code.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(arguments.workers, context, configure, max_tasks_per_child=1) as pool:
        if arguments.learning:
            runs = [
                pool.submit(learning_outcome, s, terms) for s in arguments.seed for terms in (False, True)
            ]
            for run in runs:
                print(run.result()[1], flush=True)
            return int(any(run.result()[0] for run in runs))
        for grids, every, count, check_grid in (
            (arguments.days, days.GRIDS, days.DAYS, days.check_days),
            (arguments.secure, security.GRIDS, security.STUDIES, security.check_studies),
        ):
            if grids is None:
                continue
            runs = {
                grid: pool.submit(check_grid, grid, list(arguments.sample)[:count]) for grid in grids or every
            }
            for grid, run in runs.items():
                print(f"{grid}: {dict(run.result()[0])}", *run.result()[1], sep="\n  ", flush=True)
            return int(any(run.result()[1] for run in runs.values()))
        for seed, own in zip(arguments.seed, pool.map(check, arguments.seed), strict=True):
            print(f"seed {seed}: {len(own.failures)} failures", *own.failures, sep="\n  ", flush=True)
            tally.add(own)

    print(f"\n{len(arguments.seed) * len(arguments.sample)} problems")
    for name, counts in tally.outcomes.items():
        print(f"{name}: {'; '.join(f'{count} {outcome}' for outcome, count in counts.most_common())}")
    # A few problems that were picked for a replay need not be solvable.
    empty = tally.too_few_checked() if len(arguments.sample) >= _SAMPLES else []
    print(*empty, f"{len(tally.failures) + len(empty)} failures", sep="\n")
    return int(bool(tally.failures or empty))


if __name__ == "__main__":
    sys.exit(main())
