"""The paper's protocol, on PGLib's snapshots of the French grid."""

import dataclasses
import multiprocessing
import shutil
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxopf
from jaxopf.learn import partition
from paper_repro.chatzos import figures, measures, tables
from paper_repro.common import Steps, predict, rows_of

_PAPER = {"network": "paper", "dual_every": 1}  # one epoch of its model O takes a minute
MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "O": ("lagrangian", {}),
    "D": ("two-stage", {}),
    "paper-O": ("lagrangian", _PAPER),
    "paper-D": ("two-stage", _PAPER),
    "linear": ("linear", {}),
}
_OURS = ("O", "D")  # the models with our own networks, which are the ones that are tuned and plotted
# A tuning trial gets this share of the time budget, and is scored on this share of the training samples.
_TRIAL_SHARE, _VALIDATION_SHARE = 0.1, 0.1


@dataclass(frozen=True)
class Case:
    """One grid, and what to run on it.

    Attributes:
        paper: The paper's grid that it is compared with, if any.
        samples: How many to draw. The first 80% of those solved are for training, and the rest for testing.
        restored: How many of the test predictions are projected onto the feasible set.
        timed: How many of those are also solved from a cold start, to compare times.
        settings: The settings of every model but `linear`. Their `seconds` are CPU time.
        trials: Further settings, among which O and D each take their best on validation samples.
    """

    name: str
    paper: str | None = None
    samples: int = 10_000
    restored: int = 256
    timed: int = 64
    regions: Any = "auto"
    models: tuple[str, ...] = ("O", "D", "linear")
    settings: Mapping[str, Any] = field(default_factory=dict)
    trials: tuple[Mapping[str, Any], ...] = ()


@dataclass(frozen=True)
class Protocol:
    """How much to run.

    Attributes:
        solver: The solver that restores feasibility: "jax" or "ipopt".
        apart: Whether to train each model in a new process, to measure its memory.
    """

    cases: tuple[Case, ...]
    solver: Any = "jax"
    apart: bool = True

    def only(self, names: Sequence[str]) -> "Protocol":
        """Return the protocol for only the named grids, or for all if none is named."""
        return dataclasses.replace(self, cases=tuple(c for c in self.cases if c.name in names or not names))


_TRIALS = ({}, {"keys": 256, "batch_size": 120}, {"learning_rate": 3e-3})
FULL = Protocol(
    (
        Case(
            "case1951_rte",
            "France_EHV",
            regions=12,
            models=tuple(MODELS),
            settings={"seconds": 150},
            trials=_TRIALS,
        ),
        Case("case6470_rte", "France", timed=32, regions=12, settings={"seconds": 240}),
        Case("case162_ieee_dtc"),
        Case("case300_ieee"),
        Case("case500_goc"),
    )
)
_TINY = {"epochs": 40, "hidden": (16,), "batch_size": 8}
QUICK = Protocol(
    (Case("case5_pjm", "France_EHV", 30, 2, 2, (1, 2, 3, 3, 1), settings=_TINY, trials=({}, {"rho": 1})),),
    solver="ipopt",
    apart=False,
)


def run(folder: Path, protocol: Protocol) -> str:
    """Run the steps whose results the folder lacks, and return the tables, which also go to its tables.md.

    Each grid's steps and figures have a folder of their own. The first grid's figures are copied to the top.
    """
    steps, cases = Steps(folder, {}), protocol.cases
    text = tables.render(
        steps.publish({case.name: _case(folder / case.name, protocol, case) for case in cases})
    )
    steps.write("tables.md", text)
    for figure in (folder / cases[0].name).glob("*.png"):
        shutil.copy(figure, folder)
    return text


