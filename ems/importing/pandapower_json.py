"""A network saved by pandapower's `to_json`. Only its tables are read, so pandapower is not needed."""

import json
import math
from pathlib import Path
from typing import Any

from ems.errors import InputError, Problem
from ems.importing.sketch import Entry, Sketch, generator

Table = dict[int, Entry]

_READ = {"bus", "line", "trafo", "switch", "load", "sgen", "gen", "storage", "ext_grid", "poly_cost"}


def read_pandapower(text: str, path: Path) -> Sketch:
    try:
        net = json.loads(text)["_object"]
    except json.JSONDecodeError as error:
        raise InputError(Problem(f"not valid JSON: {error.msg}", path, error.lineno)) from None
    net = json.loads(net) if isinstance(net, str) else net
    tables = {
        name: _table(each) for name, each in net.items() if _is_table(each) and not name.startswith("res_")
    }
    sketch = Sketch(str(net.get("name") or path.stem))
    for name, rows in tables.items():
        if rows and name not in _READ and not name.endswith("geodata"):
            sketch.notes.append(f"the table {name} is left out ({len(rows)} rows)")
    for bus, row in tables["bus"].items():
        if row["in_service"]:
            sketch.levels_kv[bus] = row["vn_kv"]
            if row.get("min_vm_pu") and row.get("max_vm_pu"):
                sketch.bands_pu[bus] = row["min_vm_pu"], row["max_vm_pu"]
    switches = tables.get("switch", {}).values()
    opened = {
        ({"l": "line", "t": "trafo"}.get(row["et"]), row["element"]) for row in switches if not row["closed"]
    }

    def live(name: str, *bus_keys: str) -> Table:
        rows = {}
        for index, row in tables.get(name, {}).items():
            if (name, index) in opened:
                sketch.notes.append(f"{name} {index} has an open switch, and is left out")
            elif not row["in_service"] or any(row[key] not in sketch.levels_kv for key in bus_keys):
                sketch.notes.append(f"{name} {index} is out of service, and left out")
            else:
                rows[index] = row | {key: int(row[key]) for key in bus_keys}
        return rows

    costs = {
        (row["et"], row["element"]): (row["cp0_eur"], row["cp1_eur_per_mw"], row["cp2_eur_per_mw2"])
        for row in tables.get("poly_cost", {}).values()
    }
    for index, row in live("ext_grid", "bus").items():
        sketch.grids.append({"bus": row["bus"], "voltage_pu": row["vm_pu"], "angle_deg": row["va_degree"]})
        if cost := costs.get(("ext_grid", index)):
            sketch.price_per_kwh = cost[1] / 1000
    if not sketch.grids:
        raise InputError(Problem("no ext_grid is in service, so the site has no coupling point", path))
    sketch.lines += [_line(row, net.get("f_hz") or 50) for row in live("line", "from_bus", "to_bus").values()]
    for row in switches:
        if row["et"] == "b" and row["closed"] and sketch.levels_kv.keys() >= {row["bus"], row["element"]}:
            ends = {"from": int(row["bus"]), "to": int(row["element"])}
            sketch.lines.append(ends | {"r_ohm": row.get("z_ohm") or 0.0, "x_ohm": 0.0})
    for index, row in live("trafo", "hv_bus", "lv_bus").items():
        _add_transformer(sketch, index, row)
    for kind in ("load", "sgen", "gen", "storage"):
        for index, row in live(kind, "bus").items():
            _add_device(sketch, kind, f"{kind}{index}", row, costs.get((kind, index)))
    return sketch


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and value.get("_class") == "DataFrame"


def _table(frame: Entry) -> Table:
    split = json.loads(frame["_object"])
    rows = (dict(zip(split["columns"], row, strict=True)) for row in split["data"])
    # Only the tables that are left out have keys other than numbers.
    return {
        key if isinstance(key, int) else -n: row
        for n, (key, row) in enumerate(zip(split["index"], rows, strict=True), 1)
    }


