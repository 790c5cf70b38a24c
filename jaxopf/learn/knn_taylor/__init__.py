"""The methods `kt-ac` and `kt-dc`: nearest-neighbour regression followed by a linearized OPF.

They follow Pineda, Pérez-Ruiz and Morales, "Beyond the Neural Fog: Interpretable Learning for AC Optimal
Power Flow" (2024), section III. Model and section numbers in this package are that paper's. Fitting only
stores the training samples, and a prediction takes three steps:

1. Average the optimal set-points of the k training samples with the nearest loads (`learn/baselines/knn.py`).
2. Solve the AC power flow at those set-points and the given loads, which gives an operating point.
3. Solve the OPF with the branch flows replaced by their first-order Taylor expansion about that operating
   point (`jaxopf.taylor_opf`). `kt-ac` solves model (4), in active and reactive power. `kt-dc` solves model
   (5), in active power and angles only.

If the linearized OPF is not solved, the prediction falls back to the average of step 1.

`methods.py` runs these steps. A prediction keeps their results, and its `explain` describes them in words.
"""
