"""Checks of the settings and random keys, and `Settings`, the base of samplers and methods."""

import contextlib
import dataclasses
import math
import numbers
import operator
import types
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Union, get_args, get_origin, get_type_hints

import jax
import numpy as np

from jaxopf.errors import InputError, brief

_BOUNDS = {"at_least": operator.ge, "above": operator.gt, "at_most": operator.le, "below": operator.lt}
_TYPE_NAMES = {
    bool: "true or false",
    int: "a whole number",
    float: "a finite number",
    str: "text",
    type(None): "None",
}


def setting(default: Any, **bounds: float) -> Any:
    """Declare a field of `Settings` with a default and with bounds on its numbers.

    The keywords of the bounds are `at_least`, `above`, `at_most` and `below`.
    """
    return dataclasses.field(default=default, metadata={"bounds": bounds})


def checked_setting(name: str, value: Any, kind: Any, **bounds: float) -> Any:
    """Return the value converted to the type `kind`, after checking that it lies within the bounds.

    The bounds are those of `setting`. A wrong type or value raises an InputError that calls the value `name`.
    """
    try:
        plain = _convert(value, kind)
    except TypeError:
        raise InputError(f"{name} must be {_describe(kind)}, not {brief(value)}.") from None
    for number in jax.tree.leaves(plain):
        if not isinstance(number, str) and not all(_BOUNDS[word](number, b) for word, b in bounds.items()):
            wanted = " and ".join(f"{word.replace('_', ' ')} {bound}" for word, bound in bounds.items())
            raise InputError(f"{name} must be {wanted}, not {number}.")
    return plain


def _convert(value: Any, kind: Any) -> Any:
    """Convert a value to the type annotation `kind`, or raise TypeError.

    Arrays become Python values, and lists become tuples. A number must be finite, and a float counts as an
    int only if it is whole. A union takes the first of its types that fits.
    """
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, types.UnionType):
        for part in parts:
            with contextlib.suppress(TypeError):
                return _convert(value, part)
    elif origin is Literal:
        if value in parts:
            return parts[parts.index(value)]
    elif origin is tuple:
        if isinstance(value, list | tuple | range):
            parts = parts[:1] * len(value) if parts[-1] is ... else parts
            if len(parts) == len(value):
                return tuple(map(_convert, value, parts))
    elif kind in (int, float):
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            with contextlib.suppress(OverflowError):
                if math.isfinite(value) and (kind is float or value == math.floor(value)):
                    return kind(value)
    elif isinstance(value, kind):
        return value
    raise TypeError


def _describe(kind: Any) -> str:
    """Describe a type annotation in words, for an error message."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Literal:
        return " or ".join(map(repr, parts))
    if origin is tuple:
        return f"a list{'' if parts[-1] is ... else f' of {len(parts)}'}, each entry {_describe(parts[0])}"
    return " or ".join(map(_describe, parts)) if parts else _TYPE_NAMES.get(kind, str(kind))


@dataclass(frozen=True)
class Settings:
    """A frozen dataclass that checks each field against its annotation and the bounds of its `setting`.

    A field is a bool, int, float, str, Literal or None, or a tuple or union of those, so that it can be
    hashed and stored as JSON. Lists and arrays become tuples. Override `__post_init__` to add further checks.

    A subclass states its name as `name = "my-name"`. Without that, its name is the name of the class.
    """

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        # If the name were inherited, a saved model would be loaded as an instance of the parent class.
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def __post_init__(self) -> None:
        kinds = get_type_hints(type(self))
        for f in dataclasses.fields(self):
            value, bounds = getattr(self, f.name), f.metadata.get("bounds", {})
            value = checked_setting(f"{self.name}: {f.name}", value, kinds[f.name], **bounds)
            object.__setattr__(self, f.name, value)


def as_key(key: Any) -> jax.Array:
    """Return a typed JAX key, given an integer seed, a typed key or a legacy `jax.random.PRNGKey`."""
    if isinstance(key, numbers.Integral):
        return jax.random.key(np.uint32(checked_setting("The seed", key, int, at_least=0, below=2**32)))
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.ndim:
        return key
    if getattr(key, "dtype", None) == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    raise InputError(f"key must be one random key, such as jax.random.key(0), not {brief(key)}.")


def numpy_rng(key: Any) -> np.random.Generator:
    """Return a NumPy random generator that is seeded by this key or seed."""
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
