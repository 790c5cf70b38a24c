import dataclasses

import h5py
import jax
import numpy as np
import pytest

import jaxopf
from jaxopf import Dataset, InputError, Status, label
from jaxopf.data import generation, labelling
from jaxopf.data.sensitivities import Sensitivities, along_random_directions, choose_directions
from jaxopf.store.datasets import DIFFERENTIATED
from jaxopf.terms import LoadShedding
from tests.fixtures.stored import dataset

VARY = {"availability": {"generators": (2,), "low": 0.6}, "prices": {}}
STEP = 1e-3  # of a central difference, as a share of a direction
TOLERANCE = 2e-3  # relative to a field's largest derivative


@pytest.fixture(scope="module")
def scenarios():
    drawn = jaxopf.sample_scenarios(dataset().grid, 12, key=0, vary=VARY)
    drawn = {name: np.array(array) for name, array in drawn.items()}
    drawn["pd"][3] *= 2.5  # this has no solution
    return drawn


@pytest.fixture(scope="module")
def labelled(scenarios):
    return jax.device_get(label(dataset().grid, **scenarios, sensitivities=2))


@pytest.fixture(scope="module")
def data():
    """Stored samples with random numbers for derivatives, for the tests that need no solver."""
    data, rng = jax.device_get(dataset()[:11]), np.random.default_rng(0)
    shapes = {name: getattr(data.solution, name).shape[1:] for name in DIFFERENTIATED}
    derivatives = {name: rng.normal(size=(11, 2, *shape)) for name, shape in shapes.items()}
    directions = choose_directions(data.scenarios, 2, 11, seed=0)
    return data.replace(sensitivities=Sensitivities(directions, **derivatives))


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def assert_match_differences(data, index, reactive_tolerance=TOLERANCE, **options):
    """Compare the derivatives along one direction with central differences of the optima from `ac_opf`.

    `options` are those that labelled the data, so that nothing compiles again. Only the optima are read.
    """

    def optima(step):
        directions = data.sensitivities.directions
        moved = {name: data.scenarios[name] + step * d[:, index] for name, d in directions.items()}
        return label(data.grid, **data.scenarios | moved, solver="jax", **options).solution

    above, below = optima(STEP), optima(-STEP)
    for name in DIFFERENTIATED:
        expected = (np.asarray(getattr(above, name)) - np.asarray(getattr(below, name))) / (2 * STEP)
        found = np.asarray(getattr(data.sensitivities, name))[:, index]
        if name == "qg":  # two generators share a bus, and only their sum is unique
            at_bus = np.eye(data.grid.n_bus)[data.grid.topology.gen_bus]
            found, expected = found @ at_bus, expected @ at_bus
        tolerance = reactive_tolerance if name in ("qg", "vm") else TOLERANCE
        np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max(), err_msg=name)


def test_random_directions_have_the_covariance_of_the_scenarios():
    pd = np.random.default_rng(0).normal(size=(500, 2)) @ np.array([[1, 2], [0, 0.5]])
    pool = {"pd": pd, "pmax": np.full((500, 1), np.inf), "gen_on": pd > 0}
    directions = choose_directions(pool, 40, 500, seed=0)
    np.testing.assert_allclose(np.cov(directions["pd"].reshape(-1, 2).T), np.cov(pd.T), rtol=0.05)
    assert directions.keys() == {"pd", "pmax"} and not directions["pmax"].any()


def test_derivatives_stay_with_their_samples(data):
    first, second = data.split(0.5, key=0)
    joined = Dataset.concatenate([second, first[::-1]])
    order = np.argsort(joined.solution.cost)[np.argsort(np.argsort(data.solution.cost))]
    assert_same(joined[order].sensitivities, data.sensitivities)
    with pytest.raises(InputError, match="3 samples, but sensitivities of 11"):
        data[:3].replace(sensitivities=data.sensitivities)[:2]


def test_samples_that_join_without_derivatives_get_nan(data):
    joined = Dataset.concatenate([data[:2].replace(sensitivities=None), data[2:5]])
    assert joined.sensitivities.known.all(1).tolist() == [False, False, True, True, True]
    assert np.isnan(joined.sensitivities.pg[:2]).all() and "3 with sensitivities" in repr(joined)
    assert_same(joined[2:].sensitivities, data[2:5].sensitivities)
    fewer = data.replace(sensitivities=jax.tree.map(lambda array: array[:, :1], data.sensitivities))
    with pytest.raises(InputError, match="different kinds or numbers"):
        Dataset.concatenate([data, fewer])


def test_only_a_file_with_derivatives_needs_version_3(data, tmp_path):
    for version, stored in ((3, data), (1, data.replace(sensitivities=None)), (3, data[:0])):
        stored.save(tmp_path / "data.h5", overwrite=True)
        with h5py.File(tmp_path / "data.h5") as file:
            assert file.attrs["version"] == version
        assert_same(jaxopf.load_dataset(tmp_path / "data.h5").sensitivities, stored.sensitivities)


@pytest.mark.parametrize("name", ["cost", "vm", "directions/pd"])
def test_a_file_with_too_few_derivatives_is_damaged(data, tmp_path, name):
    data.save(tmp_path / "data.h5")
    with h5py.File(tmp_path / "data.h5", "r+") as file:
        file["sensitivities"][name].resize(5, axis=0)
    with pytest.raises(InputError, match="damaged"):
        jaxopf.load_dataset(tmp_path / "data.h5")


