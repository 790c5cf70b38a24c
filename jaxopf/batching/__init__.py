"""How a batch of samples is run, on a CPU or an accelerator. Nothing here knows power systems.

A sample is one problem of a batch, such as one load scenario. The solvers use these words:

- A **kernel** is a function that works on several samples at once, with the batch axis last in each array.
- A **lane** is one position along that last axis, so it holds one sample, like a lane of a SIMD register. An
  array that is the same for all samples has a single lane, which broadcasts. With the batch axis last,
  reading one row of an array moves a contiguous vector, and arithmetic is vectorized over the samples.
- A **tile** is the group of samples that one call of a kernel handles, and its **width** is its number of
  lanes. A batch runs tile after tile, so that the working set stays in the cache. An iterative kernel runs
  until the slowest lane of its tile has finished.
- A **native function** is a kernel that XLA compiles, loops and all, into a single function of machine code
  for a CPU. It is still written in plain JAX, but may use only some operations.
- A **chunk** is a slice of a batch, of a fixed size and with the batch axis first, that a Python loop passes
  to a compiled function. It may hold several tiles.

`lanes.py` turns `jax.vmap` into tiles of lanes. `xla.py` makes native functions, and `rows.py` has the
indexing that is allowed in them. `chunks.py` cuts and joins batches, and `devices.py` spreads them over cores
and devices.
"""
