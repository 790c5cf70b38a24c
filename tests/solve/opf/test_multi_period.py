"""`multi_period_opf` against published values, closed forms, a peer and finite differences."""

from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxopf
from jaxopf import Status, terms
from tests.random_problems.days import check_days, draw_day, gradient_agreement
from tests.solve.opf.differences import assert_gradient_matches

slow = pytest.mark.slow
CURVES = {
    "A": ".88 .90 .88 .86 .87 .88 .90 .92 .93 .95 .97 1 .99 1 1 .97 .96 .96 .93 .92 .92 .93 .89 .85 .82",
    "B": ".68 .64 .62 .61 .62 .66 .75 .85 .92 .95 .96 .96 .94 .93 .92 .93 .96 1 1 .97 .92 .85 .78 .71",
}
BATTERIES = terms.Storage(at=[1, 3], power=0.3, energy=1.0, initial=0.5, efficiency=0.9)
IPOPT = jaxopf.ipopt_multi_period_opf


def day_of(case, curve="B", share=0.15):
    """A PGLib case, its loads along a curve, and ramps of this share of each generator's range."""
    grid, level = jaxopf.load_grid(f"pglib_opf_{case}"), np.array(CURVES[curve].split(), float)[:, None]
    return grid, {"pd": level * grid.pd, "qd": level * grid.qd}, terms.Ramp(share * (grid.pmax - grid.pmin))


