import errno
import os
import subprocess
import sys
import time

import filelock
import jax
import numpy as np
import psutil
import pytest
from distributed import LocalCluster

import jaxopf
from jaxopf import InputError, InputWarning
from jaxopf.data import generation
from jaxopf.data.samplers.catalog import SAMPLERS
from tests.fixtures.stored import CASE, dataset
from tests.fixtures.weather import COUNT, VARY, weather

N = 70
# Above nominal, so that some samples have no solution.
SAMPLER = SAMPLERS.make("uniform", {"high": 1.6})


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(generation, "_part_size", lambda grid: 8)


def generate(path, **changes):
    options = {"seed": 5, "sampler": SAMPLER, "solver": "ipopt", "workers": 1} | changes
    return generation.generate(dataset().grid, N, path, **options)


@pytest.fixture(scope="module")
def assert_unbroken():
    grid = dataset().grid
    expected = jaxopf.label(grid, *jaxopf.sample_loads(grid, N, key=5, sampler=SAMPLER), solver="ipopt")
    assert 0 < len(expected.unsolved) < N / 2

    def check(path):
        data = jaxopf.load_dataset(path)
        np.testing.assert_array_equal(data.pd, expected.pd)
        np.testing.assert_array_equal(data.unsolved.index, expected.unsolved.index)
        np.testing.assert_allclose(data.solution.pg, expected.solution.pg, atol=1e-9)
        assert os.listdir(path.parent) == [path.name]

    return check


def after_parts(monkeypatch, count, action):
    """Call `action` once, when this many parts have been written."""
    real, written = generation.save_dataset, []

    def save(parts, path, **options):
        real(parts, path, **options)
        written.append(path)
        if len(written) == count:
            action()

    monkeypatch.setattr(generation, "save_dataset", save)


@pytest.mark.slow
def test_a_killed_run_leaves_no_workers_and_resumes(tmp_path, assert_unbroken):
    path, parts = tmp_path / "data.h5", tmp_path / "data.h5.parts"
    # The run stalls after its third part, so that the kill always finds it at work.
    script = f"""
import sys, time
from jaxopf.cli import main
from jaxopf.data import generation as g
from jaxopf.data.samplers.catalog import SAMPLERS
g._part_size, save, saved = lambda grid: 8, g.save_dataset, []
g.save_dataset = lambda *a, **k: time.sleep(600) if len(saved) == 3 else saved.append(save(*a, **k))
main("generate {CASE} -n {N} --seed 5 --set high=1.6 --solver ipopt --workers 2 -o".split() + sys.argv[1:])
"""
    environment = {"JAX_COMPILATION_CACHE_DIR": ""} | dict(os.environ)
    with subprocess.Popen([sys.executable, "-c", script, path], env=environment) as run:
        try:
            while len(list(parts.glob("*.h5"))) < 3:
                assert run.poll() is None
                time.sleep(0.1)
            workers = psutil.Process(run.pid).children()
            with pytest.raises(InputError, match="another process"):
                generate(path)
        finally:
            run.kill()

    def running(worker):
        try:
            return worker.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + 60
    while any(map(running, workers)) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert len(workers) >= 2 and not any(map(running, workers))

    with pytest.raises(InputError, match="unfinished"):
        jaxopf.load_dataset(path)
    with pytest.raises(InputError, match=r"differs in its seed \(5\)"):
        generate(path, seed=6)
    os.truncate(next(parts.glob("*.h5")), 1000)
    with pytest.warns(InputWarning, match="labelled again"):
        assert generate(path)["resumed"] == 16
    assert_unbroken(path)

    assert generate(path)["resumed"] == N
    with pytest.raises(InputError, match="already exists"):
        generate(path, seed=6)


def test_a_dask_cluster_may_lose_a_worker(tmp_path, monkeypatch, assert_unbroken):
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        after_parts(monkeypatch, 2, lambda: cluster.sync(cluster.workers[0].close))
        generate(tmp_path / "data.h5", workers=None, scheduler=cluster.scheduler_address)
        assert len(cluster.scheduler.workers) == 1
    assert_unbroken(tmp_path / "data.h5")


def test_a_run_that_varies_other_arrays_resumes_only_with_the_same_samplers(tmp_path, monkeypatch):
    def run(vary):
        return jaxopf.generate(
            dataset().grid, COUNT, tmp_path / "data.h5", vary=vary, solver="jax", workers=1
        )

    after_parts(monkeypatch, 2, lambda: sys.exit("interrupted"))
    with pytest.raises(SystemExit):
        run(VARY)
    for other in ((), [VARY[0], {"prices": {"high": 2}}]):
        with pytest.raises(InputError, match="differs in its vary"):
            run(other)
    assert [run(VARY)["resumed"] for _ in range(2)] == [16, COUNT]
    data, expected = jaxopf.load_dataset(tmp_path / "data.h5"), weather()
    np.testing.assert_equal(*jax.device_get((data.scenarios, expected.scenarios)))
    np.testing.assert_equal(*jax.device_get((vars(data.unsolved), vars(expected.unsolved))))
    np.testing.assert_allclose(data.solution.cost, expected.solution.cost, rtol=1e-6)


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    mine = tmp_path / "data.h5.parts" / "mine.h5"
    mine.parent.mkdir()
    mine.touch()
    with pytest.raises(InputError, match="holds other files"):
        generate(tmp_path / "data.h5", overwrite=True)
    assert mine.exists()


def test_a_second_run_is_refused_while_the_first_holds_the_lock(tmp_path, monkeypatch, assert_unbroken):
    def second_run():
        with pytest.raises(InputError, match="being generated by another process"):
            generate(tmp_path / "data.h5")

    after_parts(monkeypatch, 1, second_run)
    generate(tmp_path / "data.h5")
    assert_unbroken(tmp_path / "data.h5")


def test_a_file_system_without_locks_still_works(tmp_path, monkeypatch, assert_unbroken):
    def unavailable(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock, "lock_descriptor", unavailable)
    generate(tmp_path / "data.h5")
    assert_unbroken(tmp_path / "data.h5")
