"""Read and write the file of a data set, and convert the OPF's terms to and from its JSON settings.

Beside the grid, the file holds the arrays of the solved samples at its top level, their optima in
`solution/`, and the samples without a solution in `unsolved/`. Arrays of the scenarios other than the loads
and the masks are in `arrays/` and `unsolved/arrays/`. Any derivatives of the optima are in `sensitivities/`,
and their directions in `sensitivities/directions/`. Every array has the sample axis first.
"""

import dataclasses
import itertools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np

from jaxopf.errors import InputError, InputWarning, brief
from jaxopf.grid import ARRAYS, Grid
from jaxopf.runtime.atomic import PathLike
from jaxopf.solution import DUAL, PRIMAL, RESIDUALS, TERM_OUTPUTS, Solution, Unsolved
from jaxopf.solve.opf.model.terms.checks import Terms, checked_terms
from jaxopf.solve.opf.model.terms.controls import VariableShifts, VariableShunts, VariableTaps
from jaxopf.solve.opf.model.terms.soft_constraints import LoadShedding, SoftLimits
from jaxopf.solve.opf.model.terms.term import Term
from jaxopf.store.container import reading, require_known_fields, writing
from jaxopf.store.hdf5 import DamageError, append_rows, array_handle, members, read_array, row_count
from jaxopf.store.versions import ADDED_FIELDS_VERSION, SCENARIOS_VERSION, from_stored_fields

_KIND = "jaxopf-dataset"
_HEADER = {"settings": dict}
# The arrays and the groups at the top level of the file.
_TOP_ARRAYS = ("pd", "qd", "solver", "branch_on", "gen_on")
_GROUPS = ("grid", "topology", "origin", "solution", "unsolved", "arrays", "sensitivities")
# The fields of a Solution whose derivatives a data set can hold.
DIFFERENTIATED = ("pg", "qg", "vm", "va", "cost")
# The arrays that hold a vector for each sample, with the kind of element that the vector spans.
_AXES = PRIMAL | DUAL | TERM_OUTPUTS | {"pd": "bus", "qd": "bus", "gen_on": "gen", "branch_on": "branch"}
_AXES |= {"dead": "bus", "mu_linear": "linear"}
# The arrays that hold one number for each sample.
_SCALARS = ("solver", "converged", "iterations", "status", "cost", "terms_cost", "index", "kink", *RESIDUALS)
# The terms that a data set can record. Files hold their class names, so those must not change.
_TERMS = {
    term.__name__: term for term in (LoadShedding, SoftLimits, VariableTaps, VariableShifts, VariableShunts)
}


class Labelled(Protocol):
    """The part of a `Dataset` that writers use. `Dataset` calls the writers, so they cannot import it."""

    @property
    def grid(self) -> Grid: ...

    @property
    def solution(self) -> Solution: ...

    @property
    def unsolved(self) -> Unsolved: ...

    @property
    def settings(self) -> Mapping[str, Any]: ...

    @property
    def arrays(self) -> Mapping[str, Any]: ...

    @property
    def sensitivities(self) -> Any: ...

    def __len__(self) -> int: ...


def parts_folder(path: Path) -> Path:
    """Return the folder in which `generate` keeps the finished parts of the data set at `path`."""
    return path.with_name(f"{path.name}.parts")


def save_dataset(
    parts: Iterable[Labelled], path: PathLike, *, overwrite: bool = False, scratch: Path | None = None
) -> None:
    """Write data sets of one grid end to end into one file, with the grid and settings of the first.

    The parts are consumed one at a time, so an iterator of them need not fit in memory.
    """
    parts = iter(parts)
    first, tried = next(parts), 0
    header = {"settings": first.settings}
    with writing(path, _KIND, first.grid, header, overwrite, scratch, _version(first)) as file:
        for part in itertools.chain([first], parts):
            index = np.asarray(part.unsolved.index, np.int64) + tried
            groups = {
                "": {name: getattr(part, name) for name in _TOP_ARRAYS},
                # The results of the built-in terms are also in fields of their own, such as `pd_shed`.
                "solution/": vars(part.solution) | {"terms": None},
                "unsolved/": vars(part.unsolved) | {"index": index, "arrays": None},
                "arrays/": dict(part.arrays),
                "unsolved/arrays/": part.unsolved.arrays,
            }
            if part.sensitivities is not None:
                groups["sensitivities/"] = vars(part.sensitivities) | {"directions": None}
                groups["sensitivities/directions/"] = part.sensitivities.directions
            for prefix, arrays in groups.items():
                for name, array in arrays.items():
                    if array is not None:
                        append_rows(file, prefix + name, array)
            tried += len(part) + len(part.unsolved)
        # Parts that an earlier release made may lack a field of the solution. Keep it only if all have it.
        for name, stored in list(file["solution"].items()):
            if len(stored) != len(file["pd"]):
                del file["solution"][name]


def _version(data: Labelled) -> int:
    """Return the lowest format version that holds the samples of a data set."""
    if data.arrays or data.sensitivities is not None:
        return SCENARIOS_VERSION
    return ADDED_FIELDS_VERSION if any(getattr(data.solution, n) is not None for n in TERM_OUTPUTS) else 1


def read_summary(path: Path) -> tuple[dict[str, Any], dict[str, int]]:
    """Return a data set's settings and its counts of "solved" and "unsolved" samples, without the samples."""
    with reading(path, _KIND, _HEADER) as (file, _, header):
        return header["settings"], _counts(file)


