import json

import numpy as np
import pytest

from paper_repro.hu import experiment, plan, three_bus


@pytest.mark.parametrize("solver", ["jax", "ipopt"])
def test_the_solvers_reproduce_the_three_bus_closed_form(solver):
    load = np.array([0.1, 1, 3, 3.83, 3.85, 4.75, 6, 7])
    exact = three_bus.closed_form(load)
    np.testing.assert_allclose(three_bus.solve(load, solver).solution.pg, exact, atol=1e-5)
    np.testing.assert_allclose(three_bus.closed_form(np.array([3.84])), [[4, 0]], atol=1e-12)


@pytest.mark.slow
def test_the_quick_run_makes_everything_and_resumes(tmp_path, capsys):
    text = experiment.run(tmp_path, plan.QUICK)
    assert text == (tmp_path / "tables.md").read_text()
    assert all(f"### {title}" in text for title in ("Figure 2", "Figure 10", "Table I:", "Table II:"))
    assert len(list(tmp_path.glob("hu-*.png"))) == 4

    def step(name):
        return json.loads((tmp_path / f"pglib14-{name}.json").read_text())

    proposed, random = (step(f"{name}-0") for name in ("proposed", "B2"))
    assert proposed["labels"] == random["labels"]
    assert 16 == proposed["labels"][0] < proposed["labels"][1] <= 32
    assert proposed["sweep"][0] == random["sweep"][0]
    assert np.mean(random["sweep"][-1]["violation"]) < step("written-B2")["violation"] / 10
    assert all(step("searches")["conditioned"]["ipopt"])

    capsys.readouterr()
    (tmp_path / "pglib14-curves.json").unlink()
    assert experiment.run(tmp_path, plan.QUICK) == text
    (made,) = capsys.readouterr().err.splitlines()
    assert "pglib14-curves.json" in made
