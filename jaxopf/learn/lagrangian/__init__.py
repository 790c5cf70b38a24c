"""The methods `lagrangian` and `two-stage`: learning the AC-OPF by Lagrangian duality.

They follow Chatzos, Mak and Van Hentenryck, "Spatial Network Decomposition for Fast and Scalable AC-OPF
Learning" (2022). Equation, section and algorithm numbers in this package are that paper's.

A neural network maps the loads to the voltage magnitudes, the branches' angle differences and the generation.
Its loss, equation (11), is the prediction error plus each constraint's violation times that constraint's
multiplier. Between rounds of gradient descent, each multiplier rises in proportion to the mean violation of
its constraint, which is the subgradient step (12).

`lagrangian` trains one such network for the whole grid. `two-stage` partitions the buses into regions. Its
first stage predicts the state of the coupling branches, which join two regions. Given that prediction the
regions are independent, so the second stage can train a small network for each of them in parallel.

    one_stage.py      `lagrangian`, the paper's model O (section IV-B).
    two_stage.py      `two-stage`, the paper's model D (section V), and `retrain_region`.
    method.py         What the two methods share: their settings, and how they set up and evaluate a network.
    subgrid.py        The variables and constraints that one network is responsible for.
    key_network.py    The default network, which is much smaller than the paper's.
    paper_network.py  The paper's networks (section VI-A).
    training.py       The training loop of Algorithms 1 and 2.
"""
