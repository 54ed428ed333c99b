"""A dispatchable generator, such as a diesel set."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from ems.devices.device import Device, Model, Outcome, Responder, State
from ems.devices.shapes import best_in_circle, within_circle
from ems.exchange import Offer, Role, Rules, Schedule
from ems.site.horizon import Horizon, Period
from ems.site.settings import NonNegative, Positive

if TYPE_CHECKING:
    import cvxpy as cp


class Generator(Device):
    """Shi et al. (2015), equations 1 to 4, with the output g = −p.

    0 ≤ g ≤ max_kw,   |g' − g| ≤ ramp_kw_per_h·dt,   p² + q² ≤ rated_kva²
    cost = dt·Σ (cost_per_kw2h·g² + cost_per_kwh·g)
    """

    role = Role.GENERATOR
    state_keys = ("initial_kw",)

    max_kw: Positive
    rated_kva: Positive | None = None
    ramp_kw_per_h: NonNegative | None = None
    initial_kw: NonNegative | None = None
    cost_per_kwh: float = 0.0
    cost_per_kw2h: NonNegative = 0.0

    @property
    def rating_kw(self) -> float:
        return max(self.max_kw, (self.rated_kva or 0) / 10)

    def model(self, horizon: Horizon, rules: Rules, p: cp.Expression, q: cp.Expression) -> Model:
        import cvxpy as cp

        output = -p / self.max_kw
        limits = [output >= 0, output <= 1, within_circle(p, q, self.rated_kva or self.max_kw)]
        cost = self._cost(horizon, output)
        if self.ramp_kw_per_h is not None:
            ramp = self.ramp_kw_per_h * horizon.slot_hours / self.max_kw
            if horizon.steps > 1:
                limits += [cp.diff(output) <= ramp, cp.diff(output) >= -ramp]
            if self.initial_kw is not None:
                rise = output[0] - min(self.initial_kw / self.max_kw, 1)
                limits.append(rise <= ramp)
                if rules.rationing_per_kwh:
                    cost += rules.rationing_per_kwh * horizon.slot_hours * self.max_kw * cp.pos(-ramp - rise)
                else:
                    limits.append(rise >= -ramp)
        return Model(cost, limits)

    def shortfall(self, horizon: Horizon, schedule: Schedule) -> str:
        if self.initial_kw is None or self.ramp_kw_per_h is None:
            return ""
        drop = min(self.initial_kw, self.max_kw) + schedule.p_kw[0] - self.ramp_kw_per_h * horizon.slot_hours
        return f"drops its output {drop:.1f} kW further than its ramp allows" if drop > 0.1 else ""

    def _follow(self, period: Period, setpoint: complex | None, luck: float) -> tuple[complex, State]:
        wanted = setpoint or 0j
        p = min(max(wanted.real, -self.max_kw), 0)
        return complex(p, wanted.imag), {"initial_kw": -p}

    def outcome(self, horizon: Horizon, schedule: Schedule) -> Outcome:
        return Outcome(float(self._cost(horizon, -schedule.p_kw / self.max_kw).value))

    def responder(self, horizon: Horizon, rules: Rules) -> Responder:
        ramp = np.inf if self.ramp_kw_per_h is None else self.ramp_kw_per_h * horizon.slot_hours
        solver = cache(super().responder)

        def respond(offer: Offer) -> Schedule:
            """Slots are independent until the ramp binds."""
            slope = offer.price - offer.weight * offer.target - [[self.cost_per_kwh], [0]]
            curvature = offer.weight + np.array([[2 * self.cost_per_kw2h], [0]])
            free = best_in_circle(slope, curvature, -self.max_kw, 0, self.rated_kva or self.max_kw)
            steps = np.diff(free.p_kw, prepend=[] if self.initial_kw is None else [-self.initial_kw])
            return free if np.all(np.abs(steps) <= ramp) else solver(horizon, rules)(offer)

        return respond

    def _cost(self, horizon: Horizon, output: cp.Expression) -> cp.Expression:
        import cvxpy as cp

        quadratic = self.cost_per_kw2h * self.max_kw**2 * cp.sum_squares(output)
        return horizon.slot_hours * (quadratic + self.cost_per_kwh * self.max_kw * cp.sum(output))
