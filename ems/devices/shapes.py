"""The two shapes that tie reactive to active power: a fixed power factor and an inverter's circle."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ems.arrays import Floats
from ems.exchange import Offer, Schedule

if TYPE_CHECKING:
    import cvxpy as cp


def kvar_per_kw(power_factor: float) -> float:
    return math.tan(math.acos(power_factor))


def along_power_factor(offer: Offer, ratio: float) -> tuple[Floats, Floats]:
    """The offer's terms as slope·p + curvature·p²/2, for a device with q = ratio·p."""
    slope = offer.price - offer.weight * offer.target
    return slope[0] + ratio * slope[1], offer.weight[0] + ratio**2 * offer.weight[1]


def within_circle(p: cp.Expression, q: cp.Expression, kva: float) -> cp.Constraint:
    import cvxpy as cp

    return cp.SOC(np.ones(p.size), cp.vstack([p, q]) / kva)


def best_in_circle(
    slope: Floats, curvature: Floats, low_kw: Floats | float, high_kw: Floats | float, kva: float
) -> Schedule:
    """Minimise slope·x + curvature·x²/2 in each slot, with low ≤ p ≤ high and p² + q² ≤ kva²."""

    def at(multiplier: Floats | float) -> tuple[Floats, Floats]:
        p, q = -slope / (curvature + multiplier)
        return np.clip(p, low_kw, high_kw), q

    p, q = at(0.0)
    outside = np.hypot(p, q) > kva
    if outside.any():
        # Apparent power falls as the circle's multiplier grows, so halving finds it. The range spans
        # many decades, hence the geometric mean.
        high = 1e3 * np.hypot(*slope) / kva + 1e-100
        low = 1e-15 * high
        for _ in range(36):
            middle = np.sqrt(low * high)
            too_low = np.hypot(*at(middle)) > kva
            low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
        p, q = at(np.where(outside, high, 0.0))
    room = np.sqrt(np.maximum(kva**2 - p**2, 0))
    return Schedule(p, np.clip(q, -room, room))