@pytest.fixture(scope="module")
def plate():
    """Two buses without losses or limits between them. Power costs 10 $/MWh up to 1 p.u., and then 30."""
    bus = [[k, kind, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9] for k, kind in ((7, 3), (9, 1))]
    gen = [[7, 0, 0, 99, -99, 1, 100, 1, most, 0] for most in (100, 300)]
    branch = [[7, 9, 0, 0.01, 0, 0, 0, 0, 0, 0, 1, -360, 360]]
    costs = [[2, 0, 0, 2, price, 0] for price in (10, 30)]
    return jaxopf.load_grid({"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch, "gencost": costs})


def loads(*totals):
    return np.array(totals)[:, None] * [0.0, 1.0]


def timed(values, *minutes):
    return pandas.DataFrame(values, pandas.Timestamp("2027-01-02") + pandas.to_timedelta(minutes, "min"))


def on_plate(plate, pd, ramp=np.inf, hours=(1.0, 1.0, 1.0), gen_on=None, **storage):
    """Three periods of the DC model, which all share one compilation."""
    storage = {"power": 0.0, "energy": 0.0, "final": 0.0, "discharge_cost": 0.0} | storage
    links = terms.Ramp(ramp, at=[0]), terms.Storage(**storage, at=[1])
    gen_on = np.ones((3, 2)) if gen_on is None else gen_on
    return jaxopf.multi_period_opf(plate, pd=pd, gen_on=gen_on, hours=hours, terms=links, model="dc")


@pytest.mark.parametrize(
    ("case", "curve", "stored", "objective"),
    [
        ("case5_pjm", "B", True, 298819.40),
        pytest.param("case5_pjm", "B", False, 300524.90, marks=slow),
        pytest.param("case30_ieee", "B", False, 146657.34, marks=slow),
        pytest.param("case30_ieee", "B", True, 143229.88, marks=slow),
        pytest.param("case118_ieee", "B", False, 1890454.42, marks=slow),
        pytest.param("case118_ieee", "B", True, 1890380.53, marks=slow),
        pytest.param("case14_ieee", "A", False, 50026.82, marks=slow),
        pytest.param("case24_ieee_rts", "A", False, 1396578.96, marks=slow),
        pytest.param("case39_epri", "A", False, 3075139.15, marks=slow),
    ],
)
def test_reference_values(case, curve, stored, objective):
    """Those of curve A are ExaModelsPower's, and those of curve B are from CasADi and Ipopt."""
    grid, arrays, ramp = day_of(case, curve, {"A": 0.1, "B": 0.15}[curve])
    day = jaxopf.multi_period_opf(grid, **arrays, terms=(ramp, *[BATTERIES] * stored))
    assert day.converged and not day.simultaneous.any()
    np.testing.assert_allclose(day.objective, objective, rtol=1e-6)


@slow
def test_ipopt_gives_the_same_schedule_and_each_starts_from_the_other():
    grid, arrays, ramp = day_of("case5_pjm")
    ours, theirs = (
        solve(grid, **arrays, terms=(ramp, BATTERIES)) for solve in (jaxopf.multi_period_opf, IPOPT)
    )
    np.testing.assert_allclose(theirs.objective, 298819.40, rtol=1e-7)
    np.testing.assert_allclose(ours.periods.lmp, theirs.periods.lmp, atol=1e-2)
    for one, other in zip(ours.terms, theirs.terms, strict=True):
        np.testing.assert_allclose(one.price, other.price, atol=0.05)
    assert jaxopf.multi_period_opf(grid, theirs, **arrays, terms=(ramp, BATTERIES)).iterations <= 4
    assert IPOPT(grid, ours, **arrays, terms=(ramp, BATTERIES)).iterations < theirs.iterations / 2


def test_a_ramp_and_its_price(plate):
    """The cheap unit follows the load up by 0.2 p.u. an hour. One more MW of that is used for 2.5 hours."""
    day = on_plate(plate, loads(0.3, 0.9, 1.2), ramp=0.2, hours=(1.0, 2.0, 0.5))
    np.testing.assert_allclose(day.periods.pg[:, 0], [0.3, 0.7, 0.8], atol=1e-5)
    np.testing.assert_allclose(day.objective, 300 + 2 * (700 + 600) + 0.5 * (800 + 1200), rtol=1e-6)
    np.testing.assert_allclose(day.terms[0].price[:, 0], [0, 20 * 2.5, 20 * 0.5], atol=1e-3)
    np.testing.assert_allclose(day.terms[0].variables["change"][:, 0], [0, 0.4, 0.1], atol=1e-5)
    np.testing.assert_allclose(day.periods.lmp[:, 1], [10 - 20 * 2.5, 30, 30], atol=1e-3)


def test_an_index_of_times_gives_the_hours(plate):
    table = timed(loads(0.5, 0.5, 1.0), 0, 30, 45)
    for indexed in (table, table.tz_localize("UTC"), table.to_period("min")):
        np.testing.assert_allclose(on_plate(plate, indexed, hours=None).objective, 250 + 125 + 250, rtol=1e-6)
    np.testing.assert_allclose(on_plate(plate, table).objective, 2000, rtol=1e-6)


@slow
def test_storage_may_be_derated_below_its_first_energy(plate):
    unit = terms.Storage(1, terms.ByPeriod([1, 0.4, 1]), initial=0.5, at=[1])
    day = jaxopf.multi_period_opf(plate, pd=loads(0.1, 0.1, 2), terms=unit, model="dc")
    np.testing.assert_allclose(day.terms[0].variables["stored"][1:, 0], [0.4, 0.5], atol=1e-5)


def test_an_outage_is_no_ramp(plate):
    day = on_plate(plate, loads(0.9, 0.9, 0.9), ramp=0.01, gen_on=np.array([[1, 1], [0, 1], [1, 1.0]]))
    np.testing.assert_allclose(day.periods.pg[:, 0], [0.9, 0, 0.9], atol=1e-5)


def test_storage_and_the_value_of_its_energy(plate):
    """It charges at 0.3 p.u. for two hours, and gives all that is left of it over the peak's four."""
    unit = {"power": 0.3, "energy": 5.0, "efficiency": 0.9, "self_discharge": 0.02, "discharge_cost": 2.0}
    day = on_plate(plate, loads(0.5, 2.0, 0.5), hours=(2.0, 4.0, 1.0), **unit)
    found, stored = day.terms[1], 2 * 0.9 * 0.3
    given = 0.98**4 * stored * 0.9 / 4
    np.testing.assert_allclose(found.variables["stored"][:, 0], [stored, 0, 0], atol=1e-5)
    assert (found.variables["stored"] >= 0).all()  # as it must be, to be the next horizon's `initial`
    np.testing.assert_allclose(found.variables["p"][:, 0], [-0.3, given, 0], atol=1e-5)
    np.testing.assert_allclose(found.price[:2, 0], 28 * 0.9 * np.array([0.98**4, 1]), rtol=1e-4)
    np.testing.assert_allclose(found.cost, 200 * given * 4, rtol=1e-4)


def test_charging_and_discharging_at_once_is_said(plate):
    """The cheap unit cannot come down, so wasting power in the second period pays."""
    with pytest.warns(jaxopf.InputWarning, match="at once in 1 of the periods, first in period 1"):
        day = on_plate(plate, loads(2.0, 0.2, 2.0), ramp=0.1, power=0.3, energy=0.01, efficiency=0.8)
    assert day.simultaneous.tolist() == [False, True, False] and "at once" in repr(day)
    lossless = on_plate(plate, loads(0.5, 0.6, 0.7), power=0.3, energy=1.0).terms[1].variables
    assert not lossless["simultaneous"].any() and not (lossless["charge"] * lossless["discharge"]).any()


def test_a_day_without_a_schedule_fails_alone_and_has_no_gradient(plate):
    def objective(pd):
        day = on_plate(plate, pd, ramp=0.2)
        return day.objective, day

    days = np.stack([loads(0.3, 0.9, 1.2), loads(0.3, 3.9, 1.2), loads(0.5, 0.6, 0.7)])
    gradient, found = jax.jit(jax.vmap(jax.grad(objective, has_aux=True)))(days)
    assert found.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.SOLVED]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found)) and not gradient[1].any()
    np.testing.assert_allclose(gradient[::2, :, 1] / 100, [[-30, 30, 30], [10, 10, 10]], atol=1e-2)
    assert repr(found) == "Schedule(3 periods, 2 of 3 solved)"
    assert jaxopf.result_tables(plate, found)["ramp"].index.names == ["sample", "period", "gen"]


