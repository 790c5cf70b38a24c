"""The method `completion`: a network predicts set-points, and a power flow completes and checks them.

Terms used throughout this package:

- The *quantities* are what the OPF bounds in every grid: pg, each bus's reactive generation and vm, and each
  branch's flow and angle difference. `quantities.py` puts them in one vector, and gives their sensitivities.
  Other constraints, such as capability curves, are checked at the end but not corrected.
- The *set-points* are the quantities that a power flow takes as input: the pg of each dispatchable generator
  but the slack, and the vm of each regulated (PV or reference) bus.
- The *monitored quantities* are the set-points, then each slack's pg, each regulated bus's reactive power,
  and every other quantity that comes near a limit in the training data. They are kept standardized.
- The *targets* are the values that the network predicts for the monitored quantities. To make a limit bind,
  the network predicts a target past it, and the correction stops at the limit.
- The *labels* are the OPF solutions in the training data.

From one scenario's loads to a feasible point:

1. The loads and outages become a short vector of features (`linearization.py`).
2. A linear fit plus a neural network maps the features to the targets (`network.py`).
3. The targets give the first set-points. An AC power flow at those completes them to a full operating point,
   which satisfies the power balance but may violate limits (`prediction.py`).
4. A correction changes the set-points so that, to first order, the monitored quantities are as near their
   targets as their limits allow. Another power flow follows. `correction.py` states and solves this problem.
5. While a monitored limit is still violated, further corrections only reduce the violation, each with a power
   flow after it. The last point is checked against every constraint of the OPF (`prediction.py`).

`Completion.fit` in `method.py` trains in this order:

1. `linearization.py` chooses the monitored quantities, and linearizes the power flow at the labels' mean
   voltages. This is plain linear algebra, and its result stays fixed.
2. `training.py` fits the network to the labels.
3. `training.py` then trains the network and the corrections' step parameters end to end, through the power
   flows, for low cost and feasibility. This needs no labels, so `scenarios.py` keeps drawing new scenarios.
"""
