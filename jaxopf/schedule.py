"""`Schedule`: the result of an OPF over several periods."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxopf.errors import InputError, brief
from jaxopf.solution import Solution, Status, TermResult, concrete, status_in_words


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Schedule:
    """The dispatch of a whole horizon. Its numbers mean nothing unless `converged` is True.

    Attributes:
        objective: What was minimized: each period's `objective` times its hours, summed, in $.
        status: A `Status`, as an integer.
        hours: The length of each period.
        periods: A Solution whose arrays have the period as their first axis. Its costs and multipliers are
            rates, as in any Solution: `cost` is in $/h, and `lmp` in $/MWh.
        terms: A `TermResult` for each term, whose arrays have the period first too. Only its `cost`, in $,
            and the `total` and `price` of a `Budget` are those of the whole horizon.
        simultaneous: True for a period in which a storage unit both charges and discharges.
    """

    objective: Float[Array, ""]
    converged: Bool[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    hours: Float[Array, "period"]
    periods: Solution
    terms: tuple[TermResult, ...]
    simultaneous: Bool[Array, "period"]
    # The solver's variables and multipliers in each period, from which a warm start goes on.
    _iterate: tuple[Float[Array, "period row"], ...]
    # For tables and plots: the position, the kind ("storage" or "ramp") and the rows of each such term.
    _elements: tuple[tuple[int, str, tuple[int, ...]], ...] = field(metadata={"static": True})

    def shifted(self, periods: int = 1) -> "Schedule":
        """Return a `start` for the horizon that begins this many periods later. The last period repeats.

        Only its `periods` and `hours` are those of the new horizon.
        """
        count = len(self.hours)
        if np.ndim(self.hours) != 1 or not isinstance(periods, int | np.integer) or not 0 <= periods < count:
            raise InputError(
                f"One schedule of {count} periods shifts by 0 to {count - 1}, not {brief(periods)}."
            )
        rows = np.minimum(np.arange(count) + periods, count - 1)
        moved = {name: getattr(self, name) for name in ("hours", "periods", "_iterate")}
        return Schedule(**vars(self) | jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], moved))

    def __repr__(self) -> str:
        status, objective = concrete(self.status, "iu"), concrete(self.objective, "f")
        phrases = [in_periods(count) for count in getattr(self.hours, "shape", ())[-1:]]
        if status is not None and status.ndim:
            phrases.append(f"{np.sum(status == Status.SOLVED)} of {status.size} solved")
        elif status is not None:
            phrases += [status_in_words(status), f"{self.iterations} iterations"]
            if status == Status.SOLVED and objective is not None:
                phrases.append(f"objective {objective:.2f} $")
                phrases += ["storage charges and discharges at once"] * bool(np.any(self.simultaneous))
        return f"Schedule({', '.join(phrases)})"


def in_periods(count: int) -> str:
    """Return a phrase such as "24 periods"."""
    return f"{count} period{'s' * (count != 1)}"
