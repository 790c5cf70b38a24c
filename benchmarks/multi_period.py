"""The speed and the growth of `multi_period_opf`, on one core, as Markdown tables. Run it on an idle machine.

python benchmarks/multi_period.py [speed [CASE...]] [growth] [warm]
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
from speed import print_jobs, run_job
from timing import peak_gb, race, timed

_LEVELS = ".68 .64 .62 .61 .62 .66 .75 .85 .92 .95 .96 .96 .94 .93 .92 .93 .96 1 1 .97 .92 .85 .78 .71"
CURVE = np.array(_LEVELS.split(), float)  # each hour's loads, as a share of the case's
RAMP = 0.15  # of a generator's range, in an hour
# A slower ramp for each grid, with which more of them bind.
SLOW_RAMPS = {"case118_ieee": 0.06, "case500_goc": 0.11, "case1354_pegase": 0.1}
STORAGE = {"at": [1, 3], "power": 0.3, "energy": 1.0, "initial": 0.5, "efficiency": 0.9}
PERIODS = 24, 96, 336, 672  # quarter hours, up to a week
BINDING = 1e-2  # $/MW. A ramp with a higher price counts as binding.
EQUAL = 1e-5  # relative. Where prices are negative, the two sides may end in different local optima.
LONG = 20  # seconds. A peer that takes longer is timed once.


def problem(case: str, level: np.ndarray, share: float, stored: bool) -> tuple[Any, dict[str, Any]]:
    """The grid, and the arguments of `multi_period_opf`."""
    import jax

    import jaxopf

    grid = jax.device_get(jaxopf.load_grid(f"pglib_opf_{case}"))
    terms = jaxopf.terms.Ramp(share * (grid.pmax - grid.pmin)), *[jaxopf.terms.Storage(**STORAGE)] * stored
    return grid, {"pd": level[:, None] * grid.pd, "qd": level[:, None] * grid.qd, "terms": terms}


def speed(case: str, stored: bool) -> Iterator[dict[str, Any]]:
    """A day against CasADi + Ipopt, which builds its program once. With storage, the slow ramps too."""
    from peer_casadi import casadi_day

    import jaxopf

    shares, ours = (RAMP, SLOW_RAMPS[case])[: 1 + stored], {}
    for share in shares:
        grid, day = problem(case, CURVE, share, stored)
        ours[share] = day, *timed(lambda: jaxopf.multi_period_opf(grid, **day))  # noqa: B023
    peak = peak_gb()
    built, peer = timed(casadi_day, grid, 1e-6, len(CURVE), STORAGE if stored else None)
    for share, (day, _, found) in ours.items():
        runners = {
            "ours": lambda day=day: jaxopf.multi_period_opf(grid, **day),
            "peer": lambda day=day: peer(day["pd"], day["qd"], day["terms"][0].limit),
        }
        once, (cost, iterations) = timed(runners["peer"])
        seconds = {"peer": once} | race(runners if once < LONG else {"ours": runners["ours"]}, rounds=3)
        assert found.converged
        gap = float(found.objective / cost - 1)
        yield {
            "case": case,
            "ramp": share,
            "storage": "yes" if stored else "no",
            "binding ramps": int((np.abs(found.terms[0].price) > BINDING).sum()),
            "iterations": f"{found.iterations} / {iterations}",
            "jaxopf, s": seconds["ours"],
            "CasADi + Ipopt, s": seconds["peer"],
            "ratio": seconds["peer"] / seconds["ours"],
            "cost": "equal" if abs(gap) <= EQUAL else f"NOT EQUAL: {gap:+.1e}",
            "compiling, s": f"{ours[RAMP][1] - seconds['ours'] if share == RAMP else 0:.0f} / {built:.0f}",
            "peak, GB": peak,
        }


def growth(periods: int) -> Iterator[dict[str, Any]]:
    """Time and scratch memory of case118 with ramps and storage, in quarter hours along the same curve."""
    import jax

    import jaxopf

    grid, day = problem(
        "case118_ieee", np.interp(np.arange(periods) / 4, range(24), CURVE, period=24), RAMP, True
    )
    solve = jax.jit(lambda day: jaxopf.multi_period_opf(grid, **day, hours=0.25)).lower(day).compile()
    found, seconds = solve(day), race({"ours": lambda: solve(day)}, rounds=3)["ours"]
    assert found.converged
    yield {
        "periods": periods,
        "iterations": int(found.iterations),
        "seconds": seconds,
        "ms an iteration and period": 1e3 * seconds / int(found.iterations) / periods,
        "scratch, MB a period": solve.memory_analysis().temp_size_in_bytes / 2**20 / periods,
    }


def warm(case: str) -> Iterator[dict[str, Any]]:
    """The mean iterations of a day that rolls on by an hour, 12 times, cold and from the last day."""
    import jaxopf

    grid, day = problem(case, CURVE, RAMP, True)
    (ramp, storage), last, counts = day.pop("terms"), None, []
    for hour in range(13):
        own = {name: np.roll(rows, -hour, 0) for name, rows in day.items()}
        found = [jaxopf.multi_period_opf(grid, start, **own, terms=(ramp, storage)) for start in (None, last)]
        np.testing.assert_allclose(found[1].objective, found[0].objective, rtol=1e-5)
        counts.append([schedule.iterations for schedule in found])
        ramp, last = ramp.replace(initial=found[1].periods.pg[0]), found[1].shifted(1)
        storage = storage.replace(initial=found[1].terms[1].variables["stored"][0], final=0.5)
    yield {"case": case} | dict(zip(("cold", "warm"), np.mean(counts[1:], axis=0), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", nargs="*", default=["speed", "growth", "warm"])
    parser.add_argument("--job", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.job:
        run_job(args.job, globals())
        return
    cases = [case for case in SLOW_RAMPS if case in args.what] or SLOW_RAMPS
    tables = {
        "speed": [(case, stored) for case in cases for stored in (False, True)],
        "growth": [(periods,) for periods in PERIODS],
        "warm": [("case118_ieee",)],
    }
    for name in (name for name in tables if name in args.what):
        print_jobs(__file__, name, tables[name])


if __name__ == "__main__":
    main()
