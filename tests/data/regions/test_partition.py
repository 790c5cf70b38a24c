import dataclasses
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import jaxopf
from jaxopf import InputError
from jaxopf.learn import partition

CASE14 = jaxopf.load_grid("pglib_opf_case14_ieee")


def relabelled(grid, **labels):
    return grid.replace(topology=dataclasses.replace(grid.topology, **labels))


def test_the_coupling_of_case14_is_its_three_transformers():
    regions = partition(CASE14, [7] * 5 + [-2] * 9)
    ends = CASE14.bus_id[[CASE14.topology.from_bus, CASE14.topology.to_bus]].T
    assert ends[regions.coupling_branches].tolist() == [[4, 7], [4, 9], [5, 6]]
    assert CASE14.bus_id[regions.coupling_buses].tolist() == [4, 5, 6, 7, 9]
    assert (regions.labels, regions.generators(-2).tolist(), len(regions.branches(7))) == ([-2, 7], [3, 4], 7)
    assert list(regions.summary().values()) == [14, 20, 11, 5, [9, 5], 3, 5]


def test_auto_takes_the_areas_then_the_zones_then_the_graph():
    halves, thirds = np.arange(14) // 7, np.arange(14) // 5
    assert partition(relabelled(CASE14, area=halves, zone=thirds)).of_bus.tolist() == halves.tolist()
    assert partition(relabelled(CASE14, area=halves, zone=thirds), "zone").labels == [0, 1, 2]
    assert partition(relabelled(CASE14, zone=thirds)).of_bus.tolist() == thirds.tolist()
    assert partition(CASE14).labels == [1, 2]


@given(st.integers(1, 14))
def test_any_count_gives_that_many_regions_that_share_out_every_element(count):
    regions = partition(CASE14, count)
    assert regions.labels == list(range(1, count + 1))
    branches = np.concatenate([regions.coupling_branches, *map(regions.branches, regions.labels)])
    assert sorted(branches) == list(range(20))
    assert sorted(np.concatenate([regions.generators(label) for label in regions.labels])) == list(range(5))


def test_a_graph_partition_is_even_and_connected_and_cuts_little():
    pytest.importorskip("pymetis")
    grid = jaxopf.load_grid("pglib_opf_case1951_rte")
    regions = partition(grid, 12)
    assert max(regions.summary()["region_buses"]) < 1.1 * grid.n_bus / 12
    assert len(regions.coupling_branches) < 148  # the cut of the paper's grid of this size
    ends = np.delete([grid.topology.from_bus, grid.topology.to_bus], regions.coupling_branches, axis=1)
    graph = coo_array((np.ones(ends.shape[1]), ends), (grid.n_bus,) * 2)
    assert connected_components(graph, directed=False)[0] == 12


@pytest.mark.parametrize(
    ("choice", "message"),
    [(0, "from 1 to"), (15, "from 1 to"), ([1, 2], "one for each bus"), ([0.5] * 14, "whole"), ("x", "zone")],
)
def test_a_bad_partition_is_refused(choice, message):
    with pytest.raises(InputError, match=message):
        partition(CASE14, choice)


def test_the_plot_draws_each_branch_and_names_each_region(tmp_path):
    regions = partition(CASE14.replace(name=r"$\nonsense$"), [7] * 5 + [-2] * 9)
    figure = regions.plot()
    figure.savefig(tmp_path / "regions.png")
    inner, coupling, buses = figure.axes[0].collections
    assert (len(inner.get_segments()), len(coupling.get_segments())) == (17, 3)
    assert len(np.unique(buses.get_offsets(), axis=0)) == 14
    assert [text.get_text() for text in figure.axes[0].texts] == ["-2", "7"]


def test_without_metis_the_regions_are_still_even_and_cut_little(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    grid = jaxopf.load_grid("pglib_opf_case1951_rte")
    with pytest.warns(jaxopf.InputWarning, match="pymetis"):
        regions = partition(grid, 12)
        assert all(partition(CASE14, count).labels == list(range(1, count + 1)) for count in range(1, 15))
    assert set(regions.summary()["region_buses"]) == {162, 163}
    assert len(regions.coupling_branches) < grid.n_branch / 12  # a random cut takes eleven twelfths