@slow
def test_the_gradient_of_a_unit_of_size_zero_is_what_its_first_megawatt_saves(plate):
    def objective(power, energy):
        return on_plate(plate, loads(0.5, 2.0, 0.5), power=power, energy=energy, efficiency=0.9).objective

    saved, slopes = 100 * (30 * 0.81 - 10), jax.jit(jax.grad(objective, (0, 1)))
    np.testing.assert_allclose(slopes(0.0, 0.0), (-saved, 0), atol=0.01 * saved)
    np.testing.assert_allclose(slopes(0.0, 1.0), (-saved, 0), atol=0.01 * saved)
    np.testing.assert_allclose(slopes(1.0, 0.0), (0, -saved / 0.9), atol=0.01 * saved)
    np.testing.assert_allclose(objective(0.0, 0.0), 500 + 4000 + 500, rtol=1e-6)


@slow
@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_a_budget_in_any_unit(plate, unit):
    budget = terms.Budget("gen", lambda gen, unit: unit * gen.pg, unit, upper=2.0 * unit, at=[0])
    day = jaxopf.multi_period_opf(plate, pd=loads(0.9, 0.8, 1.5), hours=[1, 2, 0.5], terms=budget)
    np.testing.assert_allclose(day.objective, 1000 * 2 + 3000 * (3.25 - 2), rtol=1e-6)
    np.testing.assert_allclose([day.terms[0].total / unit, day.terms[0].price * unit], [2, 2000], rtol=1e-4)
    used = np.cumsum(day.hours * day.periods.pg[:, 0])
    np.testing.assert_allclose(day.terms[0].variables["used"] / unit, used, atol=1e-5)


class Reservoir(terms.Term):
    """Water in cubic metres, of which a generator uses `per_unit` in an hour at 1 p.u."""

    on = "gen"
    inflow: float
    per_unit: float = 4e5

    def variables(self, gen):
        return {"water": terms.Variable(0.0, 1e6)}

    def equations(self, gen):
        before = jnp.where(gen.is_first, 0.0, gen.previous.water)
        return gen.water - before - gen.hours * (self.inflow - self.per_unit * gen.pg)


