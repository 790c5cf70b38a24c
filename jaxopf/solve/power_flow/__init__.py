"""AC power flow by Newton's method.

One call of `power_flow` passes through the files of this folder in this order:

1. `solver.py` checks the arguments and enters the jitted `solve_flow`. `power_flow_at` does so too, after it
   has put a prediction's set-points into the grid. `precision.py` gives the default tolerance.
2. `bus_types.py` uses the in-service masks to classify each bus as reference, PV, PQ or dead, to pick each
   island's slack, and to detect load that no slack can serve.
3. If the grid has DC lines or the slack is distributed, `outer_loops.py` repeats steps 4 to 6 with adjusted
   generator outputs. Otherwise they run once.
4. `problem.py` builds a `FlowProblem` from the grid and the bus types, and states its equations.
5. `newton.py` solves them, and switches PV buses to PQ at their reactive limits. `tiles.py` has a batch in
   float64 first try the cheaper method of `chord.py`, and passes on only the samples that it leaves unsolved.
   Both take the bus injections and their Jacobian from `jacobian.py`. `log.py` keeps the table that `verbose`
   prints.
6. `read_solution` in `problem.py` turns the voltages into a Solution. `sharing.py` splits a bus's output
   among its generators.

For a large batch of branch outages on a CPU, `outages.py` runs steps 2, 4, 5 and 6 in another order. It finds
the bus types of one base case, which `base_case.py` factorizes. `outage_chord.py` solves the single outages
with those factors, which `compensation.py` corrects for each. Only the other samples take the steps above.

No iteration of step 5 is differentiated. `solver.py` wraps steps 4 to 6 in an `Implicit` (see
`solve/implicit.py`), which gets derivatives from one linear solve with the Jacobian at the solution.

Step 5 works on a tile of samples, with the batch as the last axis, `lane`. See `solve/__init__.py`.
"""
