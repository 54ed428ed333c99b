"""The kinds of device. Each has one file, with its settings, its model and its answer to prices."""

from pathlib import Path

from ems.devices.battery import Battery
from ems.devices.deferrable import Deferrable
from ems.devices.device import Device
from ems.devices.generator import Generator
from ems.devices.load import Load
from ems.devices.renewable import Renewable
from ems.site.reading import read_settings

KINDS: dict[str, type[Device]] = {
    "battery": Battery,
    "deferrable": Deferrable,
    "generator": Generator,
    "load": Load,
    "pv": Renewable,
    "wind": Renewable,
}


def load_device(path: Path) -> Device:
    """Read a device's private file."""
    return read_settings(path, KINDS)
