"""The AC-OPF's peer: a model of its own in CasADi, solved by Ipopt."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxopf import Grid

MAX_ITERATIONS = 500  # where there is no solution, Ipopt can spend a minute on its own limit of 3,000


def _program(grid: Grid, outages: bool = False) -> tuple[dict, dict]:
    """The polar AC-OPF with loads as parameters, and its start and limits."""
    import casadi as ca
    import jax
    from scipy.sparse import csc_matrix

    g, t, n = jax.device_get(grid), grid.topology, grid.n_bus
    va, vm, pd, qd = (ca.SX.sym(name, n) for name in ("va", "vm", "pd", "qd"))
    pg, qg = ca.SX.sym("pg", g.n_gen), ca.SX.sym("qg", g.n_gen)
    on = ca.SX.sym("on", g.n_branch) if outages else g.branch_on

    def to_buses(rows: np.ndarray) -> Any:
        return ca.DM(csc_matrix((np.ones(len(rows)), (rows, np.arange(len(rows)))), (n, len(rows))))

    y, ratio = 1 / (g.r + 1j * g.x), g.tap * np.exp(1j * g.shift)
    p = to_buses(t.gen_bus) @ pg - pd - g.gs * vm**2
    q = to_buses(t.gen_bus) @ qg - qd + g.bs * vm**2
    squares = []
    for i, j, own, far in (
        (t.from_bus, t.to_bus, (y + 1j * g.b_fr) / g.tap**2, -y / ratio.conj()),
        (t.to_bus, t.from_bus, y + 1j * g.b_to, -y / ratio),
    ):
        delta, both = va[i] - va[j], vm[i] * vm[j]
        end_p = own.real * vm[i] ** 2 + both * (far.real * ca.cos(delta) + far.imag * ca.sin(delta))
        end_q = -own.imag * vm[i] ** 2 + both * (far.real * ca.sin(delta) - far.imag * ca.cos(delta))
        end_p, end_q = end_p * on, end_q * on
        p, q = p - to_buses(i) @ end_p, q - to_buses(i) @ end_q
        squares.append(end_p**2 + end_q**2)

    nlp = {
        "x": ca.vertcat(va, vm, pg, qg),
        "p": ca.vertcat(pd, qd, *[on] * outages),
        "f": ca.sum1(g.cost_p[:, 1] * pg + g.cost_p[:, 2] * pg**2),
        "g": ca.vertcat(p, q, *squares, (va[t.from_bus] - va[t.to_bus]) * on),
    }
    swing = np.where(t.bus_type == 3, 0, np.inf)
    limits = {
        "x0": np.concatenate([np.zeros(n), np.ones(n), (g.pmin + g.pmax) / 2, (g.qmin + g.qmax) / 2]),
        "lbx": np.concatenate([-swing, g.vmin, g.pmin, g.qmin]),
        "ubx": np.concatenate([swing, g.vmax, g.pmax, g.qmax]),
        "lbg": np.concatenate([np.zeros(2 * n), np.full(2 * g.n_branch, -np.inf), g.angmin]),
        "ubg": np.concatenate([np.zeros(2 * n), g.rate**2, g.rate**2, g.angmax]),
    }
    return nlp, limits


def _in_service(grid: Grid, limits: dict, gen_on: Any) -> dict:
    """The limits, with the generators that are out of service held at zero."""
    live = np.ones(len(limits["x0"]))
    live[2 * grid.n_bus : 2 * (grid.n_bus + grid.n_gen)] = np.tile(gen_on, 2)
    return limits | {name: np.where(live, limits[name], 0) for name in ("x0", "lbx", "ubx")}


def _options(tol: float) -> dict:
    return {"print_level": 0, "sb": "yes", "tol": tol, "constr_viol_tol": tol, "max_iter": MAX_ITERATIONS}


def casadi_opf(
    grid: Grid, tol: float, prices: dict[str, float] | None = None, outages: bool = False
) -> Callable[..., float]:
    """Build the polar AC-OPF once, with loads as parameters. Returns (pd, qd) -> cost, or NaN if unsolved.

    That function takes a Solution as `start`, in place of a flat one, and with `outages` also `branch_on`
    and `gen_on`. It covers what PGLib's typical cases need: quadratic costs and one reference bus.
    With `prices` in $/h for each p.u., load may be "shed", and "rate", "vm", "pg" and "qg" are soft.
    """
    import casadi as ca
    import jax

    g, (nlp, limits), options = jax.device_get(grid), _program(grid, outages), _options(tol)
    if prices:
        nlp, limits = _relieved(g, nlp, limits, prices)
        options["bound_relax_factor"] = 0  # or each excess would earn its price by falling just below zero
    solver = ca.nlpsol("opf", "ipopt", nlp, {"print_time": False, "ipopt": options})

    def solve(pd: Any, qd: Any, branch_on: Any = (), gen_on: Any = g.gen_on, start: Any = None) -> float:
        own = _in_service(g, limits, gen_on)
        if start is not None:
            own["x0"] = np.concatenate([start.va, start.vm, start.pg, start.qg])
        result = solver(p=np.concatenate([pd, qd, branch_on]), **own)
        return float(result["f"]) + g.cost_p[:, 0] @ gen_on if solver.stats()["success"] else np.nan

    return solve


def _relieved(grid: Grid, nlp: dict, limits: dict, prices: dict[str, float]) -> tuple[dict, dict]:
    """The same model, in which each of vm, pg and qg is a bounded part, plus one slack, less another."""
    import casadi as ca

    n, m, bounded, load = grid.n_bus, grid.n_branch, nlp["x"][grid.n_bus :], nlp["p"]
    shed, over = ca.SX.sym("shed", n), ca.SX.sym("over", m)
    above, below = (ca.SX.sym(name, bounded.numel()) for name in ("above", "below"))
    served = load * ca.repmat(1 - shed * (load[:n] > 0), 2)
    cost, rows = ca.substitute([nlp["f"], nlp["g"]], [bounded, load], [bounded + above - below, served])
    rows[2 * n : 2 * n + 2 * m] -= ca.repmat((grid.rate + over) ** 2 - grid.rate**2, 2)
    by_variable = np.repeat([prices["vm"], prices["pg"], prices["qg"]], [n, grid.n_gen, grid.n_gen])
    cost += prices["shed"] * ca.dot(shed, ca.fmax(load[:n], 0)) + prices["rate"] * ca.sum1(over)
    cost += ca.dot(ca.DM(by_variable), above + below)
    zero = np.zeros(n + m + 2 * len(by_variable))
    more = {"x0": zero, "lbx": zero, "ubx": np.where(np.arange(len(zero)) < n, 1, np.inf)}
    limits = limits | {name: np.concatenate([limits[name], values]) for name, values in more.items()}
    return nlp | {"x": ca.vertcat(nlp["x"], shed, over, above, below), "f": cost, "g": rows}, limits


def casadi_day(
    grid: Grid, tol: float, periods: int, storage: dict[str, Any] | None = None, **options: Any
) -> Callable[..., tuple[float, int]]:
    """Build a day of one-hour periods as one program. Returns (pd, qd, ramp) -> (cost or NaN, iterations).

    `storage` has the arguments `at`, `power`, `energy`, `initial` and `efficiency` of a Storage. Only the
    generators that can move get a ramp. `options` are Ipopt's.
    """
    import casadi as ca

    (nlp, limits), n, moving = (
        _program(grid),
        grid.n_bus,
        np.flatnonzero(np.asarray((grid.pmax > grid.pmin) * grid.gen_on)),
    )
    hour = ca.Function("hour", [nlp["x"], nlp["p"]], [nlp["f"], nlp["g"]]).map(periods)
    x, loads = ca.SX.sym("x", nlp["x"].numel(), periods), ca.SX.sym("loads", 2 * n, periods)
    variables, links, net = [x], [ca.diff(x[2 * n + moving, :], 1, 1)], ca.SX(loads)
    limits = _in_service(grid, limits, grid.gen_on)
    limits = {name: np.tile(values, periods) for name, values in limits.items()}
    if storage:
        shape, efficiency = (len(storage["at"]), periods), storage["efficiency"]
        charge, discharge, stored = (ca.SX.sym(name, *shape) for name in ("charge", "discharge", "stored"))
        variables += [charge, discharge, stored]
        for unit, bus in enumerate(storage["at"]):
            net[bus, :] += charge[unit, :] - discharge[unit, :]
        before = ca.horzcat(np.full(shape[0], storage["initial"]), stored[:, :-1])
        links.append(stored - before - efficiency * charge + discharge / efficiency)
        lower, upper = np.zeros((2, 3, periods, shape[0]))
        lower[2, -1], upper[:2], upper[2] = storage["initial"], storage["power"], storage["energy"]
        for name, values in {"lbx": lower, "ubx": upper, "x0": (lower + upper) / 2}.items():
            limits[name] = np.append(limits[name], values)
    costs, rows = hour(x, net)
    day = {"x": ca.veccat(*variables), "p": ca.vec(loads), "f": ca.sum2(costs), "g": ca.veccat(rows, *links)}
    solver = ca.nlpsol("day", "ipopt", day, {"print_time": False, "ipopt": _options(tol) | options})
    constant = periods * float(grid.cost_p[:, 0] @ grid.gen_on)

    def solve(pd: Any, qd: Any, ramp: Any) -> tuple[float, int]:
        most = np.append(
            np.tile(np.asarray(ramp)[moving], periods - 1), np.zeros(sum(g.numel() for g in links[1:]))
        )
        sides = {"lbg": np.append(limits["lbg"], -most), "ubg": np.append(limits["ubg"], most)}
        result, stats = solver(p=np.hstack([pd, qd]).ravel(), **limits | sides), solver.stats()
        return float(result["f"]) + constant if stats["success"] else np.nan, stats["iter_count"]

    return solve


def casadi_secure(
    grid: Grid, tol: float, masks: np.ndarray, redispatch: Any = None, prices: dict[str, float] | None = None
) -> Callable[[], tuple[float, int]]:
    """Build a secure OPF as one program. Returns () -> (cost or NaN, iterations).

    The `masks` take out branches, and must split nothing. Without `redispatch` it is preventive. `prices` are
    as for `casadi_opf`, and hold after an outage. That of "pg" also buys further redispatch.
    """
    import casadi as ca
    import jax

    g, n, options = jax.device_get(grid), grid.n_bus, _options(tol)
    at, on = g.topology.gen_bus, g.gen_on > 0
    held, regulated = on & ((g.pmax > g.pmin) | bool(prices)), np.unique(at[on & (g.qmax > g.qmin)])
    if redispatch is None:
        held[np.flatnonzero(on & (g.topology.bus_type[at] == 3))[0]] = False  # the slack
    rows = n + np.flatnonzero(held) if redispatch is not None else np.r_[n + np.flatnonzero(held), regulated]
    room = np.zeros(len(rows)) if redispatch is None else np.asarray(redispatch)[held]
    states, set_points = [], []
    for k, mask in enumerate([g.branch_on, *masks]):
        nlp, limits = _program(jax.device_get(g.replace(branch_on=mask, cost_p=g.cost_p * (k == 0))))
        limits, values = _in_service(g, limits, g.gen_on), nlp["x"][n:]
        if prices and k:
            nlp, limits = _relieved(g, nlp, limits, prices)
            size = values.numel()
            values += nlp["x"][-2 * size : -size] - nlp["x"][-size:]
            options["bound_relax_factor"] = 0
        states.append((nlp, limits))
        set_points.append(values[rows])
        if prices and k and redispatch is not None:
            further, zero = ca.SX.sym("further", len(rows), 2), np.zeros(2 * len(rows))
            nlp |= {
                "x": ca.veccat(nlp["x"], further),
                "f": nlp["f"] + prices["pg"] * ca.sum1(ca.vec(further)),
            }
            limits |= {
                name: np.r_[limits[name], zero + v] for name, v in (("x0", 0), ("lbx", 0), ("ubx", np.inf))
            }
            set_points[-1] += further[:, 0] - further[:, 1]
    whole = {name: ca.vertcat(*(nlp[name] for nlp, _ in states)) for name in "xpfg"}
    whole |= {
        "f": ca.sum1(whole["f"]),
        "g": ca.vertcat(whole["g"], *(s - set_points[0] for s in set_points[1:])),
    }
    limits = {name: np.concatenate([own[name] for _, own in states]) for name in states[0][1]}
    limits |= {
        name: np.r_[limits[name], np.tile(side * room, len(masks))]
        for name, side in (("lbg", -1), ("ubg", 1))
    }
    solver = ca.nlpsol("secure", "ipopt", whole, {"print_time": False, "ipopt": options})

    def solve() -> tuple[float, int]:
        result, stats = solver(p=np.tile(np.r_[g.pd, g.qd], len(states)), **limits), solver.stats()
        return float(result["f"]) + g.cost_p[:, 0] @ g.gen_on if stats["success"] else np.nan, stats[
            "iter_count"
        ]

    return solve
