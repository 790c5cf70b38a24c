import contextlib
import random
import warnings

import numpy as np
import pytest

from jaxopf import InputError, InputWarning, load_grid
from jaxopf.io.matpower.script import read_script
from jaxopf.io.names import locate
from jaxopf.io.tables.scenarios import read_scenarios
from tests.fixtures.stored import CASE, dataset

CLEAN = "bus,pd,qd\n2,300.5,-98.25\n4,1200,131\n3,0.5,0\n"
WIDE = "scenario,pd_2,pd_3,pd_4,qd_2,qd_3,qd_4\n1,300.5,0.5,1200,-98.25,0,131\n"
GENS = "scenario,gen,bus,pmax,price\nnight,3,3,260,25\nnoon,3,3,520.5,35\n"


def read_loads(path, grid, **options):
    """Return the names, pd and qd of one table."""
    names, scenarios = read_scenarios([path], grid, **options)
    return names, scenarios["pd"], scenarios["qd"]


@pytest.fixture
def read_all(tmp_path):
    def run(*texts, grid=None):
        paths = [tmp_path / f"{number}.csv" for number in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text, encoding="utf-8")
        return read_scenarios(paths, grid or dataset().grid)

    return run


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8", **options):
        (tmp_path / "loads.csv").write_bytes(text.encode(encoding))
        return read_loads(tmp_path / "loads.csv", dataset().grid, **options)

    return run


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (WIDE, "utf-8"),
        (CLEAN.upper().replace("\n", "\r"), "utf-8"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace(",", "   "), "utf-8"),
        ("sep=;\nÉté;;\n;;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"), "cp1252"),
        ('Bus ID,P (MW),Q [MVAr],\n2.0,3.005E+02,\u221298.25,\n\n4,"1,200",131,\n3,.5,0,\n', "utf-8"),
        ('bus,pd,qd\n2,"300,5","(98,25)"\n4,1\u00a0200,131\n3,"0,5",0\n', "utf-8"),
    ],
)
def test_every_spelling_gives_the_clean_result(read, text, encoding):
    names, pd, qd = read(text, encoding)
    assert names == ["1"]
    np.testing.assert_allclose([pd[0], qd[0]], [[0, 3.005, 0.005, 12, 0], [0, -0.9825, 0, 1.31, 0]])


def test_scenarios_keep_the_order_in_which_they_first_appear(read):
    rows = [f"{name},{bus},{bus * k},0,x" for bus in (4, 3, 2) for name, k in (("z", 100), ("a", 200))]
    with pytest.warns(InputWarning, match="ignored the columns 'owner'"):
        names, pd, _ = read("\n".join(["Scenario,bus,pd,qd,owner", *rows]))
    assert (names, pd.tolist()) == (["z", "a"], [[0, 2, 3, 4, 0], [0, 4, 6, 8, 0]])


@pytest.mark.filterwarnings("error")
def test_only_a_name_in_a_legacy_code_page_warns(read):
    text = WIDE.replace("\n1,", "\nÉté,")
    assert read(text)[0] == read(text, "utf-16")[0] == ["Été"]
    with pytest.warns(InputWarning, match="Windows-1252"):
        assert read(text, "cp1252")[0] == ["Été"]


