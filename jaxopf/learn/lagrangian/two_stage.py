"""The method `two-stage`: the paper's model D (section V), which decomposes the grid into regions.

A coupling branch joins two regions, and a coupling bus is an end of such a branch. The first stage
(Algorithm 1) is a network from all the loads to the coupling buses' voltage magnitudes and the coupling
branches' angle differences. The coupling flows follow from these by Ohm's law.

Once those flows are fixed they act as extra loads, and the regions are independent. The second stage
(Algorithm 2) trains one network for each region. Its inputs are the region's loads, and the predicted flows
and voltages at the region's ends of the coupling branches. Regions are trained on the first stage's
predictions, because the paper found that the true values give less accurate results (section V-B).

The state of a fitted model is a dict. Stored models use the same keys, so they must not change:

    of_bus    The label of each bus's region.
    ends      The ends of the coupling branches: see `coupling_ends`.
    tree      The `spanning_tree` along which bus angles are recovered.
    coupling  The first stage's network, or None if there are no coupling branches.
    regions   Each region's network, by label. Its extra entry "signals" holds its `_input_indices`.
"""

import dataclasses
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.batching.chunks import in_chunks
from jaxopf.batching.rows import add_rows, take
from jaxopf.data.dataset import Dataset, LoadRange, require_samples
from jaxopf.data.regions.labels import RegionChoice
from jaxopf.data.regions.partition import Regions, partition
from jaxopf.errors import InputError
from jaxopf.grid import ARRAYS, Grid
from jaxopf.learn.lagrangian import subgrid
from jaxopf.learn.lagrangian.checkpoints import Checkpoint, first_checkpoint
from jaxopf.learn.lagrangian.method import (
    DualMethod,
    Job,
    count_loads,
    make_job,
    predict_subgrid,
    training_arrays,
)
from jaxopf.learn.lagrangian.subgrid import BranchPrediction, Network, as_prediction, spanning_tree
from jaxopf.learn.lagrangian.training import train_job, train_with_bar
from jaxopf.learn.proxy import Proxy, State
from jaxopf.learn.training import Clock
from jaxopf.physics import models
from jaxopf.runtime.atomic import PathLike
from jaxopf.runtime.catalog import check_names
from jaxopf.runtime.executors import check_parallel_options, run_in_order
from jaxopf.runtime.settings import as_key, setting
from jaxopf.runtime.text import progress_bar
from jaxopf.store.identity import digest, grid_difference

# The number of samples that the first stage predicts at once, which bounds its memory.
_CHUNK = 64
# Voltages among a region's inputs are multiplied by this, because in p.u. they vary about this many times
# less than flows do.
_VM_INPUT_SCALE = 30.0


