import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopf
from jaxopf import InputError, ac_opf, dc_opf, ipopt_opf, terms
from jaxopf.solve.opf.model.formulation import Formulation, Inputs
from jaxopf.solve.opf.model.terms.checks import checked_terms
from jaxopf.solve.opf.nlp.assembly import assemble

SLOW = pytest.mark.slow
EMISSIONS = np.array([0.4, 0.4, 0.5, 0.3, 1.0])  # t/MWh


def relief(shed=1000.0, scale=1.0):
    soft = terms.SoftLimits(
        rate=200 * scale, vm=1e5 * scale, pg=2e3 * scale, qg=300 * scale, angle=1e6 * scale
    )
    return terms.LoadShedding(shed), soft


def loaded(grid, level):
    return grid.replace(pd=level * grid.pd, qd=level * grid.qd)


def test_relief_solves_any_load_and_shows_what_gave(case14):
    rng = np.random.default_rng(0)
    levels = np.linspace(0.8, 4, 8)[:, None] * rng.uniform(0.8, 1.2, (8, 14))
    on = np.ones((8, 20))
    on[1, [16, 19]] = 0  # which cuts off bus 14

    def solve(level, on, solver=ac_opf):
        return solver(loaded(case14, level).replace(branch_on=on), terms=relief())

    batch = jax.device_get(jax.vmap(solve)(levels, on))
    assert batch.converged.all() and batch.pd_shed[-1].sum() > 1
    np.testing.assert_allclose(batch.objective[0], ipopt_opf(loaded(case14, levels[0])).cost, rtol=1e-6)
    np.testing.assert_allclose(batch.pd_shed[1, 13], levels[1, 13] * case14.pd[13])
    np.testing.assert_allclose(batch.qd_shed * case14.pd, batch.pd_shed * case14.qd, atol=1e-12)
    for k, (level, mask) in enumerate(zip(levels, on, strict=True)):
        best, grid = jax.tree.map(lambda leaf, k=k: leaf[k], batch), loaded(case14, level)
        np.testing.assert_allclose(best.objective, solve(level, mask, ipopt_opf).objective, rtol=1e-6)
        served = grid.replace(pd=grid.pd - best.pd_shed, qd=grid.qd - best.qd_shed, branch_on=mask)
        broken = jaxopf.physics.violations(served, best.vm, best.va, best.pg, best.qg)
        assert max(broken.p_balance.max(), broken.q_balance.max()) < 1e-6
        shown = best.rate_excess, best.vm_excess, best.pg_excess, best.qg_excess, best.angle_excess
        real = broken.flow, broken.vm, broken.pg, broken.qg, broken.angle
        np.testing.assert_allclose(np.abs(np.concatenate(shown)), np.concatenate(real), atol=1e-5)
        paid = np.dot([1e5, 2e4, 1e5, 2e5, 3e4, 1e6], [np.abs(a).sum() for a in (best.pd_shed, *shown)])
        np.testing.assert_allclose(best.terms_cost, paid, rtol=1e-6, atol=1e-2)


class Battery(terms.Term):
    on = "bus"
    power: float
    wear: float

    def variables(self, bus):
        return {"discharge": terms.Variable(-self.power, self.power)}

    def injection(self, bus):
        return bus.discharge, 0.0

    def cost(self, bus):
        return self.wear * bus.discharge**2


class FixedPowerFactor(terms.Term):
    on = "gen"
    ratio: float

    def equations(self, gen):
        return gen.qg - self.ratio * gen.pg


def emitted(gen, rate):
    return rate * gen.base_mva * gen.pg


def apparent(gen, most):
    return gen.pg**2 + gen.qg**2 - most**2


def deviation(bus, weight):
    return weight * (bus.vm - 1) ** 2


def sent(branch):
    return branch.pf


FACTORS = np.ones((2, 14))
FACTORS[1, [0, 7]] = 0.75, 0.9  # so that load is shed and the cap binds


def everything(grid, x, solver):
    """One problem with every kind of term, whose parameters the 14 factors `x` scale."""
    given = (
        terms.LoadShedding(np.array([np.inf, 900, 900, 0, np.inf]) + 60 * x[0] * np.eye(5)[3]),
        terms.SoftLimits(rate=12 * x[1], vm=1e5, pg=np.array([25, *[500] * 4]) * x[2], qg=100.0),
        terms.VariableTaps(0.999 * x[3], 1.001 * x[3], at=[3]),
        terms.VariableShifts(-0.002 * x[4], 0.002 * x[4], at=[4]),
        terms.VariableShunts(0.0, 0.1 * x[5], at=[1]),
        terms.Total("gen", emitted, EMISSIONS * x[6], upper=660 * x[7]),
        terms.Total("branch", sent, upper=4.2 * x[8], at=[0, 1]),
        terms.Constraint("gen", apparent, 1.5 * x[9], at=[1]),
        terms.Cost("bus", deviation, 2e4 * x[10]),
        Battery(0.3, 1e4 * x[11], at=[2]),
        FixedPowerFactor(0.2 * x[12], at=[2]),
    )
    quadratic = grid.replace(cost_p=grid.cost_p.at[:, 2].set(400.0), rate=0.8 * grid.rate)
    best = solver(loaded(quadratic, x[13]), terms=given)
    scalars = best.objective / 1e4, best.terms[5].price / 10, best.pd_shed.sum(), best.rate_excess.sum()
    return jnp.concatenate([best.pg, best.qg, best.terms[9].variables["discharge"], jnp.array(scalars)])


