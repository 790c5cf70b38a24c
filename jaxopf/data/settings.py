"""Frozen dataclasses of checked settings, and how one is found by name. Samplers and methods are such."""

import contextlib
import dataclasses
import importlib
import json
import math
import numbers
import operator
import pkgutil
import types
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import jax
import numpy as np

from jaxopf.errors import InputError

_BOUNDS = {"at_least": operator.ge, "above": operator.gt, "at_most": operator.le, "below": operator.lt}
_WORDS = {
    bool: "true or false",
    int: "a whole number",
    float: "a finite number",
    str: "text",
    type(None): "None",
}


def setting(default: Any, **bounds: float) -> Any:
    """A field of `Settings` whose numbers are bounded by `at_least`, `above`, `at_most` or `below`."""
    return dataclasses.field(default=default, metadata={"bounds": bounds})


def checked_setting(name: str, value: Any, kind: Any, **bounds: float) -> Any:
    """The value as a plain `kind`, once it is known to be one and to lie within the bounds of `setting`."""
    try:
        plain = _convert(value, kind)
    except TypeError:
        raise InputError(f"{name} must be {_describe(kind)}, not {_brief(value)}.") from None
    for number in jax.tree.leaves(plain):
        if not isinstance(number, str) and not all(_BOUNDS[word](number, b) for word, b in bounds.items()):
            wanted = " and ".join(f"{word.replace('_', ' ')} {bound}" for word, bound in bounds.items())
            raise InputError(f"{name} must be {wanted}, not {number}.")
    return plain


def _brief(value: Any) -> str:
    return " ".join(repr(value).split())[:60]


def _convert(value: Any, kind: Any) -> Any:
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
    origin, parts = get_origin(kind), get_args(kind)
    if origin is Literal:
        return " or ".join(map(repr, parts))
    if origin is tuple:
        return f"a list{'' if parts[-1] is ... else f' of {len(parts)}'}, each entry {_describe(parts[0])}"
    return " or ".join(map(_describe, parts)) if parts else _WORDS.get(kind, str(kind))


@dataclass(frozen=True)
class Settings:
    """Checks each field against its annotation and its `setting` bounds.

    A field is a bool, int, float, str, Literal, None, a tuple of those or a union of those, so that it
    hashes and survives JSON. Lists and arrays become tuples. Override `__post_init__` for further checks.
    """

    def __post_init__(self) -> None:
        kinds = get_type_hints(type(self))
        for f in dataclasses.fields(self):
            value, bounds = getattr(self, f.name), f.metadata.get("bounds", {})
            value = checked_setting(f"{self.name}: {f.name}", value, kinds[f.name], **bounds)
            object.__setattr__(self, f.name, value)

    @property
    def name(self) -> str:
        """The name that finds this class: its file's, with hyphens. A user's own class goes by its own."""
        package, _, file = type(self).__module__.rpartition(".")
        return file.replace("_", "-") if package.startswith("jaxopf.") else type(self).__name__


S = TypeVar("S", bound=Settings)


@dataclass(frozen=True)
class Catalog(Generic[S]):
    """The files of a package, each of which defines one public subclass of `base`."""

    package: str
    base: Any
    noun: str

    def names(self) -> list[str]:
        """Every name, found without importing the files."""
        files = pkgutil.iter_modules(importlib.import_module(self.package).__path__)
        return sorted(file.name.replace("_", "-") for file in files if not file.name.startswith("_"))

    def find(self, name: str) -> type[S]:
        """The class of this name."""
        if name not in self.names():
            raise InputError(
                f"There is no {self.noun} {_brief(name)}. Use one of: {', '.join(self.names())}."
            )
        module = importlib.import_module(f"{self.package}.{name.replace('-', '_')}")
        (found,) = (
            value
            for key, value in vars(module).items()
            if isinstance(value, type) and value.__module__ == module.__name__
            if issubclass(value, self.base) and not key.startswith("_")
        )
        return found

    def make(self, choice: str | S, settings: Mapping[str, Any], also: Iterable[str] = ()) -> S:
        """An instance from a name or another instance. `also` names keywords that the caller has taken."""
        kind = type(choice) if isinstance(choice, self.base) else self.find(choice)  # type: ignore[arg-type]
        known = [f.name for f in dataclasses.fields(kind)]
        for key in settings:
            if key not in known:
                real = ", ".join([*known, *also]) or "none"
                raise InputError(f"{getattr(choice, 'name', choice)} has no setting {key!r}. It has: {real}.")
        return kind(**settings) if isinstance(choice, str) else dataclasses.replace(choice, **settings)


class Notes(dict[str, Any]):
    """A dict of JSON values that hashes by content, so that it can be the static part of a pytree."""

    def __init__(self, values: Any = ()) -> None:
        super().__init__(json.loads(json.dumps(dict(values), default=lambda array: array.tolist())))

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(json.dumps(self, sort_keys=True))


def host_random(key: Any) -> np.random.Generator:
    """A NumPy generator that the key or seed fixes."""
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))


def as_key(key: Any) -> jax.Array:
    """A typed JAX key from a key of either style or a whole-number seed."""
    if isinstance(key, numbers.Integral):
        return jax.random.key(np.uint32(checked_setting("The seed", key, int, at_least=0, below=2**32)))
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.ndim:
        return key
    if getattr(key, "dtype", None) == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    raise InputError(f"key must be one random key, such as jax.random.key(0), not {_brief(key)}.")
