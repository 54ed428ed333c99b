"""Local controllers that run in the MGCC's own process."""

from collections.abc import Mapping

from ems.devices.controller import LocalController
from ems.devices.device import Device
from ems.exchange import Answer, Offer


class InProcessControllers:
    def __init__(self, devices: Mapping[str, Device]) -> None:
        self._controllers = {name: LocalController(device) for name, device in devices.items()}
        self.nameplates = {name: controller.nameplate for name, controller in self._controllers.items()}

    def exchange(self, offers: Mapping[str, Offer]) -> dict[str, Answer]:
        return {name: self._controllers[name].answer(offer) for name, offer in offers.items()}
