"""The local controller: the only party that sees a device's file."""

from dataclasses import replace

import numpy as np

from ems.devices.device import Device, Responder
from ems.exchange import Answer, Nameplate, Offer
from ems.site.horizon import Horizon

_LEAST_WEIGHT = 1e-12
"""Gives a linear cost one best answer, and changes no other."""


class LocalController:
    def __init__(self, device: Device) -> None:
        self.device = device
        self._horizon: Horizon | None = None
        self._respond: Responder
        self._shortfall = ""

    @property
    def nameplate(self) -> Nameplate:
        return Nameplate(self.device.role, self.device.rating_kw)

    def answer(self, offer: Offer) -> Answer:
        if offer.horizon != self._horizon:
            self._respond = self.device.responder(offer.horizon)
            self._shortfall = self.device.shortfall(offer.horizon)
            self._horizon = offer.horizon
        schedule = self._respond(replace(offer, weight=np.maximum(offer.weight, _LEAST_WEIGHT)))
        return Answer(schedule, self._shortfall)
