"""The default method: over-relaxed ADMM that learns how each device responds to its price.

An answer reveals one point of a device's demand curve: the power, and the marginal value that the
device puts on it. Two answers reveal the curve's slope in each slot. The network step then clears
against those slopes, and so asks little of a device that sits at a limit and much of one that is free
to move. All scales come from ratings and prices, so nothing depends on the site's size or currency.
"""

from dataclasses import dataclass

import numpy as np

from ems.arrays import Floats
from ems.grid.clearing import Cleared, Clearing, opening_position
from ems.planning.negotiation import Negotiation
from ems.planning.problem import Draft

MAX_ROUNDS = 300

_WEIGHT = np.array([[0.2], [0.07]])
"""For kW and kvar: the share of the price level by which a move of one rating raises a device's price."""
_FLATTEST, _STEEPEST = 0.3, 300.0
"""The range of a learnt slope, in multiples of that weight."""
_FASTEST_LEARNING = 3.0
_RELAXATION = 0.8
_LEARNING_ROUNDS = 40
"""After these, the method fades into ADMM with fixed weights, which is proven to converge."""


@dataclass(frozen=True, eq=False)
class Position:
    """Where a negotiation stands, and where another can begin."""

    network: Cleared
    target: Floats
    steepness: Floats


def negotiate_by_admm(table: Negotiation, start: Position | None = None) -> tuple[Draft, Position]:
    problem = table.problem
    clear = Clearing(problem.terms)
    rating = problem.rating_kw[:, None, None]
    network = start.network if start else opening_position(problem.terms)
    price = problem.by_device(network.price)
    unit = _WEIGHT * table.price_level(price) / rating
    if start:
        target, steepness = start.target, start.steepness
        weight = unit * np.sqrt(steepness)
    else:
        target, steepness = np.zeros_like(price), np.ones_like(price)
        weight = unit * [[0.03], [1]]  # The opening target says nothing yet, so it hardly pulls.
    last: tuple[Floats, Floats] | None = None
    firmness = 1.0
    while True:
        power = table.ask(price, target, weight)
        value = price + weight * (power - target)
        verdict = table.judge(power, value, network)
        if verdict.final or table.exhausted:
            return table.draft(verdict.final), Position(network, power, steepness)

        # Once prices are right, devices with flat costs still trade places for no gain. Firmer weights
        # stop that, and close the last mismatch in a few rounds.
        firmness = min(2 * firmness, 100) if verdict.dual_met else max(firmness / 1.4, 1)
        learning = min(1, (_LEARNING_ROUNDS / table.rounds) ** 4)
        unit *= (_WEIGHT * table.price_level(price) / rating / unit) ** learning
        if last:
            seen = _steepness((power - last[0]) / rating, (last[1] - value) / (unit * rating), steepness)
            steepness *= np.clip(seen / steepness, 1 / _FASTEST_LEARNING, _FASTEST_LEARNING) ** learning
            steepness = np.clip(steepness, _FLATTEST * firmness, _STEEPEST)
        slope = unit * steepness
        # A device is held less firmly than the network assumes, so that it can leave a limit quickly.
        weight = slope * (firmness / steepness) ** (learning / 2)

        relaxation = _RELAXATION if last else 1
        wish = target + relaxation * (power - target) + (price + relaxation * (value - price)) / slope
        last = power, value
        network = clear(problem.by_bus(wish), problem.by_bus(1 / slope), problem.by_bus(power))
        price = problem.by_device(network.price)
        target = wish - price / slope


def _steepness(more_power: Floats, less_value: Floats, known: Floats) -> Floats:
    """The slope between two points of a demand curve, or the known one where they show nothing."""
    stuck = np.abs(more_power) < 1e-6
    secant = np.where(stuck, np.inf, less_value / np.where(stuck, 1, more_power))
    # A curve that seems to rise was moved by the other slots, and a tiny step is rounding.
    return np.where((secant > 0) & (np.abs(more_power) + np.abs(less_value) > 3e-5), secant, known)
