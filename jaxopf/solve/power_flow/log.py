"""The iteration log. A native function cannot print, so it keeps a history that is printed afterwards."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxopf.solution import Solution, Status

History = Float[Array, "iteration 2 *lane"]  # the largest mismatch, and the buses at a reactive limit

_ROWS = 100  # five rounds of reactive limits at the default iteration limit. The last row is overwritten.


def empty_history() -> History:
    """A tile's, before its first iteration."""
    return jnp.zeros((_ROWS, 2, 1))


def record(
    history: History,
    iteration: Int[Array, "lane"],
    worst: Float[Array, "lane"],
    limited: Float[Array, "lane"],
) -> History:
    """The history with each lane's row for this iteration."""
    here = np.arange(_ROWS)[:, None, None] == jnp.minimum(iteration, _ROWS - 1)
    return jnp.where(here, jnp.stack(jnp.broadcast_arrays(worst, limited)), history)


def print_log(history: History, flow: Solution) -> None:
    """Print one sample's history once it is computed. Under `vmap`, each sample prints its own."""
    jax.debug.callback(_print, history, flow.iterations, flow.status)


def _print(history: np.ndarray, iterations: np.ndarray, status: np.ndarray) -> None:
    last, rows = int(iterations), np.asarray(history)
    numbers = [*range(min(last, _ROWS - 1)), last]
    lines = [f"{k:9}  {worst:15.2e}  {count:16.0f}" for k, (worst, count) in zip(numbers, rows, strict=False)]
    verdict = Status(int(status)).name.lower().replace("_", " ")
    print("\n".join(["iteration  mismatch [p.u.]  buses at Q limit", *lines, f"Power flow: {verdict}"]))
