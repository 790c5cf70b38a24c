"""`ac_opf` against Ipopt on widely varied loads, some of them infeasible.

python benchmarks/reliability.py
"""

import argparse

import jax
import numpy as np

import jaxopf

CASES = ["case14_ieee", "case30_ieee", "case39_epri", "case57_ieee", "case118_ieee"]


def compare(case: str, count: int) -> str:
    """Loads are 50 to 135% of nominal overall, times 60 to 140% by bus; reactive, times 70 to 130% again."""
    grid, rng = jaxopf.load_grid(f"pglib_opf_{case}"), np.random.default_rng(0)
    factor = rng.uniform(0.5, 1.35, (count, 1)) * rng.uniform(0.6, 1.4, (count, grid.n_bus))
    pd, qd = factor * np.asarray(grid.pd), factor * rng.uniform(0.7, 1.3, factor.shape) * np.asarray(grid.qd)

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
    return "| " + " | ".join(map(str, cells)) + " |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("-n", type=int, default=500, help="loads for each case")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(
        "| Case | Ipopt solves | `ac_opf` matches | `ac_opf` alone "
        "| Worst violation | Iterations | Iterations, unsolved |"
    )
    print("|---" * 7 + "|")
    for case in args.cases:
        print(compare(case, args.n), flush=True)
