"""A message-passing network on a grid's buses, generators and branches, for any method to use.

    scales = fit_graph_scales(train)                      # see graph_inputs.py
    model = GraphModel(bus=1, gen=1)                      # the number of outputs of each element
    weights = model.init(graph_inputs(scales, grid), key)
    outputs = model.apply(weights, graph_inputs(scales, grid))

Each bus and generator has a hidden state, and so has one virtual node that is joined to them all. A round
updates the virtual node, then the generators, and then the buses, which also hear from their neighbours
along the branches in service. All elements of a kind share their weights.

A round carries news one branch further, but prices and congestion reach across the grid. The virtual node
carries those. With `embeddings`, each element learns how much it tells that node and how much it listens,
which can express a sum of injections weighted by their effect on one congested branch.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from jaxopf.batching.rows import segment_sum, take
from jaxopf.grid import Topology
from jaxopf.learn.graph_inputs import Features, GraphInputs
from jaxopf.learn.networks import Weights

States = Float[Array, "element width"]

# The variance of a residual update at the start, relative to its input's. It keeps the states near unit size
# through the rounds without a normalization, which is slow on a CPU.
_UPDATE_VARIANCE = 0.1


class GraphOutputs(NamedTuple):
    """The network's outputs, in float32. Those of an element that is out of service mean nothing."""

    bus: Float[Array, "bus output"]
    gen: Float[Array, "gen output"]
    branch: Float[Array, "branch output"]


class GraphModel(NamedTuple):
    """The settings of a `GraphNetwork`, with pure functions of its weights. It hashes by value.

    Attributes:
        bus, gen, branch: The number of outputs for each element of that kind.
        width: The size of each hidden state.
        rounds: The number of rounds of messages.
        embeddings: Whether each bus and generator has weights of its own, besides the shared ones.
        zero_outputs: Whether the last layers start at zero.
    """

    bus: int = 0
    gen: int = 0
    branch: int = 0
    width: int = 32
    rounds: int = 3
    embeddings: bool = True
    zero_outputs: bool = True

    def init(self, inputs: GraphInputs, key: Array) -> Weights:
        """Draw initial weights, as nested dicts of arrays. Only the shapes of `inputs` matter.

        It is quicker outside `jit`, where the layers of one shape share the compiled code that draws them.
        """
        return nnx.to_pure_dict(nnx.state(GraphNetwork(self, inputs, nnx.Rngs(key))))

    def apply(self, weights: Weights, inputs: GraphInputs) -> GraphOutputs:
        """Return the outputs for one scenario. The module is rebuilt from shapes alone, at no cost."""
        structure, state = nnx.split(nnx.eval_shape(lambda: GraphNetwork(self, inputs, nnx.Rngs(0))))
        nnx.replace_by_pure_dict(state, weights)
        return nnx.merge(structure, state)(inputs)


class GraphNetwork(nnx.Module):
    """Encodes each element's features, passes messages for some rounds, and decodes each element's state."""

    def __init__(self, model: GraphModel, inputs: GraphInputs, rngs: nnx.Rngs) -> None:
        width = model.width
        self.encode_bus = _Encoder(inputs.bus, width, model.embeddings, rngs)
        self.encode_gen = _Encoder(inputs.gen, width, model.embeddings, rngs)
        # A branch has no embedding: training could not teach what the loss of its own weights means.
        self.encode_branch = _Encoder(inputs.branch, width, False, rngs)
        self.encode_grid = _Encoder(inputs.grid, width, False, rngs)
        self.rounds = nnx.List([_Round(model, inputs.topology, rngs) for _ in range(model.rounds)])
        variance = 0.0 if model.zero_outputs else 1.0
        self.decode_bus = _Perceptron(1, width, model.bus, variance, rngs) if model.bus else None
        self.decode_gen = _Perceptron(2, width, model.gen, variance, rngs) if model.gen else None
        self.decode_branch = _Perceptron(3, width, model.branch, variance, rngs) if model.branch else None

    def __call__(self, inputs: GraphInputs) -> GraphOutputs:
        bus, gen = self.encode_bus(inputs.bus), self.encode_gen(inputs.gen)
        branch, virtual = jax.nn.relu(self.encode_branch(inputs.branch)), self.encode_grid(inputs.grid)[0]
        rounds: Any = self.rounds
        for one_round in rounds:
            bus, gen, virtual = one_round(inputs, bus, gen, branch, virtual)

        def decode(decoder: _Perceptron | None, *states: States) -> Array:
            return decoder(*states) if decoder else jnp.zeros((len(states[0]), 0), jnp.float32)

        topology = inputs.topology
        return GraphOutputs(
            decode(self.decode_bus, bus),
            decode(self.decode_gen, gen, take(bus, topology.gen_bus)),
            decode(self.decode_branch, branch, take(bus, topology.from_bus), take(bus, topology.to_bus)),
        )


