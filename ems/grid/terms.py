"""The network's costs and limits, stated once for every method and for the final check."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ems.arrays import Floats
from ems.grid.feeder import GRID_P, GRID_Q, LOSSES, Feeder
from ems.grid.powerflow import Flow
from ems.site.horizon import Horizon
from ems.site.site import Site

_VOLTAGE_TOLERANCE_PU = 0.0001
_BALANCE_TOLERANCE = 0.0001
"""Of the devices' summed ratings."""


@dataclass(frozen=True, eq=False)
class Kinks:
    """Costs per hour that are linear on either side of a level. An infinite slope makes a limit.

    Row k concerns the sum of readings `mix[k]`. The other arrays are (rows, slots).
    """

    mix: sparse.csr_array
    level: Floats
    below: Floats
    above: Floats

    @classmethod
    def join(cls, parts: Sequence["Kinks"]) -> "Kinks":
        arrays = (np.vstack([getattr(part, name) for part in parts]) for name in ("level", "below", "above"))
        return cls(sparse.csr_array(sparse.vstack([part.mix for part in parts])), *arrays)

    def times(self, weight: float) -> "Kinks":
        return Kinks(self.mix, self.level, weight * self.below, weight * self.above)

    def excess(self, readings: Floats) -> Floats:
        return np.asarray(self.mix @ readings - self.level)

    def cost_per_h(self, readings: Floats) -> float:
        excess = self.excess(readings)
        return float(np.maximum(self.below * excess, self.above * excess).sum())


@dataclass(frozen=True, eq=False)
class Limit:
    """A bound that a plan must keep, and the words for breaking it."""

    kinks: Kinks
    subjects: Sequence[str]
    """For each row, what is bounded, such as "the voltage at bus 9"."""
    name: str
    unit: str
    tolerance: float
    squared: bool = False
    """Whether the readings are the square of what `unit` measures."""

    def breach(self, readings: Floats) -> Floats:
        """How far each row is on the forbidden side in each slot: positive above, negative below."""
        value, level = self.kinks.mix @ readings, self.kinks.level
        excess = np.sqrt(value) - np.sqrt(level) if self.squared else value - level
        return np.where(np.isinf(np.where(excess > 0, self.kinks.above, self.kinks.below)), excess, 0.0)


@dataclass(frozen=True, eq=False)
class Terms:
    """One planning problem, as far as the MGCC may know it."""

    feeder: Feeder
    horizon: Horizon
    islanded: bool
    tariff: Floats
    """The weighted price of an imported kWh, which is where a negotiation starts."""
    bill: Kinks
    """What the network really costs."""
    objective: Kinks
    """What a method minimises: the weighted costs, and the limits."""
    limits: tuple[Limit, ...]

    def cost(self, flow: Flow) -> float:
        """The money that the network costs over the horizon."""
        return self.horizon.slot_hours * self.bill.cost_per_h(flow.readings)

    @property
    def price_scale(self) -> float:
        """The order of magnitude of prices, so that no method depends on the currency."""
        return float(np.abs(self.tariff).mean()) or 0.1


def network_terms(site: Site, horizon: Horizon, islanded: bool, rating_kw: float) -> Terms:
    """The network of Shi et al. (2015), equations 24 to 26, for devices whose ratings sum to `rating_kw`."""
    feeder, network, weights = Feeder.of(site, islanded), site.network, site.weights
    every = sparse.eye_array(feeder.reading_count, format="csr")

    def kinks(rows: list[int] | slice, level: float, below: Floats | float, above: Floats | float) -> Kinks:
        mix = every[rows]
        shape = (mix.shape[0], horizon.steps)
        return Kinks(mix, *(np.broadcast_to(np.asarray(x, float), shape) for x in (level, below, above)))

    price = site.grid.price_per_kwh.over(horizon)
    paid = 0 * price if islanded else price
    energy = kinks([GRID_P], 0, paid, paid)
    losses = kinks([LOSSES], 0, network.loss_cost_per_kwh, network.loss_cost_per_kwh)
    # At a negative price, heating the lines would earn money. Losses then cost a little instead.
    refund = 1.05 * np.maximum(-(weights.grid * paid + weights.loss * network.loss_cost_per_kwh), 0)
    costs = [energy.times(weights.grid), losses.times(weights.loss), kinks([LOSSES], 0, refund, refund)]

    buses = [f"the voltage at bus {bus}" for bus in feeder.buses]
    low, high = network.voltage_min_pu, network.voltage_max_pu
    limits = [
        Limit(bound, buses, name, "pu", _VOLTAGE_TOLERANCE_PU, squared=True)
        for name, bound in (
            (f"voltage_min_pu ({low:g})", kinks(feeder.voltage_rows, low**2, -np.inf, 0)),
            (f"voltage_max_pu ({high:g})", kinks(feeder.voltage_rows, high**2, 0, np.inf)),
        )
    ]
    if islanded:
        tolerance = _BALANCE_TOLERANCE * rating_kw
        limits += [
            Limit(kinks([row], 0, -np.inf, np.inf), [f"the island's {demand}"], "its supply", unit, tolerance)
            for row, demand, unit in ((GRID_P, "demand", "kW"), (GRID_Q, "reactive demand", "kvar"))
        ]
    objective = Kinks.join([*costs, *(limit.kinks for limit in limits)])
    bill = Kinks.join([energy, losses])
    return Terms(feeder, horizon, islanded, weights.grid * price, bill, objective, tuple(limits))
