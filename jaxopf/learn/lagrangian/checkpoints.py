"""Checkpoints from which an interrupted training resumes. A run has a folder with a file for each network."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxopf.data.dataset import Dataset
from jaxopf.errors import InputError
from jaxopf.grid import Grid
from jaxopf.learn.method import Method
from jaxopf.runtime.atomic import PathLike, as_path, check_target
from jaxopf.runtime.notes import Notes
from jaxopf.runtime.settings import checked_setting
from jaxopf.store.identity import digest
from jaxopf.store.models import read_checkpoint, write_checkpoint
from jaxopf.store.versions import with_default_settings


@dataclass(frozen=True)
class Checkpoint:
    """The checkpoint file of one network.

    Attributes:
        every: The minimum time between two writes, in seconds.
        plan: Everything that determines the training: the method's settings, a hash of the data, and the
            random key. A file that was written under a different plan is refused.
    """

    path: Path
    every: float
    grid: Grid
    method: Method
    plan: Notes

    def for_network(self, name: str, **plan: Any) -> "Checkpoint":
        """Return the checkpoint of the network `name` of the same run, with further entries in its plan."""
        path = self.path.with_name(f"{name}.h5")
        return dataclasses.replace(self, path=path, plan=Notes(self.plan | plan | {"network": name}))

    def save(self, state: dict[str, Any], record: dict[str, Any]) -> None:
        """Save the training state, as nested dicts and lists of arrays, and a JSON record of the progress."""
        write_checkpoint(self.path, self.grid, self.plan, state, record)

    def load(self) -> tuple[dict[str, Any], dict[str, Any]] | None:
        """Return the state and the record that were last saved, or None if there is no file yet."""
        if not self.path.exists():
            return None
        stored_plan, state, record = read_checkpoint(self.path)
        stored_plan = with_default_settings(stored_plan, self.method)
        for name, value in self.plan.items():
            if stored_plan.get(name) != value:
                raise InputError(
                    f"{self.path} is the checkpoint of a run that differs in its {name}. "
                    "Repeat that run to resume it, or choose another folder."
                )
        return state, record


def first_checkpoint(
    folder: PathLike | None, every: float, name: str, method: Method, train: Dataset, key: jax.Array
) -> Checkpoint | None:
    """Return the checkpoint of a run's first network, `name`, or None if `folder` is None.

    A folder that cannot be written raises here, before any training.
    """
    every = checked_setting("checkpoint_every", every, float, at_least=0)
    if folder is None:
        return None
    path, best = check_target(as_path(folder) / f"{name}.h5", overwrite=True), train.solution
    data = digest((train.grid, train.pd, train.qd, best.vm, best.va, best.pg, best.qg))
    plan = {"method": method.name, "network": name, **dataclasses.asdict(method), "data": data}
    plan["key"] = np.asarray(jax.random.key_data(key))
    return Checkpoint(path, every, jax.device_get(train.grid), method, Notes(plan))
