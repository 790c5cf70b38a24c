"""Registries that find a sampler or a method by name, among jaxopf's own and those of other packages.

Other packages add theirs through entry points. This module imports no JAX, so that the command line's help
can list the names quickly.
"""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from jaxopf.errors import InputError, brief


@dataclass(frozen=True)
class Catalog:
    """The named subclasses of one base class of `Settings`.

    A class is given by a reference of the form "module:Class", as in an entry point, and imported only when
    used.

    Attributes:
        noun: What such a class is called, such as "sampler". Other packages add theirs to the entry-point
            group `jaxopf.<noun>s`.
        base: The reference to the base class.
        built_in: The references to jaxopf's own classes, by name. An entry point cannot override these names.
    """

    noun: str
    base: str
    built_in: Mapping[str, str]

    def _references(self) -> dict[str, str]:
        added = entry_points(group=f"jaxopf.{self.noun}s")
        return {entry.name: entry.value for entry in added} | dict(self.built_in)

    def names(self) -> list[str]:
        """Return all the names, sorted, without importing any class."""
        return sorted(self._references())

    def choices(self) -> str:
        """Return the names as one string, for help texts and error messages."""
        return ", ".join(self.names())

    def find(self, choice: Any) -> type[Any]:
        """Return the class that has this name or, given an instance, the class of that instance."""
        base = _load(self.base)
        if isinstance(choice, base):
            return type(choice)
        if not isinstance(choice, str) or choice not in (references := self._references()):
            raise InputError(f"There is no {self.noun} {brief(choice)}. Use one of: {self.choices()}.")
        about = f"The {self.noun} {choice!r} is the entry point {references[choice]}"
        try:
            found = _load(references[choice])
        except (ImportError, AttributeError) as error:
            if choice in self.built_in:
                raise
            raise InputError(
                f"{about}, which cannot be loaded ({error}). Install its package again."
            ) from error
        if not (isinstance(found, type) and issubclass(found, base)):
            raise InputError(f"{about}, which is no {base.__name__}. Point it at a subclass of that.")
        kind: Any = found
        if kind.name not in (choice, kind.__name__):
            raise InputError(f"{about}, whose name is {kind.name!r}. Give both the same name.")
        kind.name = choice  # a stored file records this name, to find the class again
        return kind

    def make(self, choice: Any, settings: Mapping[str, Any], also: Iterable[str] = ()) -> Any:
        """Return an instance with these settings, from a class's name or as a copy of another instance.

        `also` is passed to `check_names`.
        """
        kind = self.find(choice)
        check_names(kind, settings, also)
        return kind(**settings) if isinstance(choice, str) else dataclasses.replace(choice, **settings)


def check_names(kind: type[Any], settings: Iterable[str], also: Iterable[str] = ()) -> None:
    """Raise InputError unless each name in `settings` is a field of the dataclass `kind`.

    The error lists the fields, and with them `also`: further keywords that the caller itself accepts.
    """
    known = [f.name for f in dataclasses.fields(kind)]
    for key in settings:
        if key not in known:
            available = ", ".join([*known, *also]) or "none"
            raise InputError(f"{kind.name} has no setting {key!r}. It has: {available}.")


def _load(reference: str) -> Any:
    """Import the class that "module:Class" refers to."""
    return EntryPoint("", reference, "").load()
