"""The two solvers of the nonlinear program: an interior-point method in JAX, and Ipopt."""
