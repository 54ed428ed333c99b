"""A site as an importer collects it, and its files."""

import math
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from ems.errors import InputError, Problem

Entry = dict[str, Any]
_PLACEHOLDER_PRICE = 0.1


@dataclass
class Sketch:
    """In the site file's keys and units. Buses are numbers."""

    name: str
    levels_kv: dict[int, float] = field(default_factory=dict)
    bands_pu: dict[int, tuple[float, float]] = field(default_factory=dict)
    grids: list[Entry] = field(default_factory=list)
    price_per_kwh: float | None = None
    lines: list[Entry] = field(default_factory=list)
    transformers: list[Entry] = field(default_factory=list)
    devices: dict[str, tuple[int, Entry]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    """Whatever could not be carried over as it was."""

    def add_load(self, name: str, bus: int, kw: float, kvar: float) -> None:
        if kvar and (kw <= 0 or kvar < 0):
            self.notes.append(f"{name}: {kvar:g} kvar left out, since a load has a lagging power factor")
            kvar = 0
        if kw > 0:
            self.devices[name] = (
                bus,
                {"type": "load", "forecast_kw": kw, "power_factor": kw / math.hypot(kw, kvar)},
            )
        elif kw < 0:
            self.devices[name] = bus, {"type": "pv", "forecast_kw": -kw, "curtailable": False}

    def write(self, folder: Path, timezone: str) -> Path:
        """Write the site into a new or empty folder, whole or not at all. Returns its `site.yaml`."""
        site = self._site(timezone)
        heading = "".join(f"# {' '.join(note.split())}\n" for note in self.notes)
        try:
            if folder.exists() and any(folder.iterdir()):
                raise InputError(
                    Problem("is not empty, so nothing was written; choose another --out", folder)
                )
            folder.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                draft = Path(scratch, "site")
                (draft / "devices").mkdir(parents=True)
                (draft / "site.yaml").write_text(heading + _yaml(site, None), encoding="utf-8")
                for name, (_, settings) in self.devices.items():
                    (draft / f"devices/{name}.yaml").write_text(_yaml(settings, False), encoding="utf-8")
                draft.rename(folder)
        except OSError as error:
            raise InputError(Problem(f"cannot write the site: {error.strerror}", folder)) from None
        return folder / "site.yaml"

    def _site(self, timezone: str) -> Entry:
        first, *others = self.grids
        fed = self._drop_what_is_cut_off(first["bus"])
        others = [grid for grid in others if grid["bus"] in fed]
        if len(self.lines) + len(self.transformers) >= len(fed) or others:
            self.notes.append("the network has a loop or several coupling points: plan it with --method ac")
        bands = {band for bus, band in self.bands_pu.items() if bus in fed and bus != first["bus"]}
        low, high = (max(b[0] for b in bands), min(b[1] for b in bands)) if bands else (0.9, 1.1)
        low, high = min(low, first["voltage_pu"]), max(high, first["voltage_pu"])
        if len(bands) != 1:
            self.notes.append(f"the file has no one voltage band, so all buses get {low:g} to {high:g} pu")
        if self.price_per_kwh is None:
            self.notes.append(f"the file has no grid price, so {_PLACEHOLDER_PRICE} per kWh stands in for it")
        price = _PLACEHOLDER_PRICE if self.price_per_kwh is None else self.price_per_kwh
        grid = {"bus": first["bus"], "voltage_pu": first["voltage_pu"], "price_per_kwh": price}
        if others:
            grid["other_buses"] = [
                each | {"angle_deg": each["angle_deg"] - first["angle_deg"]} for each in others
            ]
        network = {"nominal_kv": self.levels_kv[first["bus"]], "voltage_min_pu": low, "voltage_max_pu": high}
        branches = {"lines": self.lines, "transformers": self.transformers}
        return {
            "name": self.name,
            "timezone": timezone,
            "horizon": {"step_minutes": 60, "steps": 24},
            "grid": grid,
            "network": network | {key: entries for key, entries in branches.items() if entries},
            "devices": [
                {"name": name, "bus": bus, "settings": f"devices/{name}.yaml"}
                for name, (bus, _) in self.devices.items()
            ],
        }

    def _drop_what_is_cut_off(self, root: int) -> set[int]:
        neighbours: dict[int, list[int]] = {}
        for branch in self.lines + self.transformers:
            neighbours.setdefault(branch["from"], []).append(branch["to"])
            neighbours.setdefault(branch["to"], []).append(branch["from"])
        fed, frontier = {root}, {root}
        while frontier := {bus for each in frontier for bus in neighbours.get(each, ())} - fed:
            fed |= frontier
        if cut_off := sorted(self.levels_kv.keys() - fed):
            self.notes.append(f"buses with no way to the grid are left out, with their devices: {cut_off}")
        self.lines = [each for each in self.lines if each["from"] in fed]
        self.transformers = [each for each in self.transformers if each["from"] in fed]
        self.devices = {name: device for name, device in self.devices.items() if device[0] in fed}
        return fed


def generator(
    most_mw: float, least_mw: float, least_mvar: float, most_mvar: float, cost: tuple[float, ...]
) -> Entry:
    """From limits on the output, and a cost per hour in rising powers of the MW."""
    least_mvar, most_mvar = max(min(least_mvar, 0), -9 * most_mw), min(max(most_mvar, 0), 9 * most_mw)
    return {
        "type": "generator",
        "max_kw": 1000 * most_mw,
        "min_kw": 1000 * least_mw if least_mw > 0 else None,
        "rated_kva": 1000 * math.hypot(most_mw, max(most_mvar, -least_mvar)),
        "min_kvar": -1000.0 * most_mvar,
        "max_kvar": -1000.0 * least_mvar,
        "fixed_cost_per_h": cost[0] or None,
        "cost_per_kwh": cost[1] / 1e3,
        "cost_per_kw2h": cost[2] / 1e6,
    }


def _yaml(document: Entry, flow_style: bool | None) -> str:
    def tidy(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: tidy(inner) for key, inner in value.items() if inner is not None}
        if isinstance(value, list):
            return [tidy(inner) for inner in value]
        return float(f"{value:.10g}") if isinstance(value, float) else value

    return yaml.safe_dump(
        tidy(document), sort_keys=False, default_flow_style=flow_style, width=200, allow_unicode=True
    )
