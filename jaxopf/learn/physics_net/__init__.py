"""The methods `physics-net` and `worth-learning`: a network that knows how infeasible its prediction is.

They follow Hu and Zhang, "Optimal Power Flow Based on Physical-Model-Integrated Neural Network with
Worth-Learning Data Generation" (2023). Equation, section and algorithm numbers in this package are that
paper's.

A neural network maps the loads to the bus voltages. The AC equations then give the generation that those
voltages require, and the *violation degree*, which is the sum of all limit violations. The loss (10) is the
L1 error in voltages and generation plus the violation degree. That is `physics-net` (section III-B).

Loads are *worth learning* if their OPF is feasible but the network's violation degree there is large.
`worth-learning` (sections III-C and III-D) alternates between training the network and finding such loads by
gradient ascent, which it labels and adds to the training set.

    method.py          `physics-net`: its settings, loss, training and prediction.
    network.py         The network from loads to voltages, its scaling and its initialization.
    voltage_fit.py     Voltages from a predicted dispatch. This step is not in the paper.
    worth_learning.py  `worth-learning`: the outer loop of Algorithm 1.

The physical model is in `physics/physical_layer.py`, and the gradient ascent is in `stress/`.
"""
