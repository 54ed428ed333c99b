"""Judges a plan from the site's files alone. It shares no code with the product.

The power flow is pandapower's, and the device equations are written out again from docs/devices.md.
"""

import csv
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandapower
import yaml

SLACK = 0.1
"""kW or kWh by which a device limit may be missed."""


def assert_right(site_path, plan, optimum=None):
    """Check every limit and the plan's own figures. Returns the true total cost.

    Under negative prices the problem is not convex, and `optimum` is an upper bound.
    """
    folder, site = Path(site_path).parent, yaml.safe_load(Path(site_path).read_text())
    dt, start = plan["step_minutes"] / 60, datetime.fromisoformat(plan["start"])
    times = [start + timedelta(hours=slot * dt) for slot in range(site["horizon"]["steps"])]
    times = [time.astimezone(ZoneInfo(site["timezone"])) for time in times]
    cost = ratings = 0
    for member in site["devices"]:
        path, schedule = folder / member["settings"], plan["devices"][member["name"]]
        device = yaml.safe_load(path.read_text())
        if "forecast_kw" in device:
            device["forecast_kw"] = _series(device["forecast_kw"], path.parent, times)
        p, q = np.array(schedule["p_kw"]), np.array(schedule["q_kvar"])
        cost += _DEVICES[device["type"]](device, p, q, dt, times)
        ratings += np.max(device.get("max_kw", device.get("max_charge_kw", device.get("forecast_kw"))))

    grid, losses, voltages = _power_flow(site, plan, len(times))
    network = site["network"]
    for bus, voltage in voltages.items():
        assert voltage.min() >= network.get("voltage_min_pu", 0.95) - 0.0005
        assert voltage.max() <= network.get("voltage_max_pu", 1.05) + 0.0005
        np.testing.assert_allclose(plan["buses"][bus]["voltage_pu"], voltage, atol=1e-7)
    np.testing.assert_allclose(plan["grid"]["p_kw"], grid.real, atol=1e-6 * ratings)
    np.testing.assert_allclose(plan["grid"]["q_kvar"], grid.imag, atol=1e-6 * ratings)
    price = _series(site["grid"]["price_per_kwh"], folder, times)
    if plan["islanded"]:
        assert np.abs(grid).max() <= 0.0002 * ratings
        price = 0 * price
    grid_cost = dt * (price @ grid.real + network.get("loss_cost_per_kwh", 0) * losses.sum())
    cost += grid_cost
    assert abs(plan["grid_cost"] - grid_cost) <= 1e-5 * abs(cost)
    if plan["total_cost"] is not None:
        assert abs(plan["total_cost"] - cost) <= 1e-5 * abs(cost)
    if optimum is not None:
        assert cost <= optimum if price.min() < 0 else abs(cost - optimum) <= 0.001 * abs(optimum)
    return cost


def _series(source, folder, times):
    if not isinstance(source, dict):
        return np.full(len(times), float(source))
    with (folder / source["file"]).open() as file:
        rows = {datetime.fromisoformat(row["time"]): row for row in csv.DictReader(file)}
    return np.array([float(rows[time][source["column"]]) for time in times])


def _power_flow(site, plan, steps):
    """All slots in one solve, as separate copies of the feeder."""
    net, lines = pandapower.create_empty_network(), site["network"]["lines"]
    names = list(plan["buses"])
    buses = pandapower.create_buses(net, steps * len(names), site["network"]["nominal_kv"])
    copies = dict(zip(names, np.reshape(buses, (-1, steps)), strict=True))
    for bus in copies[str(site["grid"]["bus"])]:
        pandapower.create_ext_grid(net, bus, site["grid"].get("voltage_pu", 1.0))
    ends = [np.concatenate([copies[str(line[end])] for line in lines]) for end in ("from", "to")]
    ohms = [np.repeat([line[key] for line in lines], steps) for key in ("r_ohm", "x_ohm")]
    pandapower.create_lines_from_parameters(net, *ends, 1.0, *ohms, 0.0, 1.0)
    members = site["devices"]
    powers = [
        np.concatenate([plan["devices"][member["name"]][key] for member in members]) / 1000
        for key in ("p_kw", "q_kvar")
    ]
    pandapower.create_loads(net, np.concatenate([copies[str(member["bus"])] for member in members]), *powers)
    pandapower.runpp(net, tolerance_mva=1e-9, numba=False)
    grid = 1000 * (net.res_ext_grid.p_mw + 1j * net.res_ext_grid.q_mvar).to_numpy()
    losses = 1000 * net.res_line.pl_mw.to_numpy().reshape(-1, steps).sum(axis=0)
    return grid, losses, {name: net.res_bus.vm_pu.to_numpy()[copy] for name, copy in copies.items()}


def _between(low, value, high):
    assert np.all(value >= low - SLACK)
    assert np.all(value <= high + SLACK)


def _follows_power_factor(device, p, q):
    _between(0, q - p * np.tan(np.arccos(device.get("power_factor", 1))), 0)


def _generator(device, p, q, dt, times):
    _between(0, -p, device["max_kw"])
    _between(0, np.abs(np.diff(p)), device["ramp_kw_per_h"] * dt)
    _between(0, np.hypot(p, q), device["rated_kva"])
    return dt * np.sum(device["cost_per_kw2h"] * p**2 - device["cost_per_kwh"] * p)


def _battery(device, p, q, dt, times):
    energy = [device["initial_kwh"]]
    for kw in p:
        energy.append(device["retention_per_h"] ** dt * energy[-1] + kw * dt)
    energy, wear = np.array(energy[1:]), device["wear"]
    _between(device["min_kwh"], energy, device["capacity_kwh"])
    _between(device["final_min_kwh"], energy[-1], np.inf)
    _between(-device["max_discharge_kw"], p, device["max_charge_kw"])
    _between(0, np.hypot(p, q), device["rated_kva"])
    depth = np.maximum(wear["depth_below"] * device["capacity_kwh"] - energy, 0)
    return dt * (wear["power"] * p @ p - wear["reversal"] * p[1:] @ p[:-1] + wear["depth"] * depth @ depth)


def _renewable(device, p, q, dt, times):
    _between(0, -p, device["forecast_kw"])
    _between(0, np.hypot(p, q) if "rated_kva" in device else np.abs(q), device.get("rated_kva", 0))
    return 0


def _load(device, p, q, dt, times):
    forecast = device["forecast_kw"]
    _between((1 - device["max_shed_fraction"]) * forecast, p, forecast)
    _follows_power_factor(device, p, q)
    return dt * device["shed_cost_per_kw2h"] * np.sum((forecast - p) ** 2)


def _deferrable(device, p, q, dt, times):
    inside = np.array([device["from"] <= f"{time:%H:%M}" < device["until"] for time in times])
    _between(0, p, device["max_kw"] * inside)
    _between(device["min_kwh"], p.sum() * dt, device["max_kwh"])
    _follows_power_factor(device, p, q)
    return device["unserved_cost_per_kwh"] * (device["max_kwh"] - p.sum() * dt)


_DEVICES = {
    "battery": _battery,
    "deferrable": _deferrable,
    "generator": _generator,
    "load": _load,
    "pv": _renewable,
    "wind": _renewable,
}
