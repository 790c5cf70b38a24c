"""The OPF as its equations state it: the formulation, its objectives, and the terms that make them up."""