@pytest.fixture(scope="module")
def expected(case5, differences):
    def truth(x):
        return everything(case5, x, lambda grid, terms: ipopt_opf(grid, terms=terms, options={"tol": 1e-10}))

    slopes = np.stack([differences(truth, x, 1e-5) for x in FACTORS])
    assert (np.abs(slopes).max((0, 1)) > 1e-3).all()
    return np.stack(list(map(truth, FACTORS))), slopes


@SLOW
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_every_term_under_jit_and_vmap_has_the_derivatives_of_ipopts_answers(case5, expected, jacobian):
    def outputs(x):
        values = everything(case5, x, lambda grid, terms: ac_opf(grid, terms=terms, tol=1e-9))
        return values, values

    slopes, values = jax.jit(jax.vmap(jacobian(outputs, has_aux=True)))(FACTORS)
    np.testing.assert_allclose(values, expected[0], atol=1e-5)
    np.testing.assert_allclose(slopes, expected[1], rtol=1e-3, atol=1e-4)


@SLOW
def test_a_caps_price_is_the_tax_that_meets_it(case5):
    grid = case5.replace(cost_p=case5.cost_p.at[:, 2].set(400.0))
    capped = ipopt_opf(grid, terms=terms.Total("gen", emitted, EMISSIONS, upper=600.0))
    cap = capped.terms[0]
    taxed = ipopt_opf(grid.replace(cost_p=grid.cost_p.at[:, 1].add(cap.price * 100 * EMISSIONS)))
    assert cap.price > 1
    np.testing.assert_allclose([cap.total, 100 * EMISSIONS @ capped.pg], 600)
    np.testing.assert_allclose(taxed.pg, capped.pg, atol=1e-5)


@SLOW
def test_chosen_taps_shifts_and_shunts_are_those_of_a_plain_optimum(case14):
    controls = (
        terms.VariableTaps(0.9, 1.1, at=np.asarray(case14.tap) != 1),
        terms.VariableShifts(-0.1, 0.1, at=[7]),
        terms.VariableShunts(0.0, 0.3, at=[8, 13]),
    )
    best = ac_opf(case14, terms=controls)
    plain = ipopt_opf(case14.replace(tap=best.tap, shift=best.shift, bs=best.bs))
    assert best.cost < ipopt_opf(case14).cost - 0.5
    np.testing.assert_allclose(best.cost, plain.cost, rtol=1e-6)
    np.testing.assert_allclose([best.pf, best.qt], [plain.pf, plain.qt], atol=1e-3)


@SLOW
def test_the_dc_model_a_projection_and_a_warm_start_take_terms(case14):
    grid = loaded(case14, 2.0)
    best = dc_opf(grid, terms=terms.LoadShedding(1000.0))
    np.testing.assert_allclose(best.pd_shed.sum(), grid.pd.sum() - grid.pmax.sum(), rtol=1e-6)
    guess = jaxopf.Prediction(case14.pmax, case14.vg)
    ours, truth = (f(grid, guess, terms=relief()) for f in (jaxopf.project, jaxopf.ipopt_project))
    np.testing.assert_allclose(ours.pg, truth.pg, atol=1e-4)
    cold = ac_opf(grid, terms=relief())
    warm = ac_opf(grid, cold, terms=relief())
    assert warm.iterations < cold.iterations
    np.testing.assert_allclose(warm.objective, cold.objective, rtol=1e-6)


def sorted_product(gen, matrix):
    powers = jnp.sort(jnp.array([gen.pg, gen.pg - 1]))
    return (powers @ matrix @ powers).sum() + jnp.log(gen.pg + 1e-3) * 0


@SLOW
def test_a_function_that_no_native_function_can_hold_still_runs(case5):
    grid = case5.replace(gen_on=[0, 1, 1, 1, 1], pmin=0.01)
    best = ac_opf(grid, terms=terms.Cost("gen", sorted_product, np.tile(np.diag([0.0, 300.0]), (5, 1, 1))))
    plain = ipopt_opf(grid.replace(cost_p=grid.cost_p.at[:, 2].add(300.0)))
    np.testing.assert_allclose(best.objective, plain.cost, rtol=1e-6)


