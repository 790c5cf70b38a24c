"""The power flow's peer: lightsim2grid, from the base solution to 1e-8 p.u."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from lightsim2grid.algorithm import RefactorPolicyType
from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
from lightsim2grid.injectionSweep import InjectionSweepCPP
from lightsim2grid.network import init_from_matpower
from workloads import Batch

from jaxopf import Grid, Solution
from jaxopf.grid import PQ, PV

TOL, MAX_ITERATIONS = 1e-8, 30
MIN_FILL = 2  # the bit of its ordering flags that asks for minimum fill, in place of minimum degree


class Algorithm(NamedTuple):
    """One of its solvers. Newton's method factorizes once in `every` iterations."""

    name: str
    every: int = 1
    min_fill: bool = False

    def __str__(self) -> str:
        steps = {1: "", MAX_ITERATIONS: ", chord"}.get(self.every, f", every {self.every}")
        return self.name + steps + ", min fill" * self.min_fill

    def configured(self, config: Any) -> Any:
        """Its `AlgoConfig` with these settings. A fast decoupled method has none."""
        if config.int_params:
            scaling, _, searches, _, ordering = config.int_params
            policy = RefactorPolicyType.Chord if self.every == MAX_ITERATIONS else RefactorPolicyType.EveryN
            policy = RefactorPolicyType.AlwaysRefactor if self.every == 1 else policy
            config.int_params = [
                scaling,
                int(policy),
                searches,
                self.every,
                ordering | MIN_FILL * self.min_fill,
            ]
        return config


ALGORITHMS = [
    *map(Algorithm, ("NR_KLU", "NRSing_KLU", "FDPF_XB_KLU", "FDPF_BX_KLU")),
    Algorithm("NRSing_KLU", MAX_ITERATIONS),
    *(
        Algorithm("NRSing_KLUStaticPivot", every, min_fill)
        for every in (1, 2, 3, 6, MAX_ITERATIONS)
        for min_fill in (False, True)
    ),
]


class Run(NamedTuple):
    """`solve` is timed. `voltages` puts its result in the batch's order, with zeros for a failed sample."""

    solve: Callable[[], Any]
    voltages: Callable[[Any], np.ndarray]


def sweep(grid: Grid, base: Solution, batch: Batch, algorithm: Algorithm, threads: int) -> Run:
    """Its contingency analysis for a batch of outages, and its injection sweep for any other."""
    grid, start, mva = jax.device_get(grid), np.asarray(base.vm * np.exp(1j * base.va)), grid.base_mva
    model = _model(grid, grid.topology.bus_type, algorithm)
    model.ac_pf(start.copy(), MAX_ITERATIONS, TOL * mva)
    solver = (ContingencyAnalysisCPP if "branch_on" in batch else InjectionSweepCPP)(model)
    solver.change_algorithm(algorithm.name)
    solver.set_algo_config(algorithm.configured(solver.get_algo_config()))
    solver.nb_thread = threads
    order = (_add_outages if "branch_on" in batch else _add_injections)(solver, model, grid, batch)

    def run() -> np.ndarray:
        solver.compute(start, MAX_ITERATIONS, TOL * mva)
        return solver.get_voltages()

    return Run(run, lambda voltages: voltages[order])


def _add_outages(solver: Any, model: Any, grid: Grid, batch: Batch) -> np.ndarray:
    """It numbers the lines before the transformers, and solves the outages in the order of those numbers."""
    number = np.argsort(np.argsort(_is_transformer(grid), kind="stable"))
    out = number[np.argmax(batch["branch_on"] != grid.branch_on, axis=1)]
    solver.add_multiple_n1(out.tolist())
    return np.argsort(np.argsort(out))


def _add_injections(solver: Any, model: Any, grid: Grid, batch: Batch) -> slice:
    samples = [
        grid.replace(**dict(zip(batch, rows, strict=True))) for rows in zip(*batch.values(), strict=True)
    ]
    pd, qd = np.array([_net_load(one, grid.topology.bus_type) for one in samples]).swapaxes(0, 1)
    load_bus = [load.bus_id for load in model.get_loads()]
    solver.modify_load_p(np.ascontiguousarray(pd[:, load_bus] * grid.base_mva))
    solver.modify_load_q(np.ascontiguousarray(qd[:, load_bus] * grid.base_mva))
    if "pg" in batch:
        solver.modify_gen_p(batch["pg"] * grid.base_mva)
    if "vg" in batch:
        solver.modify_gen_v(np.ascontiguousarray(batch["vg"]))
    return slice(None)


