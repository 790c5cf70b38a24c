"""Random horizons, with every kind of link, on the random structures and on PGLib's small grids.

On a random structure all its features and terms hold in each period, and most of its arrays vary. The links
are drawn around the dispatch that the periods would have without them, so that they bind.
"""

from collections import Counter
from functools import cache, partial
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopf
from jaxopf import terms
from jaxopf.grid import ARRAYS
from tests.random_problems.cases import Case
from tests.random_problems.day_peer import DayPeer
from tests.random_problems.problem import TYPICAL_PRICE, Problem, Structure
from tests.random_problems.scenarios import draw_problem
from tests.random_problems.structures import draw_structure
from tests.random_problems.tolerances import FEASIBLE, TIGHT
from tests.random_problems.user_terms import terms_of

DAYS = 20  # on each grid
GRIDS = (
    *map(str, range(8)),
    "case5_pjm",
    "case14_ieee",
    "case24_ieee_rts",
    "case30_ieee",
    "case39_epri",
    "case57_ieee",
)
OBJECTIVE = 1e-5  # relative
DERIVATIVE = 1e-5  # relative. The objective's is smoother than those of the dispatch and the prices.
# These arrays vary a little by period, beside the loads, the costs, the capacities and the outages.
_JITTERED = "r", "x", "gs", "bs", "b_fr", "rate", "qmax", "tap", "dc_loss1", "zip_p", "shedding.price"
# How far loads and one capacity fall in a day. It is also the chance of a generator's outage, and a branch's.
# A random structure's limits are tight around its one operating point, so it takes much less.
_SWING, _NARROW_SWING, _LEAST_OUTAGES = 0.35, 0.02, 0.15


def wear(gen, weight):
    return weight * (gen.pg - gen.previous.pg) ** 2


def fuel(gen, rate):
    return rate * gen.pg


class Day(NamedTuple):
    """A horizon. `numbers` has "hours", the links' parameters, and the rows by period of what varies."""

    base: Problem
    numbers: dict[str, np.ndarray]

    @property
    def storage_at(self) -> list[int]:
        """Two units share a bus."""
        return [1, len(self.base.structure.topology.bus_id) - 1, 1]

    @property
    def wear_at(self) -> list[int]:
        return [0, 1]

    def parameters(self, link: str) -> dict[str, np.ndarray]:
        return {name.partition(":")[2]: v for name, v in self.numbers.items() if name.startswith(f"{link}:")}

    def period(self, t: int) -> Problem:
        return self.base.changed(
            {name: v[t] for name, v in self.numbers.items() if name in self.base.numbers}
        )

    def solve(self, solver=jaxopf.multi_period_opf, **options) -> jaxopf.Schedule:
        own, budget = terms_of(self.base), self.parameters("budget")
        if "shedding" in own:
            own["shedding"] = terms.LoadShedding(terms.ByPeriod(self.numbers["shedding.price"]))
        cap = jnp.where(
            jnp.isinf(budget["cap"]), jnp.inf, budget["unit"] * jnp.nan_to_num(budget["cap"], posinf=0)
        )
        links = (
            terms.Ramp(**self.parameters("ramp")),
            terms.Budget("gen", fuel, budget["unit"] * budget["rate"], upper=cap),
            terms.Cost("gen", wear, self.parameters("wear")["weight"], at=self.wear_at),
            terms.Storage(**self.parameters("storage"), at=self.storage_at),
        )
        arrays = {name: values for name, values in self.numbers.items() if name in ARRAYS}
        return solver(
            self.base.grid, hours=self.numbers["hours"], terms=(*own.values(), *links), **arrays, **options
        )


@partial(jax.jit, static_argnums=(0, 1))
def _solve(structure: Structure, model: str, base: dict, numbers: dict, tol: float) -> jaxopf.Schedule:
    return Day(Problem(structure, 0, base), numbers).solve(model=model, tol=tol)


def solved(day: Day, model: str = "ac", tol: float = 1e-6) -> jaxopf.Schedule:
    return jax.device_get(_solve(day.base.structure, model, day.base.numbers, day.numbers, tol))


