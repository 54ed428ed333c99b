"""Photovoltaics and wind turbines."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ems.arrays import Floats
from ems.devices.device import Device, Model, Outcome, Responder, State, expected
from ems.devices.shapes import best_in_circle, within_circle
from ems.exchange import Offer, Role, Rules, Schedule
from ems.site.horizon import Horizon, Period
from ems.site.series import NonNegativeSeries
from ems.site.settings import Positive

if TYPE_CHECKING:
    import cvxpy as cp


class Renewable(Device):
    """A source that costs nothing to run.

    0 ≤ −p ≤ forecast_kw, or −p = forecast_kw if it is not curtailable
    q = 0, or p² + q² ≤ rated_kva² if that is given. The inverter clips a forecast above its rating.
    """

    role = Role.RENEWABLE

    forecast_kw: NonNegativeSeries
    curtailable: bool = True
    rated_kva: Positive | None = None

    @property
    def rating_kw(self) -> float:
        return self.rated_kva or self.forecast_kw.peak

    def model(self, horizon: Horizon, rules: Rules, p: cp.Expression, q: cp.Expression) -> Model:
        import cvxpy as cp

        low, high = self._range(horizon)
        reactive = within_circle(p, q, self.rated_kva) if self.rated_kva else q == 0
        return Model(cp.Constant(0), [p >= low, p <= high, reactive])

    def outcome(self, horizon: Horizon, schedule: Schedule) -> Outcome:
        return Outcome(0.0, wanted_kw=self._range(horizon)[0])

    def responder(self, horizon: Horizon, rules: Rules) -> Responder:
        low, high = self._range(horizon)

        def respond(offer: Offer) -> Schedule:
            slope = offer.price - offer.weight * offer.target
            if self.rated_kva:
                return best_in_circle(slope, offer.weight, low, high, self.rated_kva)
            return Schedule(np.clip(-slope[0] / offer.weight[0], low, high), np.zeros(horizon.steps))

        return respond

    def _follow(self, period: Period, setpoint: complex | None, luck: float) -> tuple[complex, State]:
        wanted = setpoint or 0j
        forecast = expected(self.forecast_kw, period, -wanted.real)
        output = min(luck * forecast, self.rated_kva or np.inf)
        # A setpoint at the forecast is no cap: the source then gives whatever it can.
        if setpoint is not None and self.curtailable and -wanted.real < 0.99 * forecast:
            output = min(output, max(-wanted.real, 0))
        return complex(-output, wanted.imag), {}

    def _range(self, horizon: Horizon) -> tuple[Floats, Floats]:
        low = -np.minimum(self.forecast_kw.over(horizon), self.rated_kva or np.inf)
        return low, np.zeros(horizon.steps) if self.curtailable else low
