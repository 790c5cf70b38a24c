"""The iteration log that `verbose=True` prints.

A native function (see `batching/xla.py`) cannot print, so the solver records a history to print afterwards.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxopf.solution import Solution, status_in_words

# A row holds an iteration's largest mismatch, and its number of buses at a reactive limit.
History = Float[Array, "iteration 2 *lane"]

# Enough for five rounds of reactive limits at the default iteration limit. Later iterations overwrite the
# last row.
_ROWS = 100


def empty_history() -> History:
    """Return the history of a tile before its first iteration: zeros, shared by all lanes."""
    return jnp.zeros((_ROWS, 2, 1))


def record(
    history: History,
    iteration: Int[Array, "lane"],
    max_mismatch: Float[Array, "lane"],
    buses_at_limit: Float[Array, "lane"],
) -> History:
    """Return the history with each lane's values written into the row of that lane's iteration."""
    is_current_row = np.arange(_ROWS)[:, None, None] == jnp.minimum(iteration, _ROWS - 1)
    return jnp.where(is_current_row, jnp.stack(jnp.broadcast_arrays(max_mismatch, buses_at_limit)), history)


def print_log(history: History, flow: Solution) -> None:
    """Print one sample's history once it is computed. Under `vmap`, each sample prints its own."""
    jax.debug.callback(_print, history, flow.iterations, flow.status)


def _print(history: np.ndarray, iterations: np.ndarray, status: np.ndarray) -> None:
    """Print the history as a table on the host, followed by the power flow's status."""
    last, rows = int(iterations), np.asarray(history)
    numbers = [*range(min(last, _ROWS - 1)), last]
    lines = [f"{k:9}  {error:15.2e}  {count:16.0f}" for k, (error, count) in zip(numbers, rows, strict=False)]
    result = status_in_words(status)
    print("\n".join(["iteration  mismatch [p.u.]  buses at Q limit", *lines, f"Power flow: {result}"]))
