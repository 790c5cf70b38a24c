"""The names and numbers of the columns of MATPOWER's tables. Numbers count from 1, as in a case file."""


def _numbered(names: str, start: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), start)}


BUS = _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
GEN = _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
CURVE = _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX", 11)
BRANCH = _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
ANGLES = _numbered("ANGMIN ANGMAX", 12)
DCLINE = _numbered("F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1")
# PowerModels' extension of a case.
STORAGE = _numbered(
    "storage_bus ps qs energy energy_rating charge_rating discharge_rating charge_efficiency "
    "discharge_efficiency thermal_rating qmin qmax r x p_loss q_loss status"
)

# The constants that each of MATPOWER's index functions returns. They are in the order of its outputs, which
# differs from the order of the columns.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE") | BUS | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_gen": GEN
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | CURVE
    | _numbered("RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 17),
    "idx_brch": BRANCH
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | ANGLES
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
# The columns of each table of a solved case, in their order.
ALL_COLUMNS = {
    key: sorted(columns.keys() - {"PQ", "PV", "REF", "NONE"}, key=columns.__getitem__)
    for key, columns in zip(("bus", "gen", "branch"), INDEX_FUNCTIONS.values(), strict=False)
}
# A field that jaxopf adds to a case. It is 'I' if RATE_A limits current, which MATPOWER itself takes only as
# the solver option opf.flow_lim.
FLOW_LIMIT = "flow_lim"
