"""Write a grid as a MATPOWER script or MAT-file, after checking that a case can represent it."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.io import savemat

from jaxopf.errors import InputError
from jaxopf.grid import ARRAYS, Grid, require_grid
from jaxopf.io.matpower.script import FUNCTION_NAME, write_script
from jaxopf.io.matpower.write_tables import build_case
from jaxopf.io.tables.results import batch_shape, on_host
from jaxopf.runtime.atomic import PathLike, atomic_path, check_target
from jaxopf.solution import Solution
from jaxopf.validation.checks import check_values, in_service
from jaxopf.validation.source import Source, first_true, source_of

# The fields that the writer has been taught to write, convert or refuse. Any other field that is in use is
# refused, so that a new one is never lost in silence.
KNOWN_FIELDS = {
    "Topology": "base_mva bus_id bus_type from_bus to_bus gen_bus area zone base_kv flow_limit no_opf origin "
    "no_opf_reasons dc_from_gen dc_to_gen dispatchable_gen curve_gen n_linear one_reference gen_role",
    "Grid": "topology name pd qd gs bs vm va vmin vmax pg qg vg pmin pmax qmin qmax gen_on cost_p cost_q "
    "lines_p lines_q r x r_asym x_asym g_fr b_fr g_to b_to tap shift rate angmin angmax branch_on dc_loss0 "
    "dc_loss1 q_per_p curve_p curve_q curve_max linear linear_min linear_max zip_p zip_q slack_weight "
    "linear_pattern",
    "Solution": "vm va pg qg pf qf pt qt converged iterations status cost lmp lmq mu_vm mu_pg mu_qg mu_sf "
    "mu_st mu_angle dead terms_cost pd_shed qd_shed rate_excess angle_excess vm_excess pg_excess qg_excess "
    "tap shift bs terms primal_residual dual_residual duality_gap kink mu_linear",
}


def save_matpower(
    grid: Grid, path: PathLike, solution: Solution | None = None, *, overwrite: bool = False
) -> None:
    """Write a grid as a MATPOWER case. Rows keep their order, and a failure leaves no partial file.

    Args:
        grid: One scenario.
        path: A `.m` or `.mat` file.
        solution: A power flow or an OPF of this grid. Its voltages and generation become the case's
            set-points, so that `runpf` returns it, and its flows and multipliers fill the result columns.
        overwrite: Whether to replace an existing file.

    Raises:
        InputError: If the grid has something that a MATPOWER case cannot hold. Anything that is written in
            another form gives an InputWarning instead.
    """
    path = check_case_target(path, overwrite)
    require_grid(grid, "save_matpower")
    source = source_of(grid.topology, str(path))
    case = build_case(*_checked(grid, solution, source), source)
    if path.suffix.lower() == ".m" and not FUNCTION_NAME.fullmatch(path.stem):
        source.warn(
            "MATLAB runs a .m file only under a name such as my_case9. Rename it, or save a .mat file."
        )
    with atomic_path(path, overwrite) as temporary, open(temporary, "wb") as file:
        if path.suffix.lower() == ".mat":
            savemat(file, {"mpc": case})
        else:
            file.writelines(f"{line}\n".encode() for line in write_script(case, path, grid.name))


def check_case_target(path: PathLike, overwrite: bool) -> Path:
    """Return the path to write a case to. Raise unless it may be written, and ends in .m or .mat."""
    path = check_target(path, overwrite)
    if path.suffix.lower() not in (".m", ".mat"):
        raise InputError(f"{path}: a MATPOWER case is a .m or a .mat file. End the name in one of those.")
    return path


def _checked(grid: Grid, solution: Solution | None, source: Source) -> tuple[Grid, Solution | None]:
    """Return the grid and the solution with NumPy arrays. Raise unless one MATPOWER case can hold them."""
    grid = on_host(grid)
    for name, (_, rank) in ARRAYS.items():
        if np.ndim(getattr(grid, name)) != rank:
            raise source.error(f"the grid's {name} is a batch, and a case is one scenario. Pass one of them.")
    records: dict[str, Any] = {"Topology": grid.topology, "Grid": grid}
    if solution is not None:
        if batch_shape(grid, solution):
            raise source.error("the solution is a batch, and a case is one scenario. Pass one of them.")
        records["Solution"] = solution = on_host(solution)
        if not solution.converged:
            raise source.error("the solution did not converge. Leave it out, to save the grid alone.")
    for kind, record in records.items():
        for name in (field.name for field in dataclasses.fields(record)):
            if name not in KNOWN_FIELDS[kind].split() and getattr(record, name) is not None:
                raise source.error(f"a MATPOWER case has no place for the {kind}'s {name}. Do without it.")
    _check_elements(grid, source)
    return grid, solution


def _check_elements(grid: Grid, source: Source) -> None:
    """Raise for the first element in service that is invalid, or that MATPOWER cannot represent."""
    arrays = {name: getattr(grid, name) for name in ARRAYS}
    check_values(grid.topology, arrays, source)
    on = in_service(grid.topology, arrays)

    def refuse(axis: str, mask: ArrayLike, what: str, fix: str) -> None:
        for row in first_true(on[axis] & np.asarray(mask)):
            element = source.element(grid.topology, axis, row)
            raise source.error(f"MATPOWER cannot hold {element}, which has {what}. Set its {fix}.")

    asymmetric = (grid.r_asym != 0) | (grid.x_asym != 0)
    zero_angles = (grid.angmin == 0) & (grid.angmax == 0)
    constant_current = (grid.pd * grid.zip_p[:, :1].sum(1) != 0) | (grid.qd * grid.zip_q[:, :1].sum(1) != 0)
    refuse("branch", asymmetric, "another impedance each way", "r_asym and x_asym to 0")
    refuse("branch", grid.rate == 0, "a rating of 0, which there means none", "rate above 0")
    refuse("branch", zero_angles, "angle limits of 0, which there mean none", "angmax above 0")
    refuse("branch", ~np.isin(grid.branch_on, (0, 1)), "a status between on and off", "branch_on to 0 or 1")
    refuse("bus", constant_current, "a load of constant current", "column 0 of zip_p and zip_q to 0")
