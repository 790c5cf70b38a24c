"""The speed of `secure_opf`, on one core, as Markdown tables. Run it on an idle machine.

python benchmarks/security.py [speed] [large] [CASE...]
"""

import argparse
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from speed import print_jobs, run_job
from timing import compile_clock, peak_gb, race, timed
from workloads import outages

REDISPATCH = 0.1  # of each generator's pmax
# After an outage: in $/MWh, and for a voltage in $/h for each p.u. Further redispatch costs as much as `pg`.
PRICES = {"shed": 1000.0, "rate": 1000.0, "pg": 1000.0, "qg": 1000.0, "vm": 1e6}
EQUAL = 1e-4  # relative. The two sides may end in local optima that differ by less.
LONG = 20  # seconds. A peer that takes longer is timed once.
# Each row's case, whether it is corrective, and whether its limits are soft. A fourth value puts the
# call under `jit`, where nothing is screened and no time is spent in Python.
TABLES = {
    "speed": [
        ("case14_ieee", True, False),
        ("case14_ieee", True, False, True),
        ("case30_ieee", True, True),
        ("case57_ieee", True, False),
        ("case57_ieee", False, True),
        ("case118_ieee", True, False),
        ("case118_ieee", True, True),
    ],
    "large": [
        ("case118_ieee", True, True),
        ("case118_ieee", False, True),
        ("case500_goc", True, True),
        ("case1354_pegase", True, True),
    ],
}


def problem(case: str, corrective: bool, soft: bool) -> tuple[Any, dict[str, Any], dict[str, str]]:
    """The grid, the arguments of `secure_opf` but for the outages, and the first cells of its row."""
    import jax

    import jaxopf

    grid, limits = jax.device_get(jaxopf.load_grid(f"pglib_opf_{case}")), dict(PRICES)
    after = jaxopf.terms.LoadShedding(limits.pop("shed")), jaxopf.terms.SoftLimits(**limits)
    arguments = {"redispatch": REDISPATCH * grid.pmax if corrective else None, "after": after * soft}
    arguments["redispatch_price"] = PRICES["pg"] if soft and corrective else np.inf
    cells = {
        "case": case,
        "dispatch": "corrective" if corrective else "preventive",
        "limits": "soft" if soft else "hard",
    }
    return grid, arguments, cells


def speed(case: str, corrective: bool, soft: bool, jitted: bool = False) -> Iterator[dict[str, Any]]:
    """Against CasADi + Ipopt, for each branch outage that splits nothing and can be survived."""
    import jax
    from peer_casadi import casadi_secure

    import jaxopf

    grid, arguments, cells = problem(case, corrective, soft)
    masks = outages(grid, grid.n_branch)["branch_on"]
    with compile_clock() as compiling:
        masks = masks[
            ~jaxopf.secure_opf(grid, branch_on=masks, **arguments, skip_unsurvivable=True).unsurvivable
        ]
        solve = partial(jaxopf.secure_opf, branch_on=masks, **arguments)
        solve = partial(jax.jit(solve) if jitted else solve, grid)
        found = solve()
    prices = {name: price * (1 if name == "vm" else grid.base_mva) for name, price in PRICES.items()}
    built, peer = timed(casadi_secure, grid, 1e-6, masks, arguments["redispatch"], prices if soft else None)
    runners = {"ours": solve, "peer": peer}
    once, (cost, _) = timed(peer)
    seconds = {"peer": once} | race(runners if once < LONG else {"ours": runners["ours"]}, rounds=3)
    assert found.converged
    gap = float(found.objective / cost - 1)
    yield cells | {
        "case": case + ", under jit" * jitted,
        "outages": len(masks),
        "binding": int(found.binding.sum()),
        "jaxopf, s": seconds["ours"],
        "CasADi + Ipopt, s": seconds["peer"],
        "ratio": seconds["peer"] / seconds["ours"],
        "objective": f"{'equal' if abs(gap) <= EQUAL else 'NOT EQUAL'}: {gap:+.0e}",
        "compiling, s": f"{sum(compiling):.0f} / {built:.0f}",
    }


def large(case: str, corrective: bool, soft: bool) -> Iterator[dict[str, Any]]:
    """Every single branch outage, in one call, with each state checked by `physics.violations`."""
    import jax

    import jaxopf
    from jaxopf.solution import as_solved, paid_limits

    grid, arguments, cells = problem(case, corrective, soft)
    masks = jaxopf.single_outages(grid, generators=[])["branch_on"]
    with compile_clock() as compiling:
        start, found = time.perf_counter(), jaxopf.secure_opf(grid, branch_on=masks, **arguments)
        seconds, peak = time.perf_counter() - start, peak_gb()

    @jax.jit
    def broken(mask: Any, state: Any) -> Any:
        own = as_solved(grid.replace(branch_on=mask, **paid_limits(grid, state)), state)
        own = own.replace(
            pd=own.pd * ~(state.dead & (grid.pd <= 0)), qd=own.qd * ~(state.dead & (grid.pd <= 0))
        )
        return jax.numpy.concatenate(
            jaxopf.physics.violations(own, state.vm, state.va, state.pg, state.qg)
        ).max()

    assert found.converged
    states = (jax.tree.map(lambda rows, k=k: rows[k], found.contingencies) for k in range(len(masks)))
    yield cells | {
        "outages": len(masks),
        "binding": int(found.binding.sum()),
        "solving, s": seconds - sum(compiling),
        "compiling, s": sum(compiling),
        "peak, GB": peak,
        "largest violation, p.u.": f"{np.max(list(map(broken, masks, states))):.0e}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", nargs="*", default=list(TABLES))
    parser.add_argument("--job", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        run_job(args.job, globals())
        return
    cases = set(args.what) - set(TABLES)
    for name in (name for name in TABLES if name in args.what):
        print_jobs(__file__, name, [job for job in TABLES[name] if not cases or job[0] in cases])


if __name__ == "__main__":
    main()
