"""The local controller: the only party that sees a device's file."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from ems.devices.device import Device
from ems.exchange import Answer, Nameplate, Offer

_LEAST_WEIGHT = 1e-12
"""Gives a linear cost one best answer, and changes no other."""


class LocalController:
    def __init__(self, device: Device) -> None:
        self.device = device
        self._responder = lru_cache(maxsize=3)(device.responder)

    @property
    def nameplate(self) -> Nameplate:
        return Nameplate(self.device.role, self.device.rating_kw)

    def answer(self, offer: Offer) -> Answer:
        respond = self._responder(offer.horizon, offer.rules)
        schedule = respond(replace(offer, weight=np.maximum(offer.weight, _LEAST_WEIGHT)))
        return Answer(schedule, self.device.shortfall(offer.horizon, schedule))
