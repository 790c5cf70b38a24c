"""A term is enforced as it is written, or refused with the fix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopf
from jaxopf import InputError, Status, ac_opf, dc_opf, ipopt_opf, terms
from jaxopf.solve.opf.api import make_inputs
from jaxopf.solve.opf.model.formulation import Formulation
from jaxopf.solve.opf.nlp.assembly import assemble

SLOW = pytest.mark.slow
ZONES = np.eye(2)[[0, 0, 1, 1, 1]]  # the zone of each generator of case5


def no_return(gen):
    gen.pg - 1


class Forgetful(terms.Term):
    on = "bus"

    def cost(self, bus):
        (bus.vm - 1) ** 2


class Singular(terms.Term):
    on = "gen"

    def cost(self, gen):
        return gen.pg

    def equation(self, gen):
        return gen.qg


class Foreign(terms.Term):
    on = "gen"

    def constraint(self, gen):
        return gen.pg - 1


class Empty(terms.Term):
    on = "gen"

    def ceiling(self, gen):
        return gen.pg - 1


class Unbounded(terms.Term):
    on = "gen"

    def cost(self, gen):
        return gen.pg

    def total_limits(self, grid):
        return None, 1.0


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        (terms.Constraint("gen", lambda gen: gen.pg >= 0.1), "comparison.*a - b"),
        (terms.Constraint("gen", lambda gen: [gen.pg - 9, gen.pmax < 3]), "comparison"),
        (terms.Cost("gen", lambda gen: gen.pg > 0), "comparison"),
        (terms.Constraint("gen", lambda gen: jnp.where(gen.pg > 1, 1.0, -1.0)), "only jumps"),
        (terms.Total("branch", lambda line: 1.0 * (line.pf > 0), upper=2.0), "only jumps"),
        (terms.Constraint("gen", no_return), "missing `return`"),
        (terms.Total("gen", no_return, upper=1.0), "missing `return`"),
        (Forgetful(), "`cost` gives None"),
        (Singular(), "`equation`. Rename it to `equations`"),
        (Foreign(), "Rename it to `limits`"),
        (Empty(), "states nothing"),
        (Unbounded(), "no summand"),
        (terms.Cost("gen", lambda gen: gen.pg, at=[1, 0, 0, 1, 0]), "astype\\(bool\\)"),
        (terms.Cost("gen", lambda gen: gen.pg, at=[3, 3]), "row 3 more than once"),
        (terms.Total("gen", lambda gen, zone: zone * gen.pg, ZONES, upper=np.ones(3)), "one for each"),
        (terms.Total("gen", lambda gen: ZONES[:, 0] * gen.pg, upper=1.0), "as a parameter"),
    ],
)
def test_what_cannot_be_enforced_is_refused(case5, term, advice):
    with pytest.raises(InputError, match=rf"terms\[0\].*{advice}"):
        ipopt_opf(case5, terms=term)


def test_rows_without_an_annotation_are_refused():
    with pytest.raises(InputError, match="at has no annotation"):

        class Some(terms.Term):
            on = "gen"
            at = (0, 1)


def test_helpers_constants_and_repeats_with_their_own_parameters_are_accepted(case5):
    class Tiers(terms.Term):
        on = "gen"
        most: np.ndarray

        def limit(self, gen):
            return gen.pg - self.most

        def equations(self, gen):
            return [self.limit(gen)] if gen.base_mva < 0 else []

        def cost(self, gen):
            return jnp.ones_like(gen.pg)

    stated = Tiers(np.array([1.0, 2.0]), at=[3, 3])
    jax.eval_shape(
        lambda inputs: assemble(Formulation().build(inputs)), make_inputs(Formulation(), case5, stated)
    )


def test_a_mask_does_not_share_compiled_code_with_the_rows_that_equal_it():
    rows, mask = (terms.Cost("gen", no_return, at=at) for at in ([0, 1], [False, True]))
    assert jax.tree.structure(rows) != jax.tree.structure(mask)


def test_only_a_change_of_what_a_function_reads_from_outside_compiles_again(case5):
    outside = {"limit": 2.0, "table": np.zeros(2000), "name": "pf", "sign": jnp.negative}

    def function(line, weight):
        value = jax.nn.softplus(getattr(line, outside["name"])) + jnp.dot(outside["table"], outside["table"])
        return outside["sign"](weight * value) - outside["limit"]

    def key(weight=1.0):
        return jax.tree.structure(
            make_inputs(Formulation(), case5, terms.Constraint("branch", function, weight))
        )

    seen = [key()]
    assert key(weight=2.0) == seen[0]
    changes = {"limit": 2.0 + 1e-12, "table": np.eye(2000)[1000], "name": "pt", "sign": jnp.abs}
    for name, value in changes.items():
        outside[name] = value
        assert key() not in seen and key() == key()
        seen.append(key())


@pytest.mark.parametrize("solver", [ipopt_opf, pytest.param(dc_opf, marks=SLOW)])
def test_a_second_solve_sees_a_changed_closure(case5, solver):
    limits = []
    cap = terms.Constraint("gen", lambda gen: gen.pg - limits[-1], at=[4])
    for limit in (4.0, 3.0):
        limits.append(limit)
        np.testing.assert_allclose(solver(case5, terms=cap).pg[4], limit, atol=1e-5)


@pytest.mark.parametrize("solver", [ipopt_opf, pytest.param(ac_opf, marks=SLOW)])
def test_functions_that_are_infinite_at_zero_act_as_the_bounds_that_they_mean(case5, solver):
    stated = (
        terms.Constraint("gen", lambda gen: jnp.log(gen.pg / 4), at=[4]),
        terms.Constraint("gen", lambda gen: 1 / gen.pg - 2, at=[3]),
    )
    bounded = ipopt_opf(case5.replace(pmax=case5.pmax.at[4].set(4), pmin=case5.pmin.at[3].set(0.5)))
    best = solver(case5, terms=stated)
    assert best.converged
    np.testing.assert_allclose(best.pg, bounded.pg, atol=1e-5)
    np.testing.assert_allclose(best.terms[0].mu[0] / 4, bounded.mu_pg[4], rtol=1e-4)
    np.testing.assert_allclose(best.terms[1].mu[0] / -(0.5**2), bounded.mu_pg[3], rtol=1e-4)


@SLOW
@pytest.mark.parametrize("solver", [ac_opf, dc_opf])
def test_a_cost_that_is_undefined_below_a_bound_is_solved(case5, solver):
    steep = terms.Cost("gen", lambda gen: 300 * gen.pg**1.5)
    levels = np.linspace(0.3, 1.1, 8)
    batch = jax.vmap(lambda level: solver(case5.replace(pd=level * case5.pd), terms=steep))(levels)
    assert batch.converged.all() and batch.pg.min() < 1e-5
    model = "ac" if solver is ac_opf else "dc"
    peer = ipopt_opf(case5.replace(pd=levels[0] * case5.pd), terms=steep, model=model)
    np.testing.assert_allclose(batch.objective[0], peer.objective, rtol=1e-6)


@SLOW
def test_a_limit_that_was_taken_for_none_is_not_broken_in_silence(case5):
    hidden = terms.Constraint("gen", lambda gen: jnp.log(jnp.maximum(gen.pg - 2.5, 0)), at=[4])
    best = ipopt_opf(case5, terms=hidden)
    assert best.status == Status.FAILED or best.pg[4] <= 3.5 + 1e-6


@pytest.mark.parametrize("solver", [ipopt_opf, pytest.param(ac_opf, marks=SLOW)])
def test_a_vector_total_is_one_total_for_each_zone(case5, solver):
    most = np.array([1.5, 20.0])
    both = solver(case5, terms=terms.Total("gen", lambda gen, zone: zone * gen.pg, ZONES, upper=most))
    np.testing.assert_allclose(both.terms[0].total, both.pg @ ZONES, atol=1e-6)
    np.testing.assert_allclose(both.pg[:2].sum(), 1.5, atol=1e-5)
    # The dearer unit of the zone is marginal, so the zone's price is what its bus pays beyond its cost.
    margin = case5.base_mva * both.lmp[0] - case5.cost_p[1, 1]
    np.testing.assert_allclose(both.terms[0].price, [margin, 0], atol=1e-2)


@SLOW
def test_logarithms_are_enforced_on_many_generators_that_end_at_zero_or_are_fixed_there():
    grid = jaxopf.load_grid("pglib_opf_case118_ieee")
    most = 0.9 * grid.pmax + 1e-3
    stated = (
        terms.Constraint("gen", lambda gen, most: jnp.log(gen.pg / most), most),
        terms.Cost("gen", lambda gen: 1e-3 * gen.pg**1.5),
    )
    best, bounded = ac_opf(grid, terms=stated), ipopt_opf(grid.replace(pmax=np.minimum(most, grid.pmax)))
    assert best.converged and ((best.pg < 1e-6) & (grid.pmax > 0)).any() and (grid.pmax == 0).any()
    np.testing.assert_allclose(best.cost, bounded.cost, rtol=1e-6)


def test_a_variable_with_the_name_of_a_slack_loosens_no_limit(case5):
    class Bystander(terms.Term):
        on = "branch"

        def variables(self, branch):
            return {"rate_excess": terms.Variable(1.0, 1.0), "angle_excess": terms.Variable(1.0, 1.0)}

    best = ipopt_opf(case5, terms=Bystander())
    assert best.converged and best.mu_st[5] > 0
    np.testing.assert_allclose(best.cost, 17552, rtol=1e-4)  # PGLib's baseline, in which that rating binds


def test_a_users_term_may_use_the_plain_names_of_the_librarys_hooks(case5):
    class Cap(terms.Term):
        on = "gen"
        start: float
        finite: float

        def report(self, gen):
            return gen.pg - self.start - self.finite

        def limits(self, gen):
            return self.report(gen)

    problem = jax.eval_shape(
        lambda inputs: assemble(Formulation().build(inputs)), make_inputs(Formulation(), case5, Cap(1.0, 2.0))
    )
    assert problem.rows_in_user_units()[1].sum() == case5.n_gen
