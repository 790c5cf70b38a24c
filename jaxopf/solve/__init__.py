"""Power flow and optimal power flow. The public functions are exported by `jaxopf` itself.

The type annotations name the axes of arrays. `bus`, `gen` and `branch` have an entry for each such element.
`end` has one for each branch end: all from ends, followed by all to ends. `lane` is the batch axis, which a
solver's kernel keeps last. A kernel solves a tile of samples at once, one in each lane, and an array that
they all share has a single lane (see `batching/lanes.py`). `*lane` means that the axis may be missing, so the
same code also serves one scenario.
"""