@slow
@pytest.mark.parametrize("solve", [jaxopf.multi_period_opf, IPOPT])
def test_a_users_own_state_with_a_parameter_by_period(plate, solve):
    river = Reservoir(terms.ByPeriod([6e5, 0, 1e5]), at=[0])
    day = solve(plate, pd=loads(0.5, 1.2, 1.5), terms=river, model="dc")
    np.testing.assert_allclose(day.objective, 1000 * 1.75 + 3000 * (3.2 - 1.75), rtol=1e-6)
    assert list(day.terms[0].variables) == ["water"]


@slow
def test_a_users_term_reads_a_flow_of_the_period_before(plate):
    grid, arrays, _ = day_of("case5_pjm")
    steady = terms.Constraint("branch", lambda line: (line.pf - line.previous.pf) ** 2 - 0.02**2, at=[0])
    ours, theirs = (solve(grid, **arrays, terms=steady) for solve in (jaxopf.multi_period_opf, IPOPT))
    assert ours.converged and theirs.converged
    np.testing.assert_allclose(np.abs(np.diff(ours.periods.pf[:, 0])).max(), 0.02, rtol=1e-2)
    np.testing.assert_allclose(ours.objective, theirs.objective, rtol=1e-5)


@slow
def test_periods_without_links_are_single_opfs():
    grid, arrays, _ = day_of("case5_pjm")
    hours, shedding = np.linspace(0.5, 2, 24), terms.LoadShedding(25.0)
    day = jaxopf.multi_period_opf(grid, **arrays, hours=hours, terms=shedding)
    alone = jax.vmap(lambda own: jaxopf.ac_opf(grid.replace(**own), terms=shedding))(arrays)
    assert day.converged and day.periods.pd_shed.max() > 0.1
    np.testing.assert_allclose(day.objective, hours @ alone.objective, rtol=1e-6)
    np.testing.assert_allclose(day.periods.lmp, alone.lmp, atol=1e-2)


@slow
def test_a_rolling_horizon_starts_from_the_last_schedule():
    grid, arrays, ramp = day_of("case30_ieee")
    last = jaxopf.multi_period_opf(grid, **arrays, terms=(ramp, BATTERIES))
    later = {name: np.roll(values, -1, 0) for name, values in arrays.items()}
    links = (
        ramp.replace(initial=last.periods.pg[0]),
        BATTERIES.replace(initial=last.terms[1].variables["stored"][0]),
    )
    starts = None, last.shifted(1), jax.tree.map(itemgetter(0), last.periods)
    cold, warm, from_one = (jaxopf.multi_period_opf(grid, start, **later, terms=links) for start in starts)
    assert warm.iterations < cold.iterations
    np.testing.assert_allclose([warm.objective, from_one.objective], cold.objective, rtol=1e-6)


@slow
def test_derivatives_of_the_schedule_by_each_array_and_parameter():
    grid, arrays, ramp = day_of("case5_pjm")
    numbers = {name: values[4:10] for name, values in arrays.items()}
    numbers |= {"hours": np.linspace(0.5, 1.5, 6), "rate": grid.rate, "x": grid.x, "vmax": grid.vmax}
    numbers |= {"cost_p": grid.cost_p + np.array([0, 0, 50]), "limit": ramp.limit, "cap": np.array(25.0)}
    unit = {
        "power": 0.3,
        "energy": 0.6,
        "initial": 0.2,
        "efficiency": 0.95,
        "self_discharge": 0.01,
        "final": 0.1,
    }
    unit |= {"qmax": 0.2, "rating": 0.32, "r": 0.05, "p_loss": 0.002, "discharge_cost": 1.0}
    numbers |= {name: np.array([value, 0.9 * value]) for name, value in unit.items()}
    weights = np.random.default_rng(0).normal(size=(3, 6, 5))

    @jax.jit
    def output(n):
        storage = terms.Storage(**{name: n[name] for name in unit}, at=[1, 3])
        links = terms.Ramp(n["limit"]), storage, terms.Budget("gen", lambda g: g.pg, upper=n["cap"], at=[4])
        own = grid.replace(**{name: n[name] for name in ("rate", "x", "vmax", "cost_p")})
        day = jaxopf.multi_period_opf(own, pd=n["pd"], qd=n["qd"], hours=n["hours"], terms=links, tol=1e-10)
        parts = day.periods.pg, day.periods.lmp / 10, day.terms[1].variables["stored"]
        mixed = sum(jnp.sum(w[:, : part.shape[1]] * part) for w, part in zip(weights, parts, strict=True))
        return jnp.where(day.converged, day.objective / 1e4 + mixed + day.terms[1].price.sum() / 10, jnp.nan)

    assert_gradient_matches(output, numbers, rtol=2e-3, atol=2e-3)