def test_an_ambiguous_mark_needs_the_option(read):
    text = "bus;pd;qd\n2;1.200;0\n3;1;0\n4;1;0\n"
    with pytest.raises(InputError, match=r"line 2, column 'pd': '1.200' could be 1.2 or 1200"):
        read(text)
    assert [read(text, decimal=mark)[1][0, 1] for mark in ".,"] == [0.012, 12]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "9,1,1", "line 5: the grid has no bus 9"),
        (CLEAN + "2,1,1", "line 5: bus 2 comes twice"),
        (CLEAN + "Total,1,1", "line 5, column 'bus': 'Total' is not a number"),
        (CLEAN + "1,,1", "line 5, column 'pd': '' is not a number"),
        (CLEAN + "1,1e999,1", "not a number"),
        (CLEAN + "1,1,5,1", "line 5: the row has 4 cells"),
        (CLEAN + '1,"1,5",1', "another decimal mark"),
        (CLEAN.replace("3,0.5,0\n", ""), "no pd for bus 3"),
        (CLEAN.replace("pd", "pd (kW)"), "in MW and MVAr"),
        (WIDE.replace("pd_3", "PD 2"), "repeats 'pd_2'"),
        (WIDE.replace("\n1,", "\nTotal,"), "row of totals"),
        ("bus,pd,qd\n", "no rows follow"),
    ],
)
def test_a_fault_is_named_with_its_place(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_fuzzing_gives_finite_loads_or_our_own_error(read):
    rng, pieces, accepted = random.Random(0), [*',;\t"\n .-e#(0123\0²', "", "pd", "bus", "9" * 400], 0
    for _ in range(600):
        text = rng.choice([CLEAN, WIDE, GENS])
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(pieces) + text[at + rng.randint(0, 2) :]
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore", category=InputWarning):
            assert np.isfinite(read(text)[1:]).all()
            accepted += 1
    assert 20 < accepted < 400


@pytest.mark.filterwarnings("error::jaxopf.InputWarning")
@pytest.mark.parametrize(
    ("name", "encoding"),
    # In Shift JIS, the second bytes of these two letters are a bar and a backslash.
    [("Зима", "cp1251"), ("Łódź", "cp1250"), ("冬季", "gbk"), ("ポ表", "shift_jis"), ("Été", "mac_roman")],
)
def test_names_in_a_named_code_page(tmp_path, name, encoding):
    path, text = tmp_path / "loads.csv", WIDE.replace("\n1,", f"\n{name},").replace(",", "|")
    for saved in (encoding, "utf-8-sig", "utf-16"):
        path.write_bytes(text.encode(saved))
        names, pd, _ = read_loads(path, dataset().grid, encoding=encoding)
        assert names == [name] and pd[0, 3] == 12


@pytest.mark.parametrize(
    ("encoding", "message"),
    [
        ("utf-8", "line 2: the text is not in utf-8"),
        ("cp0", "no text encoding 'cp0'"),
        ("hex", "no text enc"),
    ],
)
def test_a_wrong_encoding_is_named(tmp_path, encoding, message):
    (tmp_path / "loads.csv").write_bytes(WIDE.replace("\n1,", "\nЮя,").encode("cp1251"))
    with pytest.raises(InputError, match=message):
        read_loads(tmp_path / "loads.csv", dataset().grid, encoding=encoding)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "texts",
    [
        [GENS],
        ["Price 2030\n" + GENS.replace("gen,bus,pmax,price", "Generator ID,Bus,P max (MW),Price [€/MWh]")],
        ["hour;pmax_3;price_3\nnight;260;25\nnoon;520,5;35\n"],
        ["time,max_p_mw_gen3\nnight,260\nnoon,520.5\n", "time,gen,price\nnoon,3,35\nnight,3,25\n"],
    ],
)
def test_generators_in_either_layout_and_in_several_tables(read_all, texts):
    names, found = read_all(*texts)
    assert names == ["night", "noon"]
    np.testing.assert_allclose(found["pmax"], [[0.4, 1.7, 2.6, 2, 6], [0.4, 1.7, 5.205, 2, 6]])
    np.testing.assert_allclose(found["cost_p"][..., 1] / 100, [[14, 15, 25, 40, 10], [14, 15, 35, 40, 10]])
    np.testing.assert_array_equal(found["pd"], [dataset().grid.pd] * 2)


def matpower_tables():
    tables = {name: np.array(read_script(locate(CASE))[0][name], float) for name in ("bus", "gen", "branch")}
    costs = np.array([[2, 0, 0, 3, 0, 10, 0, 0]] * 5, float)
    return tables | {"gencost": costs, "baseMVA": 100.0}


