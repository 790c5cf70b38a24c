"""Read PSS/E's RAW files, of revisions 32 to 35.

powerio parses the file. Its network is then reduced to what MATPOWER's tables can hold, by turning
three-winding transformers and switches into branches, and constant-admittance loads into shunts.
"""

import re
from pathlib import Path

import numpy as np

from jaxopf.grid import Grid
from jaxopf.io.files import read_text
from jaxopf.io.powerio.network import Record, grid_from_network, in_service, parse, sum_by_bus, warn_listing
from jaxopf.validation.source import Source

# The sections of revisions 32 and 33. Later ones add some that may be left out.
_SECTIONS = (
    *("BUS", "LOAD", "FIXED SHUNT", "GENERATOR", "BRANCH", "TRANSFORMER", "AREA", "TWO-TERMINAL DC"),
    *("VSC DC LINE", "IMPEDANCE CORRECTION", "MULTI-TERMINAL DC", "MULTI-SECTION LINE", "ZONE"),
    *("INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE", "SWITCHED SHUNT", "GNE", "INDUCTION MACHINE"),
)
_END_OF_SECTION = re.compile(r"\s*0\s*(/.*)?")
_NAMES_NEXT_SECTION = re.compile(r"BEGIN .* DATA", re.IGNORECASE)
# powerio's notes that it skips these sections are not passed on. No equation reads the sections, and the
# parts of a multi-section line are listed as branches too.
_HARMLESS_NOTE = re.compile(r"PSS/E (OWNER|ZONE|MULTI-SECTION LINE) section")
# The reactance in p.u. given to a branch of zero impedance. It is PSS/E's default for a switch or a jumper.
JUMPER_REACTANCE = 1e-4
# A star point has no voltage limits of its own, so these only keep a solver from straying.
_STAR_LIMITS = {"vmin": 0.5, "vmax": 1.5}
# A winding's impedance below this fraction of the transformer's total is rounding error, and counts as zero.
_CANCELLATION = 1e-12
_NO_CHARGING = dict.fromkeys(("g_fr", "b_fr", "g_to", "b_to"), 0.0)
_BRANCH_DEFAULTS = dict.fromkeys(
    ("r", "b", "rate_a", "rate_b", "rate_c", "tap", "shift", "angmin", "angmax"), 0.0
)


def grid_from_raw(path: Path, source: Source, dc_lines: bool) -> Grid:
    """Return the Grid of a RAW file, with each tap and switched shunt fixed at the file's value."""
    network, notes = parse(_checked_text(read_text(path), source), "psse", source)
    for note in notes:
        if not _HARMLESS_NOTE.match(note):
            source.warn(f"{note.partition(': ')[0] if ' section ' in note else note}.")
    _warn_of_controls(network, source)
    _add_admittance_loads(network)
    _add_windings(network)
    _add_switches(network)
    shorts = [branch for branch in in_service(network["branches"]) if branch["r"] == branch["x"] == 0]
    names = map(_branch_name, shorts)
    warn_listing(source, f"gave x = {JUMPER_REACTANCE} p.u. to what has no impedance", names)
    for branch in shorts:
        branch["x"] = JUMPER_REACTANCE
    if dc_lines:
        _set_converter_setpoints(network, source)
    return grid_from_network(network, path.stem, source, dc_lines, **_current_shares(network, source))


