"""The records of why a case allows no OPF: stored in new files, and rebuilt from the text of older ones."""

import dataclasses
import json

import h5py
import numpy as np
import pytest

from jaxopf import InputError, load_dataset, load_grid
from jaxopf.grid import NoOpfReason
from jaxopf.store.versions import reason_from_sentence
from tests.fixtures.stored import dataset

# What the releases wrote, with the record that each sentence stands for.
RELEASED = (
    NoOpfReason("The case has no generator costs. Add a gencost table", "all_costs"),
    NoOpfReason("The gencost table has 1 rows for 3 generators. Give each one row, or two.", "all_costs"),
    NoOpfReason("The cost of generator 2 (at bus 2) is piecewise and not convex.", "cost_p", 1),
    NoOpfReason("The reactive cost of generator 5 (at bus 5) is piecewise and not convex.", "cost_q", 4),
    NoOpfReason("No value lies between pmin and pmax of generator 1 (at bus 1). Correct them.", "limits"),
    NoOpfReason("The flow limit of branch 1 (bus 1 to 4) is negative. Correct it.", "limits"),
    NoOpfReason("The cost of generator 9 (at bus 2) is piecewise and not convex.", "unsupported"),
    NoOpfReason("The case has user costs.", "unsupported"),
)
# No pattern of the migration matches this wording, so only a stored record can give its kind.
REWORDED = NoOpfReason("Generator 3 has a concave cost.", "cost_p", np.int64(2))


def saved(folder, reasons, **changes):
    data = dataset()[:2]
    fields = {"no_opf": "\n".join(reason.message for reason in reasons), "no_opf_reasons": reasons} | changes
    topology = dataclasses.replace(data.grid.topology, **fields)
    data.replace(grid=data.grid.replace(topology=topology)).save(folder / "data.h5", overwrite=True)
    return folder / "data.h5"


def header(path):
    with h5py.File(path) as file:
        return json.loads(file.attrs["header"])


def test_the_records_are_stored_beside_the_grid_in_a_version_1_file(tmp_path):
    reasons = (*RELEASED, REWORDED)
    text_only = header(saved(tmp_path, reasons, no_opf_reasons=()))
    path = saved(tmp_path, reasons)
    assert load_dataset(path).grid.topology.no_opf_reasons == reasons
    assert header(path) == text_only | {"no_opf_reasons": [reason._asdict() for reason in reasons]}
    with h5py.File(path) as file:
        assert file.attrs["version"] == 1


@pytest.mark.parametrize("reasons", [(), RELEASED])
def test_a_grid_whose_text_is_empty_stores_no_records(tmp_path, reasons):
    path = saved(tmp_path, reasons, no_opf="")
    assert "no_opf_reasons" not in header(path)
    assert load_dataset(path).grid.topology.no_opf_reasons == ()


def test_the_records_of_an_older_file_are_rebuilt_from_its_sentences(tmp_path):
    path = saved(tmp_path, RELEASED, no_opf_reasons=())
    assert "no_opf_reasons" not in header(path)
    assert load_dataset(path).grid.topology.no_opf_reasons == RELEASED


def test_an_older_files_pandapower_generator_is_found_by_its_element(tmp_path):
    origin = {"pandapower_gen": np.array([[1, 2]]), "pandapower_sgen": np.array([[1, 3]])}
    reasons = (
        NoOpfReason("The reactive cost of gen 1 is piecewise and not convex.", "cost_q", 2),
        NoOpfReason("The cost of sgen 1 is piecewise and not convex.", "cost_p", 3),
    )
    path = saved(tmp_path, reasons, no_opf_reasons=(), origin=origin)
    assert load_dataset(path).grid.topology.no_opf_reasons == reasons


FAULTS = [{"message": "Not a line of the text."}, {"message": 1}, {"kind": "unheard_of"}, {"kind": "limits"}]
FAULTS += [{"gen": gen} for gen in (None, -1, 5, True, 1.0)]


@pytest.mark.parametrize("records", [None, "text", [3], [{}], *([RELEASED[2]._asdict() | f] for f in FAULTS)])
def test_damaged_records_are_an_error(tmp_path, records):
    path = saved(tmp_path, RELEASED)
    damaged = header(path) | {"no_opf_reasons": records}
    with h5py.File(path, "r+") as file:
        file.attrs["header"] = json.dumps(damaged)
    with pytest.raises(InputError, match="damaged"):
        load_dataset(path)


def test_the_cost_of_a_dc_line_is_found_on_the_end_that_its_reader_chose():
    import pandapower.networks

    net = pandapower.networks.case9()
    pandapower.create_dcline(net, 3, 7, 10, 1, 0.1, 1.0, 1.0, max_p_mw=50)
    pandapower.create_pwl_cost(net, 0, "dcline", [[0, 10, 1], [20, 50, 2]])  # the segments have a gap
    topology = load_grid(net).topology
    (reason,) = topology.no_opf_reasons
    assert (reason.kind, reason.gen) == ("cost_p", 4)
    assert reason_from_sentence(topology, reason.message) == reason
