"""A fixed sample of the random problems. `make random` runs 1,000, and each failure says how to replay it."""

from functools import cache

import pytest

from tests.random_problems.run import PROPERTIES, check_all, draw_cases
from tests.random_problems.structures import EVERY_FEATURE, FEATURES, draw_structure

SAMPLES = 8
# These need only the one compiled solver. Each of the others compiles something more.
QUICK = (
    "ac_opf_agrees_with_the_peer",
    "units_do_not_matter",
    "slack_limits_do_not_matter",
    "dead_parts_do_not_matter",
)


@cache
def cases():
    return draw_cases(EVERY_FEATURE, range(SAMPLES))


def test_the_sample_has_every_feature_and_some_dead_islands():
    assert draw_structure(EVERY_FEATURE).features == set(FEATURES)
    assert any(case.solved and case.problem.live.stranded.any() for case in cases())


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in PROPERTIES]
)
def test_property(name):
    tally = check_all(cases(), [name])
    assert not tally.failures, "\n".join(tally.failures)
    assert not tally.too_few_checked()
