"""Solve the nonlinear program with Ipopt, on the host. It is the ground truth for the JAX solver."""
