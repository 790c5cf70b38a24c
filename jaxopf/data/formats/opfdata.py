"""Read OPFData, which has one JSON file for each sample.

Each file holds its own copy of the grid, and an N-1 sample leaves the outaged generator or branch out of that
copy. The reader builds one grid with every element that any sample has, and gives each sample in-service
masks.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from jaxopf.batching.chunks import take_rows
from jaxopf.data.dataset import Dataset
from jaxopf.data.formats.common.archives import is_archive, members
from jaxopf.data.formats.common.assemble import assemble
from jaxopf.data.formats.common.samples import Arrays, sum_by_bus
from jaxopf.data.formats.common.sources import Document, extension, pglib_name
from jaxopf.errors import InputError
from jaxopf.grid import REFERENCE
from jaxopf.io.build import DEFAULTS, build_grid
from jaxopf.validation.source import Source

# The columns of each table: first the buses of the element, and then OPFData's features in their order. "_"
# marks a feature that an OPF does not use.
_COLUMNS = {
    "generator": "gen_bus _ pg pmin pmax qg qmin qmax vg c2 c1 c0",
    "ac_line": "from_bus to_bus angmin angmax b_fr b_to r x rate _ _",
    "transformer": "from_bus to_bus angmin angmax r x rate _ _ tap shift b_fr b_to",
}
_BRANCHES = ("ac_line", "transformer")
_ENDS = ("senders", "receivers")  # the from bus and the to bus


def _natural_order(name: object) -> list[Any]:
    """Return a sort key that puts example_2 before example_10."""
    return [part.zfill(20) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(name)))]


def _is_sample(path: PurePath) -> bool:
    return extension(path) == ".json" and not path.name.startswith(".")


def find(path: Path) -> list[Path]:
    """List the files to read: the path itself, or a folder's JSON files, or else the folder's archives.

    PyTorch Geometric keeps the archives beside the samples unpacked from them, so reading both would give
    each sample twice. The list is empty if the path has nothing that could be OPFData.
    """
    if not path.is_dir():
        return [path] if is_archive(path) or (extension(path) == ".json" and path.is_file()) else []
    files = sorted((file for file in path.rglob("*") if file.is_file()), key=_natural_order)
    return list(filter(_is_sample, files)) or list(filter(is_archive, files))


def _documents(files: list[Path]) -> Iterator[Document]:
    """Parse each JSON file, including those inside archives."""
    for file in files:
        if extension(file) == ".json":
            yield Document.read(file)
            continue
        with members(file, _is_sample) as streams:
            yield from (Document.parse(f"{file}/{name}", stream) for name, stream in streams)


def _samples(files: list[Path]) -> Iterator[Document]:
    """Yield the JSON files that are samples. Warn of any other, or raise if it is named like a sample."""
    for document in _documents(files):
        if document.get("grid.nodes") is not None:
            yield document
        elif PurePath(document.source).name.startswith("example_"):
            raise InputError(
                f"{document.source}: this is not an OPFData sample, as it lacks grid.nodes. Copy it again."
            )
        else:
            Source(document.source).warn("passed over, since it is not an OPFData sample.")


class _ElementTable:
    """The union of the generators, the lines or the transformers of all the samples read so far.

    OPFData gives elements no ids, so an element is recognized by its buses and parameters. Identical parallel
    elements are told apart by their order within a sample.

    Attributes:
        identifying: Which columns identify an element. Set-points and unused features do not.
        id_of: Maps (the bytes of those columns, which of the identical copies) to the element's id.
        rows: Each element's row of data, by id.
        samples: For each sample, the ids of its elements and their results.
        longest: The largest number of elements that one sample has.
    """

    def __init__(self, kind: str) -> None:
        self.kind, self.columns = kind, _COLUMNS[kind].split()
        self.identifying = [name not in ("_", "pg", "qg", "vg") for name in self.columns]
        self.id_of: dict[tuple[bytes, int], int] = {}
        self.rows: list[np.ndarray] = []
        self.samples: list[tuple[np.ndarray, np.ndarray]] = []
        self.longest = 0

    def add(self, source: str, table: np.ndarray, results: np.ndarray) -> None:
        """Add one sample's table of elements, and the solution's values for each of its rows."""
        copies: Counter[bytes] = Counter()
        ids = np.empty(len(table), np.int32)
        # Adding 0.0 turns -0.0 into 0.0, so that equal numbers have equal bytes.
        for index, key in enumerate(map(np.ndarray.tobytes, table[:, self.identifying] + 0.0)):
            copies[key] += 1
            ids[index] = self.id_of.setdefault((key, copies[key]), len(self.id_of))
            if len(self.rows) < len(self.id_of):
                self.rows.append(table[index])
        self.samples.append((ids, results))
        self.longest = max(self.longest, len(table))
        if len(self.rows) > self.longest + 1:
            raise InputError(
                f"{source}: its {self.kind} table differs from earlier samples' by more than an outage. "
                "Keep each grid in a folder of its own."
            )

    def merged(self) -> tuple[Arrays, np.ndarray, np.ndarray]:
        """Return the elements' columns in the files' order, the in-service masks, and the results.

        The masks have shape (sample, element). The results have shape (sample, element, quantity), with zeros
        where a sample lacks an element.
        """
        order = max((ids for ids, _ in self.samples), key=len).tolist()
        # An element that the longest table lacks goes after its predecessor in a sample that has it.
        for absent in set(range(len(self.rows))) - set(order):
            listed = next(ids for ids, _ in self.samples if absent in ids).tolist()
            before = listed[: listed.index(absent)]
            order.insert(order.index(before[-1]) + 1 if before else 0, absent)
        position = np.argsort(order)
        on = np.zeros((len(self.samples), len(order)), bool)
        results = np.zeros((*on.shape, self.samples[0][1].shape[1]))
        for index, (ids, values) in enumerate(self.samples):
            on[index, position[ids]], results[index, position[ids]] = True, values
        table = np.reshape([self.rows[element] for element in order], (len(order), len(self.columns)))
        return dict(zip(self.columns, table.T, strict=True)), on, results


def _bus_elements(sample: Document, kind: str, columns: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the table of a sample's loads, shunts or generators, and the bus of each row."""
    table, link = sample.numbers(f"grid.nodes.{kind}", (None, columns)), f"grid.edges.{kind}_link"
    rows = sample.indices(f"{link}.senders", (len(table),), len(table))
    if len(set(rows.tolist())) < len(rows):
        raise InputError(f"{sample.source}: {link}.senders lists a {kind} twice. Correct it.")
    return table, sample.indices(f"{link}.receivers", rows.shape, size)[np.argsort(rows)]