@slow
@pytest.mark.parametrize(("grid", "models"), [("0", ["ac"]), ("1", ["dc"]), ("case14_ieee", ["ac"])])
def test_random_days_agree_with_the_peer(grid, models):
    outcomes, failures = check_days(grid, range(6), models, gradients=False)
    assert not failures and outcomes[f"{models[0]} same"] >= 2, (outcomes, failures)


@slow
@pytest.mark.parametrize("sample", [1, 2, 3, 4, 5])
def test_the_gradient_of_a_random_day_with_every_feature(sample):
    assert gradient_agreement(draw_day("0", sample)) == "gradient matches"


@slow
@pytest.mark.parametrize("schedule", ["cpu", "accelerator"])
def test_a_batch_of_days_in_one_tile(plate, schedule, monkeypatch):
    """Seven days of three periods do not fill whole tiles, and one of them needs every restart."""
    monkeypatch.setenv("JAXOPF_SCHEDULE", schedule)
    jax.clear_caches()
    peaks = np.array([0.6, 0.9, 3.9, 1.1, 1.5, 0.7, 2.0])
    pd = np.stack([loads(0.3, peak, 0.6) for peak in peaks])
    days = jax.vmap(lambda pd: jaxopf.multi_period_opf(plate, pd=pd, terms=terms.Ramp(0.2, at=[0])))(pd)
    jax.clear_caches()
    assert days.converged.tolist() == (peaks < 3.5).tolist()
    expected = 1000 * (0.3 + 0.5 + 0.6) + 3000 * (peaks - 0.5)
    np.testing.assert_allclose(days.objective[peaks < 3.5], expected[peaks < 3.5], rtol=1e-6)


