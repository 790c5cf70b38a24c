"""Proxies that learn the AC-OPF. `proxy.py` says what a method is, and `methods/` has one in each file."""

import importlib
from typing import TYPE_CHECKING, Any

# Names load on first use, so that one method does not import what the others need.
_HOME = {
    "Method": "proxy",
    "dre": "physical",
    "feasible_set": "physical",
    "lagrangian_loss": "duals",
    "partition": "regions",
    "physical_layer": "physical",
    "physics_loss": "physical",
    "retrain_region": "methods.two_stage",
    "update_multipliers": "duals",
}

__all__ = sorted(_HOME)

if TYPE_CHECKING:
    from jaxopf.learn.duals import lagrangian_loss as lagrangian_loss
    from jaxopf.learn.duals import update_multipliers as update_multipliers
    from jaxopf.learn.methods.two_stage import retrain_region as retrain_region
    from jaxopf.learn.physical import dre as dre
    from jaxopf.learn.physical import feasible_set as feasible_set
    from jaxopf.learn.physical import physical_layer as physical_layer
    from jaxopf.learn.physical import physics_loss as physics_loss
    from jaxopf.learn.proxy import Method as Method
    from jaxopf.learn.regions import partition as partition


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'jaxopf.learn' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxopf.learn.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
