"""A fixed sample of the random problems. `make random` runs 1,000, and each failure says how to replay it."""

from functools import cache

import pytest

from tests.random_problems.learning import check_learning
from tests.random_problems.run import PROPERTIES, check_all, draw_cases
from tests.random_problems.structures import EVERY_FEATURE, FEW_FEATURES

SAMPLES = 12
# These share one compiled solver. Each of the others compiles something more.
SHARING = (
    "ac_opf_agrees_with_the_peer",
    "units_do_not_matter",
    "slack_limits_do_not_matter",
    "dead_parts_do_not_matter",
    "multipliers_match_differences",
)


@cache
def cases(seed):
    return draw_cases(seed, range(SAMPLES))


def assert_holds(seed, name):
    tally = check_all(cases(seed), [name])
    assert not tally.failures, "\n".join(tally.failures)
    assert not tally.too_few_checked()
    assert any(case.solved and case.problem.live.stranded.any() for case in cases(seed)), "no island is dead"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in SHARING)) for name in PROPERTIES]
)
def test_with_a_users_cost_constraint_and_total(name):
    assert_holds(FEW_FEATURES, name)


@pytest.mark.slow
@pytest.mark.parametrize("name", SHARING)
def test_with_every_feature(name):
    assert_holds(EVERY_FEATURE, name)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "with_terms"), [(EVERY_FEATURE, True), (FEW_FEATURES, False)])
def test_scenarios_are_labelled_learned_dispatched_and_searched(seed, with_terms):
    check_learning(seed, with_terms)
