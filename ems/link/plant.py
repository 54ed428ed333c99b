"""The equipment behind a local controller."""

from dataclasses import dataclass
from typing import Protocol

from ems.devices.device import Device
from ems.site.horizon import Period


@dataclass(frozen=True)
class Measurement:
    power: complex
    """The mean kW + j·kvar of consumption over a period."""
    device: Device
    """The device in its state at the period's end."""
    modelled: bool = False
    """Whether this was worked out, with no meter behind it."""


class Plant(Protocol):
    """A setpoint is kW + j·kvar, and None stands for the safe state."""

    def steer(self, setpoint: complex | None) -> None:
        """Follow this from now on. It is repeated at every tick."""

    def measure(self, device: Device, period: Period, setpoint: complex | None) -> Measurement:
        """What came of a period that has passed, given the state at its start and the setpoint in it."""


class ModelPlant:
    """No equipment at all: the device's own model, with forecasts that come true."""

    def steer(self, setpoint: complex | None) -> None:
        """The model runs when it is measured."""

    def measure(self, device: Device, period: Period, setpoint: complex | None) -> Measurement:
        return Measurement(*device.run(period, setpoint), modelled=True)
