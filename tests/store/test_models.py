import json
import subprocess
import sys
from dataclasses import dataclass

import jax
import numpy as np
import pytest

from jaxopf import InputError, InputWarning, Prediction, evaluate, fit, load_proxy
from jaxopf.learn.batched import predict_all
from jaxopf.learn.method import Method
from tests.fixtures.stored import DATASET, FOLDER, dataset

# One line a method, with settings that make it quick.
METHODS = {
    "completion": {"hidden": [8], "label_steps": 2, "flow_steps": 0},
    "dc-opf": {},
    "gnn": {"width": 4, "rounds": 1, "epochs": 2},
    "linear": {},
    "knn": {"k": 3},
    "kt-ac": {"k": 3},
    "kt-dc": {"k": 3},
    "lagrangian": {"epochs": 2, "hidden": (16,), "batch_size": 8},
    "mlp": {"width": 8, "epochs": 2},
    "physics-net": {"hidden": [8], "epochs": 2},
    "worth-learning": {"hidden": [8], "epochs": 2, "rounds": 0},
    "two-stage": {"epochs": 2, "hidden": (16,), "batch_size": 8, "regions": (1, 2, 3, 3, 1)},
}

_SCRIPT = """
import sys, jax, numpy as np, jaxopf
from jaxopf.learn.batched import predict_all
jax.config.update("jax_enable_x64", True)
data = jaxopf.load_dataset(sys.argv[1])
for path in sys.argv[2:]:
    np.savez(path + ".npz", *jax.tree.leaves(predict_all(jaxopf.load_proxy(path), data.scenarios)))
"""


def test_every_method_predicts_the_same_in_a_new_process(tmp_path):
    with pytest.warns(InputWarning, match="before the multipliers acted"):
        proxies = {tmp_path / name: fit(name, dataset(), key=0, **given) for name, given in METHODS.items()}
    for path, proxy in proxies.items():
        proxy.save(path)
        assert jax.tree.structure(load_proxy(path)) == jax.tree.structure(proxy)
    subprocess.run([sys.executable, "-c", _SCRIPT, DATASET, *proxies], check=True)
    for path, proxy in proxies.items():
        expected = jax.tree.leaves(predict_all(proxy, dataset().scenarios))
        with np.load(f"{path}.npz") as found:
            for one, other in zip(found.values(), expected, strict=True):
                np.testing.assert_array_equal(one, other, err_msg=path.name)


STORED = [
    pytest.param(folder / f"{name}.h5", expected, id=name)
    for folder in (FOLDER, FOLDER.with_name("later_methods"))
    for name, expected in json.loads((folder / "expected.json").read_text()).items()
]


@pytest.mark.parametrize(("path", "expected"), STORED)
def test_the_stored_models_still_predict(path, expected):
    proxy = load_proxy(path)
    guess = predict_all(
        proxy, {key: 0.95 * np.asarray(getattr(proxy.grid, key))[None] for key in ("pd", "qd")}
    )
    np.testing.assert_allclose([guess.pg[0], guess.vg[0]], [expected["pg"], expected["vg"]], atol=1e-5)


def test_a_model_is_refused_on_the_same_wiring_with_other_numbers():
    data = dataset()
    other = data.replace(grid=data.grid.replace(x=np.asarray(data.grid.x) * [1, 1, 1.001, 1, 1, 1]))
    with pytest.raises(InputError, match="another grid: x of branch 3"):
        evaluate(load_proxy(FOLDER / "knn.h5"), other)


def test_a_method_of_ones_own_is_saved_too(tmp_path):
    @dataclass(frozen=True)
    class Fixed(Method):
        shares: tuple[float, ...] = ()

        def fit(self, train, key, progress=False, *, extra=0.0):
            return self.proxy(train, {"a/b": [(np.float32(extra), None)], "n": {3: np.zeros((0, 2))}})

        def predict(self, state, grid, pd, qd):
            return Prediction(np.array(self.shares) * pd.sum() + state["a/b"][0][0], grid.vg)

    fit(Fixed(), dataset(), key=0, shares=np.arange(5), extra=0.5).save(tmp_path / "model")
    guess = load_proxy(tmp_path / "model", method=Fixed)(np.ones(5), np.ones(5))
    assert guess.pg.tolist() == [0.5, 5.5, 10.5, 15.5, 20.5]
    with pytest.raises(InputError, match="no method 'Fixed'"):
        load_proxy(tmp_path / "model")
    with pytest.raises(InputError, match="this is a data set, but a model"):
        load_proxy(DATASET)
