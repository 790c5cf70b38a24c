"""Samplers of load scenarios. `sampler.py` has their base class, and `catalog.py` lists them by name."""
