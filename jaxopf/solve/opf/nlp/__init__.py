"""The OPF as a nonlinear program (NLP): one vector of variables, its constraints, and their derivatives.

`problem.py` states the program, and `assembly.py` builds it from a model. Read those two first.

The program keeps the model's structure. Terms on the same elements form a `TermGroup`: one small function,
from an element's few variables to its cost and constraints, that is evaluated for all elements at once.
`IndexMap`s say where that function's inputs and outputs are in the program's vectors. So automatic
differentiation of the small function gives the exact sparse Jacobian and Hessian of the whole program.
"""
