import json

import jax
import numpy as np
import pytest

import jaxopf
from paper_repro.chatzos import experiment

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chatzos")
    return folder, experiment.run(folder, experiment.QUICK)


def test_the_quick_run_makes_the_tables_and_figures(quick):
    folder, text = quick
    assert all(f"### {title}" in text for title in ("Table I:", "Tables III to V", "Tables VIII and IX"))
    folder /= "case5_pjm"
    assert len(list(folder.glob("*.png"))) == 4
    assert text.count("| 2 of 2 |") == 3

    proxy, test = jaxopf.load_proxy(folder / "D.h5"), jaxopf.load_dataset(folder / "test.h5")
    guesses = jax.vmap(proxy)(test.pd, test.qd)
    error = 100 * np.abs(guesses.pg - np.asarray(test.solution.pg)).mean()
    results = json.loads(folder.with_name("results.json").read_text())
    assert results["case5_pjm"]["models"]["D"]["pg"][0] == pytest.approx(error, 1e-5)


def test_a_second_run_makes_only_what_is_missing(quick, capsys):
    folder, text = quick
    (folder / "case5_pjm" / "O-accuracy.json").unlink()
    capsys.readouterr()
    assert experiment.run(folder, experiment.QUICK) == text
    (step,) = capsys.readouterr().err.splitlines()
    assert "O-accuracy.json" in step


def test_the_split_is_the_one_behind_the_published_results(quick):
    (case,), folder = experiment.QUICK.cases, quick[0] / "case5_pjm"
    train, test = (jaxopf.load_dataset(folder / f"{name}.h5") for name in ("train", "test"))
    pd, _ = jax.device_get(
        jaxopf.sample_loads(train.grid, case.samples, key=0, sampler="regional", regions=case.regions)
    )
    expected = pd[np.argsort(pd.sum(1))][np.random.default_rng(0).permutation(case.samples)]
    np.testing.assert_array_equal(np.vstack([train.pd, test.pd]), expected)