def with_q_limits(grid: Grid, base: Solution, batch: Batch, algorithm: Algorithm) -> Run:
    """MATPOWER's rounds of PV to PQ switching around its single solver, since it enforces no limit itself.

    The switching is done beforehand, and each round's model built and analysed. Only the solves are timed.
    """
    grid, rounds, last = jax.device_get(grid), [], []
    gen_bus, tol = grid.topology.gen_bus, TOL * grid.base_mva

    def by_bus(by_gen: np.ndarray) -> np.ndarray:
        return np.bincount(gen_bus, np.where(grid.gen_on > 0, by_gen, 0), grid.n_bus)

    for pd, qd in zip(batch["pd"], batch["qd"], strict=True):
        sample, bus_type = grid.replace(pd=pd, qd=qd), grid.topology.bus_type
        start, switched = np.asarray(base.vm * np.exp(1j * base.va)), True
        while np.any(switched):
            model = _model(sample, bus_type, algorithm)
            rounds.append((model, start))
            if not len(start := model.ac_pf(start.copy(), MAX_ITERATIONS, tol)):
                break
            q = by_bus(np.array([gen.res_q_mvar for gen in model.get_generators()])) / grid.base_mva
            above, below = q > by_bus(grid.qmax) + TOL, q < by_bus(grid.qmin) - TOL
            switched = (bus_type == PV) & (above | below)
            at_limit = np.where(above[gen_bus], grid.qmax, grid.qmin)
            sample = sample.replace(qg=np.where(switched[gen_bus], at_limit, sample.qg))
            bus_type = np.where(switched, PQ, bus_type)
            model.deactivate_result_computation()
        last.append(len(rounds) - 1)

    def run() -> list[np.ndarray]:
        return [model.ac_pf(start.copy(), MAX_ITERATIONS, tol) for model, start in rounds]

    def ordered(voltages: list[np.ndarray]) -> np.ndarray:
        return np.array(
            [voltages[k][: grid.n_bus] if len(voltages[k]) else np.zeros(grid.n_bus) for k in last]
        )

    return Run(run, ordered)


def _fixed(grid: Grid, bus_type: np.ndarray) -> np.ndarray:
    """MATPOWER reads a generator on a PQ bus as a fixed injection. The peer gets it as a negative load."""
    return grid.gen_on * (bus_type[grid.topology.gen_bus] == PQ)


def _net_load(grid: Grid, bus_type: np.ndarray) -> np.ndarray:
    made = (
        np.bincount(grid.topology.gen_bus, _fixed(grid, bus_type) * s, grid.n_bus) for s in (grid.pg, grid.qg)
    )
    return np.array([grid.pd, grid.qd]) - list(made)


def _is_transformer(grid: Grid) -> np.ndarray:
    return (grid.tap != 1) | (grid.shift != 0)


def _model(grid: Grid, bus_type: np.ndarray, algorithm: Algorithm) -> Any:
    pd, qd = _net_load(grid, bus_type)
    grid = jax.device_get(grid.replace(pd=pd, qd=qd, gen_on=grid.gen_on - _fixed(grid, bus_type)))
    model = init_from_matpower(_matpower_tables(grid, bus_type))
    model.change_algorithm(algorithm.name)
    model.set_ac_algo_config(algorithm.configured(model.get_ac_algo_config()))
    return model


def _matpower_tables(grid: Grid, bus_type: np.ndarray) -> dict[str, Any]:
    t, mva = grid.topology, grid.base_mva

    def table(*columns: Any) -> np.ndarray:
        return np.column_stack(np.broadcast_arrays(*map(np.asarray, columns))).astype(float)

    power = (mva * part for part in (grid.pd, grid.qd, grid.gs, grid.bs))
    kv = np.where(t.base_kv > 0, t.base_kv, 100)
    tap = np.where(_is_transformer(grid), grid.tap, 0)
    ends = t.bus_id[t.from_bus], t.bus_id[t.to_bus]
    return {
        "baseMVA": mva,
        "bus": table(t.bus_id, bus_type, *power, 1, grid.vm, np.degrees(grid.va), kv, 1, 1.1, 0.9),
        "gen": table(
            t.bus_id[t.gen_bus], mva * grid.pg, mva * grid.qg, 1e4, -1e4, grid.vg, mva, grid.gen_on, 1e5, 0
        ),
        "branch": table(
            *ends,
            grid.r,
            grid.x,
            2 * grid.b_fr,
            0,
            0,
            0,
            tap,
            np.degrees(grid.shift),
            grid.branch_on,
            -360,
            360,
        ),
    }
