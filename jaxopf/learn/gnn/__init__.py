"""The method `gnn`: a graph network from a scenario to the generators' set-points.

`method.py` trains it and reads its outputs. The network is in `learn/graph_network.py` and its inputs are in
`learn/graph_inputs.py`, since other methods use them too.
"""