@cache
def grid_structure(grid: str) -> tuple[Structure, dict | None]:
    """The random structure of this seed, or that of the PGLib case of this name with its numbers."""
    if grid.isdecimal():
        return draw_structure(int(grid)), None
    case = jaxopf.load_grid(f"pglib_opf_{grid}")
    numbers = {name: np.asarray(getattr(case, name)) for name in ARRAYS}
    return Structure(case.n_bus, case.topology, frozenset(), {}, np.zeros((0, 0))), numbers


def draw_day(grid: str, sample: int, model: str = "ac") -> Day:
    """Five periods on the random structure of this seed, or 24 on the PGLib case of this name."""
    structure, given = grid_structure(grid)
    base = draw_problem(structure, sample) if given is None else Problem(structure, sample, given)
    random, count = base.random("day"), 5 if given is None else 24
    numbers = _profiles(random, base, count, swing=_SWING if given else _NARROW_SWING)
    numbers |= _storage(random, 0.05 * np.abs(base.numbers["pd"]).sum())
    gens, none = len(base.numbers["pg"]), np.array(np.inf)
    numbers |= {
        "ramp:up": np.full(gens, none),
        "ramp:down": np.full(gens, none),
        "ramp:initial": np.zeros(gens),
    }
    numbers |= {"budget:cap": none, "budget:rate": random.uniform(0, 1, gens) * (random.random(gens) < 0.6)}
    numbers["budget:unit"] = np.array(10 ** random.uniform(-3, 5))
    numbers["wear:weight"] = random.uniform(0, 0.3, 2) * base.typical_cost
    pg = solved(Day(base, numbers), model).periods.pg
    steepest = np.abs(np.diff(pg, axis=0) / numbers["hours"][1:, None]).max(0)
    for way in ("up", "down"):
        rate = steepest * random.uniform(0.25, 1.1, gens) + 0.01
        numbers[f"ramp:{way}"] = np.where(random.random(gens) < 0.1, np.inf, rate)
    numbers["ramp:initial"] = pg[0] + random.uniform(-0.01, 0.01, gens)
    used = numbers["hours"] @ pg @ numbers["budget:rate"]
    return Day(base, numbers | {"budget:cap": np.array(used + abs(used) * random.uniform(-0.03, 0.03))})


def _profiles(random, base: Problem, count: int, swing: float) -> dict:
    n = base.numbers
    level = 1 - swing * (1 + np.cos(2 * np.pi * np.arange(count) / count + random.uniform(0, 6))) / 2
    load = level[:, None] * random.uniform(1 - swing / 10, 1 + swing / 10, (count, len(n["pd"])))
    numbers = {
        "hours": random.choice([0.25, 1.0, 1.0, 2.0], count),
        "pd": load * n["pd"],
        "qd": load * n["qd"],
    }
    numbers |= {k: n[k] * random.uniform(0.998, 1.002, (count, *n[k].shape)) for k in _JITTERED if k in n}
    numbers["qmax"] = np.maximum(numbers["qmax"], n["qmin"])
    numbers["cost_p"] = n["cost_p"] * random.uniform(0.7, 1.3, (count, len(n["pg"]), 1))
    available = np.where(np.arange(len(n["pg"])) == 1, random.uniform(1 - swing, 1, (count, 1)), 1)
    numbers["pmax"] = np.maximum(n["pmax"] * available, n["pmin"])
    for mask in ("gen_on", "branch_on"):
        numbers[mask], first = np.tile(n[mask], (count, 1)), random.integers(count)
        numbers[mask][first : first + 2, random.integers(len(n[mask]))] *= random.random() > max(
            swing, _LEAST_OUTAGES
        )
    return numbers


def _storage(random, size: float) -> dict:
    uniform = partial(random.uniform, size=3)
    power = size * uniform(0.3, 1)
    energy = power * uniform(0.5, 4)
    shares = {"charge_power": uniform(0.6, 1), "rating": uniform(0.9, 1.3), "p_loss": uniform(0, 0.01)}
    shares |= {"qmin": -uniform(0.1, 0.5), "qmax": uniform(0.1, 0.5), "q_loss": uniform(0, 0.01)}
    unit = {name: share * power for name, share in shares.items()} | {"power": power, "energy": energy}
    unit |= {name: uniform(0.1, 0.6) * energy for name in ("initial", "final")} | {
        "minimum": uniform(0, 0.1) * energy
    }
    unit |= {name: uniform(0.85, 1) for name in ("efficiency", "charge_efficiency")}
    unit |= {name: uniform(0, 0.03) / power for name in ("r", "x")}
    unit |= {"self_discharge": uniform(0, 0.02), "discharge_cost": uniform(0, 0.03) * TYPICAL_PRICE}
    return {f"storage:{name}": values for name, values in unit.items()}


