"""`site.yaml`: all that the MGCC may know."""

from datetime import datetime
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo

import yaml
from pydantic import Field

from ems.site.horizon import Horizon
from ems.site.series import Series
from ems.site.settings import Name, NonNegative, Positive, Settings


class Slots(Settings):
    step_minutes: int
    steps: int


class Grid(Settings):
    bus: Name
    voltage_pu: Positive = 1.0
    connected: bool = True
    price_per_kwh: Series


class Line(Settings):
    from_bus: Name = Field(alias="from")
    to_bus: Name = Field(alias="to")
    r_ohm: NonNegative
    x_ohm: NonNegative


class Network(Settings):
    nominal_kv: Positive
    voltage_min_pu: Positive = 0.95
    voltage_max_pu: Positive = 1.05
    loss_cost_per_kwh: NonNegative = 0.0
    lines: tuple[Line, ...] = ()


class Weights(Settings):
    """The trade-offs of Shi et al. (2015): each multiplies one term of the objective."""

    generation: Positive = 1.0
    storage: Positive = 1.0
    load: Positive = 1.0
    grid: NonNegative = 1.0
    loss: NonNegative = 1.0


class Member(Settings):
    """A device as the MGCC knows it. `settings` is its private file, which need not exist here."""

    name: Name
    bus: Name
    settings: Path | None = None


class Site(Settings):
    format: Literal[1] = 1
    name: Name
    timezone: ZoneInfo
    currency: str = "USD"
    horizon: Slots
    grid: Grid
    network: Network
    weights: Weights = Weights()
    devices: tuple[Member, ...]

    @property
    def buses(self) -> tuple[str, ...]:
        """Every bus once, the grid's first."""
        ends = (bus for line in self.network.lines for bus in (line.from_bus, line.to_bus))
        return tuple(dict.fromkeys((self.grid.bus, *ends)))

    def horizon_from(self, start: datetime) -> Horizon:
        return Horizon(start, self.horizon.step_minutes, self.horizon.steps, self.timezone)


def load_site(path: Path) -> Site:
    """Read a site file. Opens no device file."""
    raw = yaml.safe_load(path.read_text())
    for member in raw["devices"]:
        member["settings"] = path.parent / member["settings"]
    return Site.model_validate(raw, context={"folder": path.parent})