@SLOW
def test_every_operation_that_passes_for_native_compiles(case5):
    def cost(bus, weights):
        v = jnp.clip(jnp.abs(bus.vm), 0.5, 1.5)
        smooth = [jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.sqrt, jax.lax.rsqrt, jnp.sin, jnp.cos, jnp.tan]
        smooth += [jnp.tanh, jax.nn.sigmoid, jnp.square, lambda v: v**1.5, lambda v: jnp.arctan2(v, 2.0)]
        steps = jnp.floor(v / 9) + jnp.ceil(v / 9) + jnp.sign(v) + jax.lax.clamp(0.0, v, 2.0) + jax.nn.relu(v)
        odd = ~jnp.isfinite(v) | ((v == 7) & (v != 8))
        return weights[0] * sum(f(v) for f in smooth) + jnp.where(odd, 0, weights[1] * steps)

    term = terms.Cost("bus", cost, np.ones((5, 2)))
    batch = jax.vmap(lambda level: ac_opf(loaded(case5, level), terms=term))
    assert assemble(Formulation().build(Inputs(case5, None, checked_terms(term)))).native
    np.testing.assert_allclose(
        batch(np.ones(16)).objective, ipopt_opf(case5, terms=term).objective, rtol=1e-6
    )


class OwnShunt(terms.Term):
    on = "bus"

    def variables(self, bus):
        return {"bs": terms.Variable(0.0, 1.0)}


def from_the_host(gen):
    return jax.pure_callback(np.square, jax.ShapeDtypeStruct((), float), gen.pg, vmap_method="sequential")


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (terms.LoadShedding, "not a term"),
        (terms.LoadShedding(-1.0), "above zero"),
        (terms.LoadShedding(np.ones(3)), r"a row for each bus .* \(5\)"),
        (terms.SoftLimits(), "give it a price"),
        (terms.SoftLimits(rate="high"), "must be a number"),
        (terms.VariableTaps(0.9, 1.1, at=[6]), "rows from 0 to 5"),
        ([terms.LoadShedding(1.0)] * 2, "'shed' is taken"),
        (OwnShunt(), "'bs' is taken"),
        (terms.Cost("line", sent), "'bus', 'gen' or 'branch'"),
        (terms.Cost("gen", lambda gen: gen.pgg), "no 'pgg'. Did you mean pg"),
        (terms.Cost("gen", lambda gen: gen.pg * EMISSIONS), "single number"),
        (terms.Cost("gen", lambda gen: 1.0 if gen.pg > 1 else 0.0), "jnp.where"),
        (terms.Cost("gen", from_the_host), "no callback"),
        (terms.Total("branch", sent, upper=np.ones(6)), "single number"),
    ],
)
def test_a_bad_term_names_its_fault(case5, term, message):
    with pytest.raises(InputError, match=message):
        ac_opf(case5, terms=term)


def test_a_function_that_closes_over_a_tracer_is_refused(case5):
    with pytest.raises(InputError, match="as a parameter"):
        jax.jit(lambda tax: ac_opf(case5, terms=terms.Cost("gen", lambda gen: tax * gen.pg)))(1.0)


@SLOW
def test_labels_keep_their_terms_through_a_store(case5, tmp_path):
    given = terms.LoadShedding([np.inf, 900, 1000, 1100, np.inf]), terms.VariableTaps(0.95, 1.05, at=[3])
    pd, qd = (np.outer([1, 2], load) for load in (case5.pd, case5.qd))
    jaxopf.label(case5, pd, qd, terms=given).save(tmp_path / "data.h5")
    data = jaxopf.load_dataset(tmp_path / "data.h5")
    grid, stored = data.sample(1)
    again = ipopt_opf(grid, terms=data.terms)
    assert stored.pd_shed.sum() > 1 and stored.tap[3] != 1
    np.testing.assert_allclose(stored.objective, again.objective, rtol=1e-6)
    with pytest.raises(InputError, match="cannot record a Cost"):
        jaxopf.label(case5, pd, qd, terms=terms.Cost("branch", sent))


@SLOW
def test_a_soft_voltage_limit_gives_way_only_down_to_a_tenth(case14):
    """Loads of constant impedance vanish with the voltage, so at a low price it pays to let it collapse."""
    shares = np.tile([0.0, 1.0], (14, 1))
    grid = case14.replace(zip_p=shares, zip_q=shares)
    best = ipopt_opf(grid, terms=terms.SoftLimits(vm=1e-2))
    assert best.converged
    np.testing.assert_allclose(best.vm.min(), 0.1, atol=1e-6)
