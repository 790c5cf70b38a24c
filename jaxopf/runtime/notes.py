"""JSON metadata on how an object was made, carried by a pytree without being part of its structure."""

import dataclasses
import json
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxopf.tracers import is_traced

T = TypeVar("T")


class Notes(dict[str, Any]):
    """A dict whose values are converted to plain JSON, so that saving and loading it changes nothing."""

    def __init__(self, values: Any = ()) -> None:
        super().__init__(json.loads(json.dumps(dict(values), default=lambda array: array.tolist())))


@dataclasses.dataclass(frozen=True)
class _IgnoredNotes:
    """Holds the notes in a pytree's static data, and compares equal whatever they are.

    Different notes then neither make two tree structures differ nor cause a recompile.
    """

    notes: Notes = dataclasses.field(compare=False, repr=False)


def pytree_with_notes(notes: str, static: tuple[str, ...] = ()) -> Callable[[type[T]], type[T]]:
    """Return a decorator that registers a dataclass as a pytree with a field of `Notes`.

    `notes` names that field, `static` names the static fields, and all other fields are children. The notes
    survive `jax.tree.map` and `jax.device_put`. Inside a transformation such as `jit` they are empty, since
    objects with different notes share one trace, which would give the first object's notes to all the others.
    """

    def register(kind: Any) -> Any:
        arrays = [f.name for f in dataclasses.fields(kind) if f.name not in (notes, *static)]

        def flatten(tree: Any) -> tuple[Any, Any]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(tree, name)) for name in arrays]
            return children, (_IgnoredNotes(getattr(tree, notes)), *(getattr(tree, name) for name in static))

        def unflatten(aux: Any, children: Any) -> Any:
            fields = dict(zip((*static, *arrays), (*aux[1:], *children), strict=True))
            traced = is_traced(children)
            return kind(**fields, **{notes: Notes() if traced else aux[0].notes})

        jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)
        return kind

    return register
