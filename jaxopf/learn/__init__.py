"""Proxies that learn the AC-OPF. `method.py` says what a method is, and `catalog.py` lists them."""

import lazy_loader

# The public names are listed in __init__.pyi. Each is imported on first use, so that the command line can
# start without JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