def _checked_text(text: str, source: Source) -> str:
    """Return the text to hand to powerio, after refusing what powerio would silently misread.

    powerio recognizes a section by the comment on the line that ends the one before. Where those comments are
    missing from a file of revision 32 or 33, they are added.
    """
    lines = text.split("\n")
    first = next((at for at, line in enumerate(lines) if line.strip() and not line.startswith("@!")), 0)
    header = re.split(r"\s*,\s*|\s+", lines[first].partition("/")[0].strip())
    if len(header) < 3 or header[2].removesuffix(".0") not in ("32", "33", "34", "35"):
        raise source.error("its first line names no RAW revision from 32 to 35. Save it as one of those.")
    if header[0] not in ("0", ""):
        raise source.error("it holds changes to another case (IC = 1). Save the whole case.")
    # Two lines of title follow the header.
    data = range(first + 3, len(lines))
    ends = [at for at in data if _END_OF_SECTION.fullmatch(lines[at])]
    lacks_sections = len(ends) <= _SECTIONS.index("SWITCHED SHUNT")
    if lacks_sections and not any(re.match(r"\s*Q\b", lines[at]) for at in data):
        raise source.error("the file is cut short: it lacks sections, and a last line Q. Copy it again.")
    inner_ends = ends[: min(len(ends), len(_SECTIONS)) - 1]
    if unnamed := [at for at in inner_ends if not _NAMES_NEXT_SECTION.search(lines[at])]:
        if int(header[2][:2]) > 33:
            raise source.error(
                f"line {unnamed[0] + 1} does not name the next section, as in '0 / END OF BUS DATA, BEGIN "
                "LOAD DATA'. Save it with PSS/E, or as revision 33."
            )
        for at, ended, following in zip(ends, _SECTIONS, _SECTIONS[1:], strict=False):
            lines[at] = f"0 / END OF {ended} DATA, BEGIN {following} DATA"
    return "\n".join(lines[first:])


def _branch_name(branch: Record) -> str:
    return f"bus {branch['from']} to {branch['to']}"


def _at_buses(records: list[Record]) -> list[str]:
    return [f"bus {record['bus']}" for record in records]


def _three_winding(network: Record) -> list[Record]:
    """Return the three-winding transformers. powerio wraps the record of one with a winding switched off."""
    return [record.get("value", record) for record in network["transformers_3w"]]


def _warn_of_controls(network: Record, source: Source) -> None:
    """Warn about each kind of automatic control or correction that the file has and the Grid ignores."""

    def is_controlled(winding: Record) -> bool:
        return bool((winding.get("control") or {}).get("enabled"))

    gens, branches = in_service(network["generators"]), in_service(network["branches"])
    transformers = [(_branch_name(branch), [branch], branch["extras"]) for branch in branches]
    for record in in_service(_three_winding(network)):
        transformers.append((f"buses {record['uid']}", record["windings"], record["extras"]))
    controlled = [name for name, windings, _ in transformers if any(map(is_controlled, windings))]
    warn_listing(source, "kept automatic taps and phase shifts fixed", controlled)
    corrected = [name for name, _, extras in transformers if "impedance_correction" in extras]
    warn_listing(source, "ignored impedance correction tables", corrected)
    switched = [s for s in in_service(network["shunts"]) if s["control"] and s["control"]["mode"] != "locked"]
    warn_listing(source, "kept switched shunts at their initial value", _at_buses(switched))
    remote = [gen for gen in gens if gen["regulated_bus"] not in (None, gen["bus"])]
    warn_listing(source, "generators hold their own bus's voltage, not a remote one's", _at_buses(remote))
    details = (network.get("detailed_connectivity") or {}).get("component_metadata", ())
    wind = {d["component"]["local_id"] for d in details if d["properties"].get("psse_wmod") in ("2", "3")}
    wind_gens = [gen for gen in gens if gen["uid"] in wind]
    warn_listing(source, "ignored the power factor of wind machines", _at_buses(wind_gens))
    trading = [f"area {area['number']}" for area in network["areas"] if area["slack_bus"]]
    warn_listing(source, "ignored area interchange control", trading)


def _add_admittance_loads(network: Record) -> None:
    """Move the constant-admittance part of each load into a shunt, which every method supports."""
    for load in in_service(network["loads"]):
        p, q = (_zip_part(load, f"{kind}_constant_impedance") for kind in "pq")
        load |= {"p": load["p"] - p, "q": load["q"] - q}
        network["shunts"].append({"bus": load["bus"], "g": p, "b": -q, "in_service": True})


def _zip_part(load: Record, name: str) -> float:
    """Return the named voltage-dependent part of a load, in MW or MVAr, or 0 if it has none."""
    return (load["voltage_model"] or {}).get(name, 0)


