"""The command `jaxopf stress`."""

from typing import Annotated, Any, Literal

import typer

import jaxopf
from jaxopf.cli import _common as cli
from jaxopf.errors import InputError

_SHOWN = 8  # the most rows in a table of the text output
_DRAWS = 8  # the most random loads that are tried for each start, since some have no solution
_MIN_EXCESS = 1e-6  # in p.u. or radians: a smaller violation is numerical noise, and is not listed


def stress(
    model: cli.Model,
    starts: Annotated[int, typer.Option("-n", metavar="N", min=1, help="Search from N random loads.")] = 64,
    top: Annotated[int, typer.Option(metavar="K", min=1, help="Report the K worst loads found.")] = 1,
    spread: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="Search within this share of nominal, not in the training range."),
    ] = None,
    space: Annotated[Literal["box", "feasible-set"], typer.Option(help="Where the search moves.")] = "box",
    set_points: Annotated[
        bool,
        typer.Option("--set-points", help="Judge the power flow at pg and vg, not the model's voltages."),
    ] = False,
    outages: cli.OutageCount = 0,
    seed: cli.Seed = 0,
    as_json: cli.Json = False,
) -> None:
    """Find the feasible loads at which a model violates the limits most."""
    cli.configure_jax()
    import numpy as np

    from jaxopf.batching.chunks import take_rows
    from jaxopf.runtime.settings import checked_setting
    from jaxopf.runtime.text import progress_bar
    from jaxopf.stress.search import load_box, search_in_chunks

    random = np.random.default_rng(checked_setting("--seed", seed, int, at_least=0))
    proxy = jaxopf.load_proxy(model)
    grid, box = proxy.grid, load_box(spread, proxy.grid, proxy.load_range, "--spread")
    data = _random_starts(grid, np.asarray(box), starts, outages, random)

    if set_points and outages:
        raise InputError("Under --set-points the model sees loads alone. Leave out that or --outages.")

    def only_set_points(pd: Any, qd: Any) -> jaxopf.Prediction:
        guess = proxy(pd, qd)
        return jaxopf.Prediction(guess.pg, guess.vg)

    with progress_bar("Searching", len(data), True) as advance:
        found = search_in_chunks(
            only_set_points if set_points else proxy, data, advance, bounds=box, space=space
        )
    order = [row for row in np.argsort(-found.violation) if found.feasible[row]]
    # Several starts often end at the same corner of the box. Keep only the worst of each such group.
    points = np.hstack([a for a in (found.pd, found.qd, found.branch_on, found.gen_on) if a is not None])
    distinct = {points[row].round(6).tobytes(): row for row in reversed(order)}
    rows = [row for row in order if row in distinct.values()][:top]
    worst = [_describe(grid, take_rows(found, row)) for row in rows]
    worst_start = grid.base_mva * found.history[:, 0].max()
    result = {"case": grid.name, "method": proxy.method.name, "space": space, "starts": len(data)}
    result |= {"feasible": len(order), "worst_start": worst_start, "worst": worst}
    lines = [
        f"{proxy.method.name} on {grid.name}: {len(order)} of {len(data)} searches ended at feasible loads",
        "A violation is the sum of all that is broken in p.u., times the base power.",
        f"The worst violation at their random starts is {worst_start:.4g} MW.",
    ]
    cli.show(result, lines + [line for case in worst for line in _lines(grid, case)], as_json)


def _random_starts(grid: Any, box: Any, count: int, outages: int, random: Any) -> Any:
    """Return a data set of up to `count` random loads within the box, for each of which the OPF is solved.

    A load's position in its range is the mean of two uniform numbers: one for the whole system, and its own.
    """
    import numpy as np

    from jaxopf.data.outages import outage_masks

    parts, lower, upper = list[Any](), box[::2], box[1::2]
    while len(parts) < _DRAWS and sum(map(len, parts)) < count:
        share = (random.random((count, 1, 1)) + random.random((count, *lower.shape))) / 2
        # A negative load grows towards its lower bound.
        loads = lower + (upper - lower) * np.where(lower + upper < 0, 1 - share, share)
        masks = outage_masks(grid, count, int(random.integers(2**32)), outages) if outages else {}
        parts.append(jaxopf.label(grid, loads[:, 0], loads[:, 1], solver="jax", **masks))
    data = jaxopf.Dataset.concatenate(parts)
    if not len(data):
        raise InputError(
            f"None of {_DRAWS * count} random loads has a solution. Raise -n, or lower --spread."
        )
    if len(data) < count:
        cli.print_stderr(
            f"warning: only {len(data)} of {_DRAWS * count} random loads have a solution to start from."
        )
    return data[:count]


