"""Read DC lines as MATPOWER's `toggle_dcline` models them, with a generator at each end.

These generators follow the case's own `n_gen`: first the from ends of all lines, then the to ends.
"""

from typing import Any

import numpy as np

from jaxopf.grid import PQ, PV
from jaxopf.io.matpower.gencost import POLYNOMIAL
from jaxopf.validation.checks import Arrays


def append_end_generators(gen: Arrays, dc: Arrays) -> dict[str, np.ndarray]:
    """Return the gen table's columns with a row added for each end of each DC line.

    A limit on the line's flow becomes a limit on the generator at the end where the power enters the line.
    """
    low, high, sent = dc["PMIN"], dc["PMAX"], dc["PF"]
    ends = {
        "GEN_BUS": (dc["F_BUS"], dc["T_BUS"]),
        "GEN_STATUS": (dc["BR_STATUS"], dc["BR_STATUS"]),
        "PG": (-sent, sent - dc["LOSS0"] - dc["LOSS1"] * sent),
        "QG": (dc["QF"], dc["QT"]),
        "VG": (dc["VF"], dc["VT"]),
        "PMIN": (np.where(high < 0, -np.inf, -high), np.where(low < 0, low, -np.inf)),
        "PMAX": (np.where(low < 0, np.inf, -low), np.where(high < 0, high, np.inf)),
        "QMIN": (dc["QMINF"], dc["QMINT"]),
        "QMAX": (dc["QMAXF"], dc["QMAXT"]),
    }
    return {name: np.concatenate([gen[name], *ends.get(name, [np.zeros(2 * len(sent))])]) for name in gen}


def line_fields(dc: Arrays, n_gen: int, base_mva: float) -> dict[str, Any]:
    """Return the arguments of `build_grid` that pair each line's two generators and give its losses."""
    from_gen, to_gen = n_gen + np.arange(2 * len(dc["PF"])).reshape(2, -1)
    losses = {"dc_loss0": dc["LOSS0"] / base_mva, "dc_loss1": dc["LOSS1"]}
    return {"dc_from_gen": from_gen, "dc_to_gen": to_gen} | losses


def regulate_end_buses(bus_type: np.ndarray, gen_bus: np.ndarray, on: np.ndarray, n_gen: int) -> np.ndarray:
    """Return the bus types, with each PQ bus at an end of a DC line made a PV bus.

    For a line that is out of service, this is skipped where it would make one of the case's own generators
    regulate the voltage.
    """
    ends = gen_bus[n_gen:]
    regulated = np.isin(np.arange(len(bus_type)), ends[on[n_gen:] | ~np.isin(ends, gen_bus[:n_gen])])
    return np.where(regulated & (bus_type == PQ), PV, bus_type)


def append_end_costs(gencost: np.ndarray, dclinecost: np.ndarray, n_gen: int, n_dc: int) -> np.ndarray:
    """Return the gencost table with rows for the ends of the DC lines.

    A line's cost goes to its from end. It is still a function of the flow, which is -PG there, until
    `flip_from_end_costs` is applied. A gencost table of the wrong length is returned as it is.
    """
    if not n_dc or not n_gen or len(gencost) not in (n_gen, 2 * n_gen):
        return gencost
    zero_cost = np.tile([POLYNOMIAL, 0.0, 0, 0], (n_dc, 1))
    blocks = [gencost[:n_gen], dclinecost if len(dclinecost) else zero_cost, zero_cost]
    blocks += [gencost[n_gen:], zero_cost, zero_cost] if len(gencost) > n_gen else []
    width = max(block.shape[1] for block in blocks)
    # Pad with NaN, since zeros would make a row that lacks numbers look complete.
    return np.vstack([np.pad(b, ((0, 0), (0, width - b.shape[1])), constant_values=np.nan) for b in blocks])


def flip_from_end_costs(costs: dict[str, Any], from_gen: np.ndarray) -> None:
    """Turn each from end's cost of the flow into a cost of its generation, pg = -flow, in place."""
    if costs:
        costs["cost_p"][from_gen, 1::2] *= -1
        costs["lines_p"][from_gen, :, 1] *= -1
