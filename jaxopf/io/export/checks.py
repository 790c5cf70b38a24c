"""Refuse what a MATPOWER case cannot hold, and any field that the export does not know."""

import dataclasses

import numpy as np

from jaxopf.grid import ARRAYS, Grid, require_grid, stated_fields
from jaxopf.io import check
from jaxopf.io.no_opf import labelled_place
from jaxopf.io.place import Place, marked
from jaxopf.io.tables.results import batch_shape, on_host
from jaxopf.solution import Solution

# Each of these is written, converted or refused. A new field belongs here once that is true of it.
KNOWN = {
    "Topology": "base_mva bus_id bus_type from_bus to_bus gen_bus area zone base_kv flow_limit no_opf origin "
    "dc_from_gen dc_to_gen dispatchable_gen curve_gen n_linear one_reference gen_role",
    "Grid": "topology name pd qd gs bs vm va vmin vmax pg qg vg pmin pmax qmin qmax gen_on cost_p cost_q "
    "lines_p lines_q r x r_asym x_asym g_fr b_fr g_to b_to tap shift rate angmin angmax branch_on dc_loss0 "
    "dc_loss1 q_per_p curve_p curve_q curve_max linear linear_min linear_max zip_p zip_q slack_weight "
    "linear_pattern",
    "Solution": "vm va pg qg pf qf pt qt converged iterations status cost lmp lmq mu_vm mu_pg mu_qg mu_sf "
    "mu_st mu_angle dead terms_cost pd_shed qd_shed rate_excess angle_excess vm_excess pg_excess qg_excess "
    "tap shift bs terms primal_residual dual_residual duality_gap kink mu_linear",
}


def checked(grid: Grid, solution: Solution | None, place: Place) -> tuple[Grid, Solution | None]:
    """Both as NumPy arrays, once it is known that they are one scenario that MATPOWER can hold."""
    require_grid(grid, "save_matpower")
    grid = on_host(grid)
    for name, (_, rank) in ARRAYS.items():
        if np.ndim(getattr(grid, name)) != rank:
            raise place.error(f"the grid's {name} is a batch, and a case is one scenario. Pass one of them.")
    records: dict[str, object] = {"Topology": grid.topology, "Grid": grid}
    if solution is not None:
        if batch_shape(grid, solution):
            raise place.error("the solution is a batch, and a case is one scenario. Pass one of them.")
        records["Solution"] = solution = on_host(solution)
        if not solution.converged:
            raise place.error("the solution did not converge. Leave it out, to save the grid alone.")
    for kind, record in records.items():
        for name, value in stated_fields(record).items():
            if name not in KNOWN[kind].split() and value is not None:
                raise place.error(f"a MATPOWER case has no place for the {kind}'s {name}. Do without it.")
    _check_elements(grid, dataclasses.replace(labelled_place(grid.topology), source=place.source))
    return grid, solution


def _check_elements(grid: Grid, place: Place) -> None:
    arrays = {name: getattr(grid, name) for name in ARRAYS}
    check.check_values(grid.topology, arrays, place)
    live = check.in_service(grid.topology, arrays)
    by_current = (grid.pd * grid.zip_p[:, :1].sum(1) != 0) | (grid.qd * grid.zip_q[:, :1].sum(1) != 0)
    faults = (
        (
            "branch",
            (grid.r_asym != 0) | (grid.x_asym != 0),
            "another impedance each way",
            "r_asym and x_asym to 0",
        ),
        ("branch", grid.rate == 0, "a rating of 0, which there means none", "rate above 0"),
        (
            "branch",
            (grid.angmin == 0) & (grid.angmax == 0),
            "angle limits of 0, which there mean none",
            "angmax above 0",
        ),
        ("branch", ~np.isin(grid.branch_on, (0, 1)), "a status between on and off", "branch_on to 0 or 1"),
        ("bus", by_current, "a load of constant current", "column 0 of zip_p and zip_q to 0"),
    )
    for axis, found, what, fix in faults:
        for row in marked(live[axis] & np.asarray(found)):
            element = place.element(grid.topology, axis, row)
            raise place.error(f"MATPOWER cannot hold {element}, which has {what}. Set its {fix}.")
