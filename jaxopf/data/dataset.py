"""`Dataset`, which holds load scenarios with their optimal solutions, and the helpers that inspect one."""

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
from jaxopf.data.outages import repeated_masks
from jaxopf.errors import InputError, InputWarning
from jaxopf.grid import IN_SERVICE_MASKS, Grid, vmap_scenarios
from jaxopf.runtime.notes import Notes, pytree_with_notes
from jaxopf.runtime.settings import checked_setting, numpy_rng
from jaxopf.solution import Prediction, Solution, Unsolved
from jaxopf.solve.opf.model.terms.term import Term
from jaxopf.store.datasets import save_dataset, terms_from_records, terms_to_settings
from jaxopf.store.identity import grid_difference

# `Dataset.solver` holds indices into this tuple. Files store those indices, so add new names only at the end.
SOLVERS = ("other", "jax", "ipopt")


@pytree_with_notes("settings")
@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Solved samples on one grid: an immutable pytree, with the sample axis first.

    `data[rows]` takes a slice, integers or a mask. It selects among the solved samples, and the result has no
    unsolved ones.

    Attributes:
        grid: The network. Each sample replaces its loads, and its in-service masks if those are given.
        pd, qd: Loads in p.u.
        solution: The optima. Its cost and multipliers are None if the source has none.
        solver: The solver of each sample: 0 another project, 1 `ac_opf`, 2 `ipopt_opf`. None if unknown.
        branch_on, gen_on: Each sample's in-service masks, or None if the grid's apply.
        unsolved: The samples for which no solution was found. It is empty by default.
        settings: JSON values that say how the samples were made. They are empty under `jit` and `vmap`.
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

    def __post_init__(self) -> None:
        if not isinstance(self.settings, Notes):
            object.__setattr__(self, "settings", Notes(self.settings))
        # `pd` has no dtype when JAX fills the pytree with placeholders, such as the axes of `vmap`.
        if self.unsolved is None and hasattr(self.pd, "dtype"):
            loads = {key: np.zeros((0, *np.shape(a)[1:]), a.dtype) for key, a in self.scenarios.items()}
            empty: Any = np.zeros(0, np.int32)
            object.__setattr__(self, "unsolved", Unsolved(index=empty, status=empty, **loads))  # type: ignore[arg-type]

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
        by_sample = self.scenarios | {"solution": self.solution, "solver": self.solver}
        return self.replace(**jax.device_put(take_rows(by_sample, rows)), unsolved=None)

    @property
    def scenarios(self) -> dict[str, Array]:
        """The arrays of the grid that change by sample: `grid.replace(**row)` gives one sample's Grid."""
        return {name: a for name in ("pd", "qd", *IN_SERVICE_MASKS) if (a := getattr(self, name)) is not None}

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms of the OPF that labelled the samples, as `settings` records them."""
        settings = self.settings
        # `concatenate` lists differing settings under "parts", and ensures that all have the same terms.
        while settings.get("parts"):
            settings = settings["parts"][0]
        return terms_from_records(settings.get("terms", ()))

    def sample(self, index: int) -> tuple[Grid, Solution]:
        """Return one sample's Grid and its Solution."""
        scenario, solution = jax.device_put(take_rows((self.scenarios, self.solution), index))
        return self.grid.replace(**scenario), solution

    def map(self, function: Callable[..., Any], *batches: Any) -> Any:
        """Apply `function(grid, *rows)` by `jax.vmap` to each sample's Grid and its rows of `batches`."""
        return vmap_scenarios(function, self.grid, self.scenarios, *batches)

    def replace(self, **changes: Any) -> "Dataset":
        """Return a copy with some fields changed."""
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

        A field of `solution` is kept only if every part has it.
        """
        if not parts:
            raise InputError("There are no data sets to concatenate.")
        first = parts[0]
        for part in parts:
            if part.grid is not first.grid and (difference := grid_difference(first.grid, part.grid)):
                raise InputError(f"Data sets of different grids cannot be concatenated: {difference}.")
            if terms_to_settings(part.terms) != terms_to_settings(first.terms):
                raise InputError("Data sets that were labelled with different terms cannot be concatenated.")
        # If any part has its own in-service masks, the parts without them get the grid's.
        masks = {name for part in parts for name in IN_SERVICE_MASKS if getattr(part, name) is not None}
        absent = {name: None for part in parts for name, a in vars(part.solution).items() if a is None}

        def missing_masks(samples: Dataset | Unsolved) -> dict[str, Any]:
            missing = (name for name in masks if getattr(samples, name) is None)
            return repeated_masks(first.grid, missing, len(samples))

        solved, unsolved, tried = [], [], 0
        for part in parts:
            solver = np.zeros(len(part), np.int8) if part.solver is None else part.solver
            solution = part.solution.replace(**absent)
            solved.append(part.scenarios | missing_masks(part) | {"solution": solution, "solver": solver})
            index = np.asarray(part.unsolved.index) + tried
            unsolved.append(dataclasses.replace(part.unsolved, index=index, **missing_masks(part.unsolved)))
            tried += len(part) + len(part.unsolved)
        alike = all(part.settings == first.settings for part in parts)
        settings = first.settings if alike else {"parts": [part.settings for part in parts]}
        arrays = jax.device_put(join_rows(solved) | {"unsolved": join_rows(unsolved)})
        return Dataset(first.grid, **arrays, settings=settings)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one HDF5 file atomically. `jaxopf.load_dataset` reads it."""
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
        export_pglearn(splits, path, overwrite)

    def __repr__(self) -> str:
        return f"Dataset({self.grid.name!r}, {len(self)} solved, {len(self.unsolved)} unsolved)"


def require_samples(data: Any, purpose: str) -> None:
    """Raise unless `data` is a Dataset with a solved sample. `purpose` names the caller in the message."""
    if not isinstance(data, Dataset):
        raise InputError(f"{purpose} takes a Dataset, not a {type(data).__name__}. See jaxopf.label.")
    if not len(data):
        raise InputError(f"{purpose} needs solved samples, but {data} has none. Try loads nearer nominal.")


def varied_outages(data: Dataset) -> list[str]:
    """Return the names of the in-service masks in which some sample differs from the data set's grid."""
    usual = repeated_masks(data.grid, (name for name in IN_SERVICE_MASKS if name in data.scenarios), 1)
    return [name for name, mask in usual.items() if np.any(np.asarray(data.scenarios[name]) != mask)]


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
        # NumPy does the reduction unless the loads are traced. JAX would compile for each number of samples.
        pd, qd = jax.device_get((data.pd, data.qd))
        return cls(*jax.device_put((pd.min(0), pd.max(0), qd.min(0), qd.max(0))))
