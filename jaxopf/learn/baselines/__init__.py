"""Simple methods that serve as baselines: the DC-OPF, a linear fit, nearest neighbours and a plain MLP."""