def _read_sample(sample: Document) -> tuple[Arrays, Arrays, dict[str, tuple[np.ndarray, ...]]]:
    """Split one sample into three dictionaries.

    The first has the bus data and the base MVA, which all samples must share. The second has what may vary:
    loads, voltages, cost and bus types. The third has (buses, features, results) for each table of
    `_COLUMNS`.
    """
    base_kv, bus_type, vmin, vmax = sample.numbers("grid.nodes.bus", (None, 4)).T
    size, base = len(base_kv), sample.numbers("grid.context", None).ravel()
    if len(base) != 1:
        raise InputError(f"{sample.source}: grid.context holds {len(base)} numbers. Give the base MVA alone.")
    loads, load_bus = _bus_elements(sample, "load", 2, size)
    shunts, shunt_bus = _bus_elements(sample, "shunt", 2, size)
    (pd, qd), (bs, gs) = sum_by_bus(loads.T, load_bus, size), sum_by_bus(shunts.T, shunt_bus, size)
    va, vm = sample.numbers("solution.nodes.bus", (size, 2)).T
    table, bus = _bus_elements(sample, "generator", 11, size)
    generation = sample.numbers("solution.nodes.generator", (len(bus), 2))
    tables: dict[str, tuple[np.ndarray, ...]] = {"generator": (bus, table, generation)}
    for kind in _BRANCHES:
        table = sample.numbers(f"grid.edges.{kind}.features", (None, len(_COLUMNS[kind].split()) - 2))
        ends = [sample.indices(f"grid.edges.{kind}.{end}", (len(table),), size) for end in _ENDS]
        flows = sample.numbers(f"solution.edges.{kind}.features", (len(table), 4))
        tables[kind] = np.transpose(ends), table, flows
    shared = {"base_kv": base_kv, "vmin": vmin, "vmax": vmax, "gs": gs, "bs": bs, "base_mva": base}
    varying = {"pd": pd, "qd": qd, "vm": vm, "va": va, "cost": sample.numbers("metadata.objective", ())}
    return shared | {"reference": bus_type == REFERENCE}, varying | {"bus_type": bus_type}, tables


