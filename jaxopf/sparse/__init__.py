"""Direct solvers for many sparse matrices that share one pattern. Nothing here knows power systems.

A matrix consists of small dense blocks, and its pattern is a graph: each node is a diagonal block, and each
edge is a pair of off-diagonal blocks. As in other sparse direct solvers (Davis, Direct Methods for Sparse
Linear Systems, SIAM 2006), the work has a symbolic and a numeric phase:

- `ordering.py` chooses the order of elimination and finds the fill-in, once, in NumPy.
- `plan.py` lists the block operations of that elimination as tables of indices, also in NumPy.
- `lu.py` runs those tables in JAX, to factorize and to solve. `blocks.py` has the arithmetic on blocks.

For a matrix with a dense border, `inverse.py` forms the Schur complement, and `tiled.py` factorizes a
chain or a star of those.

The last axis of a numeric array is the lane, with one matrix in each. `jaxopf.batching` defines that word.
"""
