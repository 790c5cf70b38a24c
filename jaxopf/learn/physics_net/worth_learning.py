"""The method `worth-learning`, which is the paper's Algorithm 1.

Each round trains the network (lines 2 to 5). Starting from the training samples, it then climbs by gradient
ascent to feasible scenarios in which the network's violation degree is large (lines 6 to 12). Those whose
violation degree reaches a threshold are labelled by solving their OPF, and join the training set (lines 13 to
17). The loop ends when a round adds no sample (line 18), or after a set number of rounds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from jaxopf.batching.chunks import chunk_size, take_rows
from jaxopf.data.dataset import Dataset
from jaxopf.data.labelling import label
from jaxopf.errors import InputError
from jaxopf.learn.physics_net.method import Learner, PhysicsNet
from jaxopf.learn.proxy import Proxy
from jaxopf.learn.training import training_bar
from jaxopf.runtime.settings import numpy_rng, setting
from jaxopf.scenarios import Ranges, Scenarios, scenario_ranges
from jaxopf.solve.inputs import checked_grid
from jaxopf.stress.bounds import search_box, width
from jaxopf.stress.search import SpaceName, search_in_chunks, select_space

# The default step of the ascent, as a fraction of the box. Longer steps end at corners of the box, which
# teach little about plausible scenarios.
_STEP_SIZE = 0.02
# Two samples are duplicates if every entry differs by less than this fraction of the box's width.
_DUPLICATE_DISTANCE = 1e-3
# In that comparison the box counts as at least this many p.u. wide, because most buses have no load.
_MIN_BOX_WIDTH = 1e-3


@dataclass(frozen=True)
class WorthLearning(PhysicsNet):
    """`physics-net` with a training set that grows by the scenarios in which the network does worst.

    After each training, `worst_case` searches for feasible scenarios with a large violation degree. These are
    labelled and added to the data, and the training continues. It stops early if a round adds no sample.
    `proxy.info["history"]` records each round.

    Attributes:
        rounds: The maximum number of rounds of search.
        per_round: The maximum number of samples that a round adds. A round starts its searches from the
            training samples in random order, until it has found that many or has tried them all.
        threshold: The smallest violation degree, in p.u., that makes a sample worth learning.
        spread: The search keeps each load within this fraction of its value in the grid. By default it keeps
            to the range of the initial training samples, as it always does for other arrays that vary.
        step_size: As in `worst_case`, but the default is 0.02, or 0.001 with `conditioned=False`.
        space, conditioned, steps, level_step, penalty, tol, min_change: As in `worst_case`.
    """

    name = "worth-learning"

    rounds: int = setting(3, at_least=0)
    per_round: int = setting(128, at_least=1)
    threshold: float = setting(1e-4, at_least=0)
    spread: float | None = setting(None, above=0)
    space: SpaceName = "box"
    conditioned: bool = True
    steps: int | None = setting(None, at_least=1)
    step_size: float | None = setting(None, above=0)
    level_step: float = setting(0.1, at_least=0)
    penalty: float = setting(100.0, above=0)
    tol: float = setting(1e-3, above=0)
    min_change: float = setting(1e-6, at_least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        select_space(self.space, self.conditioned)

    def fit(
        self,
        train: Dataset,
        key: Array,
        progress: bool = False,
        *,
        on_round: Callable[[Proxy, Dataset], None] | None = None,
        acquire: Callable[[Proxy, Dataset], Dataset | None] | None = None,
    ) -> Proxy:
        """Train the network, and then alternate between adding samples and training further.

        Args:
            on_round: A function that is called as `on_round(proxy, data)` after every training, with all the
                samples so far.
            acquire: A function that replaces the search. `acquire(proxy, data)` returns a Dataset of at most
                `per_round` samples to add, or None to stop.
        """
        for name, function in (("on_round", on_round), ("acquire", acquire)):
            if function is not None and not callable(function):
                raise InputError(f"{name} must be a function of (proxy, data), not {function!r}.")
        checked_grid(train.grid, opf=True)
        box = search_box(self.spread, train.grid, scenario_ranges(train.scenarios), "spread")
        learner = Learner(self, train, key, len(train) + self.rounds * self.per_round)
        random = numpy_rng(key)
        data, history = train, list[dict[str, Any]]()
        with training_bar(f"Training {self.name}", progress, self.rounds + 1) as report:
            while True:
                losses = learner.train(data, partial(report, len(history)))
                history.append({"samples": len(data), "loss": losses[-1]})
                proxy = self.proxy(data, learner.state, data=train.settings, history=history, converged=False)
                if on_round:
                    on_round(proxy, data)
                if len(history) > self.rounds:
                    return proxy
                if acquire:
                    added, record = self._check_acquired(acquire(proxy, data))
                else:
                    added, record = self._find_samples(proxy, data, box, random)
                history[-1] |= record
                if added is None:
                    return proxy.replace(info={**proxy.info, "history": history, "converged": True})
                data = Dataset.concatenate([data, added])

    def _check_acquired(self, added: object) -> tuple[Dataset | None, dict[str, Any]]:
        """Validate the result of `acquire`, and return it with a record, as `_find_samples` does."""
        if added is None:
            return None, {"added": 0}
        if not isinstance(added, Dataset):
            raise InputError(
                f"acquire must return a Dataset or None, not a {type(added).__name__}. See jaxopf.label."
            )
        if len(added) > self.per_round:
            raise InputError(
                f"acquire gave {len(added)} samples, but per_round is {self.per_round}. Raise it."
            )
        return added if len(added) else None, {"added": len(added)}

    def _find_samples(
        self, proxy: Proxy, data: Dataset, box: Ranges, random: np.random.Generator
    ) -> tuple[Dataset | None, dict[str, Any]]:
        """Search for scenarios that are worth learning, and label them (lines 6 to 16 of Algorithm 1).

        Returns:
            The new samples, or None if there are none, and a record of the search. The record counts the
            starts that were "searched", the results that were "feasible", and the chosen ones that were
            "added" or whose OPF was "unsolved". Its "worst" is the largest violation degree found.
        """
        names = ("space", "conditioned", "steps", "step_size", "level_step", "penalty", "tol", "min_change")
        settings = {name: getattr(self, name) for name in names}
        if self.step_size is None and self.conditioned:
            settings["step_size"] = _STEP_SIZE
        known = _positions(data.scenarios, box)
        order, labelled = random.permutation(len(data)), []
        record: dict[str, Any] = dict.fromkeys(("searched", "feasible", "unsolved", "added", "worst"), 0)
        while record["searched"] < len(data) and record["added"] < self.per_round:
            starts = data[order[record["searched"] :][: chunk_size()]]
            found = search_in_chunks(proxy, starts, bounds=box, **settings)
            # With `conditioned=False` the search nearly always ends outside its feasibility tolerance. Then
            # every result is a candidate, and the OPF that labels it decides whether it is feasible.
            usable = found.feasible | (not self.conditioned)
            positions, rows = _positions(found.scenarios, box), list[int]()
            for row in np.argsort(-found.violation):
                worth_learning = usable[row] and found.violation[row] >= self.threshold
                has_room = record["added"] + len(rows) < self.per_round
                is_new = np.abs(known - positions[row]).max(1).min() > _DUPLICATE_DISTANCE
                if worth_learning and has_room and is_new:
                    rows.append(row)
                    known = np.vstack([known, positions[row]])
            record["searched"] += len(starts)
            record["feasible"] += int(found.feasible.sum())
            finite_violations = found.violation[usable & np.isfinite(found.violation)]
            record["worst"] = float(finite_violations.max(initial=record["worst"]))
            if rows:
                chosen = take_rows(found.scenarios, np.array(rows))
                labelled.append(label(data.grid, solver="jax", terms=data.terms, **chosen))
                record["added"] += len(labelled[-1])
                record["unsolved"] += len(labelled[-1].unsolved)
        return Dataset.concatenate(labelled) if record["added"] else None, record


def _positions(scenarios: Scenarios, box: Ranges) -> np.ndarray:
    """Return a row for each scenario with its entries in units of the box's width, or 0 where infinite."""
    scaled = (
        np.asarray(scenarios[name]) / np.maximum(width(*ends), _MIN_BOX_WIDTH) for name, ends in box.items()
    )
    return np.nan_to_num(np.hstack([a.reshape(len(a), -1) for a in scaled]), posinf=0, neginf=0)