@dataclass(frozen=True)
class TwoStage(DualMethod):
    """A network for the branches that couple the regions, and then one network for each region.

    The first stage predicts the coupling buses' vm and the coupling branches' angle differences from all the
    loads. Each region's network then predicts that region's other variables, from its own loads and the first
    stage's voltages and flows at its border. See `DualMethod` for the other settings.

    Attributes:
        regions: "auto", "area", "zone", a number of regions, or a label for each bus. See
            `jaxopf.learn.partition`.
        first_stage: The fraction of `seconds` that the first stage gets. The regions share the rest equally.
    """

    name = "two-stage"

    regions: RegionChoice = "auto"
    first_stage: float = setting(1 / 3, above=0, below=1)

    def fit(
        self,
        train: Dataset,
        key: Array,
        progress: bool = False,
        *,
        devices: Sequence[Any] | None = None,
        executor: Any = None,
        checkpoint: PathLike | None = None,
        checkpoint_every: float = 60,
        clock: Clock = time.perf_counter,
    ) -> Proxy:
        """Train the first stage in this thread, and then the regions, by default one after another.

        Args:
            devices: JAX devices, each of which trains one region at a time.
            executor: A `concurrent.futures.Executor` or a Dask `Client`, which gets a task for each region.
            checkpoint: A folder in which to save the training, which every worker must be able to reach.
                Repeating the call resumes from there.
            checkpoint_every: The minimum number of seconds between two saves of one network.
            clock: The function that measures `seconds`. With `time.process_time` the limit is on CPU time.
        """
        check_parallel_options(devices, executor)
        regions = partition(train.grid, self.regions)
        loads, optima = training_arrays(self.name, train, clock)
        saved = first_checkpoint(checkpoint, checkpoint_every, "coupling", self, train, key)
        state: State = {"of_bus": regions.of_bus.astype(np.int32), "ends": coupling_ends(regions)}
        state |= {"tree": spanning_tree(train.grid), "coupling": None, "regions": {}}
        records = {}
        if len(regions.coupling_branches):
            job = make_job(
                self,
                key,
                subgrid.coupling(regions),
                demand=loads,
                optima=optima,
                inputs=loads.reshape(len(loads), -1),
                n_loads=None,
                seconds=self.seconds and self.seconds * self.first_stage,
                clock=clock,
                checkpoint=saved,
            )
            state["coupling"], records["coupling"] = train_with_bar(job, "Training the coupling", progress)

        job_of = self._region_jobs(state, regions, loads, optima, key, clock, saved)
        with progress_bar("Training the regions", len(regions.labels), progress) as advance:
            trained = run_in_order(train_job, map(job_of, regions.labels), devices, executor, advance)
        for label, (network, record) in zip(regions.labels, trained, strict=True):
            state["regions"][label] = network | {"signals": _input_indices(regions, label)}
            records[f"region {label}"] = record
        return self.proxy(train, state, training=records)

    def _region_jobs(
        self,
        state: State,
        regions: Regions,
        loads: np.ndarray,
        optima: np.ndarray,
        key: Array,
        clock: Clock,
        saved: Checkpoint | None = None,
    ) -> Callable[[int], Job]:
        """Run the first stage on the samples, and return a function from a region's label to its Job.

        The coupling buses' voltages in `optima` are overwritten with the first stage's predictions.
        """
        grid, first = regions.grid, {name: state[name] for name in ("coupling", "ends")}
        vm, inputs, demand = in_chunks(lambda chunk: _first_stage_batch(first, grid, chunk), loads, _CHUNK)
        optima[:, regions.coupling_buses] = vm[:, regions.coupling_buses]
        time_share = (1 if first["coupling"] is None else 1 - self.first_stage) / len(regions.labels)

        def job_of(label: int) -> Job:
            return make_job(
                self,
                jax.random.fold_in(key, label % 2**32),
                subgrid.region(regions, label),
                demand=demand,
                optima=optima,
                inputs=inputs[:, _input_indices(regions, label)],
                n_loads=count_loads(loads[:, :, regions.buses(label)]),
                seconds=self.seconds and self.seconds * time_share,
                clock=clock,
                # A region's checkpoint is valid only for the first stage that it was trained on.
                checkpoint=saved and saved.for_network(f"region-{label}", **{"first stage": digest(first)}),
            )

        return job_of

    def predict(self, state: State, grid: Grid, pd: Array, qd: Array) -> BranchPrediction:
        point, inputs, _ = _first_stage(state, grid, jnp.stack([pd, qd]))
        for network in state["regions"].values():
            point = _fill(point, network, inputs[network["signals"]])
        return as_prediction(state["tree"], grid, point)


def _fill(point: Array, network: Network, inputs: Array) -> Array:
    """Return the whole grid's point, with the variables that `network` learned set to its prediction."""
    return point.at[network["rows"]].set(predict_subgrid(network, inputs).astype(point.dtype), mode="drop")


def _first_stage(state: State, grid: Grid, loads: Array) -> tuple[Array, Array, Array]:
    """Run the first stage on one scenario's loads, shaped (2, bus).

    Returns:
        The whole grid's point with only the coupling variables set, and the two results of `decouple`.
    """
    point = jnp.zeros(grid.n_bus + grid.n_branch + 2 * grid.n_gen, loads.dtype)
    if state["coupling"] is not None:
        point = _fill(point, state["coupling"], loads.ravel())
    return point, *decouple(grid, state["ends"], loads, point)


@jax.jit
def _first_stage_batch(state: State, grid: Grid, loads: Array) -> tuple[Array, ...]:
    """Run `_first_stage` on a batch of loads, and keep only vm of each point."""
    point, inputs, demand = jax.vmap(_first_stage, (None, None, 0))(state, grid, loads)
    return point[:, : grid.n_bus], inputs.astype(loads.dtype), demand


def coupling_ends(regions: Regions) -> np.ndarray:
    """Return the indices of the coupling branches' ends, among all from ends followed by all to ends."""
    return np.concatenate([regions.coupling_branches, regions.grid.n_branch + regions.coupling_branches])