def test_each_quantity_is_read_as_the_same_number_in_a_matpower_case_is(read_all):
    # Each heading's table and column in MATPOWER, and a new value for row 2.
    places = {"gs": ("bus", 4, 3), "bs": ("bus", 5, 19), "vmax": ("bus", 11, 1.04), "vmin": ("bus", 12, 0.97)}
    places |= {"qmax": ("gen", 3, 50), "qmin": ("gen", 4, -20), "gen_on": ("gen", 7, 0)}
    places |= {"pmax": ("gen", 8, 90), "pmin": ("gen", 9, 30), "price": ("gencost", 5, 22)}
    places |= {"quadratic_cost": ("gencost", 4, 0.03), "fixed_cost": ("gencost", 6, 150)}
    places |= {"rate": ("branch", 5, 75), "tap": ("branch", 8, 1.02), "shift": ("branch", 9, -4)}
    places |= {"branch_on": ("branch", 10, 0)}
    case = matpower_tables()
    grid = load_grid(case)
    for table, column, value in places.values():
        case[table][1, column] = value
    text = ",".join(f"{name}_2" for name in places) + "\n" + ",".join(str(p[2]) for p in places.values())
    found, expected = read_all(text, grid=grid).scenarios, load_grid(case)
    assert len(found) == 16
    for name, array in found.items():
        np.testing.assert_allclose(array[0], getattr(expected, name), err_msg=name)


def test_a_factor_scales_any_cost_and_a_price_refuses_a_piecewise_one(read_all):
    case = matpower_tables()
    case["gencost"][:2] = [[1, 0, 0, 2, 0, 5, 40, 805], [2, 0, 0, 3, 0.1, 10, 7, 0]]
    grid = load_grid(case)
    case["gencost"][0, [5, 7]] *= 2
    case["gencost"][1, 4:] *= 3
    found = read_all("gen,price_factor\n1,2\n2,3\n", grid=grid).scenarios
    for name in ("cost_p", "lines_p"):
        np.testing.assert_allclose(found[name][0], getattr(load_grid(case), name))
    with pytest.raises(InputError, match=r"piecewise linear\. Scale that by price_factor"):
        read_all("price_1\n20\n", grid=grid)


def test_pmin_follows_pmax_down_unless_it_is_given(read_all):
    grid = dataset().grid.replace(pmin=0.3)
    found = read_all("pmax_1,pmax_2,pmin_3\n10,50,5\n", grid=grid).scenarios
    np.testing.assert_allclose(found["pmin"], [[0.1, 0.3, 0.05, 0.3, 0.3]])


@pytest.mark.parametrize("text", [CLEAN, WIDE])
def test_a_systems_price_or_generation_beside_loads_is_ignored(read_all, text):
    header, *rows = text.splitlines()
    with pytest.warns(InputWarning, match="ignored the columns 'gen', 'price'"):
        found = read_all("\n".join([f"{header},gen,price", *(f"{row},1,n/a" for row in rows)]))
    assert set(found.scenarios) == {"pd", "qd"}


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ([GENS + "noon,0,1,5,5"], "line 4: the grid has no gen 0. Count the case's rows from 1 to 5"),
        ([GENS + "noon,2,3,5,5"], "line 4: gen 2 is at bus 1, not 3"),
        ([GENS + "noon,2,1,5,5"], "scenario 'night' has no pmax for gen 2"),
        ([GENS, GENS], "1.csv, line 2: gen 3 comes twice"),
        ([GENS, WIDE], "0.csv has no scenario '1'"),
        ([GENS, "time,rate_1\nnoon,5"], "1.csv has no scenario 'night'"),
        ([GENS, "time,rate_1\nnoon,5\nnight,5\nnoon,6"], "1.csv repeats a scenario's name"),
        (["gen,pmax (%)\n1,50"], "no header row"),
        (["bus,pmax\n1,50"], "For generators use gen"),
        (["gen_on_1\n0.5"], "gen_on of gen 1 is 0.5, but must be 1"),
        (["branch,rate\n1,0"], "rate of branch 1 is 0, but must be above 0"),
        (["gen,pmin\n1,41"], "pmin of gen 1 is above its pmax"),
    ],
)
def test_a_fault_in_other_arrays_is_named(read_all, texts, message):
    with pytest.raises(InputError, match=message):
        read_all(*texts)
