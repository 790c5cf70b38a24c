"""`Dataset`, which holds scenarios with their optimal solutions, and the helpers that inspect one."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxopf.batching.chunks import join_rows, take_rows
from jaxopf.data.formats.pglearn.export import export_pglearn
from jaxopf.data.graphs import Graphs, make_graphs
from jaxopf.data.sensitivities import Sensitivities, join_sensitivities
from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import ARRAYS, Grid, require_array_name
from jaxopf.runtime.notes import Notes, pytree_with_notes
from jaxopf.runtime.settings import checked_setting, numpy_rng
from jaxopf.scenarios import (
    ScenarioRecord,
    base_scenarios,
    changed_arrays,
    record_fields,
    scenario_ranges,
    vmap_scenarios,
)
from jaxopf.solution import Prediction, Solution, Unsolved
from jaxopf.solve.opf.model.terms.term import Term
from jaxopf.store.datasets import save_dataset, terms_from_settings, terms_to_settings
from jaxopf.store.identity import grid_difference

# `Dataset.solver` holds indices into this tuple. Files store those indices, so add new names only at the end.
SOLVERS = ("other", "jax", "ipopt")


@pytree_with_notes("settings")
@dataclass(frozen=True, eq=False, repr=False)
class Dataset(ScenarioRecord):
    """Solved samples on one grid: an immutable pytree, with the sample axis first.

    `data[rows]` takes a slice, integers or a mask. It selects among the solved samples, and the result has no
    unsolved ones.

    Attributes:
        grid: The network. Each sample replaces the arrays that `scenarios` lists.
        pd, qd: Loads in p.u.
        solution: The optima. Its cost and multipliers are None if the source has none.
        solver: The solver of each sample: 0 another project, 1 `ac_opf`, 2 `ipopt_opf`. None if unknown.
        branch_on, gen_on: Each sample's in-service masks, or None if the grid's apply.
        unsolved: The samples for which no solution was found. It is empty by default.
        settings: JSON values that say how the samples were made. They are empty under `jit` and `vmap`.
        arrays: The other arrays of the grid that vary by sample, by name. Each is an attribute too, as in
            `data.pmax`.
        sensitivities: The derivatives of the optima, if `label` was asked for them.
    """

    grid: Grid
    pd: Float[Array, "batch bus"]
    qd: Float[Array, "batch bus"]
    solution: Solution
    solver: Int[Array, "batch"] | None = None
    branch_on: Bool[Array, "batch branch"] | None = None
    gen_on: Bool[Array, "batch gen"] | None = None
    unsolved: Unsolved = None  # type: ignore[assignment]
    settings: Mapping[str, Any] = field(default_factory=Notes)
    arrays: dict[str, Float[Array, "batch ..."]] = field(default_factory=dict)
    sensitivities: Sensitivities | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.settings, Notes):
            object.__setattr__(self, "settings", Notes(self.settings))
        if isinstance(self.sensitivities, dict):  # as the store reads them
            object.__setattr__(self, "sensitivities", Sensitivities(**self.sensitivities))
        # `pd` has no dtype when JAX fills the pytree with placeholders, such as the axes of `vmap`.
        if self.unsolved is None and hasattr(self.pd, "dtype"):
            none = {key: np.zeros((0, *np.shape(a)[1:]), a.dtype) for key, a in self.scenarios.items()}
            empty: Any = np.zeros(0, np.int32)
            object.__setattr__(self, "unsolved", Unsolved(index=empty, status=empty, **record_fields(none)))

    def __len__(self) -> int:
        return len(self.pd)

    def __getitem__(self, rows: Any) -> "Dataset":
        if not isinstance(rows, slice):
            if np.ndim(rows) != 1:
                raise InputError(
                    "Index a Dataset by a slice or an array. For one sample, use data.sample(i)."
                )
            if not isinstance(rows, jax.core.Tracer):
                rows = np.asarray(rows, dtype=None if len(rows) else int)
        _require_one_grid(self)
        by_sample = record_fields(self.scenarios) | {"solution": self.solution, "solver": self.solver}
        by_sample["sensitivities"] = self.sensitivities
        return self.replace(**jax.device_put(take_rows(by_sample, rows)), unsolved=None)

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms of the OPF that labelled the samples, as `settings` records them."""
        return terms_from_settings(self.settings)

    def sample(self, index: int) -> tuple[Grid, Solution]:
        """Return one sample's Grid and its Solution."""
        scenario, solution = jax.device_put(take_rows((self.scenarios, self.solution), index))
        return self.grid.replace(**scenario), solution

    def map(self, function: Callable[..., Any], *batches: Any) -> Any:
        """Apply `function(grid, *rows)` by `jax.vmap` to each sample's Grid and its rows of `batches`."""
        return vmap_scenarios(function, self.grid, self.scenarios, *batches)

    def replace(self, **changes: Any) -> "Dataset":
        """Return a copy with some fields changed. Any array of the grid may be given by sample."""
        for name in changes.keys() & ARRAYS.keys() - vars(self).keys():
            changes["arrays"] = changes.get("arrays", self.arrays) | {name: changes.pop(name)}
        return dataclasses.replace(self, **changes)

    def split(self, fraction: float, *, key: Any) -> tuple["Dataset", "Dataset"]:
        """Split the samples at random into a `fraction` and the rest. Each part gets at least one."""
        fraction = checked_setting("fraction", fraction, float, above=0, below=1)
        if len(self) < 2:
            raise InputError(f"A split needs at least 2 solved samples, but there are {len(self)}.")
        order = numpy_rng(key).permutation(len(self))
        cut = min(max(round(fraction * len(self)), 1), len(self) - 1)
        return self[order[:cut]], self[order[cut:]]

    @staticmethod
    def concatenate(parts: Sequence["Dataset"]) -> "Dataset":
        """Join data sets of one grid, including their unsolved samples.

        A field of `solution` is kept only if every part has it. `sensitivities` are kept if any part has
        them, and are NaN for the samples of the other parts.
        """
        if not parts:
            raise InputError("There are no data sets to concatenate.")
        first = parts[0]
        for part in parts:
            if part.grid is not first.grid and (difference := grid_difference(first.grid, part.grid)):
                raise InputError(f"Data sets of different grids cannot be concatenated: {difference}.")
            if terms_to_settings(part.terms) != terms_to_settings(first.terms):
                raise InputError("Data sets that were labelled with different terms cannot be concatenated.")
        # If an array varies in any part, the other parts get the grid's.
        names = {name for part in parts for name in part.scenarios}
        absent = {name: None for part in parts for name, a in vars(part.solution).items() if a is None}

        def all_arrays(samples: Dataset | Unsolved) -> dict[str, Any]:
            given = samples.scenarios
            return record_fields(given | base_scenarios(first.grid, names - given.keys(), len(samples)))

        solved, unsolved, tried = [], [], 0
        for part in parts:
            solver = np.zeros(len(part), np.int8) if part.solver is None else part.solver
            solution = part.solution.replace(**absent)
            solved.append(all_arrays(part) | {"solution": solution, "solver": solver})
            index = np.asarray(part.unsolved.index) + tried
            unsolved.append(dataclasses.replace(part.unsolved, index=index, **all_arrays(part.unsolved)))
            tried += len(part) + len(part.unsolved)
        alike = all(part.settings == first.settings for part in parts)
        settings = first.settings if alike else {"parts": [part.settings for part in parts]}
        derivatives = join_sensitivities([part.sensitivities for part in parts], list(map(len, parts)))
        arrays = join_rows(solved) | {"unsolved": join_rows(unsolved), "sensitivities": derivatives}
        return Dataset(first.grid, **jax.device_put(arrays), settings=settings)

    def graphs(self) -> Graphs:
        """Return the samples as graphs with named features, which jraph and PyTorch Geometric can take."""
        require_samples(self, "graphs")
        return make_graphs(self.grid, self.scenarios, self.solution)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one HDF5 file atomically. `jaxopf.load_dataset` reads it."""
        _require_one_grid(self)
        save_dataset([self], path, overwrite=overwrite)

    def to_pglearn(
        self, path: str | os.PathLike[str], *, test: "Dataset | None" = None, overwrite: bool = False
    ) -> None:
        """Write a folder in PGLearn's layout, atomically.

        This data set becomes the split `train`, and `test` becomes the split `test`. The unsolved samples of
        both go to the split `infeasible`.
        """
        splits = {"train": self} | ({} if test is None else {"test": test})
        for split in splits.values():
            require_samples(split, "An export")
            if split.terms:
                raise InputError("PGLearn's layout has no place for an OPF's terms. Use `save` instead.")
            if split.sensitivities is not None:
                raise InputError(
                    "PGLearn's layout has no place for sensitivities. Use `save` instead, or drop them by "
                    "data.replace(sensitivities=None)."
                )
            for name in changed_arrays(split.grid, split.arrays):
                raise InputError(f"PGLearn's layout has no place for a {name} by sample. Use `save` instead.")
        export_pglearn(splits, path, overwrite)

    def __repr__(self) -> str:
        counts = f"{len(self)} solved, {len(self.unsolved)} unsolved"
        if self.sensitivities is not None and not isinstance(self.sensitivities.cost, jax.core.Tracer):
            counts += f", {self.sensitivities.known.all(-1).sum()} with sensitivities"
        return f"Dataset({self.grid.name!r}, {counts})"


def require_samples(data: Any, purpose: str) -> None:
    """Raise unless `data` is a Dataset with a solved sample. `purpose` names the caller in the message."""
    if not isinstance(data, Dataset):
        raise InputError(f"{purpose} takes a Dataset, not a {type(data).__name__}. See jaxopf.label.")
    if not len(data):
        raise InputError(f"{purpose} needs solved samples, but {data} has none. Try loads nearer nominal.")
    _require_one_grid(data)


def _require_one_grid(data: Dataset) -> None:
    """Raise if an array of the data set's grid has a sample axis, or an array of its samples has none."""
    for name, (_, rank) in ARRAYS.items():
        if np.ndim(getattr(data.grid, name)) > rank + np.ndim(data.pd) - 2:
            raise InputError(
                f"A Dataset's grid is one network, but its {name} has a sample axis. Give that as "
                f"label(grid, pd, qd, {name}=...), or as data.replace({name}=...)."
            )
    for name, array in data.arrays.items():
        require_array_name(name)
        if np.shape(array) != (
            needed := (*np.shape(data.pd)[:-1], *getattr(data.grid, name).shape[-ARRAYS[name][1] :])
        ):
            raise InputError(f"The Dataset's {name} has shape {np.shape(array)}, but needs {needed}.")
    if data.sensitivities is not None and np.shape(data.sensitivities.cost)[:-1] != np.shape(data.pd)[:-1]:
        raise InputError(
            f"The Dataset has {len(data)} samples, but sensitivities of {len(data.sensitivities.cost)}. "
            "Select samples by data[rows], or drop the sensitivities by data.replace(sensitivities=None)."
        )


