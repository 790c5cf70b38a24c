import numpy as np
import pytest

import jaxopf
from jaxopf import diagnose, terms


@pytest.fixture(scope="module")
def feeder():
    """A generator at bus 10 feeds 80 MW at bus 30, over two lossless lines in a row."""
    bus = [
        [k, kind, pd, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9]
        for k, kind, pd in ((10, 3, 0), (20, 1, 0), (30, 1, 80))
    ]
    branch = [[k, k + 10, 0, 1e-3, 0, 200, 0, 0, 0, 0, 1, -30, 30] for k in (10, 20)]
    tables = {"bus": bus, "branch": branch, "gen": [[10, 0, 0, 99, -99, 1, 100, 1, 150, 0]]}
    tables["gencost"] = [[2, 0, 0, 2, 10, 0]]
    return jaxopf.load_grid({"baseMVA": 100} | {name: np.array(rows) for name, rows in tables.items()})


def test_a_sound_grid_is_said_to_be_so(feeder):
    assert diagnose(feeder).solvable and "has a solution" in str(diagnose(feeder))


def test_a_weak_line_is_named_with_the_load_that_it_cuts_off(feeder):
    found = diagnose(feeder.replace(rate=[2, 0.5]))
    assert [part[:2] for part in found.exceeded + found.shed] == [("rate", 1), ("pd", 2)]
    np.testing.assert_allclose([found.exceeded[0].amount, found.shed[0].amount], 30, atol=1e-3)
    assert "branch 2 (bus 20 to 30): 30 MVA above its rate" in str(found) and "bus 30: 30 MW" in str(found)


def test_a_load_that_only_shedding_helps_is_listed_once(feeder):
    assert str(diagnose(feeder.replace(branch_on=[1, 0]))).count("bus 30: 80 MW of load shed") == 1


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"pd": [0, 0, 80]}, "Divide pd and qd by grid.base_mva (100)"),
        ({"pd": [0, 0, 80], "pmax": np.inf}, "look like MW"),
        ({"pd": [0, 0, 1.8]}, "The load is 180 MW, and the generators in service have 150 MW"),
        ({"pmin": 1}, "(at bus 10): 20 MW below its pmin\nShedding load alone does not help"),
        ({"pd": [0, np.nan, 0.8]}, "bus 20 has a missing or infinite value for pd"),
        ({"vmin": [0.9, 1.2, 0.9]}, "between vmin and vmax of bus 20"),
        ({"branch_on": [1, 0]}, "No generator in service reaches the load of bus 30"),
        ({"vmin": [0.9, 0.9, 1.15], "vmax": [1.1, 1.1, 1.2]}, "p.u. below its vmin"),
        ({"angmin": [0.01, -1]}, "degrees below its angmin"),
    ],
)
def test_each_cause_is_put_in_words(feeder, changes, words):
    found = diagnose(feeder.replace(**changes))
    assert not found.solvable and words in str(found)


def output(gen):
    return gen.pg


@pytest.mark.slow
def test_a_term_at_fault_is_named_with_the_load_that_it_cuts_off(feeder):
    tax, cap = terms.Cost("gen", output), terms.Total("gen", output, upper=0.5)
    why = diagnose(feeder, terms=(tax, cap))
    assert not why.solvable and why.terms == (1,) and "Without terms[1], a Total, it has one" in str(why)
    np.testing.assert_allclose(why.shed[0].amount, 30, atol=1e-3)


@pytest.mark.slow
def test_terms_that_are_at_fault_only_together_are_named_and_no_others(feeder):
    caps = [terms.Total("gen", output, upper=most) for most in (0.5, 1.0, 0.6)]
    assert diagnose(feeder, terms=caps).terms == (0, 2)
    assert diagnose(feeder, terms=[*caps, terms.LoadShedding(100.0)]).solvable
    why = diagnose(feeder.replace(rate=0.3), terms=caps[1])
    assert not why.terms and why.exceeded[0].array == "rate"
