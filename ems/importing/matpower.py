"""A MATPOWER case, in version 2 of its format."""

import math
from pathlib import Path

from ems.arrays import Floats
from ems.errors import InputError, Problem
from ems.importing.matlab import COLUMN, run_case
from ems.importing.sketch import Sketch, generator

_REFERENCE, _ISOLATED = 3, 4
_POLYNOMIAL = 2
_KNOWN = {"version", "baseMVA", "bus", "gen", "branch", "gencost"}


def read_matpower(text: str, path: Path) -> Sketch:
    case, sketch = run_case(text, path), Sketch(path.stem)
    base_mva = float(case["baseMVA"])
    sketch.notes += [f"mpc.{name} is left out" for name in case if name not in _KNOWN]
    for row in case["bus"]:
        bus, kind, mw, mvar, shunt_mw, shunt_mvar, _, voltage, angle, kv, _, high, low = row[:13].tolist()
        if kind == _ISOLATED:
            sketch.notes.append(f"bus {bus:g} is isolated, and left out with its devices")
            continue
        if not kv > 0:
            raise InputError(Problem(f"bus {bus:g} has no baseKV, which a site needs", path))
        bus = int(bus)
        sketch.levels_kv[bus], sketch.bands_pu[bus] = kv, (low, high)
        sketch.add_load(f"load{bus}", bus, 1000 * mw, 1000 * mvar)
        if shunt_mw or shunt_mvar:
            sketch.notes.append(f"the shunt at bus {bus} ({shunt_mw:g} MW, {shunt_mvar:g} Mvar) is left out")
        if kind == _REFERENCE:
            sketch.grids.append({"bus": bus, "voltage_pu": voltage, "angle_deg": angle})
    if not sketch.grids:
        raise InputError(Problem("no bus is the reference (type 3), so the site has no coupling point", path))
    for row in case["branch"]:
        _add_branch(sketch, row, base_mva)
    costs = case.get("gencost", ())
    for index, row in enumerate(case.get("gen", ())):
        if row[COLUMN["GEN_STATUS"]] > 0:
            _add_generator(sketch, f"generator{index + 1}", row, costs[index] if index < len(costs) else None)
    return sketch


def _add_branch(sketch: Sketch, row: Floats, base_mva: float) -> None:
    start, end, r, x, b, mva, _, _, tap, shift, closed = row[:11].tolist()
    ends, name = {"from": int(start), "to": int(end)}, f"the branch from {start:g} to {end:g}"
    if not closed or not sketch.levels_kv.keys() >= set(ends.values()):
        sketch.notes.append(f"{name} is open, and left out")
        return
    from_kv, to_kv = sketch.levels_kv[ends["from"]], sketch.levels_kv[ends["to"]]
    if from_kv == to_kv and tap in (0, 1) and not shift:
        ohm = to_kv**2 / base_mva
        extras = {"charging_us": 1e6 * b / ohm or None, "max_a": 1000 * mva / (math.sqrt(3) * to_kv) or None}
        sketch.lines.append(ends | {"r_ohm": r * ohm, "x_ohm": x * ohm} | extras)
        return
    if b:
        sketch.notes.append(f"{name} is a transformer, and its charging is left out")
    # With no rating, any gives the same impedance.
    rated_mva = mva or 0.05 * base_mva / math.hypot(r, x)
    percent = 100 * rated_mva / base_mva
    sketch.add_transformer(
        ends
        | {"rated_kva": 1000 * rated_mva, "from_kv": from_kv, "to_kv": to_kv, "tap": tap or 1.0}
        | {"uk_percent": percent * math.hypot(r, x), "copper_loss_percent": percent * r}
        | {"shift_deg": shift or None, "max_loading_percent": 100 if mva else None}
    )


def _add_generator(sketch: Sketch, name: str, row: Floats, cost: Floats | None) -> None:
    bus, _, _, most_mvar, least_mvar, voltage, _, _, most_mw, least_mw = row[:10].tolist()
    terms = cost[4 : 4 + int(cost[3])][::-1].tolist() if cost is not None and cost[0] == _POLYNOMIAL else []
    fixed, linear, quadratic = [*terms, 0.0, 0.0, 0.0][:3]
    if grid := next((each for each in sketch.grids if each["bus"] == bus), None):
        grid["voltage_pu"] = voltage
        sketch.price_per_kwh = linear / 1000 if terms else None
        sketch.notes.append(f"{name} stands for the grid, without its limits and with only its linear cost")
        return
    if not terms or len(terms) > 3:
        sketch.notes.append(f"{name} has no cost that is a polynomial up to the square; give it one")
    if not 0 < most_mw < math.inf:
        sketch.notes.append(f"{name} is left out, since its highest output is {most_mw:g} MW")
        return
    if least_mw > 0:
        sketch.notes.append(f"{name} may also stop, rather than run at its least output")
    sketch.devices[name] = (
        int(bus),
        generator(most_mw, least_mw, least_mvar, most_mvar, (fixed, linear, quadratic)),
    )