def test_one_entry_that_is_not_finite_makes_a_direction_unknown(data):
    vm = data.sensitivities.vm.copy()
    vm[4, 1, 2] = np.inf
    assert np.argwhere(~dataclasses.replace(data.sensitivities, vm=vm).known).tolist() == [[4, 1]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensitivities": -1}, "sensitivities"),
        ({"sensitivities": "pd"}, "sensitivities"),
        ({"sensitivities": 1, "solver": "ipopt"}, "Ipopt gives no derivatives"),
        ({"sensitivities": 10**9}, "the limit is 4 GB"),
    ],
)
def test_bad_requests_are_refused_before_any_work(options, message, tmp_path):
    data = dataset()
    with pytest.raises(InputError, match=message):
        label(data.grid, data.pd, data.qd, **options)
    with pytest.raises(InputError, match=message):
        jaxopf.generate(data.grid, 8, tmp_path / "data.h5", **options)
    assert not list(tmp_path.iterdir())


def test_what_cannot_be_done_is_refused_by_name(data, tmp_path):
    with pytest.raises(InputError, match="differences between scenarios"):
        label(data.grid, data.pd[:1], data.qd[:1], sensitivities=1)
    with pytest.raises(InputError, match="sensitivities=True"):
        data.sensitivities.jacobian("pg", "pd")
    with pytest.raises(InputError, match="no place for sensitivities"):
        data.to_pglearn(tmp_path / "export")


@pytest.mark.slow
def test_derivatives_match_finite_differences(labelled):
    assert labelled.unsolved.index.tolist() == [3] and labelled.sensitivities.known.all()
    moved = {name for name, direction in labelled.sensitivities.directions.items() if direction.any()}
    assert moved == {"pd", "qd", "pmax", "cost_p"}
    assert_match_differences(labelled, 1, sensitivities=2)


@pytest.mark.slow
def test_a_failed_solve_has_no_derivatives(labelled, scenarios, monkeypatch):
    """`ac_opf` gives it zeros, which would be stored as the derivatives of the label that Ipopt finds."""
    real = labelling.differentiated_ac_opf

    def failed_instead_of_infeasible(*problem):
        best, derivatives = real(*problem)
        return best.replace(status=np.where(best.converged, best.status, Status.FAILED)), derivatives

    monkeypatch.setattr(labelling, "differentiated_ac_opf", failed_instead_of_infeasible)
    monkeypatch.setattr(labelling, "ipopt_missing", lambda: None)
    monkeypatch.setattr(labelling, "_ipopt_label", lambda *_: labelled.sample(0)[1])
    rescued = label(labelled.grid, **scenarios, sensitivities=2)
    assert np.flatnonzero(np.asarray(rescued.solver) == 2).tolist() == [3]
    assert np.isnan(rescued.sensitivities.pg[3]).all()
    assert_same(rescued[rescued.sensitivities.known.all(1)].sensitivities, labelled.sensitivities)


@pytest.mark.slow
def test_generate_stores_derivatives_and_resumes_only_with_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(generation, "_part_size", lambda grid: 4)
    grid, path, options = dataset().grid, tmp_path / "data.h5", {"vary": VARY, "workers": 1}
    jaxopf.generate(grid, 9, path, sensitivities=2, **options)  # the last part has one sample
    data = jax.device_get(jaxopf.load_dataset(path))
    assert len(data) == 9 and data.sensitivities.directions["pd"].any(-1).all()
    assert_match_differences(data, 0, sensitivities=2)
    assert jaxopf.generate(grid, 9, path, sensitivities=2, **options)["resumed"] == 9
    with pytest.raises(InputError, match="exists"):
        jaxopf.generate(grid, 9, path, **options)


@pytest.mark.slow
def test_whole_jacobians_under_outages_and_a_term(tmp_path):
    grid, options = dataset().grid, {"terms": (LoadShedding(1000.0),), "sensitivities": True}
    drawn = jaxopf.sample_scenarios(grid, 8, key=1, low=1.1, high=1.5, outages=1)
    label(grid, **drawn, **options).save(tmp_path / "data.h5")
    whole = jax.device_get(jaxopf.load_dataset(tmp_path / "data.h5"))
    jacobians, served = whole.sensitivities, whole.solution.pd_shed.sum(1) < 1e-6
    assert served.any() and not served.all() and jacobians.directions.keys() == {"pd", "qd"}
    # By the envelope theorem, the cost's derivatives are the nodal prices.
    prices = jacobians.jacobian("cost", "pd") / grid.base_mva
    loaded = np.ix_(served, whole.pd[0] > 0)
    np.testing.assert_allclose(prices[loaded], whole.solution.lmp[loaded], rtol=1e-4)
    with pytest.raises(InputError, match="no derivative of 'pg' by 'rate'"):
        jacobians.jacobian("pg", "rate")
    reduced = along_random_directions(jacobians, whole.scenarios, 1)
    # Here the differences of qg and vm themselves scatter by about 1% from one step size to another.
    assert_match_differences(whole.replace(sensitivities=reduced), 0, reactive_tolerance=2e-2, **options)
