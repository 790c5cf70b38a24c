"""A bus, a generator, a branch or a branch end, as the methods of a term see it."""

import difflib
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jaxopf.errors import InputError
from jaxopf.grid import Topology
from jaxopf.physics.models import FlowModel, Pair

# Among an element's variables and data, those of the period before have names that start with this.
PREVIOUS = "previous."


class Period(NamedTuple):
    """What every element can read of its period, in an OPF over time."""

    hours: Float[Array, ""]
    is_first: Bool[Array, ""]
    is_last: Bool[Array, ""]


class Lookup(Protocol):
    """Anything that gives arrays by name, as a dict does."""

    def __iter__(self) -> Iterator[str]: ...
    def __getitem__(self, name: str, /) -> PyTree: ...


class _Before:
    """The part of a Lookup that belongs to the period before, under its plain names."""

    def __init__(self, whole: Lookup) -> None:
        self.whole = whole

    def __iter__(self) -> Iterator[str]:
        return (name.removeprefix(PREVIOUS) for name in self.whole if name.startswith(PREVIOUS))

    def __contains__(self, name: str) -> bool:
        return PREVIOUS + name in self.whole

    def __getitem__(self, name: str) -> PyTree:
        return self.whole[PREVIOUS + name]


class Setting(NamedTuple):
    """The static facts that all elements of one OPF share.

    Attributes:
        reactive: False in a DC model, where voltage magnitudes are fixed and reactive power is left out.
        over_time: Whether the OPF is one period of several.
    """

    topology: Topology
    reactive: bool
    over_time: bool


class Element:
    """A bus or a generator. A term reads its variables and its data as attributes, such as `gen.pg`.

    A bus has the variables `vm` and `va`. A generator has `pg` and `qg`, and its bus's `vm` and `va`. The
    data are the element's rows of the Grid's arrays, and `on`, which is True if it is in service and
    energized. A variable hides an array of the same name.

    Over time it also has the fields of `Period`, and `previous`: the same element in the period before.
    """

    def __init__(self, setting: Setting, variables: Lookup, data: Lookup) -> None:
        self.setting, self._variables, self._data = setting, variables, data

    def __getattr__(self, name: str) -> PyTree:
        if name.startswith("_"):
            raise AttributeError(name)
        if self.varies(name):
            return self._variables[name]
        if name in ("previous", *Period._fields) and not self.setting.over_time:
            raise InputError("it needs several periods. Use it in multi_period_opf.")
        if name == "previous" and isinstance(self._data, _Before):
            raise InputError("it reads two periods back. Keep the older value in a variable of your own.")
        if name == "previous":
            return type(self)(self.setting, _Before(self._variables), _Before(self._data))
        return self.given(name)

    @property
    def base_mva(self) -> float:
        """The power of 1 p.u., in MVA."""
        return self.setting.topology.base_mva

    def varies(self, name: str) -> bool:
        """Return whether the element has a variable of this name."""
        return name in self._variables

    def given(self, name: str) -> PyTree:
        """Return the grid's data of this name, even if a variable hides it."""
        if name not in self._data:
            computed = [key for key in vars(type(self)) if not key.startswith("_")]
            known = sorted({key.partition(".")[0] for key in (*self._variables, *self._data, *computed)})
            near = ", ".join(difflib.get_close_matches(name, known))
            guess = f" Did you mean {near}?" if near else ""
            raise InputError(f"This element has no {name!r}.{guess} Use one of: {', '.join(known)}.")
        return self._data[name]

    def _flow(self, model: FlowModel, is_from: ArrayLike, angle: Array, vm_from: Array, vm_to: Array) -> Pair:
        """Return the (p, q) that enters a branch at one end, which the arguments treat as the from end.

        `is_from` says whether that is the branch's real from end, where its transformer sits. The flow model
        already includes the grid's tap and shift. If they are variables, their change from the grid's values
        is applied to the voltages instead.
        """
        if self.varies("tap"):
            ratio = self.given("tap") / self.tap
            vm_from, vm_to = vm_from * jnp.where(is_from, ratio, 1), vm_to * jnp.where(is_from, 1, ratio)
        if self.varies("shift"):
            angle -= jnp.where(is_from, 1, -1) * (self.shift - self.given("shift"))
        return model.flow(angle, vm_from, vm_to)


class End(Element):
    """One end of a branch: a directed arc, from the bus at this end to the bus at the other.

    Its variables are the magnitudes `vm_from` and `vm_to` of those two buses, and their angle difference
    `angle`. The ends are numbered with the from ends of all branches first, and then the to ends.
    """

    @cached_property
    def flow(self) -> Pair:
        """The (p, q) that enters the branch at this end."""
        is_from = self.is_from if self.varies("tap") or self.varies("shift") else True
        return self._flow(self.given("model"), is_from, self.angle, self.vm_from, self.vm_to)


class Branch(Element):
    """A branch. Its variables are `vm_from`, `vm_to` and `angle`, the from bus's angle minus the to bus's.

    The flows `pf`, `qf`, `pt` and `qt` into its two ends are functions of those.
    """

    @cached_property
    def _flows(self) -> tuple[Array, ...]:
        from_model, to_model = self.given("model")
        return (
            *self._flow(from_model, True, self.angle, self.vm_from, self.vm_to),
            *self._flow(to_model, False, -self.angle, self.vm_to, self.vm_from),
        )

    pf = property(lambda self: self._flows[0])
    qf = property(lambda self: self._flows[1])
    pt = property(lambda self: self._flows[2])
    qt = property(lambda self: self._flows[3])


def make_element(kind: str, setting: Setting, variables: Lookup, data: Lookup) -> Element:
    """Return the object that a term's methods receive for this kind of element."""
    return {"branch": Branch, "end": End}.get(kind, Element)(setting, variables, data)
