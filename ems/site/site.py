"""`site.yaml`: all that the MGCC may know."""

import os
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal

from pydantic import Field

from ems.errors import InputError
from ems.site.horizon import Horizon
from ems.site.reading import UNKNOWN, read_settings
from ems.site.series import Series
from ems.site.settings import Contradictions, LinkedFile, Name, NonNegative, Positive, Settings, TimeZone
from ems.site.topology import Ends, islands, loops


class Slots(Settings):
    step_minutes: int = Field(gt=0, le=1440)
    steps: int = Field(gt=0, le=10_000)


class Grid(Settings):
    bus: Name
    voltage_pu: Positive = 1.0
    connected: bool = True
    price_per_kwh: Series
    breaker: Name | None = None
    """The IED that holds the coupling breaker. The service reads islanding from it."""


class Line(Settings):
    from_bus: Name = Field(alias="from")
    to_bus: Name = Field(alias="to")
    r_ohm: NonNegative
    x_ohm: NonNegative

    def contradictions(self) -> Contradictions:
        if self.from_bus == self.to_bus:
            yield "to", f"the line joins bus {self.from_bus!r} to itself"


class Network(Settings):
    nominal_kv: Positive
    voltage_min_pu: Positive = 0.95
    voltage_max_pu: Positive = 1.05
    loss_cost_per_kwh: NonNegative = 0.0
    lines: tuple[Line, ...] = ()

    def contradictions(self) -> Contradictions:
        low, high = self.voltage_min_pu, self.voltage_max_pu
        if low > high:
            yield "voltage_min_pu", f"voltage_min_pu ({low:g}) is above voltage_max_pu ({high:g})"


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
    settings: LinkedFile | None = None
    priority: int = 0
    """In a shortage, the service sheds lower priorities first."""
    fallback_kw: Series | None = None
    """What the service assumes of a missing device once its last schedule has run out."""


class Site(Settings):
    format: Literal[1] = 1
    name: Name
    timezone: TimeZone
    currency: Name = "USD"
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
        """A start without an offset is on the site's clock, which must show that time exactly once."""
        if start.tzinfo is None:
            start, other = (start.replace(tzinfo=self.timezone, fold=fold) for fold in (0, 1))
            if start.utcoffset() != other.utcoffset():
                choices = " or ".join(moment.isoformat(timespec="minutes") for moment in (start, other))
                raise InputError(f"the start falls in a clock change; give the offset: {choices}")
        return Horizon(start, self.horizon.step_minutes, self.horizon.steps, self.timezone)

    def next_slot(self, now: datetime) -> datetime:
        """The first slot boundary after `now`, in UTC. Slots count from midnight on the site's clock."""
        step, local = timedelta(minutes=self.horizon.step_minutes), now.astimezone(self.timezone)
        on_the_clock = local - local.replace(hour=0, minute=0, second=0, microsecond=0)
        return now.astimezone(UTC) + step - on_the_clock % step

    def contradictions(self) -> Contradictions:
        yield from self._grid_voltage()
        yield from self._device_names()
        if self.network.lines is not UNKNOWN:
            lines = [(line.from_bus, line.to_bus) for line in self.network.lines]
            # While a bus's name is unreadable, anything said of the whole network would be a guess.
            if not any(bus is UNKNOWN for ends in lines for bus in ends):
                yield from _not_radial(lines)
                yield from self._not_connected(lines)

    def _grid_voltage(self) -> Contradictions:
        held, low, high = self.grid.voltage_pu, self.network.voltage_min_pu, self.network.voltage_max_pu
        if low <= high and (held < low or held > high):
            limits = f"voltage_min_pu ({low:g}) to voltage_max_pu ({high:g})"
            yield "grid.voltage_pu", f"the grid's voltage_pu ({held:g}) is outside {limits}"

    def _members(self) -> list[tuple[int, Member]]:
        return [] if self.devices is UNKNOWN else list(enumerate(self.devices))

    def _device_names(self) -> Contradictions:
        if not self.devices:
            yield "devices", "there is nothing to plan; list at least one device"
        first: dict[str, int] = {}
        for index, member in self._members():
            if first.setdefault(member.name, index) != index:
                yield f"devices.{index}.name", f"duplicate device name {member.name!r}; give each its own"

    def _not_connected(self, lines: list[Ends]) -> Contradictions:
        root = self.grid.bus
        buses = {bus for ends in lines for bus in ends} or {root}
        if root not in buses:
            yield "grid.bus", f"unknown bus {root!r}: no line ends at the grid's bus"
        elif root is not UNKNOWN:
            for index, group in islands(lines, root):
                message = f"island: no line joins these buses to the grid's bus {root!r}: {', '.join(group)}"
                yield f"network.lines.{index}", message
        for index, member in self._members():
            if member.bus not in buses and member.bus != root and UNKNOWN not in buses:
                yield f"devices.{index}.bus", f"unknown bus {member.bus!r}: no line ends there"


def _not_radial(lines: list[Ends]) -> Contradictions:
    for index, way in loops(lines):
        if len(way) > 1:
            buses = " - ".join([*way, way[0]])
            yield f"network.lines.{index}", f"this line closes the loop {buses}; the network must be radial"


def site_file(path: str | Path) -> Path:
    """`path` itself, or the `site.yaml` in it if it is a folder."""
    return Path(path, "site.yaml") if os.path.isdir(path) else Path(path)  # noqa: PTH112 (never raises)


def load_site(path: str | Path) -> Site:
    """Read a site file, or the `site.yaml` in a folder. Opens no device file."""
    return read_settings(site_file(path), Site)
