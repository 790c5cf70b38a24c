"""Unlabelled scenarios that resemble a data set's, for the end-to-end stage of training."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from jaxopf.batching.chunks import take_rows
from jaxopf.data.dataset import Dataset
from jaxopf.data.samplers.recipe import Recipe
from jaxopf.data.samplers.sampler import Sampler
from jaxopf.errors import InputError
from jaxopf.runtime.settings import numpy_rng
from jaxopf.scenarios import LOADS, Scenarios

# A principal component is a common factor if its variance is this many times the most that noise would give.
_FACTOR_THRESHOLD = 2.0
_DONOR_SHARE = 0.2  # residuals are drawn from this share of the samples: those nearest in total load
_ENDLESS = 2**31 - 1  # more samples than any training draws


def draw_scenarios(data: Dataset, key: Array, size: int) -> Iterator[dict[str, np.ndarray]]:
    """Yield batches of `size` new scenarios, without end.

    They come from the samplers that made the data, or else the loads come from a factor model of the data's.
    Each scenario takes its other arrays, outages included, from one random sample of the data.
    """
    random, recipe, known = numpy_rng(key), _recipe_of(data), jax.device_get(data.scenarios)
    fresh: Iterator[Scenarios] = (
        recipe.batches(data.grid, key, _ENDLESS, size)
        if recipe
        else (dict(zip(LOADS, loads, strict=True)) for loads in _factor_model_loads(known, random, size))
    )
    for drawn in fresh:
        yield take_rows(known, random.integers(len(data), size=size)) | jax.device_get(dict(drawn))


def _recipe_of(data: Dataset) -> Recipe | None:
    """Return the samplers that made the data, or None if they are unknown or the first has no `draw`.

    A sampler without `draw` may have to solve OPFs for its samples.
    """
    with contextlib.suppress(InputError, KeyError, TypeError):
        recipe = Recipe.from_settings(data.settings)._replace(outages=0)
        if type(recipe.sampler).draw is not Sampler.draw:
            return recipe
    return None


def _factor_model_loads(known: Scenarios, random: np.random.Generator, size: int) -> Iterator[np.ndarray]:
    """Yield batches of new loads from a factor model of the known ones.

    A batch has the shape (2, size, bus): first pd, then qd.

    Principal components split each known sample into a part that the common factors explain, and a residual.
    A new sample is the common part of one known sample, plus at each bus the residual of another, the donor.
    A bus's pd and qd have the same donor, which keeps its power factor. Donors have a similar total load,
    since noise tends to grow with it. The result is clipped to the range of the known loads.
    """
    loads = np.stack([known["pd"], known["qd"]], axis=1)[np.argsort(known["pd"].sum(1))]
    count, mean, deviation = len(loads), loads.mean(0), loads.std(0)
    varies = deviation > 1e-9
    standardized = ((loads - mean) / np.maximum(deviation, 1e-12) * varies).reshape(count, -1)
    left, singular, right = np.linalg.svd(standardized, full_matrices=False)
    # Independent noise has no squared singular value above the edge of the Marchenko-Pastur distribution.
    factors = singular**2 > _FACTOR_THRESHOLD * (np.sqrt(count) + np.sqrt(varies.sum())) ** 2
    common = mean + deviation * (left[:, factors] * singular[factors] @ right[factors]).reshape(loads.shape)
    residual, window = loads - common, int(_DONOR_SHARE * count) + 1
    while True:
        base = random.integers(count, size=size)
        window_start = np.clip(base - window // 2, 0, count - window)[:, None, None]
        donors = window_start + random.integers(window, size=(size, 1, loads.shape[2]))
        drawn = common[base] + np.take_along_axis(residual, donors, axis=0)
        yield np.clip(drawn, loads.min(0), loads.max(0)).swapaxes(0, 1)
