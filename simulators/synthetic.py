"""Seeded synthetic radial sites of any size, for tests and benchmarks."""

from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ems.arrays import Floats

START = datetime(2026, 7, 15, tzinfo=UTC)


def write_synthetic_site(
    folder: Path,
    seed: int,
    *,
    peak_kw: float,
    buses: int,
    devices: int,
    step_minutes: int = 60,
    days: int = 1,
) -> Path:
    """Write a site with a horizon of one day and series for `days` from `START`. Returns its `site.yaml`.

    Its generators can carry it as an island. Its lines would drop the voltage by 2% to 7% if the grid
    fed the whole peak, so on some sites the voltage limits bind.
    """
    random = np.random.default_rng(seed)
    steps = 24 * 60 // step_minutes
    hours = np.arange(steps * days) * step_minutes / 60
    money = float(10 ** random.uniform(-1.3, 1))

    def bump(at: float, width: float) -> Floats:
        return np.exp(-((((hours - at + 12) % 24 - 12) / width) ** 2))

    def between(low: float, high: float) -> float:
        return float(random.uniform(low, high))

    columns = {"price": money * (0.5 + between(0.2, 1) * bump(18, 3) + between(0, 0.5) * bump(9, 2))}

    def series(name: str, values: Floats) -> dict[str, str]:
        columns[name] = values * random.uniform(0.95, 1.05, len(hours))
        return {"file": "series.csv", "column": name}

    def settings(kind: str, name: str, kw: float) -> dict[str, Any]:
        if kind == "generator":
            return {
                "max_kw": kw,
                "rated_kva": 1.25 * kw,
                "ramp_kw_per_h": between(0.25, 1) * kw,
                "cost_per_kwh": between(0.7, 1.4) * money,
                "cost_per_kw2h": between(0.05, 0.8) * money / kw,
            }
        if kind == "battery":
            kwh, wear = between(2, 6) * kw, between(0.002, 0.1) * money / kw
            return {
                "capacity_kwh": kwh,
                "min_kwh": 0.05 * kwh,
                "initial_kwh": between(0.3, 0.7) * kwh,
                "final_min_kwh": 0.3 * kwh,
                "max_charge_kw": kw,
                "max_discharge_kw": kw,
                "rated_kva": 1.2 * kw,
                "retention_per_h": between(0.96, 1),
                "wear": {"power": wear, "reversal": 0.7 * wear, "depth": 0.5 * wear, "depth_below": 0.2},
            }
        if kind == "pv":
            inverter = {"rated_kva": kw} if random.random() < 0.5 else {}
            return {"forecast_kw": series(name, kw * np.maximum(1.1 * bump(12, 3.5) - 0.1, 0)), **inverter}
        if kind == "wind":
            return {"forecast_kw": series(name, kw * (0.2 + 0.7 * bump(between(0, 24), 6)))}
        if kind == "deferrable":
            opens = int(random.integers(0, 13))
            return {
                "max_kw": kw,
                "power_factor": 0.9,
                "from": f"{opens:02}:00",
                "until": f"{opens + 10}:00",
                "min_kwh": 3 * kw,
                "max_kwh": 5 * kw,
                "unserved_cost_per_kwh": between(0.8, 2) * money,
            }
        return {
            "forecast_kw": series(name, kw * (0.35 + 0.6 * bump(between(9, 20), between(3, 6)))),
            "power_factor": between(0.9, 0.98),
            "max_shed_fraction": between(0.2, 0.5),
            "shed_cost_per_kw2h": between(2, 30) * money / kw,
        }

    kinds = ["generator", "load", "battery", "pv", "load", "deferrable"][:devices]
    odds = {"load": 0.62, "pv": 0.15, "battery": 0.08, "deferrable": 0.06, "generator": 0.05, "wind": 0.04}
    kinds += random.choice(list(odds), devices - len(kinds), p=list(odds.values())).tolist()
    totals = {"load": 1, "generator": 1.1, "pv": between(0.1, 1), "battery": between(0.05, 0.4)}
    kw = random.uniform(0.3, 1, devices)
    for kind in odds:
        chosen = np.array(kinds) == kind
        kw[chosen] *= peak_kw * totals.get(kind, 0.12) / (kw[chosen].sum() or 1)
    places = random.integers(min(1, buses - 1), buses, devices)

    folder.mkdir(parents=True, exist_ok=True)
    members = []
    for number, kind in enumerate(kinds):
        name = f"{kind}{number}"
        device = {"type": kind, **settings(kind, name, float(kw[number]))}
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(device))
        members.append({"name": name, "bus": int(places[number]), "settings": f"{name}.yaml"})

    kv = 0.4 if peak_kw < 600 else 10.0
    demand = np.bincount(places, kw * (np.array(kinds) == "load"), buses).astype(float)
    site = {
        "name": f"synthetic-{seed}",
        "timezone": "UTC",
        "horizon": {"step_minutes": step_minutes, "steps": steps},
        "grid": {"bus": 0, "price_per_kwh": {"file": "series.csv", "column": "price"}},
        "network": {
            "nominal_kv": kv,
            "loss_cost_per_kwh": 0.02 * money,
            "lines": _lines(random, demand, between(0.02, 0.07) * 1000 * kv**2),
        },
        "devices": members,
    }
    (folder / "site.yaml").write_text(yaml.safe_dump(site, sort_keys=False, default_flow_style=None))
    rows = [",".join(["time", *columns])]
    for hour, values in zip(hours, np.transpose(list(columns.values())), strict=True):
        rows.append(",".join([(START + timedelta(hours=hour)).isoformat(), *(f"{x:.6g}" for x in values)]))
    (folder / "series.csv").write_text("\n".join(rows) + "\n")
    return folder / "site.yaml"


def _lines(random: np.random.Generator, demand_kw: Floats, drop_kw_ohm: float) -> list[dict[str, float]]:
    """A random tree, with thicker lines where they carry more, scaled to the given worst drop."""
    count = len(demand_kw)
    parents = [0] + [int(random.integers(max(0, bus - 1 - count // 5), bus)) for bus in range(1, count)]
    carried = demand_kw.copy()
    for bus in reversed(range(1, count)):
        carried[parents[bus]] += carried[bus]
    ohm = random.uniform(0.3, 1, count) / np.sqrt(carried + 0.3 * demand_kw.sum())
    reactance = random.uniform(0.4, 1.5, count)
    drop = np.zeros(count)
    for bus in range(1, count):
        drop[bus] = drop[parents[bus]] + ohm[bus] * (1 + 0.35 * reactance[bus]) * carried[bus]
    ohm *= drop_kw_ohm / (drop.max() or 1)
    return [
        {"from": parents[bus], "to": bus, "r_ohm": float(ohm[bus]), "x_ohm": float(ohm[bus] * reactance[bus])}
        for bus in range(1, count)
    ]
