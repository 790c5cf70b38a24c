"""Fit a Proxy with a method that is chosen by name, or load a saved Proxy."""

import inspect
from collections.abc import Mapping
from typing import Any

import jax

from jaxopf.data.dataset import Dataset, LoadRange, require_samples, warn_if_labelled_with_terms
from jaxopf.errors import InputError
from jaxopf.learn.catalog import METHODS
from jaxopf.learn.method import Method
from jaxopf.learn.proxy import Proxy
from jaxopf.runtime.atomic import PathLike, as_path
from jaxopf.runtime.catalog import check_names
from jaxopf.runtime.settings import as_key
from jaxopf.store.models import read_model


def choose_method(method: str | Method, keywords: Mapping[str, Any]) -> tuple[Method, dict[str, Any]]:
    """Split a caller's keywords into the method's settings and the keyword-only options of its `fit`.

    Return the method with those settings, and the options.
    """
    kind = METHODS.find(method)
    names = [p.name for p in inspect.signature(kind.fit).parameters.values() if p.kind is p.KEYWORD_ONLY]
    settings = {key: value for key, value in keywords.items() if key not in names}
    return METHODS.make(method, settings, names), {key: keywords[key] for key in names if key in keywords}


def fit(method: str | Method, train: Dataset, *, key: Any, progress: bool = False, **settings: Any) -> Proxy:
    """Fit a proxy to a data set.

    Args:
        method: A name such as "knn", or a Method.
        key: A JAX random key, or a whole number as a seed.
        progress: Whether to show bars on standard error.
        settings: The method's settings, and any options of its `fit`, such as a checkpoint's folder.

    Example:
        >>> grid = jaxopf.load_grid("pglib_opf_case14_ieee")
        >>> data = jaxopf.label(grid, *jaxopf.sample_loads(grid, 48, key=0))
        >>> proxy = jaxopf.fit("knn", data, key=0, k=5)
        >>> proxy(grid.pd, grid.qd).pg.shape
        (5,)
    """
    chosen, options = choose_method(method, settings)
    require_samples(train, "fit")
    if not chosen._learns_terms:
        warn_if_labelled_with_terms(train, chosen.name)
    return chosen.fit(train, as_key(key), progress=progress, **options)


def load_proxy(path: PathLike, *, method: type[Method] | None = None) -> Proxy:
    """Read a proxy that `Proxy.save` wrote. Nothing in the file is executed.

    Args:
        method: For a method of your own, its class, since jaxopf cannot find it by the stored name.
    """
    path = as_path(path)
    model = read_model(path)
    if method and method.name != model.method:
        raise InputError(
            f"{path}: the model's method is {model.method!r}, not {method.name!r}. Pass that one."
        )
    try:
        kind = method or METHODS.find(model.method)
        check_names(kind, model.settings)
        chosen = kind(**model.settings)
    except InputError as error:
        raise InputError(f"{path}: {error} Upgrade jaxopf, or pass your own class as `method`.") from None
    load_range = LoadRange(*model.load_range)
    return jax.device_put(Proxy(chosen, model.grid, model.state, load_range, model.info, model.ranges))