def _case(folder: Path, protocol: Protocol, case: Case) -> dict[str, Any]:
    """Label one grid's samples, then train, score and restore each model, and return the results."""
    steps = Steps(folder, dataclasses.asdict(protocol.only([case.name])))
    grid = jaxopf.load_grid(f"pglib_opf_{case.name}")
    regions, train_path = partition(grid, case.regions), folder / "train.h5"

    def prepare() -> dict[str, Any]:
        data = _labelled(folder / "samples.h5", grid, case)
        cut, counts = round(0.8 * len(data)), {"solved": len(data), "unsolved": case.samples - len(data)}
        data[:cut].save(train_path, overwrite=True)
        data[cut:].save(folder / "test.h5", overwrite=True)
        (folder / "samples.h5").unlink()
        return counts | regions.summary() | {"train": cut, "moves": measures.moving(data[:cut])}

    data, test = steps.json("data", prepare), cache(lambda: jaxopf.load_dataset(folder / "test.h5"))

    @cache
    def guesses(model: str) -> Any:
        return predict(jaxopf.load_proxy(folder / f"{model}.h5"), test().pd, test().qd)

    def train(model: str) -> dict[str, Any]:
        method, settings = MODELS[model]
        if method != "linear":
            settings = {**settings, **case.settings}
        if method == "two-stage":
            settings = settings | {"regions": case.regions}
        tuned = case.trials and model in _OURS
        chosen = (
            steps.json(f"{model}-trials", partial(_best, method, settings, case, train_path)) if tuned else {}
        )
        task = partial(_train, method, settings | chosen, train_path, folder / f"{model}.h5")
        if not protocol.apart:
            return task() | {"chosen": chosen}
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            return process.submit(task).result() | {"chosen": chosen}

    def score(model: str) -> dict[str, Any]:
        found = measures.accuracy(guesses(model), test(), data["moves"], regions)
        return found | ({"trace": figures.trace(guesses(model), test())} if model in _OURS else {})

    def solve(model: str | None, count: int) -> dict[str, Any]:
        return measures.solve(
            protocol.solver, model and rows_of(guesses(model), slice(count)), test()[:count], case.timed
        )

    models = {}
    for model in case.models:
        models[model] = {"training": steps.json(f"{model}-training", partial(train, model))}
        models[model] |= steps.json(f"{model}-accuracy", partial(score, model))
        models[model]["restored"] = steps.json(f"{model}-restored", partial(solve, model, case.restored))
    figures.draw(folder, case.name, regions, models)
    return {
        "paper": case.paper,
        "data": data | {"moves": sum(data["moves"]["pg"])},
        "models": {
            m: {k: v for k, v in row.items() if k not in ("by_sample", "trace")} for m, row in models.items()
        },
        "cold": steps.json("cold", partial(solve, None, case.timed)),
    }


def _labelled(path: Path, grid: jaxopf.Grid, case: Case) -> jaxopf.Dataset:
    """Generate the case's samples in the file `path`, and return the solved ones in a random order."""
    jaxopf.generate(
        grid, case.samples, path, sampler="regional", regions=case.regions, solver="jax", workers=1
    )
    data = jaxopf.load_dataset(path)
    # Nothing here uses the multipliers, and they take half of the memory.
    multipliers = [name for name in vars(data.solution) if name.startswith(("mu_", "lm"))]
    data = data.replace(solution=data.solution.replace(**dict.fromkeys(multipliers)))
    # The split behind results.json is this permutation of the samples in order of total load.
    by_load = np.argsort(np.asarray(data.pd).sum(1))
    return data[by_load[np.random.default_rng(0).permutation(len(data))]]


def _best(method: str, settings: Mapping[str, Any], case: Case, data: Path) -> Mapping[str, Any]:
    """Return the trial settings that give the least validation error in dispatch after a short training."""
    train = jaxopf.load_dataset(data)
    cut = round((1 - _VALIDATION_SHARE) * len(train))
    short = {"seconds": _TRIAL_SHARE * settings["seconds"]} if "seconds" in settings else {}

    def error(trial: Mapping[str, Any]) -> float:
        proxy = jaxopf.fit(
            method, train[:cut], key=0, clock=time.process_time, **{**settings, **short, **trial}
        )
        return np.abs(predict(proxy, train.pd[cut:], train.qd[cut:]).pg - train.solution.pg[cut:]).mean()

    return min(case.trials, key=error)


def _train(method: str, settings: Mapping[str, Any], data: Path, output: Path) -> dict[str, Any]:
    """Fit and save a model, and return its training time, size and peak memory."""
    checkpoint = output.with_suffix(".checkpoint")
    options = {} if method == "linear" else {"clock": time.process_time, "checkpoint": checkpoint}
    with jax.enable_x64(True):
        train, began = jaxopf.load_dataset(data), time.process_time()
        proxy = jaxopf.fit(method, train, key=0, **options, **settings)
        total = time.process_time() - began
        proxy.save(output, overwrite=True)
    if method == "linear":
        return {"total": total, "weights": proxy.state["slopes"].size, "memory": _peak_memory()}
    shutil.rmtree(checkpoint)
    records = proxy.info["training"]
    records = list(records.values()) if method == "two-stage" else [records]
    weights = [leaf for path, leaf in jax.tree.leaves_with_path(proxy.state) if "weights" in str(path)]
    return {
        "seconds": sum(record["seconds"] for record in records),
        "total": total,
        "epochs": [record["epochs"] for record in records],
        "weights": sum(map(np.size, weights)),
        "memory": _peak_memory(),
    }


def _peak_memory() -> float | None:
    """This process's peak resident memory in GB, on Linux. `getrusage` would count its parent's too."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) * 1024 / 1e9 for line in lines if line.startswith("VmHWM")), None)
