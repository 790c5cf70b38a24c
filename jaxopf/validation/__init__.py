"""Checks of a grid that both the readers and the solvers apply, and the messages that they give."""