def optimal_predictions(data: Dataset) -> Prediction:
    """Return each sample's solution as the Prediction that a perfect proxy would give."""
    best = data.solution
    return Prediction(best.pg, best.vm[:, data.grid.topology.gen_bus], best.vm, best.va, best.qg)


def warn_if_labelled_with_terms(data: Dataset, purpose: str) -> None:
    """Warn if the labels were solved with extra terms, which the caller `purpose` does not model."""
    if data.terms:
        names = ", ".join(type(term).__name__ for term in data.terms)
        cause = (
            f"The labels were made with {names}, but {purpose} knows only the plain OPF's limits and cost."
        )
        warnings.warn(f"{cause} Where the terms acted, expect it to differ.", InputWarning, stacklevel=3)


class LoadRange(NamedTuple):
    """The least and greatest load of each bus in the training set, in p.u."""

    pd_min: Float[Array, "bus"]
    pd_max: Float[Array, "bus"]
    qd_min: Float[Array, "bus"]
    qd_max: Float[Array, "bus"]

    @classmethod
    def of(cls, data: Dataset) -> "LoadRange":
        """Return the range of the loads in a data set."""
        ranges = scenario_ranges({"pd": data.pd, "qd": data.qd})
        return cls(*jax.device_put((*ranges["pd"], *ranges["qd"])))

    @property
    def ranges(self) -> dict[str, tuple[Array, Array]]:
        """The same limits as (lower, upper) by the name of the array."""
        return {"pd": (self.pd_min, self.pd_max), "qd": (self.qd_min, self.qd_max)}
