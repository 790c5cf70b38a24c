import dataclasses

import numpy as np
import pandas
import pytest

from jaxopf import InputError, InputWarning, label
from jaxopf.validation.scenarios import checked_scenarios
from tests.fixtures.stored import dataset

VALUES = np.arange(10.0).reshape(2, 5)
ORDER = [3, 0, 4, 2, 1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("pd", [70, 8, 31, 5, 12]),
        ("qd", [f"qd_{bus}" for bus in (70, 8, 31, 5, 12)]),
        ("pmax", range(5)),
        ("pmax", [f"gen {number}" for number in range(1, 6)]),
    ],
)
def test_a_data_frames_columns_are_matched_by_their_labels(name, labels):
    grid = dataset().grid
    grid = grid.replace(topology=dataclasses.replace(grid.topology, bus_id=[70, 8, 31, 5, 12]))
    frame = pandas.DataFrame(VALUES, columns=labels).iloc[:, ORDER]
    np.testing.assert_array_equal(checked_scenarios(grid, **{name: frame})[name], VALUES)


def test_labels_that_cannot_be_matched_and_rows_in_another_order_are_named():
    grid, frame = dataset().grid, pandas.DataFrame(VALUES)
    with pytest.warns(InputWarning, match="such as 'a', are not the bus ids"):
        found = checked_scenarios(grid, pd=frame.set_axis(list("abcde"), axis=1))
    np.testing.assert_array_equal(found["pd"], VALUES)
    with pytest.raises(InputError, match="rows of qd are in another order"):
        label(grid, frame, frame[::-1])


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"gen_on": [[1, 1, 0.25, 1, 1]]}, r"gen_on\[0, 2\] is 0.25, but must be 0 or 1.*vary pmax"),
        ({"branch_on": [[1, 2, 1, 1, 1, 1]]}, r"branch_on\[0, 1\] is 2.0.*vary rate"),
        ({"p_max": VALUES}, "no array 'p_max'. Use one of: pmax"),
        ({"pmax": VALUES[0]}, r"needs \(samples, 5\).*grid.replace"),
        ({"pd": VALUES, "cost_p": VALUES}, r"needs \(2, 5, 3\)"),
        ({"pmax": VALUES - 1}, r"sample 0, generator 1 \(at bus 1\) has pmin 0 above pmax -1"),
        ({}, "no scenarios"),
    ],
)
def test_bad_arrays_are_refused_before_any_solve(arrays, message):
    with pytest.raises(InputError, match=message):
        label(dataset().grid, **arrays)


def test_loads_default_to_the_grids_and_a_generator_that_is_out_may_have_any_limits():
    grid = dataset().grid
    found = checked_scenarios(grid, pmax=VALUES - 1, gen_on=VALUES > 0)
    np.testing.assert_array_equal([found["pd"], found["qd"]], [[grid.pd] * 2, [grid.qd] * 2])
