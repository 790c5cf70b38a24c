"""Differentiable AC optimal power flow, and learning it, in JAX."""

import lazy_loader

# The public names are listed in __init__.pyi. Each is imported on first use, so that the command line can
# start without JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
