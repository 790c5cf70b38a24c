"""`secure_opf` against reference values, closed forms, a peer and finite differences."""

import re

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxopf
from jaxopf import Status, terms
from jaxopf.solve.opf.api import formulation_of
from jaxopf.solve.opf.model.held import held_preventively
from jaxopf.solve.opf.security import screening
from jaxopf.solve.opf.security.inputs import checked_problem
from tests.random_problems.security import MODES, agreement, check_studies, draw_study, gradient_agreement
from tests.solve.opf.differences import assert_gradient_matches

slow = pytest.mark.slow
both_solvers = pytest.mark.parametrize("solve", [jaxopf.secure_opf, jaxopf.ipopt_secure_opf])
# The plate's contingencies: each line, and the cheap generator.
BRANCH_ON, GEN_ON = np.array([[0, 1], [1, 0], [1, 1.0]]), np.array([[1, 1, 1], [1, 1, 1], [0, 1, 1.0]])


def pglib(case):
    grid = jaxopf.load_grid(f"pglib_opf_{case}")
    return grid, jaxopf.single_outages(grid, generators=[])["branch_on"]


@pytest.fixture(scope="module")
def plate():
    """A load of 150 MW, with generators at 30 and 40 $/MWh, and two lines of 100 MW from one at 10 $/MWh."""
    bus = [[k, kind, load, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9] for k, kind, load in ((7, 2, 0), (9, 3, 150))]
    gen = [[at, 0, 0, 99, -99, 1, 100, 1, 200, 0] for at in (7, 9, 9)]
    branch = [[7, 9, 0, 0.01, 0, 100, 0, 0, 0, 0, 1, -360, 360]] * 2
    costs = [[2, 0, 0, 2, price, 0] for price in (10, 30, 40)]
    return jaxopf.load_grid({"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch, "gencost": costs})


def on_plate(plate, solve=jaxopf.secure_opf, shed=np.inf, **options):
    """The DC model, with arguments of the same shapes, so that tests share compilations."""
    arrays = {
        "branch_on": BRANCH_ON,
        "gen_on": GEN_ON,
        "rate": plate.rate,
        "pmax": plate.pmax,
        "pd": plate.pd,
    }
    return solve(plate, after=terms.LoadShedding(shed), model="dc", **arrays | options)


@pytest.mark.parametrize(
    ("case", "left_out", "count", "binding", "objective"),
    [
        ("case5_pjm", [], 6, [1, 2], 21340.06),
        pytest.param("case14_ieee", [0, 13], 18, [1], 2599.04, marks=slow),
        pytest.param("case73_ieee_rts", [51, 89], 110, [], 189764.08, marks=slow),
    ],
)
def test_reference_values(case, left_out, count, binding, objective):
    """They are from CasADi and Ipopt. Of the outages of case73, 110 split nothing and can be survived."""
    grid, masks = pglib(case)
    masks = np.delete(masks, left_out, axis=0)
    safe = jaxopf.secure_opf(grid, branch_on=masks, redispatch=0.1 * grid.pmax, skip_unsurvivable=True)
    survived = np.asarray(safe.contingencies.converged)
    assert safe.converged and survived.sum() == count
    assert np.flatnonzero(safe.binding).tolist() == binding
    np.testing.assert_allclose([safe.objective, safe.base.cost], objective, rtol=1e-6)
    assert (np.abs(safe.contingencies.pg[survived] - safe.base.pg) <= 0.1 * grid.pmax + 1e-6).all()


def test_the_tables_and_the_drawing_name_what_binds():
    grid, masks = pglib("case5_pjm")
    safe = jaxopf.secure_opf(grid, branch_on=masks, redispatch=0.1 * grid.pmax)
    table = jaxopf.result_tables(grid, safe)["contingency"]
    assert table[table.binding].outage.tolist() == ["branch 2 (bus 1 to 4)", "branch 3 (bus 1 to 5)"]
    np.testing.assert_allclose(table.cost.sum(), 21340.06 - 17551.89, rtol=1e-5)
    network, bars = jaxopf.plot_contingencies(grid, safe).axes[:2]
    assert bars.get_yticklabels()[0].get_text() == "A. branch 2 (bus 1 to 4)"
    np.testing.assert_allclose([bar.get_width() for bar in bars.patches], table.cost[1:3])
    assert {"A", "B"} <= {text.get_text() for text in network.texts if text.get_color() == "white"}
    plt.close("all")


@slow
@both_solvers
@pytest.mark.parametrize(
    ("options", "cheap", "objective", "binding"),
    [
        ({"redispatch": [0.2, 3, 3]}, 1.2, 2100, [0, 1]),
        ({"redispatch": [0.2, 3, 3], "rate": 1.1}, 1.3, 1900, [0, 1]),
        ({"redispatch": [3, 0.4, 0.3]}, 0.7, 3100, [2]),
        ({"redispatch": np.inf}, 1.5, 1500, []),
        ({"redispatch": [3, 0.4, 0.3], "shed": 15.0}, 1.5, 1500 + 0.8 * 1500, []),
        # Each MW from the cheap generator saves 20 $/h, and needs a MW of further redispatch after each line.
        ({"redispatch": [0.2, 3, 3], "redispatch_price": 8.0}, 1.5, 1500 + 2 * 30 * 8, []),
        ({}, 1.0, 2500, [0, 1]),
        # The third generator takes up half of a loss, and has room for 30 MW.
        ({"participation": [0, 1, 1], "pmax": [2, 2, 0.3]}, 0.6, 3300, [2]),
    ],
)
def test_closed_forms(plate, solve, options, cheap, objective, binding):
    safe = on_plate(plate, solve, **options)
    assert safe.converged and np.flatnonzero(safe.binding).tolist() == binding
    np.testing.assert_allclose([safe.base.pg[0], safe.objective], [cheap, objective], rtol=1e-5)
    np.testing.assert_allclose(safe.costs.sum(), objective - 1500, atol=0.01)
    assert safe.names == ("branch 1 (bus 7 to 9)", "branch 2 (bus 7 to 9)", "generator 1 (at bus 7)")


@slow
def test_a_price_includes_security(plate):
    """No line is congested in the base case, and yet the cheap generator cannot serve more load."""
    np.testing.assert_allclose(on_plate(plate, redispatch=[0.2, 3, 3]).base.lmp, [10, 30], rtol=1e-4)


@slow
@both_solvers
def test_two_stages_weigh_each_outcomes_cost(plate, solve):
    """The cheap generator is a wind farm that gives 50, 100 or 150 MW. The second may move by only 20 MW.

    Scheduled at 80 MW it covers the lull, but must give 60 MW in every wind. At 20 MW it can stop, and the
    dearest generator covers the rest, which is cheaper.
    """
    pmax, weights = np.array([[wind, 2, 2] for wind in (0.5, 1, 1.5)]), np.array([0.2, 0.3, 0.5])
    arrays = {"branch_on": np.ones((3, 2)), "gen_on": np.ones((3, 3)), "pmax": pmax}
    plan = on_plate(plate, solve, **arrays, weights=weights, redispatch=[np.inf, 0.2, np.inf])
    costs = np.array([500 + 1200 + 2400, 1000 + 1200 + 400, 1500])
    np.testing.assert_allclose(plan.contingencies.cost, costs, rtol=1e-4)
    np.testing.assert_allclose([plan.objective, plan.base.pg[1]], [weights @ costs, 0.2], rtol=1e-5)
    assert plan.names[2] == "scenario 2"


@slow
@pytest.mark.parametrize(
    ("weights", "objective"), [([0.25, 0, 0], 0.75 * 4000 + 0.25 * 500), ([1, 0, 0], 2500 + 500)]
)
def test_the_base_cases_penalty_has_its_weight_or_else_counts_in_full(plate, weights, objective):
    """The base case sheds 10 MW of its 160 at 250 $/MWh. The contingencies have a load of 50."""
    grid, shedding = plate.replace(pd=[0, 1.6], pmax=[1.5, 0, 0]), terms.LoadShedding(250.0)
    pd = np.tile([0, 0.5], (3, 1))
    plan = jaxopf.secure_opf(grid, pd=pd, weights=weights, redispatch=np.inf, terms=shedding, model="dc")
    np.testing.assert_allclose([plan.objective, plan.costs.sum() + 4000], objective, rtol=1e-5)


@slow
@both_solvers
@pytest.mark.parametrize(
    ("options", "lost", "objective"),
    [
        ({"pd": [[0, 1.5], [0, 9], [0, 1.5]], "redispatch": [0.2, 3, 3]}, [1], 2100),  # no state exists
        ({"pd": [[0, 1.5], [0, 3], [0, 1.5]], "redispatch": [0.2, 0.6, 0.6]}, [1], 2100),  # none is in reach
    ],
)
def test_an_unsurvivable_contingency_is_named_and_can_be_left_out(plate, solve, options, lost, objective):
    with pytest.warns(jaxopf.InputWarning, match=r"survives 1 contingency: branch 2 \(bus 7 to 9\)\. Leave"):
        failed = on_plate(plate, solve, **options)
    assert not failed.converged and failed.status == Status.INFEASIBLE and "1 unsurvivable" in repr(failed)
    rest = on_plate(plate, solve, **options, skip_unsurvivable=True)
    assert rest.converged and np.flatnonzero(rest.unsurvivable).tolist() == lost
    assert not rest.conflicting.any()
    assert rest.contingencies.converged.tolist() == [True, False, True]
    np.testing.assert_allclose(rest.objective, objective, rtol=1e-5)
    assert on_plate(plate, solve, **options, shed=1000.0).converged


@slow
def test_of_two_contingencies_in_conflict_one_is_given_up(plate):
    """One needs the second generator below 30 MW, and the other, at a load of 300 MW, above 80."""
    arrays = {"pmax": [[2, 0.1, 2], [2, 2, 1], [2, 2, 2]], "pd": [[0, 1.5], [0, 3], [0, 1.5]]}
    safe = on_plate(plate, **arrays, redispatch=[3, 0.2, 3], skip_unsurvivable=True)
    assert safe.converged and safe.unsurvivable[:2].sum() == 1 and not safe.unsurvivable[2]
    assert (safe.conflicting == safe.unsurvivable).all()


@slow
def test_one_that_was_given_up_for_another_returns_if_that_goes_too():
    """Here a dozen outages conflict, and the peer survives one that is given up early."""
    study = draw_study("case39_epri", 0, "preventive")
    safe = study.solve(skip_unsurvivable=True)
    assert safe.converged and safe.conflicting.sum() > 3 and safe.contingencies.converged[18]


@slow
def test_a_base_case_without_a_solution_blames_no_contingency(plate):
    with pytest.warns(jaxopf.InputWarning, match="The base case has no solution even without contingencies"):
        safe = on_plate(plate.replace(pd=9 * plate.pd), redispatch=1.0)
    assert (
        safe.status == Status.INFEASIBLE
        and not safe.unsurvivable.any()
        and not safe.contingencies.converged.any()
    )


@slow
def test_a_negative_load_that_is_cut_off_is_lost_for_free(plate):
    grid = plate.replace(pd=[-0.2, 1.5], gen_on=[0, 1, 1])
    masks = {"branch_on": [[0, 0], [1, 0], [0, 1]], "gen_on": np.tile(grid.gen_on, (3, 1))}
    safe = on_plate(grid, **masks, redispatch=1.0, shed=1000.0)
    np.testing.assert_allclose([safe.objective, safe.contingencies.pg[0].sum()], [3900, 1.5], rtol=1e-5)


@slow
@pytest.mark.parametrize("shared", [False, True])
def test_the_states_of_a_preventive_dispatch_are_power_flows(shared):
    grid, _ = pglib("case5_pjm")
    grid = grid.replace(pd=0.6 * grid.pd, qd=0.6 * grid.qd)
    arguments = jaxopf.single_outages(grid, generators=[0, 1, 3]) | {
        "participation": grid.pmax if shared else None
    }
    safe = jaxopf.secure_opf(grid, **arguments, rate=1.1 * grid.rate)
    assert safe.converged and safe.binding.any()
    assert len(jaxopf.contingency_analysis(grid, safe.unsecured, **arguments, rate=1.1 * grid.rate))
    assert (
        jaxopf.contingency_analysis(grid, safe, **arguments, rate=1.1 * grid.rate)
        .query("limit != 'qmax'")
        .empty
    )
    table = jaxopf.contingency_analysis(grid, safe, **arguments, rate=0.0).query("limit == 'rate'")
    after = jax.tree.map(
        lambda rows: rows[table.contingency, table.row], (safe.contingencies.pf, safe.contingencies.qf)
    )
    assert len(table) == 6 * 9 - 6 and (table.value >= 100 * np.hypot(*after) - 1e-3).all()
    np.testing.assert_allclose(table.value, 100 * np.hypot(*after), atol=5)


def test_a_generator_that_an_outage_leaves_without_load_holds_nothing():
    """Branch 14 is the only one to bus 8, which has the fifth generator."""
    grid, masks = pglib("case14_ieee")
    held = held_preventively(grid, grid.replace(branch_on=masks[13]), None)
    assert np.flatnonzero(held.pg).tolist() == [1, 2, 3] and np.flatnonzero(held.vm).tolist() == [0, 1, 2, 3]


@slow
def test_screening_in_many_rounds_gives_the_whole_problems_optimum(monkeypatch, capsys):
    """Here no problem counts as small, so the working set grows slowly."""
    monkeypatch.setattr(screening, "_SMALL", 0)
    grid, masks = pglib("case30_ieee")
    after = terms.LoadShedding(200.0), terms.SoftLimits(rate=100.0, qg=100.0)
    arguments = {"branch_on": masks, "participation": grid.pmax, "after": after}
    screened = jaxopf.secure_opf(grid, **arguments, verbose=True)
    assert capsys.readouterr().out.count("solved with") > 1 and screened.binding.sum() > 7
    whole = jaxopf.secure_opf(grid, **arguments, screening=False)
    np.testing.assert_allclose(screened.objective, whole.objective, rtol=1e-5)


@slow
@pytest.mark.parametrize(("emergency", "objective"), [(1.5, 3000), (1.0, 4000)])
def test_a_limit_that_no_outage_affects_makes_one_contingency_bind_at_most(emergency, objective):
    """A generator at 10 $/MWh is behind a radial line of 150 MW. One at 30 $/MWh serves the rest of 200 MW.

    The load is beyond six strong lines in parallel, and the loss of one changes nothing on the radial line.
    """
    loads = (1, 2, 0), (2, 3, 0), (3, 1, 200)
    bus = [[k, kind, load, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9] for k, kind, load in loads]
    gen = [[at, 0, 0, 99, -99, 1, 100, 1, 300, 0] for at in (1, 2)]
    ends = [(1, 2, 150)] + [(2, 3, 900)] * 6
    branch = [[a, b, 0, 0.01, 0, rate, 0, 0, 0, 0, 1, -360, 360] for a, b, rate in ends]
    costs = [[2, 0, 0, 2, price, 0] for price in (10, 30)]
    grid = jaxopf.load_grid({"baseMVA": 100, "bus": bus, "gen": gen, "branch": branch, "gencost": costs})
    masks, rate = 1 - np.eye(7)[1:], grid.rate.at[0].set(emergency)
    safe = jaxopf.secure_opf(grid, branch_on=masks, rate=rate, model="dc", screening=False)
    np.testing.assert_allclose(safe.objective, objective, rtol=1e-5)
    assert safe.binding.sum() == (emergency < 1.5)


@slow
def test_set_points_that_cannot_move_keep_no_contingency_in_the_working_set(capsys):
    """Four of the six generators are synchronous condensers, and soft limits leave their multipliers open."""
    grid, masks = pglib("case30_ieee")
    after = terms.LoadShedding(1000.0), terms.SoftLimits(rate=1000.0, pg=1000.0, qg=1000.0, vm=1e6)
    safe = jaxopf.secure_opf(
        grid, branch_on=masks, redispatch=0.1 * grid.pmax, redispatch_price=1000.0, after=after, verbose=True
    )
    assert int(re.findall(r"(\d+) bind", capsys.readouterr().out)[-1]) == safe.binding.sum() < 7


@slow
def test_power_flows_recheck_most_contingencies_and_their_states_hold(monkeypatch, capsys):
    """Here every check counts as large. The peer judges the states, and the optimum."""
    monkeypatch.setattr(screening, "_MANY", 0)
    study = draw_study("case24_ieee_rts", 1, "corrective")
    safe = jax.device_get(study.solve(verbose=True))
    tried, passed = map(
        int, re.findall(r"rechecked (\d+) by power flows: (\d+)", capsys.readouterr().out)[-1]
    )
    assert passed > tried / 2 and agreement(study, safe) == "same"


@slow
def test_a_batch_of_loads_with_traced_masks_under_jit():
    grid, masks = pglib("case5_pjm")

    def solve(level, masks):
        return jaxopf.secure_opf(
            grid.replace(pd=level * grid.pd), branch_on=masks, redispatch=0.1 * grid.pmax
        )

    batch = jax.jit(jax.vmap(solve, (0, None)))(np.array([1, 0.9, 2]), masks)
    assert batch.converged.tolist() == [True, True, False] and "2 of 3 solved" in repr(batch)
    for k, level in enumerate((1, 0.9)):
        one = solve(level, masks)
        np.testing.assert_allclose(batch.objective[k], one.objective, rtol=1e-6)
        np.testing.assert_allclose(batch.costs[k], one.costs, atol=0.5)
    assert len(jaxopf.result_tables(grid, batch)["contingency"].dropna()) == 12


@slow
@pytest.mark.parametrize("mode", ["redispatch", "participation"])
def test_derivatives_of_the_dispatch_by_each_array(mode):
    grid, masks = pglib("case5_pjm")
    grid = grid.replace(cost_p=grid.cost_p + np.array([0, 0, 50]), gs=0.01, bs=0.01, shift=0.001, pmin=0.05)
    names = (
        "pd",
        "qd",
        "gs",
        "bs",
        "r",
        "x",
        "b_fr",
        "tap",
        "shift",
        "rate",
        "vmax",
        "pmin",
        "pmax",
        "qmax",
        "cost_p",
    )
    numbers = {name: np.asarray(getattr(grid, name)) for name in names}
    numbers |= {
        mode: 0.1 * grid.pmax,
        "weights": np.full(6, 0.05),
        "price": np.array(60.0),
        "emergency": np.array(1.05),
    }
    weights = np.random.default_rng(0).normal(size=(2, 5))

    @jax.jit
    def output(n):
        own, arguments = (
            grid.replace(**{name: n[name] for name in names}),
            {k: n[k] for k in (mode, "weights")},
        )
        after = terms.SoftLimits(rate=n["price"])
        safe = jaxopf.secure_opf(
            own, branch_on=masks, rate=n["emergency"] * own.rate, after=after, tol=1e-10, **arguments
        )
        mixed = safe.objective / 1e4 + weights[0] @ safe.base.pg + weights[1] @ safe.base.lmp / 10
        return jnp.where(safe.converged, mixed, jnp.nan)

    assert_gradient_matches(output, numbers, rtol=1e-3, atol=1e-4)


@slow
@pytest.mark.parametrize(
    ("grid", "mode", "model"), [("0", "corrective", "ac"), ("0", "shared", "ac"), ("1", "preventive", "dc")]
)
def test_random_studies_agree_with_the_peer(grid, mode, model):
    outcomes, failures = check_studies(grid, [1, 2, 3, 5], [mode], [model])
    assert not failures and sum(count for name, count in outcomes.items() if "same" in name) >= 2


@slow
@pytest.mark.parametrize("drawn", [("case39_epri", 2, "corrective"), ("case30_ieee", 0, "preventive")])
def test_conflicts_are_found_although_a_solve_gives_no_verdict(drawn):
    """In the first study the elastic problem fails too. In the second the hard one runs out of iterations,
    and a contingency's second try conflicts with two that must stay.
    """
    study = draw_study(*drawn)
    safe = jax.device_get(study.solve(skip_unsurvivable=True))
    assert safe.converged and safe.conflicting.any()
    agreement(study, safe)


@slow
def test_a_gradient_beside_a_term_without_a_cost(plate):
    """That term's cost is a constant, which `vmap` does not batch. More load costs 30 $/MWh."""
    cap = terms.Constraint("gen", lambda gen: gen.pg - 5)

    def objective(level):
        grid = plate.replace(pd=level * plate.pd)
        return jaxopf.secure_opf(grid, branch_on=BRANCH_ON, terms=cap, model="dc").objective

    np.testing.assert_allclose(jax.grad(objective)(1.0), 150 * 30, rtol=1e-5)


@slow
def test_the_gradient_of_a_random_study_with_every_feature():
    """The other two of its contingencies cannot be survived."""
    study = draw_study("0", 5, MODES[0]).keeping(np.array([1, 2, 4, 5]))
    assert gradient_agreement(study) == "gradient matches"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"branch_on": [0, 1]}, r"needs \(contingencies, 2\). For a single contingency, give \[branch_on\]"),
        ({"branch_on": np.ones((2, 3))}, "The contingency is the first axis, and the branch the second"),
        ({"branch_on": np.ones((1, 2, 2))}, "use jax.vmap"),
        ({"branch_on": np.ones((0, 2))}, "There are no contingencies"),
        ({"branch_on": [[0.5, 1]]}, "must be 0 or 1"),
        ({"branch_on": BRANCH_ON, "pd": np.ones((2, 2))}, "branch_on has 3 contingencies, but pd has 2"),
        ({"branch": BRANCH_ON}, "no array 'branch'. Use one of: branch_on"),
        ({"branch_on": [0, 3]}, r"not a list of rows. To name outages, give \*\*jaxopf.single_outages"),
        ({"gen_on": np.array([1])}, "not a list of rows"),
        ({"contingencies": {"branch_on": BRANCH_ON}}, "There is no argument contingencies. To name outages"),
        ({"branches": [0]}, "There is no argument branches. To name outages"),
        ({"redispatch": True}, "redispatch is not a switch"),
        ({"redispatch": -0.1}, "redispatch must be at least zero"),
        ({"redispatch": np.nan}, "redispatch must hold numbers"),
        ({"redispatch": [1, 2]}, r"one for each generator \(3\), or a row"),
        ({"redispatch": 1, "participation": 1}, "not both"),
        ({"participation": 0}, "above zero for some generator"),
        ({"weights": 0.5}, "a sum of at most 1. Theirs is 2.5"),
        ({"weights": [0.1, 0.1]}, r"one for each contingency \(5\)"),
        ({"after": terms.VariableTaps(0.9, 1.1)}, r"after\[0\] is a VariableTaps"),
        ({"after": terms.LoadShedding(-1)}, r"after\[0\], a LoadShedding: price must be above zero"),
        ({"after": terms.LoadShedding(1), "terms": terms.LoadShedding(2)}, "in both terms and after"),
        ({"terms": terms.VariableTaps(0.9, 1.1)}, "a VariableTaps, would move after a contingency"),
        ({"terms": terms.Ramp(0.1)}, "a Ramp: it needs several periods"),
        ({"skip_unsurvivable": True, "screening": False}, "skip_unsurvivable needs screening"),
        ({"model": "acdc"}, "no flow model"),
    ],
)
def test_bad_input_is_named(plate, arguments, message):
    with pytest.raises(jaxopf.InputError, match=message):
        jaxopf.secure_opf(plate, **arguments)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("wrong", "message", "right"),
    [
        ({"redispatch": 10}, "generators of 1530 MW in all move by 5000 MW", {"redispatch": 2.0}),
        ({"redispatch": [4, 17, 52, np.inf, 60]}, "for 10% give 0.1", {"redispatch": [0.4, 1, 5, np.inf, 6]}),
        ({"rate": [480, 511, 511, 511, 511, 288]}, "rate is typically 120 times", {"rate": np.full(6, 5.0)}),
        ({"rate": 1.2}, r"a rating of 120 MVA. For a factor, give rate=1.2 \* grid.rate", {"rate": np.inf}),
        ({"pd": [[0, 300, 300, 400, 0]]}, "divide it by grid.base_mva", {"pd": [[0, 3, 300, 4, 0]]}),
        ({"vmin": 90}, "For 90%, give 0.9", {"vmin": 0.9}),
    ],
)
def test_megawatts_and_percent_in_place_of_per_unit_get_a_warning(wrong, message, right):
    def check(redispatch=None, **arrays):
        checked_problem(
            formulation_of("ac", "matpower"), grid, redispatch, np.inf, None, None, (), (), arrays
        )

    grid, _ = pglib("case5_pjm")
    check(**right)
    with pytest.warns(jaxopf.InputWarning, match=message):
        check(**wrong)


@slow
def test_what_cannot_be_traced_says_so(plate):
    with pytest.raises(jaxopf.InputError, match="Call single_outages outside jit"):
        jax.eval_shape(jaxopf.secure_opf, plate)
    assert jax.eval_shape(lambda: jaxopf.secure_opf(plate, model="dc").objective).shape == ()  # all is known
    with pytest.raises(jaxopf.InputError, match="Use secure_opf there"):
        jax.eval_shape(lambda pd: jaxopf.ipopt_secure_opf(plate.replace(pd=pd)), plate.pd)
