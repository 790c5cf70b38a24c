"""Partition a grid into regions, for regional loads and two-stage learning."""
