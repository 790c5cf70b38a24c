import itertools
import os
import shutil
import subprocess
import sys

import h5py
import jax
import numpy as np
import pytest

from jaxopf import InputError, fit, load_proxy, physics
from jaxopf.learn import retrain_region
from jaxopf.learn.batched import predict_all
from tests.fixtures.stored import DATASET, dataset

SMALL = {"epochs": 300, "hidden": (16,), "batch_size": 8}
# On case5_pjm, region 1 has no load, region 2 has no generator and no branch, and every bus couples.
SETTINGS = SMALL | {"regions": (1, 2, 3, 3, 1)}


def assert_same(one, other):
    jax.tree.map(np.testing.assert_array_equal, one, other)


def ticks(stop=None):
    """A clock that gains a second at each reading, and is interrupted at the reading `stop`."""
    readings = itertools.count()

    def clock():
        if (now := next(readings)) == stop:
            raise KeyboardInterrupt
        return now

    return clock


def imbalance(proxy):
    data, guess = dataset(), predict_all(proxy, dataset().scenarios)
    return np.abs(data.map(physics.bus_balance, guess.vm, guess.va, guess.pg, guess.qg)).mean()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return tmp_path_factory.mktemp("checkpoint")


@pytest.fixture(scope="module")
def serial(finished):
    return fit("two-stage", dataset(), key=0, checkpoint=finished, **SETTINGS)


def test_regions_with_no_load_or_no_generator_learn_the_optimum(serial):
    guess, best = predict_all(serial, dataset().scenarios), jax.device_get(dataset().solution)
    for name in ("pg", "qg", "vm", "va"):
        true = getattr(best, name)
        assert np.abs(getattr(guess, name) - true).mean() < 0.2 * np.abs(true - true.mean(0)).mean(), name
    assert np.all((guess.pg >= serial.grid.pmin - 1e-6) & (guess.pg <= serial.grid.pmax + 1e-6))
    np.testing.assert_array_equal(guess.vg, guess.vm[:, serial.grid.topology.gen_bus])


def test_one_region_needs_no_first_stage():
    proxy = fit("two-stage", dataset(), key=0, **SMALL, regions=1)
    assert list(proxy.info["training"]) == ["region 1"]
    assert imbalance(proxy) < 0.05


_ON_TWO_DEVICES = """
import sys, jax, jaxopf
from jaxopf.learn.lagrangian import two_stage
jax.config.update("jax_enable_x64", True)
train_job, used = two_stage.train_job, set()
def watched(*args):
    used.update(jax.device_put(0.0).devices())
    return train_job(*args)
two_stage.train_job = watched
data = jaxopf.load_dataset(sys.argv[1])
jaxopf.fit("two-stage", data, key=0, devices=jax.devices(), checkpoint=sys.argv[2], **{}).save(sys.argv[3])
assert len(used) == 2
"""


@pytest.mark.slow
def test_two_devices_give_the_serial_result(tmp_path):
    # Each device compiles afresh, so this trains the first phase alone, and the cluster's test the second.
    settings = SETTINGS | {"warm_up": 1}
    serial = fit("two-stage", dataset(), key=0, checkpoint=tmp_path / "serial", **settings)
    shutil.copy(tmp_path / "serial" / "coupling.h5", tmp_path)
    command = [sys.executable, "-c", _ON_TWO_DEVICES.format(settings), DATASET, tmp_path, tmp_path / "model"]
    subprocess.run(command, check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"})
    assert_same(load_proxy(tmp_path / "model").state, serial.state)


@pytest.mark.slow
def test_a_dask_cluster_of_two_processes_gives_the_serial_result():
    from dask.distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "memory_limit": 0}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        proxy = fit("two-stage", dataset(), key=0, executor=client, warm_up=0, **SETTINGS)
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
    assert_same(proxy.state, fit("two-stage", dataset(), key=0, warm_up=0, **SETTINGS).state)


# A network reads the clock twice to set up, twice in each of its six rounds, and once if it is loaded.
@pytest.mark.parametrize(
    ("stop", "left"), [(6, 9 + 3 * 14), (14 + 10, 1 + 5 + 2 * 14)], ids=["keys", "duals"]
)
def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, stop, left):
    def train(**keywords):
        return fit("two-stage", dataset(), key=0, **SETTINGS | {"epochs": 12, "warm_up": 0.5}, **keywords)

    with pytest.raises(KeyboardInterrupt):
        train(checkpoint=tmp_path, checkpoint_every=0, clock=ticks(stop))
    clock = ticks()
    assert_same(train(checkpoint=tmp_path, clock=clock).state, train().state)
    assert clock() == left


def test_a_checkpoint_of_another_run_or_format_is_refused(serial, finished, tmp_path):
    def resume(data=None, key=0, **changes):
        fit("two-stage", data or dataset(), key=key, checkpoint=tmp_path, **SETTINGS | changes)

    path = shutil.copy(finished / "coupling.h5", tmp_path)
    for name, change in {"rho": {"rho": 7}, "key": {"key": 1}, "data": {"data": dataset()[:9]}}.items():
        with pytest.raises(InputError, match=f"differs in its {name}"):
            resume(**change)
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 99
    with pytest.raises(InputError, match="version 99"):
        resume()
    os.truncate(path, 5000)
    with pytest.raises(InputError, match="cut short"):
        resume()


def test_a_time_budget_is_shared_between_the_stages(serial):
    settings = SETTINGS | {"epochs": None, "seconds": 60, "first_stage": 0.25}
    records = fit("two-stage", dataset(), key=0, clock=ticks(), **settings).info["training"]
    assert [record["seconds"] for record in records.values()] == [15] * 4
    assert all(record["epochs"] == 28 and record["dual_steps"] for record in records.values())


def test_retraining_a_region_repeats_its_training_and_leaves_the_rest(serial):
    assert_same(retrain_region(serial, dataset(), 3, key=0).state, serial.state)
    tighter = dataset().replace(grid=serial.grid.replace(pmax=serial.grid.pmax.at[2].set(1.0)))
    new = retrain_region(serial, tighter, 3, key=1, epochs=10)
    before, after = (predict_all(proxy, dataset().scenarios) for proxy in (serial, new))
    assert before.pg[:, 2].max() > 1 >= after.pg[:, 2].max()
    np.testing.assert_array_equal(after.pg[:, [0, 1, 4]], before.pg[:, [0, 1, 4]])
    new.check_grid(tighter.grid)
    with pytest.raises(InputError, match="outside region 1: pmax of gen 3"):
        retrain_region(serial, tighter, 1, key=0)
    with pytest.raises(InputError, match="no region 4"):
        retrain_region(serial, dataset(), 4, key=0)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"devices": 2}, "list of one or more"),
        ({"executor": "tcp"}, "submit method"),
        ({"devices": [], "executor": 1}, "either"),
        ({"clock": "cpu"}, "function that gives seconds"),
        ({"checkpoint": DATASET}, "not a folder"),
        ({"seconds": 0}, "above 0"),
        ({"learning_rate": 1e38}, "diverged"),
    ],
)
def test_bad_input_is_refused(keywords, message):
    with pytest.raises(InputError, match=message):
        fit("two-stage", dataset(), key=0, **SETTINGS | keywords)


def test_samples_with_outages_are_refused():
    with pytest.raises(InputError, match=r"from the loads alone.*branch_on"):
        fit("lagrangian", dataset().replace(branch_on=np.arange(24 * 6).reshape(24, 6) > 0), key=0)
