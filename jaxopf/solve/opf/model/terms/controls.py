"""Taps, phase shifts and shunts as continuous variables. Each replaces the Grid's array of the same name."""

from typing import ClassVar

from jaxtyping import Array, ArrayLike

from jaxopf.solve.opf.model.terms.checks import require_numbers
from jaxopf.solve.opf.model.terms.elements import Element
from jaxopf.solve.opf.model.terms.term import LIBRARY_TRAITS, Term, Variable


class _Control(Term):
    """A variable between `lower` and `upper` that starts at the value of the Grid's array `name`."""

    _traits = LIBRARY_TRAITS._replace(variable_role="control")
    name: ClassVar[str]
    lower: ArrayLike
    upper: ArrayLike

    def variables(self, elements: Element) -> dict[str, Variable]:
        has_effect = elements.setting.reactive or self.name == "shift"
        return {self.name: Variable(self.lower, self.upper, elements.given(self.name), used=has_effect)}

    def _check_parameters(self) -> None:
        require_numbers(self, positive=self.name == "tap")


class VariableTaps(_Control):
    """The OPF chooses `lower <= tap <= upper` on the branches `at`. A DC model keeps the grid's taps."""

    on, name = "branch", "tap"


class VariableShifts(_Control):
    """The OPF chooses `lower <= shift <= upper`, in radians, on the branches `at`."""

    on, name = "branch", "shift"


class VariableShunts(_Control):
    """The OPF chooses `lower <= bs <= upper`, in p.u., on the buses `at`. A DC model keeps the grid's."""

    on, name = "bus", "bs"

    def injection(self, bus: Element) -> tuple[float, Array]:
        # `Demand` already counts the grid's own shunt, so only the change from it is added here.
        return 0.0, (bus.bs - bus.given("bs")) * bus.vm * bus.vm
