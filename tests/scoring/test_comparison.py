import json
from dataclasses import dataclass

import numpy as np
import pytest

import jaxopf
from jaxopf import InputError, InputWarning, Prediction, compare
from jaxopf.learn import Method
from tests.fixtures.stored import FOLDER, dataset
from tests.fixtures.weather import COUNT, VARY, weather


@dataclass(frozen=True)
class Mean(Method):
    name = "mean"

    def fit(self, train, key, progress=False):
        return self.proxy(train, {"pg": np.mean(np.asarray(train.solution.pg), axis=0)})

    def predict(self, state, grid, pd, qd):
        return Prediction(state["pg"], grid.vg)


def test_names_methods_proxies_and_functions_stand_side_by_side():
    train, test, traced = dataset()[:16], dataset()[16:], []

    def idle(pd, qd):
        traced.append(pd)
        return Prediction(0 * pd, test.grid.vg)

    fitted = jaxopf.fit("knn", dataset(), key=0, k=1)  # it has seen the test set
    methods = [{"knn": {"k": 1}}, Mean(), fitted, idle, {"exact": Mean()}]
    found = compare(train, methods, key=0, test=test, redispatch=False)
    table = found.to_pandas()
    assert list(table.index) == ["knn", "mean", "knn-2", "idle", "exact-2", "exact"]
    assert found.proxies["knn-2"] is fitted and found.proxies["knn"].info["samples"] == 16

    known, wanted = (np.hstack([part.pd, part.qd]) for part in (train, test))
    nearest = np.linalg.norm(wanted[:, None] - known, axis=2).argmin(1)
    seen, best = np.asarray(train.solution.pg), np.asarray(test.solution.pg)
    guesses = seen[nearest], seen.mean(0), best, 0, seen.mean(0), best
    np.testing.assert_allclose(table["mse_p"], [np.mean((pg - best) ** 2) for pg in guesses], atol=1e-12)
    assert table["feasible"][["knn-2", "idle", "exact"]].tolist() == [1, 0, 1]
    assert table["infeasible"]["idle"] == 8 and table["dispatch_gap"]["idle"] == pytest.approx(0, abs=1e-4)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["methods"]["idle"]["feasible"] == 0
    # Once for the scores and once for the times, whose rounds would otherwise include compiling.
    assert len(traced) == 2


def test_a_fitted_proxy_may_have_seen_the_split_and_labels_need_no_costs():
    data = dataset().replace(solution=dataset().solution.replace(cost=None))
    with pytest.warns(InputWarning, match="the fitted knn may have seen"):
        found = compare(data, jaxopf.fit("knn", dataset(), key=0, k=1), key=0, redispatch=False)
    assert (len(found.train), len(found.test), found.unsolved) == (19, 5, 1)
    assert found.speeds["knn"].dispatch_gap == pytest.approx(0, abs=1e-4)


@pytest.mark.slow
def test_a_grid_is_sampled_as_sample_scenarios_does():
    found = compare(dataset().grid, "linear", key=0, n=COUNT, vary=VARY, redispatch=False)
    both = jaxopf.Dataset.concatenate([found.train, found.test])
    np.testing.assert_allclose(np.sort(both.solution.cost), np.sort(weather().solution.cost), rtol=1e-6)
    assert found.reports["exact"].feasible == 1 and found.unsolved == len(weather().unsolved)
    assert "varying pmax, cost_p" in str(found) and len(found.train.settings["vary"]) == 2


def test_bad_arguments_are_named_before_any_work(monkeypatch):
    for name in ("label", "fit", "evaluate"):
        monkeypatch.delattr(f"jaxopf.scoring.comparison.{name}")
    data = dataset()
    other = data.replace(grid=data.grid.replace(rate=9.0))
    for source, methods, options, message in [
        (data.grid, ["linear", "nn"], {}, "no method 'nn'"),
        (data.grid, {"knn": {"kk": 2}}, {}, "no setting 'kk'"),
        (data.grid, [Mean], {}, r"an instance: Mean\(\)"),
        (data.grid, [], {}, "no method to compare"),
        (other.grid, jaxopf.load_proxy(FOLDER / "knn.h5"), {}, "another grid"),
        (data, "knn", {"test": other}, "test set is of another grid"),
        (data, "knn", {"vary": "prices"}, "draws nothing for a Dataset"),
        (data, "knn", {"k": 3}, "settings go in methods"),
        ("case5", "knn", {}, "a Grid or a Dataset, not a str"),
    ]:
        with pytest.raises(InputError, match=message):
            compare(source, methods, key=0, **options)
