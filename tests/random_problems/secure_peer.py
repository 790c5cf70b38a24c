"""A secure OPF stated again in CasADi, whole: a `Peer` for each state, tied as docs/security.md says."""

from types import MappingProxyType

import numpy as np

from tests.random_problems.peer import Peer
from tests.random_problems.program import Program

_REFERENCE = 3  # MATPOWER's bus type
_COSTS = "cost_p", "cost_q", "lines_p", "lines_q", "deviation.weight", "fuel_cell.price"


def _weighted(problem, weight: float, is_base: bool):
    """The problem with its costs and its penalties multiplied as they count in the objective."""
    numbers, of_penalties = dict(problem.numbers), weight or 1.0
    for name, value in problem.numbers.items():
        if name in _COSTS:
            numbers[name] = weight * value
        elif name.startswith(("soft_", "shedding")):
            numbers[name] = of_penalties * value
    if not is_base and "shedding.price" in numbers:  # a negative load that is cut off is lost for free
        lost = problem.live.stranded & (numbers["pd"] <= 0) & np.isfinite(numbers["shedding.price"])
        numbers |= {name: np.where(lost, 0, numbers[name]) for name in ("pd", "qd")}
    return problem.changed(numbers)


def _slacks_and_regulated(state: Peer) -> tuple[list[int], set[int]]:
    """The slack generators, each island's first one first, and the buses whose voltage a generator holds."""
    topology, n, live = state.topology, state.numbers, state.live
    at, gens = topology.gen_bus, np.setdiff1d(np.flatnonzero(live.gen), topology.dispatchable_gen)
    on_reference = topology.bus_type[at] == _REFERENCE
    regulates = (n["qmax"] > n["qmin"]) | on_reference
    is_end = np.isin(np.arange(len(at)), [*topology.dc_from_gen, *topology.dc_to_gen])
    rank = np.where(on_reference, is_end, np.where(is_end, 4, np.where(regulates, 2, 3)))
    slacks = []
    for island in set(live.island[at[gens]]):
        own = [gen for gen in gens if live.island[at[gen]] == island]
        own = sorted((g for g in own if rank[g] < 4 or n["pmax"][g] > 0), key=lambda g: (rank[g], at[g], g))
        by_bus = {at[gen]: gen for gen in reversed(own) if rank[gen] == 0 and not topology.one_reference}
        slacks += sorted({own[0], *by_bus.values()}, key=own.index)
    return slacks, {*at[gens[regulates[gens]]], *at[slacks]}


class SecurePeer(Program):
    """The base case and these contingencies of a `Study` as one program."""

    # With relaxed bounds, each of thousands of excesses would earn its price by falling just below zero.
    ipopt_options = MappingProxyType({"bound_relax_factor": 0.0})

    def __init__(self, study, rows, ac=True):
        super().__init__()
        weights = study.numbers["weights"][rows]
        self.study, self.ac = study, ac
        self.states = [Peer(_weighted(study.base, 1 - weights.sum(), True), ac)]
        self.states += [
            Peer(_weighted(study.after(k), w, False), ac) for k, w in zip(rows, weights, strict=True)
        ]
        for state, weight in zip(self.states[1:], weights, strict=True):
            state.weight, state.sharing = weight, []
            (self._redispatch if study.mode == "corrective" else self._hold)(self.states[0], state)
        for k, state in enumerate(self.states):
            self.objective += state.objective
            self.impossible |= state.impossible
            self._bounds |= {(k, name): bounds for name, bounds in state._bounds.items()}
            for name in ("_symbols", "_start", "_rows", "_row_bounds"):
                getattr(self, name).extend(getattr(state, name))

    def _in_both(self, base, state) -> np.ndarray:
        return np.setdiff1d(np.flatnonzero(base.live.gen & state.live.gen), base.topology.dc_to_gen)

    def _tie(self, base, state, name: str, row: int, room: float = 0.0) -> None:
        """Ipopt fails on an equation between two variables that are fixed, so that one is only checked."""
        after, before = (getattr(one, name)[row] for one in (state, base))
        bounds = {*state._bounds[after.name()], *base._bounds[before.name()]}
        self.require(after - before, -room, room, repeated=len(bounds) == 1)

    def _redispatch(self, base, state) -> None:
        for gen in self._in_both(base, state):
            room, price = (self.study.numbers[name][gen] for name in ("redispatch", "redispatch_price"))
            if np.isinf(price):
                self._tie(base, state, "pg", gen, room)
                continue
            further, change = state.variable("further", gen, 0.0, lower=0), state.pg[gen] - base.pg[gen]
            state.objective += (state.weight or 1) * price * base.topology.base_mva * further
            self.require(change - further, upper=room)
            self.require(change + further, lower=-room)

    def _hold(self, base, state) -> None:
        topology, held = base.topology, self._in_both(base, state)
        slacks, regulated = _slacks_and_regulated(state)
        factors, island = np.zeros(len(topology.gen_bus)), state.live.island[topology.gen_bus]
        if self.study.mode == "shared":
            plants = np.setdiff1d(held, topology.dc_from_gen)
            factors[plants] = self.study.numbers["participation"][plants]
        component, moved = topology.island[topology.gen_bus], {}
        for whole in set(component[factors > 0]):
            label = max(set(island[component == whole]), key=lambda label: factors[island == label].sum())
            slacks.remove(next(gen for gen in slacks if island[gen] == label))
            imbalance = state.variable("imbalance", whole, 0.0)
            own = np.flatnonzero((island == label) & (factors > 0))
            moved |= {gen: factors[gen] / factors[own].sum() * imbalance for gen in own}
            state.sharing.append((whole, np.setdiff1d(own, slacks), factors[own].sum()))
        for gen in np.setdiff1d(held, [*slacks, *topology.dc_partner[slacks]]).astype(int):
            if gen in moved:
                self.require(state.pg[gen] - base.pg[gen] - moved[gen], 0, 0)
            else:
                self._tie(base, state, "pg", gen)
        for bus in regulated & _slacks_and_regulated(base)[1] if self.ac else ():
            self._tie(base, state, "vm", bus)

    def pack(self, points) -> np.ndarray:
        """The vector of each state's point, with the imbalances and the moves that their outputs imply."""
        parts = []
        for state, point in zip(self.states, points, strict=True):
            imbalance, change = {}, point["pg"] - points[0]["pg"]
            for whole, gens, total in getattr(state, "sharing", []):
                imbalance[whole] = (
                    total * change[gens].sum() / (self.study.numbers["participation"][gens].sum() or 1)
                )
            further = np.maximum(np.abs(change) - self.study.numbers.get("redispatch", 0), 0)
            parts.append(state.pack(point | {"imbalance": imbalance, "further": further}))
        return np.concatenate(parts)