def agreement(day: Day, answer: jaxopf.Schedule, ac: bool = True) -> str:
    """Assert that no feasible day is lost, and that a schedule is feasible and optimal for the peer."""
    peer = DayPeer(day, ac)
    found = peer.solve()
    if not answer.converged:
        assert found.verdict != "solved", f"the peer solves it, and ours is {answer}"
        return f"no schedule, peer {found.verdict}"
    points = []
    for t, period in enumerate(peer.periods):
        solution = jax.tree.map(itemgetter(t), answer.periods)
        own = Case(day.period(t), solution.replace(terms=solution.terms[:-4])).point
        points.append(period.pack(own | solution.terms[-1].variables))
    x, scale = np.concatenate(points), max(abs(answer.objective), day.base.typical_cost)
    assert (broken := peer.violation(x)) <= FEASIBLE, f"it breaks a constraint by {broken:.3g}"
    assert abs(peer.evaluate([peer.objective], x)[0] - answer.objective) <= OBJECTIVE * scale
    if found.verdict == "solved" and abs(found.objective - answer.objective) <= OBJECTIVE * scale:
        return "same"
    polished = peer.solve(x)
    assert polished.verdict == "solved" and abs(polished.objective - answer.objective) <= OBJECTIVE * scale, (
        f"from our {answer.objective:.9g}, the peer goes on to {polished.objective:.9g} ({polished.verdict})"
    )
    return (
        "peer failed"
        if found.verdict != "solved"
        else f"other optimum, {answer.objective / found.objective - 1:+.0e}"
    )


@partial(jax.jit, static_argnums=0)
def _gradient(structure: Structure, base: dict, numbers: dict) -> dict:
    return jax.grad(lambda numbers: _solve(structure, "ac", base, numbers, TIGHT).objective)(numbers)


def gradient_agreement(day: Day) -> str:
    """Assert that the derivative along a random change of all the day's numbers matches differences."""
    random = day.base.random("direction")
    moved = {name: np.nan_to_num(v, posinf=0) for name, v in day.numbers.items() if not name.endswith("_on")}
    direction = {name: v * random.uniform(0, 1, v.shape) for name, v in moved.items()}
    for name in ("pmax", "qmax"):  # two equal limits stay so
        direction[name] *= day.numbers[name] > day.base.numbers[name.replace("max", "min")]
    gradient = _gradient(day.base.structure, day.base.numbers, day.numbers)
    expected, errors = sum(np.sum(gradient[name] * d) for name, d in direction.items()), []
    for step in (1e-5, 1e-4, 1e-6):
        changed = ({k: day.numbers[k] + way * step * d for k, d in direction.items()} for way in (1, 0, -1))
        up, here, down = (solved(day._replace(numbers=day.numbers | own), tol=TIGHT) for own in changed)
        if not (up.converged and here.converged and down.converged):
            return "gradient unchecked"
        errors.append(abs((up.objective - down.objective) / (2 * step) - expected))
        if errors[-1] <= DERIVATIVE * (day.base.typical_cost + abs(expected)):
            return "gradient matches"
    raise AssertionError(f"the derivative {expected:.6g} is off by {min(errors):.3g}")


def check_days(
    grid: str, samples: list[int], models=("ac", "dc"), gradients=True
) -> tuple[Counter, list[str]]:
    """Return how often each outcome came, and a line for each failure."""
    outcomes, failures = Counter(), []
    for model in models:
        for sample in samples:
            day = draw_day(grid, sample, model)
            try:
                answer = solved(day, model)
                outcomes[f"{model} {agreement(day, answer, model == 'ac')}"] += 1
                if gradients and model == "ac" and answer.converged:
                    outcomes[gradient_agreement(day)] += 1
            except AssertionError as error:
                failures.append(f"--days {grid} --sample {sample}, {model}: {' '.join(str(error).split())}")
    return outcomes, failures
