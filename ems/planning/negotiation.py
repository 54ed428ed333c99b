"""Rounds of prices and schedules, and the rule for when they are over."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ems.arrays import Floats
from ems.exchange import Controllers, Offer
from ems.grid.clearing import Cleared
from ems.planning.plan import Residuals
from ems.planning.problem import Draft, Problem
from ems.planning.verification import breaches

RoundListener = Callable[[int, Residuals], None]

PRIMAL_TOLERANCE = 1e-3
"""Of the devices' summed ratings. The AC check, which must pass too, is stricter where a limit binds."""
DUAL_TOLERANCE = 3e-4
"""Of the price level."""


@dataclass(frozen=True)
class Verdict:
    primal_met: bool
    dual_met: bool

    @property
    def agreed(self) -> bool:
        return self.primal_met and self.dual_met


class Negotiation:
    """The MGCC's side of the table. Arrays are (devices, 2, slots), active before reactive."""

    def __init__(
        self, problem: Problem, controllers: Controllers, max_rounds: int, on_round: RoundListener | None = None
    ) -> None:
        self.problem = problem
        self._controllers, self._max_rounds, self._on_round = controllers, max_rounds, on_round
        self._history: list[Residuals] = []
        self._shortfalls: dict[str, str] = {}
        self._last: tuple[Floats, Floats]
        self._last_safe: tuple[Floats, Floats] | None = None

    @property
    def rounds(self) -> int:
        return len(self._history)

    @property
    def exhausted(self) -> bool:
        return self.rounds >= self._max_rounds

    def ask(self, price: Floats, target: Floats, weight: Floats) -> Floats:
        """Run one round. Dividing an offer by a device's trade-off weight multiplies its cost by that."""
        problem, horizon = self.problem, self.problem.terms.horizon
        answers = self._controllers.exchange(
            {
                name: Offer(horizon, price[index] / trade_off, target[index], weight[index] / trade_off)
                for index, (name, trade_off) in enumerate(zip(problem.names, problem.cost_weight, strict=True))
            }
        )
        self._shortfalls = {name: answer.shortfall for name, answer in answers.items() if answer.shortfall}
        schedules = (answers[name].schedule for name in problem.names)
        return np.array([(schedule.p_kw, schedule.q_kvar) for schedule in schedules])

    def price_level(self, price: Floats) -> Floats:
        """The size of each device's price in each slot, (devices, 1, slots), and never near zero."""
        size = np.hypot(price[:, :1], price[:, 1:])
        return np.asarray(np.maximum(size, max(np.median(size), 0.05 * self.problem.terms.price_scale)))

    def judge(self, power: Floats, value: Floats, network: Cleared) -> Verdict:
        """Record a round, in which the devices answered `power` and put the marginal `value` on it."""
        problem = self.problem
        price = problem.by_device(network.price)
        share = problem.rating_kw[:, None, None] / (problem.rating_kw.sum() * power.shape[2])
        apart = np.abs(value - price) * share
        residuals = Residuals(float(np.abs(problem.by_bus(power) - network.power).max()), float(apart.sum()))
        self._history.append(residuals)
        if self._on_round:
            self._on_round(self.rounds, residuals)

        self._last = power, network.price[:, 0]
        safe = not breaches(problem.terms, problem.flow(power))
        if safe:
            self._last_safe = self._last
        mismatch = residuals.primal_kw / problem.rating_kw.sum()
        # Where a limit gave way at the highest price, the answers can only come to rest outside it.
        primal_met = mismatch <= PRIMAL_TOLERANCE if safe else network.capped and mismatch <= PRIMAL_TOLERANCE / 50
        return Verdict(bool(primal_met), bool((apart / self.price_level(price)).sum() <= DUAL_TOLERANCE))

    def draft(self, converged: bool) -> Draft:
        """The last answers or, if the rounds ran out, the last ones that were safe."""
        power, price = self._last if converged else self._last_safe or self._last
        return Draft(power, price, converged, tuple(self._history), self._shortfalls)


def opening_position(problem: Problem) -> Cleared:
    """The tariff at every bus, and no power."""
    power = np.zeros((len(problem.terms.feeder.buses), 2, problem.terms.horizon.steps))
    price = power.copy()
    price[:, 0] = problem.terms.tariff
    return Cleared(price, power, capped=False)
