"""What `terms=` of an OPF takes: soft constraints, controls, ramps, storage, and terms of your own."""

from jaxopf.solve.opf.model.terms.controls import VariableShifts, VariableShunts, VariableTaps
from jaxopf.solve.opf.model.terms.functions import Budget, Constraint, Cost, Total
from jaxopf.solve.opf.model.terms.ramp import Ramp
from jaxopf.solve.opf.model.terms.soft_constraints import LoadShedding, SoftLimits
from jaxopf.solve.opf.model.terms.storage import Storage
from jaxopf.solve.opf.model.terms.term import ByPeriod, Term, Variable

__all__ = [
    "Budget",
    "ByPeriod",
    "Constraint",
    "Cost",
    "LoadShedding",
    "Ramp",
    "SoftLimits",
    "Storage",
    "Term",
    "Total",
    "Variable",
    "VariableShifts",
    "VariableShunts",
    "VariableTaps",
]
