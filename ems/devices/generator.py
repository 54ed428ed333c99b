"""A dispatchable generator, such as a diesel set."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from ems.devices.device import Device, Model, Outcome, Responder
from ems.devices.shapes import best_in_circle, within_circle
from ems.exchange import Offer, Role, Schedule
from ems.site.horizon import Horizon
from ems.site.settings import NonNegative, Positive

if TYPE_CHECKING:
    import cvxpy as cp


class Generator(Device):
    """Shi et al. (2015), equations 1 to 4, with the output g = −p.

    0 ≤ g ≤ max_kw,   |g' − g| ≤ ramp_kw_per_h·dt,   p² + q² ≤ rated_kva²
    cost = dt·Σ (cost_per_kw2h·g² + cost_per_kwh·g)
    """

    role = Role.GENERATOR

    max_kw: Positive
    rated_kva: Positive | None = None
    ramp_kw_per_h: NonNegative | None = None
    cost_per_kwh: float = 0.0
    cost_per_kw2h: NonNegative = 0.0

    @property
    def rating_kw(self) -> float:
        return max(self.max_kw, (self.rated_kva or 0) / 10)

    def model(self, horizon: Horizon, p: cp.Expression, q: cp.Expression) -> Model:
        import cvxpy as cp

        output = -p / self.max_kw
        limits = [output >= 0, output <= 1, within_circle(p, q, self.rated_kva or self.max_kw)]
        if self.ramp_kw_per_h is not None and horizon.steps > 1:
            ramp = self.ramp_kw_per_h * horizon.slot_hours / self.max_kw
            limits += [cp.diff(output) <= ramp, cp.diff(output) >= -ramp]
        return Model(self._cost(horizon, output), limits)

    def outcome(self, horizon: Horizon, schedule: Schedule) -> Outcome:
        return Outcome(float(self._cost(horizon, -schedule.p_kw / self.max_kw).value))

    def responder(self, horizon: Horizon) -> Responder:
        ramp = np.inf if self.ramp_kw_per_h is None else self.ramp_kw_per_h * horizon.slot_hours
        solver = cache(super().responder)

        def respond(offer: Offer) -> Schedule:
            """Slots are independent until the ramp binds."""
            slope = offer.price - offer.weight * offer.target - [[self.cost_per_kwh], [0]]
            curvature = offer.weight + np.array([[2 * self.cost_per_kw2h], [0]])
            free = best_in_circle(slope, curvature, -self.max_kw, 0, self.rated_kva or self.max_kw)
            return free if np.all(np.abs(np.diff(free.p_kw)) <= ramp) else solver(horizon)(offer)

        return respond

    def _cost(self, horizon: Horizon, output: cp.Expression) -> cp.Expression:
        import cvxpy as cp

        quadratic = self.cost_per_kw2h * self.max_kw**2 * cp.sum_squares(output)
        return horizon.slot_hours * (quadratic + self.cost_per_kwh * self.max_kw * cp.sum(output))
