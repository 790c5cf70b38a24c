"""Optimal power flow (OPF), in three layers. Each imports only from those that come before it here.

- `model/` states the problem in the terms of a power system: buses, generators, branches and their limits.
- `nlp/` turns that into a nonlinear program: one vector of variables, constraint functions and derivatives.
- `solvers/` solves the nonlinear program, with an interior-point method in JAX or with Ipopt.

`api.py` has the functions that users call, `initialization.py` chooses the solvers' starting points, and
`diagnosis.py` explains why an OPF has no solution. docs/architecture.md follows one call through the files.
"""
