"""What `terms=` of an OPF takes: soft constraints, more controls, and terms of your own."""

from jaxopf.solve.opf.model.terms.controls import VariableShifts, VariableShunts, VariableTaps
from jaxopf.solve.opf.model.terms.functions import Constraint, Cost, Total
from jaxopf.solve.opf.model.terms.soft_constraints import LoadShedding, SoftLimits
from jaxopf.solve.opf.model.terms.term import Term, Variable

__all__ = [
    "Constraint",
    "Cost",
    "LoadShedding",
    "SoftLimits",
    "Term",
    "Total",
    "Variable",
    "VariableShifts",
    "VariableShunts",
    "VariableTaps",
]
