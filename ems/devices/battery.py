"""A stationary battery behind an inverter."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import numpy as np

from ems.arrays import Floats
from ems.devices.device import Device, Model, Outcome, State
from ems.devices.shapes import within_circle
from ems.exchange import Role, Rules, Schedule
from ems.site.horizon import Horizon, Period
from ems.site.settings import Contradictions, Fraction, NonNegative, Positive, PositiveFraction, Settings

if TYPE_CHECKING:
    import cvxpy as cp


class Wear(Settings):
    power: NonNegative = 0.0
    reversal: NonNegative = 0.0
    depth: NonNegative = 0.0
    depth_below: Fraction = 0.2

    def contradictions(self) -> Contradictions:
        if self.reversal > self.power:
            yield (
                "reversal",
                f"reversal ({self.reversal:g}) is above power ({self.power:g}), "
                "which would pay the battery for steady use",
            )


class Battery(Device):
    """Shi et al. (2015), equations 5 to 10, with E' the energy at the end of a slot.

    E' = retention_per_h^dt·E + p·dt,   min_kwh ≤ E' ≤ capacity_kwh,   last E' ≥ final_min_kwh
    −max_discharge_kw ≤ p ≤ max_charge_kw,   p² + q² ≤ rated_kva²
    cost = dt·Σ (power·p² − reversal·p·p_next + depth·max(depth_below·capacity_kwh − E', 0)²)

    Where charging at full power cannot meet a lower limit, that limit becomes what it can reach.
    """

    role = Role.STORAGE
    state_keys = ("initial_kwh",)

    capacity_kwh: Positive
    min_kwh: NonNegative = 0.0
    initial_kwh: NonNegative
    final_min_kwh: NonNegative = 0.0
    max_charge_kw: NonNegative
    max_discharge_kw: NonNegative
    rated_kva: Positive | None = None
    retention_per_h: PositiveFraction = 1.0
    wear: Wear = Wear()

    def contradictions(self) -> Contradictions:
        for key in ("min_kwh", "initial_kwh", "final_min_kwh"):
            if (kwh := getattr(self, key)) > self.capacity_kwh:
                yield key, f"{key} ({kwh:g}) is above capacity_kwh ({self.capacity_kwh:g})"
        if self.rating_kw == 0:
            yield "max_charge_kw", "max_charge_kw and max_discharge_kw are both 0, and there is no rated_kva"

    @property
    def rating_kw(self) -> float:
        return max(self.max_charge_kw, self.max_discharge_kw, (self.rated_kva or 0) / 10)

    def model(self, horizon: Horizon, rules: Rules, p: cp.Expression, q: cp.Expression) -> Model:
        import cvxpy as cp

        dt, rating = horizon.slot_hours, self.rating_kw
        hours = cp.Variable(horizon.steps)  # Energy in hours at the rating keeps the problem well scaled.
        before = cp.hstack([np.array([min(self.initial_kwh, self.capacity_kwh) / rating]), hours])[:-1]
        floor = np.minimum(self._floor(horizon), self._fullest(horizon) - 1e-6 * rating)
        limits = [
            hours == self.retention_per_h**dt * before + p / rating * dt,
            hours <= self.capacity_kwh / rating,
            p / rating >= -self.max_discharge_kw / rating,
            p / rating <= self.max_charge_kw / rating,
            within_circle(p, q, self.rated_kva or rating),
        ]
        cost = self._cost(horizon, p / rating, hours)
        if rules.rationing_per_kwh:
            # It may then stay empty, or miss its target, but it never gives what it does not have.
            cost += rules.rationing_per_kwh * rating * cp.sum(cp.pos(floor / rating - hours))
            floor = np.minimum(self._stored(horizon, np.zeros(horizon.steps)) - 1e-6 * rating, self.min_kwh)
        return Model(cost, [*limits, hours >= floor / rating])

    def outcome(self, horizon: Horizon, schedule: Schedule) -> Outcome:
        stored = self._stored(horizon, schedule.p_kw)
        cost = self._cost(horizon, schedule.p_kw / self.rating_kw, stored / self.rating_kw)
        return Outcome(float(cost.value), stored_kwh=stored)

    def shortfall(self, horizon: Horizon, schedule: Schedule) -> str:
        missing = self._floor(horizon) - self._stored(horizon, schedule.p_kw)
        slot = int(missing.argmax())
        if missing[slot] <= 0.05 + 1e-5 * self.capacity_kwh:
            return ""
        final = slot == horizon.steps - 1 and self.final_min_kwh > self.min_kwh
        key = "final_min_kwh" if final else "min_kwh"
        return f"ends the slot {horizon.label(slot)} {missing[slot]:.1f} kWh short of {key}"

    @property
    def charge_percent(self) -> float:
        return 100 * self.initial_kwh / self.capacity_kwh

    def with_charge_percent(self, percent: float) -> Self:
        return self.with_state({"initial_kwh": self.capacity_kwh * min(max(percent / 100, 0), 1)})

    def _follow(self, period: Period, setpoint: complex | None, luck: float) -> tuple[complex, State]:
        wanted, dt = setpoint or 0j, max(period.hours, 1e-9)
        kept = self.retention_per_h**dt * self.initial_kwh
        p = min(max(wanted.real, -self.max_discharge_kw), self.max_charge_kw)
        kwh = min(max(kept + p * dt, min(kept, self.min_kwh)), self.capacity_kwh)
        return complex((kwh - kept) / dt, wanted.imag), {"initial_kwh": kwh}

    def _floor(self, horizon: Horizon) -> Floats:
        floor = np.full(horizon.steps, self.min_kwh)
        floor[-1] = max(self.min_kwh, self.final_min_kwh)
        return floor

    def _fullest(self, horizon: Horizon) -> Floats:
        charge_kw = min(self.max_charge_kw, self.rated_kva or np.inf)
        return self._stored(horizon, np.full(horizon.steps, charge_kw))

    def _stored(self, horizon: Horizon, p_kw: Floats) -> Floats:
        dt, kwh = horizon.slot_hours, self.initial_kwh
        kept = self.retention_per_h**dt
        return np.array([kwh := min(kept * kwh + p * dt, self.capacity_kwh) for p in p_kw.tolist()])

    def _cost(self, horizon: Horizon, power: cp.Expression, hours: cp.Expression) -> cp.Expression:
        import cvxpy as cp

        wear = self.wear
        cost = (wear.power - wear.reversal) * cp.sum_squares(power)
        if wear.reversal:
            # Σp² − Σp·p_next is half the squared steps of the schedule, taken from rest and back to rest.
            cost += wear.reversal / 2 * cp.sum_squares(cp.diff(cp.hstack([np.zeros(1), power, np.zeros(1)])))
        if wear.depth:
            deep = wear.depth_below * self.capacity_kwh / self.rating_kw
            cost += wear.depth * cp.sum_squares(cp.pos(deep - hours))
        return horizon.slot_hours * self.rating_kw**2 * cost
