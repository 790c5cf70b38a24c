import gc
import importlib.util
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import jaxopf

HAS_IPOPT = importlib.util.find_spec("cyipopt") is not None

# The suite's time is mostly tracing and compiling. solve/test_platforms.py runs under XLA's defaults.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
os.environ["MPLBACKEND"] = "agg"
gc.set_threshold(100_000, 50, 100)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_configure(config):
    """Workers and subprocesses share what they compile, in a folder that lasts for this run."""
    if (cache := os.environ.get("JAX_COMPILATION_CACHE_DIR")) is None:
        folder = tempfile.TemporaryDirectory(prefix="jaxopf-tests-")
        config.add_cleanup(folder.cleanup)
        cache = folder.name
    jaxopf.configure(cores=1, cache=cache or False)


def pytest_sessionfinish():
    """pytest's last collections would take so long that xdist interrupts the worker, with a traceback."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Where Ipopt has no wheel, a test that stops at the advice to install it is skipped.

    Not so in test_install.py, whose point is that the main job needs no Ipopt.
    """
    report = yield
    excused = report.failed and not HAS_IPOPT and item.path.name != "test_install.py"
    if excused and "Ipopt is not available" in report.longreprtext + report.capstdout:
        report.outcome, report.longrepr = "skipped", (*item.location[:2], "Ipopt is not installed")
    return report


@pytest.fixture(scope="module", autouse=True)
def _room_for_compiled_code():
    """Each compiled function takes memory maps, of which Linux allows a process 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def reference():
    """The folder of results made by other software. It is not part of the repository."""
    folder = Path(__file__).parents[2] / "shared" / "reference"
    if not folder.is_dir():
        pytest.skip("the reference results are not beside this checkout")
    return folder
