"""`InteriorPointOptions` changes the solver's path, and not its answer."""

import dataclasses
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxopf
from jaxopf import InputError, InteriorPointOptions, Status
from jaxopf.solve.opf.solvers import interior_point

SHORT_STEPS = InteriorPointOptions(max_angle_step=0.002)


@pytest.mark.slow
def test_a_step_limit_holds_and_leads_to_the_same_optimum_and_gradient(case5):
    def cost(pd):
        best = jaxopf.ac_opf(case5.replace(pd=pd), options=SHORT_STEPS)
        return best.cost, best

    loads = np.array([[1.0], [0.9]]) * case5.pd
    gradient, best = jax.jit(jax.vmap(jax.grad(cost, has_aux=True)))(loads)
    truth = jaxopf.ipopt_opf(case5)
    np.testing.assert_allclose(best.cost[0], truth.cost, rtol=1e-6)
    np.testing.assert_allclose(gradient[0], case5.base_mva * truth.lmp, rtol=1e-4)
    # The start has equal angles, so the largest angle difference took at least this many steps to build up.
    difference = np.abs(truth.va[case5.topology.from_bus] - truth.va[case5.topology.to_bus]).max()
    assert best.converged.all() and best.iterations[0] >= difference / SHORT_STEPS.max_angle_step > 30


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dc_opf", "taylor_opf", "project"])
def test_every_opf_takes_the_options(name, case5):
    flat = jaxopf.Prediction(case5.pg, case5.vg, np.ones(5), np.zeros(5), case5.qg)
    best = getattr(jaxopf, name)(case5, flat, options=SHORT_STEPS, max_iterations=5)
    assert best.status == Status.ITERATION_LIMIT
    assert 0 < np.abs(best.va[case5.topology.from_bus] - best.va[case5.topology.to_bus]).max() <= 0.01 + 1e-12


def test_the_solver_reads_every_option():
    source = "".join(path.read_text("utf-8") for path in Path(interior_point.__file__).parent.glob("*.py"))
    read = set(re.findall(r"\boptions\.(\w+)", source))
    assert {field.name for field in dataclasses.fields(InteriorPointOptions)} <= read


def test_equal_options_share_compiled_code():
    def key(**changes):
        return jax.tree.structure(InteriorPointOptions(**changes))

    assert key() == key(flat_barrier=100, boundary_gap=[1e-5, 5e-3]) != key(flat_barrier=10)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"max_vm_step": 0}, "max_vm_step must be above 0"),
        ({"cold_barrier": np.nan}, "cold_barrier must be a finite number"),
        ({"stall_iterations": 2.5}, "stall_iterations must be a whole number"),
        ({"boundary_gap": 0.1}, "boundary_gap must be a list of 2"),
    ],
)
def test_an_option_out_of_range_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        InteriorPointOptions(**changes)


def test_the_options_of_one_solver_are_refused_by_the_other(case5):
    with pytest.raises(InputError, match="InteriorPointOptions"):
        jaxopf.ac_opf(case5, options={"tol": 1e-8})
    with pytest.raises(InputError, match="dict of Ipopt's"):
        jaxopf.ipopt_opf(case5, options=SHORT_STEPS)
