"""The method `knn`: k-nearest-neighbour regression from a scenario to the OPF's solution."""

import warnings
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxopf.batching.lanes import batchwise
from jaxopf.data.dataset import Dataset
from jaxopf.errors import InputWarning
from jaxopf.grid import Grid
from jaxopf.learn.inputs import find_further_inputs, input_matrix, input_vector
from jaxopf.learn.method import Method
from jaxopf.learn.proxy import Proxy, State
from jaxopf.physics.equations import safe_sqrt
from jaxopf.runtime.settings import setting
from jaxopf.solution import Prediction

_FIELDS = ("pg", "qg", "vm", "va")
_EXTRA_CANDIDATES = 16  # candidates beyond k, in case rounding misorders the nearest points
_MAX_DISTANCES = 2**22  # the most distances held at a time, which bounds memory for any batch of queries


def neighbours(
    points: Float[Array, "batch feature"], query: Float[Array, "feature"], k: int
) -> tuple[Int[Array, "k"], Float[Array, "k"]]:
    """Return the indices of the `k` points nearest the query, and their Euclidean distances, nearest first.

    With fewer than `k` points it returns them all. A matrix product first picks a few more than `k`
    candidates, so that a batch of queries never forms its differences from all points. That product loses
    digits by cancellation, so the candidates' true differences then give the order and the distances.
    """
    points = jnp.asarray(points)
    choose = batchwise(partial(_candidates, min(k + _EXTRA_CANDIDATES, len(points))))
    candidates = choose(*lax.stop_gradient((points, jnp.asarray(query))))
    squares = jnp.sum((points[candidates] - query) ** 2, axis=1)
    order = jnp.argsort(squares)[:k]
    return candidates[order], safe_sqrt(squares[order])


def _candidates(
    count: int, points: Float[Array, "set batch feature"], queries: Float[Array, "query feature"]
) -> Int[Array, "query count"]:
    """Return the indices of the `count` points nearest each query, by approximate distances.

    `points` holds either one set of points that all queries share, or one set for each query.
    """

    def among(points: Array, queries: Array) -> Array:
        centre = points.mean(0)
        centred = points - centre
        squares = jnp.sum(centred**2, axis=1)

        def nearest(query: Array) -> Array:
            # This is minus the squared distance, up to a constant.
            closeness = 2 * jnp.dot(centred, query - centre, precision="highest") - squares
            # XLA has a fast top-k for float32 only. Subtracting the maximum keeps the digits that matter.
            return lax.top_k((closeness - closeness.max()).astype(jnp.float32), count)[1]

        return lax.map(nearest, queries, batch_size=max(1, _MAX_DISTANCES // len(points)))

    if len(points) == 1:
        return among(points[0], queries)
    queries = jnp.broadcast_to(queries, (len(points), queries.shape[1]))
    return lax.map(lambda pair: among(pair[0], pair[1][None])[0], (points, queries))


def neighbour_state(train: Dataset) -> State:
    """Return a nearest-neighbour model's state: the training samples' inputs as rows, and their optima."""
    further = find_further_inputs(train)
    optima = {name: getattr(train.solution, name) for name in _FIELDS}
    return {"loads": input_matrix(further, train)} | further | optima


def mean_of_neighbours(state: State, grid: Grid, k: int) -> tuple[Prediction, Array, Array]:
    """Return the mean solution of the `k` nearest training samples, their indices, and their distances."""
    query = input_vector(state, grid)
    rows, distances = neighbours(state["loads"], query, k)
    # Inputs that are not finite have no neighbours, so they get NaN and not a plausible answer.
    valid = jnp.isfinite(query).all()
    mean = {name: jnp.where(valid, state[name][rows].mean(0), jnp.nan) for name in _FIELDS}
    return Prediction(vg=mean["vm"][grid.topology.gen_bus], **mean), rows, distances


@dataclass(frozen=True)
class Knn(Method):
    """Predicts the mean solution of the `k` training samples with the nearest inputs, in Euclidean norm."""

    name = "knn"

    k: int = setting(100, at_least=1)

    def fit(self, train: Dataset, key: Array, progress: bool = False) -> Proxy:
        if self.k >= len(train):
            message = f"knn: k is {self.k}, so it always gives the mean of all {len(train)} samples. Lower k."
            warnings.warn(message, InputWarning, stacklevel=3)
        return self.proxy(train, neighbour_state(train))

    def predict(self, state: State, grid: Grid, pd: Array, qd: Array) -> Prediction:
        return mean_of_neighbours(state, grid, self.k)[0]
