import dataclasses
import json

import pytest

import jaxopf
from paper_repro.pineda import experiment, published, tables


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pineda")
    return folder, experiment.run(folder, experiment.QUICK)


@pytest.mark.slow
def test_the_quick_run_makes_the_three_tables(quick):
    folder, text = quick
    assert text == (folder / "tables.md").read_text()
    assert all(f"### Table {number}:" in text for number in ("I", "II", "III"))
    costs = {
        method: json.loads((folder / f"case14-{method}-64.json").read_text())["mean"]["delta_c"]
        for method in ("dc-opf", "knn", "kt-dc", "kt-ac")
    }
    assert max(costs["kt-ac"], costs["kt-dc"]) < min(costs["knn"], costs["dc-opf"]) / 5
    row = next(line for line in text.splitlines() if line.startswith("| knn |"))
    assert row.endswith(f"| {costs['knn']:.2g} |")
    assert text.partition(f"{row}\n")[2].partition("\n")[0].endswith("| 5.6 |")


@pytest.mark.slow
def test_a_second_run_makes_only_what_is_missing(quick, capsys):
    folder, text = quick
    (folder / "case14-kt-ac-16.json").unlink()
    capsys.readouterr()
    assert experiment.run(folder, experiment.QUICK) == text
    (step,) = capsys.readouterr().err.splitlines()
    assert "case14-kt-ac-16.json" in step


@pytest.mark.slow
def test_a_folder_refuses_other_settings(quick):
    with pytest.raises(jaxopf.InputError, match="other settings"):
        experiment.run(quick[0], dataclasses.replace(experiment.QUICK, k=5))


def test_the_record_is_the_one_that_the_paper_states():
    """It says that the network beats KT-AC only in MSE(v), on case30 and case118."""
    rows = published.TABLE_I
    records = [tables.record(rows[buses, "kt-ac"], rows[buses, "mlp"]) for buses in (14, 30, 57, 118)]
    assert records == ["8-1-0", "8-0-1", "8-1-0", "8-0-1"]