def _current_shares(network: Record, source: Source) -> dict[str, np.ndarray]:
    """Return a Grid's `zip_p` and `zip_q`, or an empty dict if no load has a constant-current part."""
    loads, shares = in_service(network["loads"]), {}
    for kind in "pq":
        total = sum_by_bus(network, loads, [load[kind] for load in loads])
        current = sum_by_bus(network, loads, [_zip_part(load, f"{kind}_constant_current") for load in loads])
        lost = [f"bus {network['buses'][row]['id']}" for row in np.flatnonzero((total == 0) & (current != 0))]
        warn_listing(source, "took constant current as constant power where loads cancel", lost)
        shares[f"zip_{kind}"] = np.c_[current / np.where(total == 0, np.inf, total), 0 * total]
    return shares if np.any(list(shares.values())) else {}


def _add_windings(network: Record) -> None:
    """Add each three-winding transformer as a star of three branches, around a new bus."""
    buses = {bus["id"]: bus for bus in network["buses"]}
    for star, transformer in enumerate(_three_winding(network), max(buses, default=0) + 1):
        windings = _star_branches(transformer, star)
        # A file's star voltage is often a default, so far off that it leads to a low-voltage solution. Start
        # instead from the bus of the winding with the least impedance.
        closest = min(in_service(windings) or windings, key=lambda w: abs(complex(w["r"], w["x"])))
        terminal, on = buses[closest["from"]], bool(in_service(windings))
        star_bus = {"id": star, "kind": "PQ" if on else "ISOLATED"}
        star_bus |= {"vm": terminal["vm"] / (closest["tap"] or 1), "va": terminal["va"] - closest["shift"]}
        iron = {key: transformer[f"mag_{key}"] * network["base_mva"] for key in ("g", "b")}
        network["buses"].append(terminal | star_bus | _STAR_LIMITS)
        network["shunts"].append(iron | {"bus": star, "in_service": on})
        network["branches"] += windings


def _star_branches(transformer: Record, star: int) -> list[Record]:
    """Return the branches from a transformer's three buses to its star point, the bus numbered `star`.

    Winding 1 has the impedance (z12 + z31 - z23) / 2, and the others likewise.
    """
    # The file gives the impedances between windings 1 and 2, 2 and 3, and 3 and 1.
    pairs, windings = [complex(z["r"], z["x"]) for z in transformer["z"]], []
    for index, on in enumerate(transformer["extras"].get("winding_in_service", [True] * 3)):
        winding, z = transformer["windings"][index], sum(pairs) / 2 - pairs[(index + 1) % 3]
        z = z if abs(z) > _CANCELLATION * abs(sum(pairs)) else 0j
        fields = {"from": winding["bus"], "to": star, "r": z.real, "x": z.imag, "charging": _NO_CHARGING}
        fields["in_service"] = transformer["in_service"] and on
        windings.append(_BRANCH_DEFAULTS | winding | fields)
    return windings


def _add_switches(network: Record) -> None:
    """Add each switch as a branch of small reactance, which is in service if the switch is closed."""
    for switch in network["switches"]:
        x, rating = switch["extras"].get("psse_xpu", JUMPER_REACTANCE), switch["thermal_rating"] or 0
        fields = {"x": x, "rate_a": rating, "in_service": switch["closed"], "charging": _NO_CHARGING}
        network["branches"].append(_BRANCH_DEFAULTS | switch | fields)


def _set_converter_setpoints(network: Record, source: Source) -> None:
    """Make each DC line's ends hold the file's voltages, and give the line the file's loss as a constant.

    The voltages are held because no model here gives a converter's reactive power.
    """
    vm = {bus["id"]: bus["vm"] for bus in network["buses"]}
    vm |= {gen["bus"]: gen["vg"] for gen in in_service(network["generators"])}
    for link in network["hvdc"]:
        link |= {"vf": vm[link["from"]], "vt": vm[link["to"]], "loss0": link["pf"] - link["pt"], "loss1": 0}
    names = map(_branch_name, in_service(network["hvdc"]))
    warn_listing(source, "DC converters hold the file's voltages, and draw no MVAr in an OPF", names)