@slow
def test_diagnose_names_the_period_and_the_limit(plate):
    links = terms.Ramp(np.array([0.2, 0.1])), terms.Storage(at=[1], power=0.01, energy=1.0, final=0.0)
    why = jaxopf.diagnose(plate, pd=loads(0.5, 0.5, 1.5), terms=links, model="dc")
    assert why.terms == (0,) and {(part.period, part.array) for part in why.exceeded} == {(2, "ramp up")}
    np.testing.assert_allclose(sum(part.amount for part in why.exceeded), 100 - 30 - 2, atol=1e-2)
    assert "period 2, generator" in str(why) and "MW above its ramp up" in str(why)
    links = links[0], links[1].replace(final=0.5)
    (short,) = jaxopf.diagnose(plate, pd=loads(0.5, 0.5, 0.5), terms=links, model="dc").exceeded
    assert str(short) == "period 2, the storage at bus 9: 47 MWh below its final energy"
    flaws = jaxopf.diagnose(plate, pd=loads(0.5, 5.0, 0.5), terms=links, model="dc").flaws
    assert "In period 1: The load is 500 MW, and the generators in service have 400 MW." in flaws


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"qd": np.zeros((4, 2))}, "pd has 3 periods, but qd has 4"),
        ({"hours": [1, 1]}, "pd has 3 periods, but hours has 2"),
        ({"terms": terms.LoadShedding(terms.ByPeriod([1, 2]))}, r"terms\[0\], a LoadShedding, has 2"),
        ({"terms": terms.LoadShedding(terms.ByPeriod([1, -2, 1]))}, "above zero"),
        ({"pd": None}, "no periods"),
        ({"pd": np.zeros((0, 2))}, "no periods"),
        ({"pmax": np.ones(2)}, r"needs \(periods, 2\). If it does not vary"),
        ({"pd": np.zeros((2, 3))}, "period is the first axis"),
        ({"pd": np.zeros((5, 3, 2))}, "jax.vmap"),
        ({"pd": loads(1, np.nan, 1)}, r"pd\[1, 0\] is nan"),
        ({"gen_on": np.full((3, 2), 0.5)}, "0 or 1"),
        ({"pdd": np.zeros((3, 2))}, "no array 'pdd'"),
        ({"pd": timed(loads(1, 1, 1), 0, 30, 15)}, "index of pd do not rise"),
        ({"pd": timed(loads(1, 1), 0, 30), "qd": timed(loads(0, 0), 0, 15)}, "qd and pd differ"),
        ({"terms": terms.Storage(1, terms.ByPeriod([1, 1, 0.4]), 0.5, at=[0])}, "final must be at most"),
        ({"hours": 0}, "above zero"),
        ({"hours": "1h"}, "above zero"),
        ({"model": "soc"}, "no flow model"),
        ({"terms": terms.Ramp()}, "give it a `limit`"),
        ({"terms": terms.Ramp(-1)}, "limit must be at least zero"),
        ({"terms": terms.Ramp(np.ones(3))}, "a row for each gen"),
        ({"terms": terms.Storage(1, 1)}, "give it `at`"),
        ({"terms": terms.Storage(1, 1, at=[9])}, "rows from 0 to 1"),
        ({"terms": terms.Storage(1, 1, 50, at=[0])}, "initial must be at most `energy`"),
        ({"terms": terms.Storage(1, 1, efficiency=90, at=[0])}, "efficiency must be above 0 and at most 1"),
        ({"terms": terms.Storage(1, [1, 1], [0, 0, 0], at=[0, 1])}, "one for each"),
        ({"terms": terms.Storage(1, 1, x=0.1, at=[0])}, "give `qmin` and `qmax`"),
        ({"terms": terms.Cost("gen", lambda gen: gen.previous.previous.pg)}, "two periods back"),
        ({"start": jaxopf.Prediction(np.ones((2, 2)), np.ones((2, 2)))}, "start has 2 periods"),
    ],
)
def test_bad_input_is_refused_by_name(plate, arguments, message):
    with pytest.raises(jaxopf.InputError, match=message):
        jaxopf.multi_period_opf(plate, **{"pd": loads(1, 1, 1)} | arguments)


@pytest.mark.parametrize(
    "term",
    [
        terms.Ramp(1.0),
        terms.Storage(1, 1, at=[0]),
        terms.Budget("gen", lambda gen: gen.pg, upper=1.0),
        terms.Cost("gen", lambda gen: (gen.pg - gen.previous.pg) ** 2),
        terms.LoadShedding(terms.ByPeriod([1, 2])),
    ],
)
def test_a_single_opf_refuses_what_needs_periods(plate, term):
    with pytest.raises(jaxopf.InputError, match=r"terms\[0\].*multi_period_opf"):
        jaxopf.ac_opf(plate, terms=term)
    with pytest.raises(jaxopf.InputError):
        jaxopf.label(plate, loads(1, 1), loads(0, 0), terms=term, solver="jax")


@slow
def test_too_many_links_are_refused_before_they_fill_the_memory(plate):
    units = terms.Storage(0.1, 0.1, at=[1] * 1000)
    with pytest.raises(jaxopf.InputError, match="300 periods with 1,000 links each are too many"):
        jaxopf.multi_period_opf(plate, hours=np.ones(300), terms=units)


@slow
def test_derivatives_hold_at_a_tight_tolerance_where_many_ramps_bind():
    grid, arrays, ramp = day_of("case118_ieee", share=0.08)

    def price(level):
        day = jaxopf.multi_period_opf(
            grid, pd=level * arrays["pd"], qd=arrays["qd"], terms=(ramp, BATTERIES), tol=1e-10
        )
        return day.periods.lmp[7, 40]

    with_slope = jax.jit(lambda level: jax.jvp(price, (level,), (1.0,)))
    (_, slope), (up, _), (down, _) = (with_slope(1 + step) for step in (0.0, 1e-6, -1e-6))
    np.testing.assert_allclose(slope, (up - down) / 2e-6, rtol=1e-3, equal_nan=False)