class _Round(nnx.Module):
    """One round of messages, as a residual update of the virtual node, the generators and the buses."""

    def __init__(self, model: GraphModel, topology: Topology, rngs: nnx.Rngs) -> None:
        width, sizes = model.width, topology.sizes
        self.bus_link = _VirtualLink(sizes["bus"], width, model.embeddings, rngs)
        self.gen_link = _VirtualLink(sizes["gen"], width, model.embeddings, rngs)
        self.sender, self.receiver = _linear(width, width, rngs), _linear(width, width, rngs)
        self.direction = _linear(width, 2 * width, rngs)
        self.update_virtual = _Perceptron(3, width, width, 1.0, rngs)
        self.update_gen = _Perceptron(2, width, width, _UPDATE_VARIANCE, rngs)
        self.update_bus = _Perceptron(2, width, width, _UPDATE_VARIANCE, rngs)

    def __call__(
        self, inputs: GraphInputs, bus: States, gen: States, branch: States, virtual: Array
    ) -> tuple[States, States, Array]:
        gen_bus, gen_on = inputs.topology.gen_bus, inputs.gen.on[:, None]
        pooled = self.bus_link.pool(inputs.bus.on[:, None] * bus), self.gen_link.pool(gen_on * gen)
        virtual += self.update_virtual(virtual, *pooled)
        gen += self.update_gen(gen, take(bus, gen_bus), shift=self.gen_link.spread(virtual))
        heard = self._messages(inputs, bus, branch) + segment_sum(gen_on * gen, gen_bus, len(bus))
        return bus + self.update_bus(bus, heard, shift=self.bus_link.spread(virtual)), gen, virtual

    def _messages(self, inputs: GraphInputs, bus: States, branch: States) -> States:
        """Sum at each bus the messages from the far ends of its branches that are in service.

        The matrix products are taken by bus and then gathered, since there are three times as many ends.
        """
        ends = inputs.topology.from_bus, inputs.topology.to_bus
        senders, receivers = np.concatenate(ends), np.concatenate(ends[::-1])
        by_direction = jnp.concatenate(jnp.split(self.direction(branch), 2, axis=1))
        messages = take(self.sender(bus), senders) + take(self.receiver(bus), receivers) + by_direction
        on = jnp.tile(inputs.branch.on, 2)[:, None]
        return segment_sum(on * jax.nn.relu(messages), receivers, len(bus))


class _VirtualLink(nnx.Module):
    """The edges between the virtual node and all elements of a kind, with a weight for each if `learned`."""

    def __init__(self, count: int, width: int, learned: bool, rngs: nnx.Rngs) -> None:
        self.gains = nnx.Param(jnp.zeros((2, count, width), jnp.float32)) if learned else None
        self.outgoing = _linear(width, width, rngs)

    def pool(self, states: States) -> Float[Array, "width"]:
        """Return the mean of the states, plus a learned weighted sum."""
        count = max(len(states), 1)
        weight = 1 / count if self.gains is None else 1 / count + self.gains[0] / count**0.5
        return (weight * states).sum(0)

    def spread(self, virtual: Float[Array, "width"]) -> Array:
        """Return what the elements hear from the virtual node."""
        return self.outgoing(virtual) * (1 if self.gains is None else 1 + self.gains[1])


class _Encoder(nnx.Module):
    """Maps features to first states, linearly, and adds each element's embedding if it has one."""

    def __init__(self, features: Features, width: int, embed: bool, rngs: nnx.Rngs) -> None:
        count, columns = features.change.shape
        self.typical = _linear(features.typical.shape[1], width, rngs)
        self.change = _linear(columns, width, rngs) if columns else None
        self.embedding = nnx.Param(jnp.zeros((count, width), jnp.float32)) if embed else None

    def __call__(self, features: Features) -> States:
        # The parts that no scenario changes come first, so that `vmap` computes them once.
        states = self.typical(features.typical) + (0 if self.embedding is None else self.embedding[...])
        return states + self.change(features.change) if self.change else states


class _Perceptron(nnx.Module):
    """One hidden ReLU layer on several states side by side. `variance` scales the last layer at the start."""

    def __init__(self, states: int, width: int, outputs: int, variance: float, rngs: nnx.Rngs) -> None:
        self.hidden, self.last = _linear(states * width, width, rngs), _linear(width, outputs, rngs, variance)

    def __call__(self, *states: Array, shift: Any = 0) -> Array:
        return self.last(jax.nn.relu(self.hidden(jnp.concatenate(states, axis=-1)) + shift))


def _linear(inputs: int, outputs: int, rngs: nnx.Rngs, variance: float = 1.0) -> nnx.Linear:
    """Return a dense layer that at first multiplies its input's variance by `variance`."""
    # A uniform draw compiles faster than flax's truncated normal, and the network has dozens of layers.
    initializer = nnx.initializers.variance_scaling(variance, "fan_in", "uniform")
    return nnx.Linear(inputs, outputs, kernel_init=initializer, rngs=rngs)