def _line(row: Entry, hertz: float) -> Entry:
    km, parallel = row["length_km"], row["parallel"]
    amperes = (
        1000 * (row["max_i_ka"] or 0) * row["df"] * parallel * (row.get("max_loading_percent") or 100) / 100
    )
    return {
        "from": row["from_bus"],
        "to": row["to_bus"],
        "r_ohm": row["r_ohm_per_km"] * km / parallel,
        "x_ohm": row["x_ohm_per_km"] * km / parallel,
        "charging_us": 2 * math.pi * hertz * row["c_nf_per_km"] * km * parallel / 1000 or None,
        "max_a": amperes if 0 < amperes < 1e6 else None,
    }


def _add_transformer(sketch: Sketch, index: int, row: Entry) -> None:
    from_kv, to_kv = sketch.levels_kv[row["hv_bus"]], sketch.levels_kv[row["lv_bus"]]
    turns = {"hv": row["vn_hv_kv"] / from_kv, "lv": row["vn_lv_kv"] / to_kv}
    steps = (row.get("tap_pos") or 0) - (row.get("tap_neutral") or 0)
    if (
        row.get("tap_side") in turns
        and row.get("tap_changer_type", "Ratio")
        and row.get("tap_pos") is not None
    ):
        turns[row["tap_side"]] *= 1 + steps * (row.get("tap_step_percent") or 0) / 100
        if steps and row.get("tap_step_degree"):
            sketch.notes.append(f"trafo {index}: the phase shift of its tap changer is left out")
    if row["pfe_kw"] or row["i0_percent"]:
        sketch.notes.append(
            f"trafo {index}: its no-load loss ({row['pfe_kw']:g} kW) and current are left out"
        )
    sketch.add_transformer(
        {
            "from": row["hv_bus"],
            "to": row["lv_bus"],
            "rated_kva": 1000 * row["sn_mva"] * row["parallel"],
            "from_kv": from_kv,
            "to_kv": to_kv,
            "uk_percent": row["vk_percent"] * turns["lv"] ** 2,
            "copper_loss_percent": row["vkr_percent"] * turns["lv"] ** 2,
            "tap": turns["hv"] / turns["lv"],
            "shift_deg": row["shift_degree"] or None,
            "max_loading_percent": row.get("max_loading_percent") or None,
        }
    )


def _add_device(sketch: Sketch, kind: str, name: str, row: Entry, cost: tuple[float, ...] | None) -> None:
    kw, kvar = (1000 * (row.get(key) or 0) * row["scaling"] for key in ("p_mw", "q_mvar"))
    most_mw = row.get("max_p_mw") or abs(row["p_mw"])
    if kind == "load":
        sketch.add_load(name, row["bus"], kw, kvar)
        if any(value for key, value in row.items() if key.startswith("const_")):
            sketch.notes.append(f"{name} is taken to draw constant power at any voltage")
    elif kind == "sgen" and not (row.get("controllable") and cost):
        sketch.add_load(name, row["bus"], -kw, -kvar)
    elif not most_mw > 0:
        sketch.notes.append(f"{name} is left out, since it has no power limit")
    elif kind == "storage" and not row["max_e_mwh"]:
        sketch.notes.append(f"{name} is left out, since it has no max_e_mwh")
    elif kind == "storage":
        kwh = 1000 * row["max_e_mwh"]
        energy = {"capacity_kwh": kwh, "min_kwh": 1000 * (row.get("min_e_mwh") or 0.0)}
        start = max(
            kwh * (50 if row.get("soc_percent") is None else row["soc_percent"]) / 100, energy["min_kwh"]
        )
        power = {
            "max_charge_kw": 1000 * most_mw,
            "max_discharge_kw": 1000 * abs(row.get("min_p_mw") or most_mw),
        }
        sketch.devices[name] = (
            row["bus"],
            {"type": "battery", **energy, "initial_kwh": start, "final_min_kwh": start, **power},
        )
        sketch.notes.append(f"{name} is a battery without losses, and the plan sets its power")
    else:
        least_mw, low, high = (row.get(key) or 0.0 for key in ("min_p_mw", "min_q_mvar", "max_q_mvar"))
        sketch.devices[name] = row["bus"], generator(most_mw, least_mw, low, high, cost or (0.0, 0.0, 0.0))
        sketch.notes.append(
            f"{name} follows the plan, not a setpoint" + ("" if cost else ", and has no cost yet")
        )