def read_fields(path: Path) -> dict[str, Any]:
    """Return the keyword arguments of a stored `Dataset`, in NumPy. Warn of any unknown arrays."""
    with reading(path, _KIND, _HEADER) as (file, grid, header):
        counts = _counts(file)
        if "qd" not in (top := members(file, "")):
            raise DamageError("it lacks qd")
        fields = _read_samples(file, "", top & set(_TOP_ARRAYS), counts["solved"], grid)
        fields["arrays"] = _read_arrays(path, file, "", counts["solved"], grid)
        unknown = top - {*_TOP_ARRAYS, *_GROUPS}
        for group, kind, count in (("solution", Solution, "solved"), ("unsolved", Unsolved, "unsolved")):
            stored, known = members(file, group), {f.name for f in dataclasses.fields(kind)}
            arrays = _read_samples(file, f"{group}/", stored & known - {"arrays"}, counts[count], grid)
            if kind is Unsolved:
                arrays["arrays"] = _read_arrays(path, file, "unsolved/", counts[count], grid)
            fields[group] = from_stored_fields(kind, arrays)
            unknown |= {f"{group}/{name}" for name in stored - known}
        if "sensitivities" in top:
            fields["sensitivities"] = _read_sensitivities(path, file, counts["solved"], grid)
            extra = members(file, "sensitivities") - fields["sensitivities"].keys()
            unknown |= {f"sensitivities/{name}" for name in extra}
    if unknown:
        names = ", ".join(sorted(map(brief, unknown)))
        message = f"{path}: left out {names}, which this release lacks. To keep all, upgrade jaxopf."
        warnings.warn(message, InputWarning, stacklevel=3)
    return fields | {"grid": grid, "settings": header["settings"]}


def _counts(file: h5py.File) -> dict[str, int]:
    return {"solved": row_count(file, "pd"), "unsolved": row_count(file, "unsolved/index")}


def _read_samples(file: h5py.File, prefix: str, names: set[str], count: int, grid: Grid) -> dict[str, Any]:
    """Read arrays of `count` rows each. Check a row's shape too if `_AXES` or `_SCALARS` gives it."""
    row_shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_SCALARS, ())
    row_shapes |= {name: (grid.topology.sizes[axis],) for name, axis in _AXES.items()}
    row_shapes = {name: array_handle(file, prefix + name).shape[1:] for name in names} | row_shapes
    return {name: read_array(file, prefix + name, (count, *row_shapes[name])) for name in names}


def _read_arrays(path: Path, file: h5py.File, prefix: str, count: int, grid: Grid) -> dict[str, Any]:
    """Read the group `arrays` under `prefix`: arrays of the grid with `count` samples each."""
    names = members(file, f"{prefix}arrays") if "arrays" in members(file, prefix) else set()
    require_known_fields(path, "scenarios have", names - ARRAYS.keys())
    shapes = {name: (count, *getattr(grid, name).shape) for name in sorted(names)}
    return {name: read_array(file, f"{prefix}arrays/{name}", shape) for name, shape in shapes.items()}


def _read_sensitivities(path: Path, file: h5py.File, count: int, grid: Grid) -> dict[str, Any]:
    """Read the fields of the `Sensitivities` of `count` samples."""
    leading, names = array_handle(file, "sensitivities/cost").shape, members(file, "sensitivities/directions")
    if len(leading) != 2 or leading[0] != count or not names:
        raise DamageError("its sensitivities do not match its samples")
    require_known_fields(path, "sensitivities have", names - ARRAYS.keys())

    def read(name: str, row: tuple[int, ...]) -> np.ndarray:
        return read_array(file, f"sensitivities/{name}", (*leading, *row))

    sizes = grid.topology.sizes
    derivatives = {
        name: read(name, (sizes[_AXES[name]],) if name in _AXES else ()) for name in DIFFERENTIATED
    }
    return derivatives | {"directions": {n: read(f"directions/{n}", getattr(grid, n).shape) for n in names}}


def terms_to_settings(terms: Terms) -> dict[str, Any]:
    """Return the entry "terms" of a data set's settings, or an empty dict if there are no terms.

    Each term becomes a JSON object of its fields, with its class name under "term". A term that is not built
    in raises an InputError.
    """
    records = []
    for term in checked_terms(terms):
        name = type(term).__name__
        if _TERMS.get(name) is not type(term):
            raise InputError(
                f"A data set cannot record a {name}, only {', '.join(_TERMS)}. "
                "For a term of your own, use jax.vmap of ac_opf."
            )
        fields = {key: np.asarray(value).tolist() for key, value in vars(term).items() if value is not None}
        records.append({"term": name} | fields)
    return {"terms": records} if records else {}


def terms_from_settings(settings: Mapping[str, Any]) -> tuple[Term, ...]:
    """Return the terms of the OPF that a data set's settings record."""
    # `Dataset.concatenate` lists differing settings under "parts", and ensures that all have the same terms.
    while settings.get("parts"):
        settings = settings["parts"][0]
    return terms_from_records(settings.get("terms", ()))


def terms_from_records(records: Sequence[Mapping[str, Any]]) -> tuple[Term, ...]:
    """Rebuild the terms from the JSON objects that `terms_to_settings` lists under "terms"."""
    terms = []
    for record in records:
        fields = dict(record)
        if (name := fields.pop("term", None)) not in _TERMS:
            raise InputError(f"This release has no term {name!r}. Upgrade jaxopf.")
        terms.append(_TERMS[name](**fields))
    return checked_terms(terms)
