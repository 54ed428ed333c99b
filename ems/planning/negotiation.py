"""Rounds of prices and schedules, and the rule for when they are over."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ems.arrays import Floats
from ems.exchange import Controllers, Offer
from ems.grid.clearing import Cleared
from ems.planning.plan import Residuals
from ems.planning.problem import Draft, Problem
from ems.planning.verification import breaches, overshoot

RoundListener = Callable[[int, Residuals], None]

PRIMAL_TOLERANCE = 1e-3
"""Of the devices' summed ratings. The AC check, which must pass too, is stricter where a limit binds."""
DUAL_TOLERANCE = 3e-4
"""Of the price level."""
_PATIENCE = 8


@dataclass(frozen=True)
class Verdict:
    primal_met: bool
    dual_met: bool
    hopeless: bool
    """The answers come no nearer to the limits, although prices are as high as they go."""

    @property
    def final(self) -> bool:
        return self.hopeless or (self.primal_met and self.dual_met)


class Negotiation:
    """The MGCC's side of the table. Arrays are (devices, 2, slots), active before reactive."""

    def __init__(
        self,
        problem: Problem,
        controllers: Controllers,
        max_rounds: int,
        on_round: RoundListener | None = None,
    ) -> None:
        self.problem = problem
        self._controllers, self._max_rounds, self._on_round = controllers, max_rounds, on_round
        self._history: list[Residuals] = []
        self._overshoots: list[float] = []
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
                for index, (name, trade_off) in enumerate(
                    zip(problem.names, problem.cost_weight, strict=True)
                )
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
        flow = problem.flow(power)
        safe = not breaches(problem.terms, flow)
        if safe:
            self._last_safe = self._last
        if network.capped:
            self._overshoots.append(overshoot(problem.terms, flow))
        earlier, recent = self._overshoots[:-_PATIENCE], self._overshoots[-_PATIENCE:]
        return Verdict(
            primal_met=bool(safe and residuals.primal_kw <= PRIMAL_TOLERANCE * problem.rating_kw.sum()),
            dual_met=bool((apart / self.price_level(price)).sum() <= DUAL_TOLERANCE),
            hopeless=bool(earlier) and not self._last_safe and min(recent) > 0.99 * min(earlier),
        )

    def draft(self, converged: bool) -> Draft:
        """The last answers or, if the rounds ran out, the last ones that were safe."""
        power, price = self._last if converged else self._last_safe or self._last
        return Draft(power, price, converged, tuple(self._history), self._shortfalls)