def decouple(grid: Grid, ends: Any, loads: Array, point: Array) -> tuple[Array, Array]:
    """Compute one scenario's coupling flows (line 3 of Algorithm 2), and return what the regions need.

    Args:
        ends: The `coupling_ends`.
        loads: (pd, qd), shaped (2, bus).
        point: The whole grid's point. Only its entries for the coupling buses and branches are read.

    Returns:
        The inputs of all the regions in one vector: pd and qd by bus, then p, q and the scaled vm by coupling
        end. Second, the demand, shaped (2, bus): each bus's load plus what it sends into coupling branches.
    """
    vm, dva, _, _ = subgrid.split_point(point, grid.n_bus, grid.n_branch)
    bus, opposite_bus = (take(buses, ends) for buses in models.end_buses(grid.topology))
    model = models.ac_model(grid)
    model = models.AcModel._make([*(take(by_end, ends) for by_end in model[:4]), model.gs, model.bs])
    flows = model.flow(take(jnp.concatenate([dva, -dva]), ends), take(vm, bus), take(vm, opposite_bus))
    demand = [add_rows(load, bus, flow.astype(load.dtype)) for load, flow in zip(loads, flows, strict=True)]
    return jnp.concatenate([*loads, *flows, _VM_INPUT_SCALE * take(vm, bus)]), jnp.stack(demand)


def _input_indices(regions: Regions, label: int) -> np.ndarray:
    """Return the positions of one region's loads and coupling ends in the input vector of `decouple`."""
    grid, buses = regions.grid, regions.buses(label)
    end_bus = models.end_buses(grid.topology)[0][coupling_ends(regions)]
    ends = 2 * grid.n_bus + np.flatnonzero(regions.of_bus[end_bus] == label)
    blocks = buses, grid.n_bus + buses, ends, len(end_bus) + ends, 2 * len(end_bus) + ends
    return np.concatenate(blocks).astype(np.int32)


def retrain_region(
    proxy: Proxy,
    train: Dataset,
    region: int,
    *,
    key: Any,
    progress: bool = False,
    clock: Clock = time.perf_counter,
    **settings: Any,
) -> Proxy:
    """Return a copy of a `two-stage` proxy in which one region's network is trained again from scratch.

    The first stage and the other regions' networks are unchanged.

    Args:
        train: The training samples. Their grid may differ from the proxy's inside the region, for example by
            an outage or a new limit.
        region: The region's label.
        settings: Settings that override the proxy's, such as `epochs`. If `seconds` is given, it is the time
            limit for this region alone.
    """
    if not isinstance(proxy, Proxy) or not isinstance(proxy.method, TwoStage):
        raise InputError('retrain_region takes a proxy from jaxopf.fit("two-stage", ...).')
    require_samples(train, "retrain_region")
    if fixed := {"regions", "first_stage", "network"} & set(settings):
        raise InputError(f"retrain_region cannot change {min(fixed)}. Fit a new proxy.")
    check_names(TwoStage, settings)
    method = dataclasses.replace(proxy.method, **settings)
    regions = Regions(proxy.grid, np.asarray(proxy.state["of_bus"]))
    if difference := _difference_outside(regions, region, train.grid):
        raise InputError(
            f"The grid differs from the proxy's outside region {region}: {difference}. Fit a new proxy."
        )

    regions, region = dataclasses.replace(regions, grid=train.grid), int(region)
    loads, optima = training_arrays(method.name, train, clock)
    job = method._region_jobs(proxy.state, regions, loads, optima, as_key(key), clock)(region)
    job = job._replace(seconds=method.seconds) if "seconds" in settings else job
    network, record = train_with_bar(job, f"Training region {region}", progress)
    networks = proxy.state["regions"] | {region: network | {"signals": _input_indices(regions, region)}}
    new = proxy.method.proxy(train, proxy.state | {"regions": networks, "tree": spanning_tree(train.grid)})
    # Only this region's network has seen the new samples, so the other buses keep their range of loads.
    inside = regions.of_bus == region
    limits = (jnp.where(inside, *pair) for pair in zip(new.load_range, proxy.load_range, strict=True))
    records = {**proxy.info.get("training", {}), f"region {region}": record | {"retrained": settings}}
    return new.replace(load_range=LoadRange(*limits), info={**proxy.info, "training": records})


def _difference_outside(regions: Regions, label: int, new: Grid) -> str:
    """Describe the first difference between `regions.grid` and `new` outside one region, or return ""."""
    old = regions.grid
    rows = {"bus": regions.buses(label), "branch": regions.branches(label), "gen": regions.generators(label)}
    # With the region's own rows restored to their old values, any difference that remains lies outside it.
    restored = {}
    for name, (axis, _) in ARRAYS.items():
        if axis in rows and np.shape(getattr(old, name)) == np.shape(getattr(new, name)):
            restored[name] = np.array(getattr(new, name))
            restored[name][rows[axis]] = np.asarray(getattr(old, name))[rows[axis]]
    return grid_difference(old, dataclasses.replace(new, **restored))  # type: ignore[arg-type]
