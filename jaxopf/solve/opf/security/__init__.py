"""The security-constrained OPF. One call of `secure_opf` passes through these files in this order:

1. `api.py` has the public functions. `inputs.py` checks their arguments, and makes the `Study` and the batch
   of `State`s of `model/states.py`: the base case, and then one for each contingency.
2. `solvers.py` gives the two ways to solve states, alone and jointly, in JAX or with Ipopt. `answer.py`
   reads from each state's solution whether it binds.
3. `screening.py` alternates between the two, on the host. Under a transformation of JAX, all states are
   solved jointly instead. On a large grid, `recheck.py` spares it most of the repeated checks.
4. `result.py` sums them up as a `SecureDispatch`.
"""