def _describe(grid: Any, found: Any) -> dict[str, Any]:
    """Return one scenario's loads, outages and violated limits, in MW, MVAr and degrees."""
    import numpy as np

    mw, ids, topology = grid.base_mva, grid.bus_id, grid.topology
    in_service = {"branch": np.asarray(grid.branch_on) > 0, "gen": np.asarray(grid.gen_on) > 0}
    on = in_service if found.gen_on is None else {"branch": found.branch_on > 0, "gen": found.gen_on > 0}
    generating = np.isin(np.arange(grid.n_bus), topology.gen_bus[on["gen"]])
    kinds = {
        "p": (mw, "MW"),
        "q": (mw, "MVAr"),
        "flow": (1, "p.u.") if topology.flow_limit == "current" else (mw, "MVA"),
        "vm": (1, "p.u."),
        "angle": (180 / np.pi, "deg"),
    }
    broken = []
    for kind, (scale, unit) in kinds.items():
        excess = getattr(found.broken, kind)
        for row in np.flatnonzero(excess > _MIN_EXCESS).tolist():
            if kind in ("flow", "angle"):
                from_bus, to_bus = ids[topology.from_bus[row]], ids[topology.to_bus[row]]
                entry = {"limit": kind, "branch": row + 1, "from_bus": from_bus, "to_bus": to_bus}
            elif kind == "vm":
                entry = {"limit": kind, "bus": ids[row]}
            else:
                entry = {"limit": f"{kind}g" if generating[row] else f"{kind}_balance", "bus": ids[row]}
            broken.append((excess[row], entry | {"excess": scale * excess[row], "unit": unit}))
    loaded = np.flatnonzero((found.pd != 0) | (found.qd != 0))
    return {
        "violation": mw * found.violation,
        "answered": np.isfinite(found.violation),
        "out": [f"{kind} {row + 1}" for kind in on for row in np.flatnonzero(in_service[kind] & ~on[kind])],
        "loads": [
            {"bus": ids[row], "pd_mw": mw * found.pd[row], "qd_mvar": mw * found.qd[row]} for row in loaded
        ],
        "broken": [entry for _, entry in sorted(broken, key=lambda pair: -pair[0])],
    }


def _lines(grid: Any, case: dict[str, Any]) -> list[str]:
    """Return the text output for one result of `_describe`."""
    from jaxopf.runtime.text import TERMINAL_WIDTH, table

    nominal = dict(zip(grid.bus_id.tolist(), (grid.base_mva * grid.pd).tolist(), strict=True))
    total = sum(load["pd_mw"] for load in case["loads"])
    title = f"Violation {case['violation']:.4g} MW" if case["answered"] else "No answer, or no power flow,"
    loads = [
        [str(load["bus"]), f"{load['pd_mw']:.2f}", f"{load['qd_mvar']:.2f}", f"{nominal[load['bus']]:.2f}"]
        for load in sorted(case["loads"], key=lambda load: -abs(load["pd_mw"] - nominal[load["bus"]]))
    ]
    limits = []
    for entry in case["broken"]:
        where = "bus {bus}" if "bus" in entry else "branch {branch} ({from_bus}-{to_bus})"
        limits.append([entry["limit"], where.format(**entry), f"{entry['excess']:.4g} {entry['unit']}"])
    lines = ["", f"{title} at a load of {total:.1f} MW ({sum(nominal.values()):.1f} nominal)"]
    lines += [f"Out of service: {', '.join(case['out'])}"] if case["out"] else []
    for header, rows in (
        (["limit", "where", "excess"], limits),
        (["bus", "MW", "MVAr", "nominal MW"], loads),
    ):
        if rows:
            lines += ["", *table([header, *rows[:_SHOWN]], TERMINAL_WIDTH)]
        if len(rows) > _SHOWN:
            lines.append(f"and {len(rows) - _SHOWN} more; --json has all")
    return lines