def read(path: Path, files: list[Path], limit: int | None) -> Dataset:
    """Read the samples of these files into a Dataset, whose grid has every element that any of them has."""
    elements, source = {kind: _ElementTable(kind) for kind in _COLUMNS}, Source(str(path))
    sources: list[str] = []
    rows: list[Arrays] = []
    shared: Any = None
    for sample in itertools.islice(_samples(files), limit):
        buses, varying, tables = _read_sample(sample)
        shared = shared or buses
        if not all(np.array_equal(buses[name], shared[name]) for name in shared):
            raise InputError(
                f"{sample.source}: its buses are not those of {sources[0]}. "
                "Keep each grid in a folder of its own."
            )
        for kind, (ends, table, results) in tables.items():
            elements[kind].add(sample.source, np.column_stack([ends, table]), results)
        sources.append(sample.source)
        rows.append(varying)
    if not rows:
        raise source.error(
            "there is no OPFData sample in it. Pass samples of OPFData, or a PGLearn data set."
        )
    solution = {name: np.stack([row[name] for row in rows]) for name in rows[0]}
    scenarios = {name: solution.pop(name) for name in ("pd", "qd")}
    gens, scenarios["gen_on"], generation = elements["generator"].merged()
    branches, masks, flows = zip(*(elements[kind].merged() for kind in _BRANCHES), strict=True)
    scenarios["branch_on"] = np.concatenate(masks, axis=1)
    solution["pg"], solution["qg"] = np.moveaxis(generation, -1, 0)
    solution |= zip(("pt", "qt", "pf", "qf"), np.moveaxis(np.concatenate(flows, axis=1), -1, 0), strict=True)
    line, transformer = branches
    line |= {name: np.full(len(line["x"]), DEFAULTS[name]) for name in ("tap", "shift")}
    arrays: dict[str, Any] = shared | gens | {n: np.concatenate([line[n], transformer[n]]) for n in line}
    del arrays["_"], arrays["reference"]
    arrays |= {name: scenarios[name].mean(axis=0) for name in ("pd", "qd")}
    arrays["cost_p"] = np.stack([arrays.pop(f"c{power}") for power in range(3)], axis=1)
    arrays["rate"] = np.where(arrays["rate"] == 0, np.inf, arrays["rate"])
    arrays["base_mva"] = float(shared["base_mva"][0])
    # A bus that has lost its generator may be marked PQ in that sample.
    arrays["bus_type"] = solution.pop("bus_type").max(axis=0)
    grid = build_grid(name=pglib_name(sources[0]) or path.resolve().stem, source=source, **arrays)
    order = sorted(range(len(sources)), key=lambda index: _natural_order(sources[index]))
    scenarios, solution = take_rows((scenarios, solution), np.array(order))
    return assemble(source, grid, scenarios, solution, {"format": "opfdata"})
