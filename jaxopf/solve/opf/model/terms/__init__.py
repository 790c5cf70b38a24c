"""Terms: the variables, costs and constraints of an OPF, each stated once for one element of the grid.

`term.py` defines the protocol, and `elements.py` what a term can read. The other files hold the terms. To add
one, follow "Adding a constraint" in docs/architecture.md.
"""
