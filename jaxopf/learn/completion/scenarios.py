"""Unlabelled scenarios that resemble a data set's, for the end-to-end stage of training."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from jaxopf.data.dataset import Dataset
from jaxopf.data.samplers.catalog import SAMPLERS
from jaxopf.data.samplers.recipe import Recipe
from jaxopf.data.samplers.sampler import Sampler
from jaxopf.errors import InputError
from jaxopf.grid import IN_SERVICE_MASKS
from jaxopf.runtime.settings import numpy_rng

# Fields of a Grid by name (pd, qd and any in-service masks), each with the sample axis first.
Scenarios = dict[str, np.ndarray]

# A principal component is a common factor if its variance is this many times the most that noise would give.
_FACTOR_THRESHOLD = 2.0
_DONOR_SHARE = 0.2  # residuals are drawn from this share of the samples: those nearest in total load
_ENDLESS = 2**31 - 1  # more samples than any training draws


def draw_scenarios(data: Dataset, key: Array, size: int) -> Iterator[Scenarios]:
    """Yield batches of `size` new scenarios, without end.

    The loads come from the sampler that made the data, or else from a factor model of the data's loads. Each
    scenario takes the outages of a random sample of the data.
    """
    random, sampler, known = numpy_rng(key), _sampler_of(data), jax.device_get(data.scenarios)
    loads = (
        ((b["pd"], b["qd"]) for b in Recipe(sampler).batches(data.grid, key, _ENDLESS, size))
        if sampler
        else _factor_model_loads(known, random, size)
    )
    for pd, qd in loads:
        rows = random.integers(len(data), size=size)
        outages = {name: known[name][rows] for name in IN_SERVICE_MASKS if name in known}
        yield {"pd": np.asarray(pd), "qd": np.asarray(qd)} | outages


def _sampler_of(data: Dataset) -> Sampler | None:
    """Return the sampler that made the data, or None if it is unknown or has no `draw` of its own.

    A sampler without `draw` may have to solve OPFs for its samples.
    """
    with contextlib.suppress(InputError, KeyError, TypeError):
        sampler = SAMPLERS.make(data.settings["sampler"], data.settings["sampler_settings"])
        if type(sampler).draw is not Sampler.draw:
            return sampler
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
