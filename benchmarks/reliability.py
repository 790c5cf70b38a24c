"""`ac_opf` against Ipopt on widely varied loads, some of them infeasible.

python benchmarks/reliability.py
python benchmarks/reliability.py --relief    # with shedding and soft limits, against a model in CasADi
"""

import argparse
import time

import jax
import numpy as np
from peer_casadi import casadi_opf

import jaxopf

CASES = ["case14_ieee", "case30_ieee", "case39_epri", "case57_ieee", "case118_ieee"]
RELIEF = {"shed": 1000.0, "rate": 500.0, "vm": 1e6, "pg": 2000.0, "qg": 1000.0}  # in the terms' own units
DEAR = 1000.0  # times those prices, at which relief pays only where the plain problem has no solution


def varied_loads(case: str, count: int) -> tuple[jaxopf.Grid, np.ndarray, np.ndarray]:
    """Loads are 50 to 135% of nominal overall, times 60 to 140% by bus; reactive, times 70 to 130% again."""
    grid, rng = jaxopf.load_grid(f"pglib_opf_{case}"), np.random.default_rng(0)
    factor = rng.uniform(0.5, 1.35, (count, 1)) * rng.uniform(0.6, 1.4, (count, grid.n_bus))
    pd, qd = factor * np.asarray(grid.pd), factor * rng.uniform(0.7, 1.3, factor.shape) * np.asarray(grid.qd)
    return grid, pd, qd


def compare(case: str, count: int) -> list[object]:
    """A row of the table for the plain problem."""
    grid, pd, qd = varied_loads(case, count)

    def solve(pd: jax.Array, qd: jax.Array) -> tuple:
        scenario = grid.replace(pd=pd, qd=qd)
        best = jaxopf.ac_opf(scenario)
        return best, jaxopf.physics.violations(scenario, best.vm, best.va, best.pg, best.qg)

    ours, broken = jax.device_get(jax.jit(jax.vmap(solve))(pd, qd))
    truth = [jaxopf.ipopt_opf(grid.replace(pd=p, qd=q)) for p, q in zip(pd, qd, strict=True)]
    solved, cost = np.array([bool(t.converged) for t in truth]), np.array([float(t.cost) for t in truth])
    matched = solved & ours.converged & (ours.cost <= cost * (1 + 1e-5))
    worst = np.concatenate(broken, axis=1)[ours.converged].max()
    spent = (ours.iterations[part] for part in (ours.converged, ~ours.converged))
    cells = [case, solved.sum(), matched.sum(), (ours.converged & ~solved).sum(), f"{worst:.1e}"]
    cells += [f"{part.mean():.0f} ({part.max()})" if part.size else "" for part in spent]
    return cells


def compare_relief(case: str, count: int) -> list[object]:
    """A row of the table for the problem with shedding and soft limits."""
    grid, pd, qd = varied_loads(case, count)
    batch = jax.jit(
        jax.vmap(lambda pd, qd, terms: jaxopf.ac_opf(grid.replace(pd=pd, qd=qd), terms=terms), (0, 0, None))
    )

    def timed(level: float, runs: int) -> tuple[jaxopf.Solution, float]:
        prices = {name: level * price for name, price in RELIEF.items()}
        terms = (
            (jaxopf.terms.LoadShedding(prices.pop("shed")), jaxopf.terms.SoftLimits(**prices))
            if level
            else ()
        )
        seconds = []
        for _ in range(runs):
            start, found = time.process_time(), jax.device_get(batch(pd, qd, terms))
            seconds.append(time.process_time() - start)
        return found, min(seconds)

    (plain, plain_time), (ours, our_time), (dear, _) = map(timed, (0.0, 1.0, DEAR), (6, 6, 1))
    unsolved, per_unit = (
        ~plain.converged,
        {k: p * (1 if k == "vm" else grid.base_mva) for k, p in RELIEF.items()},
    )
    peer = np.array(list(map(casadi_opf(grid, 1e-8, per_unit), pd[unsolved], qd[unsolved])))
    gap = np.where(ours.converged, ours.objective, np.nan)[unsolved] / peer - 1
    same = plain.converged & dear.converged & (np.abs(dear.objective / plain.cost - 1) <= 1e-5)
    cells = [case, unsolved.sum(), ours.converged[unsolved].sum(), (np.abs(gap) <= 1e-5).sum()]
    cells += [f"{np.nanmax(np.abs(gap), initial=0):.0e}", f"{same.sum()} of {plain.converged.sum()}"]
    return [*cells, f"{ours.iterations.mean():.0f} ({ours.iterations.max()})", f"{our_time / plain_time:.2f}"]


HEADS = {
    compare: "Ipopt solves | `ac_opf` matches | `ac_opf` alone | Worst violation | Iterations "
    "| Iterations, unsolved",
    compare_relief: "Unsolved | Solved with soft constraints | Match CasADi | Worst gap | Plain answer "
    "| Iterations "
    "| Time",
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("-n", type=int, default=500, help="loads for each case")
    parser.add_argument("--relief", action="store_true", help="with shedding and soft limits")
    args = parser.parse_args()
    jaxopf.configure(cores=1)
    row = compare_relief if args.relief else compare
    print(f"| Case | {HEADS[row]} |", "|---" * (HEADS[row].count("|") + 2) + "|", sep="\n")
    for case in args.cases:
        print("|", " | ".join(map(str, row(case, args.n))), "|", flush=True)
