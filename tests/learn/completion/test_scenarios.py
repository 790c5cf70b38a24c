import jax
import numpy as np
from scipy import stats

import jaxopf
from jaxopf.learn.completion.scenarios import draw_scenarios
from tests.fixtures.stored import dataset

GRID = jaxopf.load_grid("pglib_opf_case118_ieee")
LOADED = np.asarray(GRID.pd) > 0


def unlabelled(**settings):
    pd, qd = jaxopf.sample_loads(GRID, 500, key=0, low=0.8, high=1.2, noise=0.2)
    masks = dict(zip(("branch_on", "gen_on"), jaxopf.sample_outages(GRID, 500, key=0), strict=True))
    return jaxopf.Dataset(GRID, pd, qd, dataset().solution, **masks, settings=settings)


def test_a_fitted_distribution_has_the_level_and_the_noise_of_the_data():
    data = unlabelled()
    fresh = next(draw_scenarios(data, jax.random.key(1), 500))
    new, old = (np.asarray(pd)[:, LOADED] / np.asarray(GRID.pd)[LOADED] for pd in (fresh["pd"], data.pd))
    for statistic in (np.mean, np.std):
        assert stats.ks_2samp(statistic(new, axis=1), statistic(old, axis=1)).statistic < 0.2
    assert np.abs(new[:50, None] - old).max(2).min() > 0.1  # and none is a copy
    assert ((~fresh["branch_on"]).sum(1) + (~fresh["gen_on"]).sum(1) == 1).all()


def test_the_datas_own_sampler_is_used_where_it_is_known():
    data = unlabelled(sampler="uniform", sampler_settings={"low": 2, "high": 2, "noise": 0})
    np.testing.assert_allclose(next(draw_scenarios(data, jax.random.key(1), 4))["pd"][3], 2 * GRID.pd)
    unknown = data.replace(settings={"sampler": "Mine", "sampler_settings": {}})
    assert (next(draw_scenarios(unknown, jax.random.key(1), 4))["pd"] <= 1.44 * GRID.pd).all()
