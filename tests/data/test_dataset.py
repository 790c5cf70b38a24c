import jax
import numpy as np
import pytest

import jaxopf
from jaxopf import Dataset, InputError, physics
from tests.fixtures.stored import dataset


def test_selections_keep_loads_and_solutions_together():
    data = dataset()
    for rows in (slice(2, 9, 3), [5, 0, 5], np.arange(len(data)) % 2 == 0):
        part = data[rows]
        np.testing.assert_array_equal(part.pd, np.asarray(data.pd)[rows])
        np.testing.assert_array_equal(part.solution.lmp, np.asarray(data.solution.lmp)[rows])
        assert len(part.unsolved) == 0
    assert len(data[[]]) == 0
    with pytest.raises(InputError, match="sample"):
        data[0]


def test_split_is_a_seeded_partition():
    data = dataset()
    train, test = data.split(0.75, key=jax.random.key(1))
    assert (len(train), len(test)) == (18, 6)
    assert sorted([*train.solution.cost.tolist(), *test.solution.cost.tolist()]) == sorted(
        data.solution.cost.tolist()
    )
    np.testing.assert_array_equal(data.split(0.75, key=1)[1].pd, test.pd)
    assert not np.array_equal(data.split(0.75, key=2)[1].pd, test.pd)
    with pytest.raises(InputError, match="below 1"):
        data.split(80, key=0)


def test_concatenation_fills_masks_and_moves_unsolved_positions():
    data = dataset()
    outage = np.arange(6) != np.array([[1], [2]])
    other = data[:2].replace(branch_on=outage, solution=data[:2].solution.replace(lmp=None), unsolved=None)
    joined = Dataset.concatenate([data, other, data])
    assert joined.unsolved.index.tolist() == [3, 25 + 2 + 3]
    assert np.argwhere(~np.asarray(joined.branch_on)).tolist() == [[24, 1], [25, 2]]
    assert joined.solution.lmp is None and joined.solution.cost.shape == (50,)
    with pytest.raises(InputError, match="rate of branch 1"):
        Dataset.concatenate([data, data.replace(grid=data.grid.replace(rate=9.0))])


def test_other_arrays_follow_their_samples_and_default_to_the_grids():
    plain = dataset()[:3]
    rates = np.arange(18.0).reshape(3, 6)
    joined = Dataset.concatenate([dataset(), plain.replace(rate=rates)[[2, 0]]])
    np.testing.assert_array_equal(joined.rate, [*[plain.grid.rate] * 24, rates[2], rates[0]])
    np.testing.assert_array_equal(joined.unsolved.rate, [plain.grid.rate])
    np.testing.assert_array_equal(joined.sample(24)[0].rate, rates[2])
    assert not hasattr(plain, "rate")


def test_a_sample_axis_in_the_wrong_place_is_refused(tmp_path):
    data, rates = dataset()[:3], np.ones((3, 6))
    for wrong, message in [
        (
            data.replace(grid=data.grid.replace(rate=rates)),
            r"rate has a sample axis.*label\(grid, pd, qd, rate=",
        ),
        (data.replace(rate=rates[0]), r"rate has shape \(6,\), but needs \(3, 6\)"),
    ]:
        for use in (lambda d: d[:2], lambda d: d.save(tmp_path / "a"), lambda d: jaxopf.fit("knn", d, key=0)):
            with pytest.raises(InputError, match=message):
                use(wrong)
    with pytest.raises(InputError, match="no place for a rate by sample"):
        data.replace(rate=rates).to_pglearn(tmp_path / "b")
    assert not list(tmp_path.iterdir())


def test_map_gives_each_sample_its_own_grid_under_jit():
    def imbalance(grid, found):
        return abs(physics.bus_balance(grid, found.vm, found.va, found.pg, found.qg)[0]).max()

    on = np.ones((len(dataset()), 6), bool)
    on[7, 0] = False
    worst = jax.jit(lambda data: data.map(imbalance, data.solution))(dataset().replace(branch_on=on))
    assert np.flatnonzero(worst > 1e-5).tolist() == [7]


def test_evaluate_stays_a_function_once_its_package_is_imported():
    from jaxopf.scoring.score import evaluate

    assert jaxopf.evaluate is evaluate
