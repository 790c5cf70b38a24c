"""The method `completion`: a network predicts set-points, and a power flow completes and checks them.

Terms used throughout this package:

- The *quantities* are what the OPF limits or chooses: pg, each bus's reactive generation and vm, each
  branch's flow and angle difference, and whatever the grid or the terms add. `quantities.py` puts them in one
  vector.
- The *set-points* are the quantities that a power flow takes as input: the pg of each dispatchable generator
  but the slack, the vm of each regulated (PV or reference) bus, and the terms' controls, such as shed load.
- The *monitored quantities* are the set-points, then each slack's pg, each regulated bus's reactive power,
  and every other quantity that comes near a limit in the training data. They are kept standardized.
- The *targets* are the values that the network predicts for the monitored quantities. To make a limit bind,
  the network predicts a target past it, and the correction stops at the limit.
- The *labels* are the OPF solutions in the training data.
- A model is *economic* if its data varies in more than loads and outages, or has terms. Its corrections then
  use the scenario's own costs (`economic.py`).
- A *legacy* model is one of format version 1 or 2. It runs the corrections that it was trained with.

From one scenario to a feasible point (`prediction.py`):

1. The scenario becomes a short vector of features (`features.py`).
2. A linear fit plus a neural network maps the features to the targets (`network.py`, or `graph.py`).
3. The targets give the first set-points. An AC power flow at those completes them to a full operating point,
   which satisfies the power balance but may violate limits (`iterate.py`).
4. A correction changes the set-points so that, to first order, the monitored quantities are as near their
   targets as their limits allow. Another power flow follows. That is one *round* (`rounds.py`).
   `correction.py` states and solves its problem.
5. While a monitored limit is still violated, further rounds only reduce the violation (`schedule.py`). The
   last point is checked against every constraint of the OPF.

`Completion.fit` in `method.py` trains in this order:

1. `linearize.py` chooses the monitored quantities (`monitored.py`), and differentiates the power flow at the
   mean label (`sensitivities.py`). The result, a `Linearization`, stays fixed.
2. `training.py` fits the network to the labels.
3. `training.py` then trains the network and the corrections' step parameters end to end, through the power
   flows, for low cost and feasibility. This needs no labels, so `scenarios.py` keeps drawing new scenarios,
   and `adversarial.py` can make them harder.
"""
