"""Random MATPOWER cases against PYPOWER. Many cases share one wiring, and so one compile."""

import collections
import copy

import numpy as np
import pytest
from pypower.api import ppoption, runpf
from pypower.idx_brch import BR_B, BR_R, BR_STATUS, BR_X, F_BUS, PF, SHIFT, T_BUS, TAP
from pypower.idx_bus import BS, BUS_I, BUS_TYPE, GS, NONE, PD, PQ, PV, QD, REF, VA, VM
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, QG, QMAX, QMIN, VG
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import jaxopf

pytestmark = pytest.mark.filterwarnings("ignore")

RANGES = {
    "bus": {PD: (0, 25), QD: (-5, 10), GS: (0, 2), BS: (-5, 5), VA: (-1, 1)},
    "gen": {PG: (0, 30), QG: (-5, 5), QMAX: (2, 25), QMIN: (-25, -2)},
    "branch": {BR_R: (0, 0.03), BR_X: (0.04, 0.2), BR_B: (0, 0.04), TAP: (0.98, 1.02), SHIFT: (-2, 2)},
}


def wiring(rng):
    """Scattered bus numbers, one or two references, a bus out of service, and generators on any bus."""
    size = rng.integers(6, 13)
    ids = 1 + rng.permutation(50)[:size]
    pairs = [(bus, rng.choice(ids[:k])) for k, bus in enumerate(ids) if k]
    pairs += [rng.choice(ids, 2, replace=False) for _ in range(size // 2)]
    bus = np.tile([0, PQ, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], (size, 1))
    bus[:, BUS_I], bus[:4, BUS_TYPE], bus[-1, BUS_TYPE] = ids, [REF, PV, PV, rng.choice([PV, REF])], NONE
    gen = np.tile([0, 0, 0, 0, 0, 1, 100, 1, 99] + 12 * [0.0], (9, 1))
    gen[:, GEN_BUS] = np.sort([*ids[:4], *rng.choice(ids[:4], 3), *rng.choice(ids, 2)])
    branch = np.tile([0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, -360, 360.0], (len(pairs), 1))
    branch[:, [F_BUS, T_BUS]] = pairs
    return {"version": "2", "baseMVA": 100.0, "bus": rng.permutation(bus), "gen": gen, "branch": branch}


def vary(case, rng):
    for table, columns in RANGES.items():
        for column, (low, high) in columns.items():
            case[table][:, column] = rng.uniform(low, high, len(case[table]))
    case["branch"][rng.random(len(case["branch"])) < 0.6, TAP] = 0
    case["gen"][:, VG] = rng.uniform(1, 1.03, 51)[case["gen"][:, GEN_BUS].astype(int)]


def rows_of(case, ids):
    return (case["bus"][:, BUS_I] == ids[:, None]).argmax(1)


def without_islands(case):
    """PYPOWER knows no islands: give type 4 to the buses that no reference with a generator reaches."""
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    ends = np.stack([rows_of(case, branch[:, end]) for end in (F_BUS, T_BUS)])
    ends = ends[:, (branch[:, BR_STATUS] > 0) & (bus[ends, BUS_TYPE] != NONE).all(0)]
    island = connected_components(coo_array((np.ones(ends.shape[1]), ends), (len(bus),) * 2), False)[1]
    has_gen = np.isin(bus[:, BUS_I], gen[gen[:, GEN_STATUS] > 0, GEN_BUS])
    slack = np.flatnonzero(has_gen & (bus[:, BUS_TYPE] == REF))
    if not len(slack):
        size = np.isin(island, island[has_gen & (bus[:, BUS_TYPE] != NONE)]) * np.bincount(island)[island]
        slack = np.flatnonzero(has_gen & (bus[:, BUS_TYPE] == PV) & (island == island[size.argmax()]))[:1]
        bus[slack, BUS_TYPE] = REF
    bus[~np.isin(island, island[slack]), BUS_TYPE] = NONE


def pypower_flow(case, q_limits):
    """`runpf`, again and again with the PV buses that are past a limit as PQ. None if it fails."""
    while True:
        solved, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
        gen, at = solved["gen"], rows_of(case, case["gen"][:, GEN_BUS])
        within = np.clip(gen[:, QG], gen[:, QMIN], gen[:, QMAX])
        past = (gen[:, GEN_STATUS] > 0) & (case["bus"][at, BUS_TYPE] == PV) & (within != gen[:, QG])
        if not (converged and q_limits and past.any()):
            return solved if converged else None
        case["gen"][past, QG], case["bus"][at[past], BUS_TYPE] = within[past], PQ


def assert_agrees(flow, peer):
    live, at = peer["bus"][:, BUS_TYPE] != NONE, rows_of(peer, peer["gen"][:, GEN_BUS])
    assert flow.converged and np.array_equal(flow.dead, ~live)
    voltages = np.c_[flow.vm, np.degrees(flow.va)]
    np.testing.assert_allclose(voltages[live], peer["bus"][live, VM : VA + 1], atol=1e-7)
    flows = 100 * np.c_[flow.pf, flow.qf, flow.pt, flow.qt]
    np.testing.assert_allclose(flows, peer["branch"][:, PF : PF + 4], atol=1e-6)
    made = live[at, None] * peer["gen"][:, [PG, QG]]
    # PYPOWER sorts the generators by an unstable method, so which one on a bus takes the slack is chance.
    np.testing.assert_allclose(100 * np.bincount(at, flow.pg), np.bincount(at, made[:, 0]), atol=1e-6)
    # PYPOWER shares out a PQ bus's reactive power anew, where we keep each set-point.
    held = peer["bus"][at, BUS_TYPE] != PQ
    np.testing.assert_allclose(100 * np.asarray(flow.qg)[held], made[held, 1], atol=1e-6)
    np.testing.assert_allclose(100 * np.bincount(at, flow.qg), np.bincount(at, made[:, 1]), atol=1e-6)


def compare(seed, count):
    """Check `count` cases of one wiring, and count what they had."""
    rng, tally, q_limits = np.random.default_rng(seed), collections.Counter(wirings=1), seed % 2 == 1
    base = wiring(rng)
    for _ in range(count):
        vary(case := copy.deepcopy(base), rng)
        grid, rate = jaxopf.load_grid(case), rng.choice([0, 0.1, 0.3])
        case["branch"][:, BR_STATUS] = branch_on = rng.random(grid.n_branch) >= rate
        case["gen"][:, GEN_STATUS] = gen_on = rng.random(grid.n_gen) >= rate
        grid = grid.replace(branch_on=branch_on, gen_on=gen_on)
        flow = jaxopf.power_flow(grid, q_limits=q_limits, drop_islands=True, tol=1e-11)
        without_islands(case)
        types = case["bus"][:, BUS_TYPE]
        if (types != NONE).sum() < 2 or not np.isin(types, (PQ, PV)).any():
            tally["too little left for PYPOWER"] += 1
        elif peer := pypower_flow(case, q_limits):
            assert_agrees(flow, peer)
            tally.update(["agree", *["split"] * bool((types == NONE).sum() > 1)])
        else:
            tally["PYPOWER fails"] += 1
    return tally


IN_CI = 2  # the seed of the sweep that CI runs too. Unlike the first, it has no reactive limits.
SWEEP = [pytest.param(s, marks=[pytest.mark.sweep] + [pytest.mark.slow] * (s == IN_CI)) for s in range(2, 22)]


@pytest.mark.parametrize("seed", [1, *SWEEP])
def test_voltages_flows_and_generation_agree_with_pypower(seed):
    tally = compare(seed, 60)
    assert tally["agree"] >= 40 and tally["split"]
