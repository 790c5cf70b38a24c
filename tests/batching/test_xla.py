"""What XLA needs of a native function. It aborts or refuses to compile one that falls short."""

import re

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxopf
from jaxopf.batching import xla
from jaxopf.batching.lanes import lane_max, lane_sum
from jaxopf.batching.rows import segment_sum
from jaxopf.batching.xla import in_native_function, native


@pytest.fixture(autouse=True)
def _on_any_jax(monkeypatch):
    """These tests are what qualifies a new JAX for `_NEWEST_TESTED`, so they never fall back."""
    monkeypatch.setenv("JAXOPF_NATIVE", "1")


def test_arguments_that_are_ignored_or_constant_are_still_read():
    kernel = native(lambda a, ignored, constant, empty: (a * constant, a + 1))
    program = jax.jit(lambda a, b: kernel(a, b, jnp.full(1, 3.0), a[:0])[0])
    args = np.arange(4000.0), np.ones(5000)
    np.testing.assert_array_equal(program(*args), 3 * args[0])

    text = program.lower(*args).compile().as_text()
    (name,) = re.findall(r'to_apply=(%[\w.]+).*xla_cpu_small_call="true"', text)
    body = re.search(rf"^{name} .*?^}}", text, re.M | re.S)[0]
    parameters = re.findall(r"(%[\w.]+) = f64\[[1-9].* parameter", body)
    assert len(parameters) == 3 and all(re.search(rf"{p}[,)]", body) for p in parameters)
    assert not in_native_function()


@pytest.mark.parametrize("compiled", [native, jax.jit])
def test_loops_over_rows_match_numpy(compiled):
    kernel = compiled(lambda values, rows: (segment_sum(values, rows, 4), lane_sum(values), lane_max(values)))

    @given(st.integers(0, 2**16))
    def check(seed):
        rng = np.random.default_rng(seed)
        values, rows = rng.normal(size=(9, 2, 3)), rng.integers(4, size=9)
        sums, added, most = kernel(values, rows)
        np.testing.assert_allclose(sums, np.tensordot(np.eye(4)[:, rows], values, 1), atol=1e-14)
        np.testing.assert_allclose(added, values.sum((0, 1)), atol=1e-14)
        np.testing.assert_array_equal(most, values.max((0, 1)))

    check()


def native_equations(jaxpr, inside=False):
    for equation in jaxpr.eqns:
        if inside:
            yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from native_equations(inner, inside or equation.params.get("name") == "counted")


def test_the_solvers_hold_only_what_a_native_function_can():
    """XLA hands a reduction to a library only if it is large, so solving small grids would not show this."""
    grid = jaxopf.load_grid("pglib_opf_case5_pjm")

    def everything(scale):
        case = grid.replace(pd=scale * grid.pd, x=scale * grid.x)
        flow = jaxopf.power_flow(case, q_limits=True)
        return jaxopf.project(case, flow, norm=1).pg.sum() + flow.vm.sum()

    found = list(native_equations(jax.make_jaxpr(jax.vmap(jax.grad(everything)))(np.ones(2)).jaxpr))
    names = {equation.primitive.name for equation in found}
    assert "while" in names
    assert not {name for name in names if re.match("scatter|sort|dot_general|cum", name)}
    # A sum down to a scalar is the unused value beside a gradient.
    reduced = [e.outvars[0].aval for e in found if e.primitive.name.startswith("reduce")]
    assert not [result for result in reduced if result.dtype == float and result.ndim]


def test_a_later_jax_gets_plain_jit_and_no_flags_unless_asked(monkeypatch):
    def marked():
        return "xla_cpu_small_call" in jax.jit(native(jnp.negative)).lower(np.ones(3)).as_text()

    assert marked()
    monkeypatch.setattr(xla, "_jaxlib", lambda: (9, 1))
    monkeypatch.delenv("XLA_FLAGS")
    monkeypatch.delenv("JAXOPF_NATIVE")
    assert xla.missing_solver_flags() == []
    with pytest.warns(jaxopf.InputWarning, match="JAX 9.1 is newer") as caught:
        assert not marked() and not marked()
    assert len(caught) == 1
    monkeypatch.setenv("JAXOPF_NATIVE", "1")
    assert marked()
    monkeypatch.setenv("JAXOPF_NATIVE", "yes")
    with pytest.raises(jaxopf.InputError, match="JAXOPF_NATIVE"):
        marked()
