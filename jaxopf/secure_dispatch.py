"""`SecureDispatch`: the result of an OPF that must survive contingencies."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxopf.solution import Solution, Status, concrete, status_in_words

# For each contingency, the kind ("branch" or "gen") and the row of each element that it takes out.
Lost = tuple[tuple[tuple[str, int], ...], ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SecureDispatch:
    """A dispatch, and the state after each contingency. Its numbers mean nothing unless `converged` is True.

    Attributes:
        objective: What was minimized, in $/h: the base case's cost, plus any penalties after contingencies.
            With `weights` it is the expected cost.
        status: A `Status`, as an integer.
        base: The dispatch. Its `lmp` and `lmq` are the prices of a load that is served in every state.
        contingencies: A Solution whose arrays have the contingency as their first axis. A row's multipliers
            are its part of those prices, so they are zero where the contingency costs nothing.
        unsecured: The plain OPF, without contingencies. The price of security is `objective` minus its own.
        binding: True for each contingency that moves the dispatch.
        costs: Each contingency's part of the price of security, in $/h. They sum to that price.
        unsurvivable: True for each contingency that no dispatch was found to survive.
        conflicting: True for those of them that could be survived alone, but not together with the others.
        names: What each contingency takes out of service, in the case's own words.
    """

    objective: Float[Array, ""]
    converged: Bool[Array, ""]
    status: Int[Array, ""]
    base: Solution
    contingencies: Solution
    unsecured: Solution
    binding: Bool[Array, "contingency"]
    costs: Float[Array, "contingency"]
    unsurvivable: Bool[Array, "contingency"]
    conflicting: Bool[Array, "contingency"]
    names: tuple[str, ...] = field(metadata={"static": True})
    _lost: Lost = field(metadata={"static": True})

    def __repr__(self) -> str:
        status, objective = concrete(self.status, "iu"), concrete(self.objective, "f")
        phrases = [in_contingencies(len(self.names))]
        if status is not None and status.ndim:
            phrases.append(f"{np.sum(status == Status.SOLVED)} of {status.size} solved")
        elif status is not None:
            phrases.append(status_in_words(status))
            if status == Status.SOLVED and objective is not None:
                phrases += [f"{np.sum(self.binding)} binding", f"objective {objective:.2f} $/h"]
            if lost := np.sum(self.unsurvivable):
                phrases.append(f"{lost} unsurvivable")
        return f"SecureDispatch({', '.join(phrases)})"


def in_contingencies(count: int) -> str:
    """Return a phrase such as "3 contingencies"."""
    return f"{count} contingenc{'y' if count == 1 else 'ies'}"
